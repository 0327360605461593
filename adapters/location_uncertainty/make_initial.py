"""Writes initial.nc: water at rest under a surface that is tilted, and has bumps of 100 m and a length of 1,200 km.

Usage: make_initial.py START SEED
"""

import sys

import netCDF4
import numpy as np
from model import CELLS, GRAVITY, LENGTH, REFINEMENT, coarse

# The tilt that would balance a jet of 40 m/s.
TILT = 40 * 1.03e-4 / GRAVITY
BUMP_HEIGHT, BUMP_LENGTH = 100.0, 1.2e6

if __name__ == "__main__":
    x = (np.arange(CELLS * REFINEMENT) + 0.5) * LENGTH / (CELLS * REFINEMENT)
    knots = np.arange(-3, 3 + LENGTH / BUMP_LENGTH, 0.25) * BUMP_LENGTH
    kernel = np.exp(-(((x[:, None] - knots) / BUMP_LENGTH) ** 2))
    bumps = (
        kernel @ np.random.default_rng(int(sys.argv[2])).standard_normal(len(knots)) / np.linalg.norm(kernel, axis=1)
    )
    h = 5000 - TILT * x + BUMP_HEIGHT * bumps
    with netCDF4.Dataset("initial.nc", "w", format="NETCDF3_64BIT_OFFSET") as restart:
        restart.createDimension("x", CELLS)
        restart.createDimension("fine", len(x))
        restart.createVariable("time", "f8")[...] = float(sys.argv[1])
        for name, dim, values, units in (
            ("x", "x", coarse(x), "m"),
            ("h", "x", coarse(h), "m"),
            ("hu", "x", coarse(0 * h), "m2 s-1"),
            ("fine_h", "fine", h, "m"),
            ("fine_hu", "fine", 0 * h, "m2 s-1"),
        ):
            variable = restart.createVariable(name, "f8", (dim,))
            variable.units, variable[:] = units, values
