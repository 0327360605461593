"""Writes initial.nc, which holds ones, and attractor.nc, which holds a state that has been spun up.

Usage: make_initial.py START FORCING DT
"""

import sys

import netCDF4
import numpy as np
from model import State, advance

SIZE = 40
SPIN_UP = 50.0


def write(name: str, time: float, u: State) -> None:
    with netCDF4.Dataset(name, "w", format="NETCDF3_64BIT_OFFSET") as restart:
        restart.createDimension("x", SIZE)
        restart.createVariable("time", "f8")[...] = time
        restart.createVariable("x", "f8", ("x",))[:] = np.arange(SIZE)
        restart.createVariable("u", "f8", ("x",))[:] = u


if __name__ == "__main__":
    start, forcing, dt = map(float, sys.argv[1:])
    write("initial.nc", start, np.ones(SIZE))
    write("attractor.nc", start, advance(forcing + 0.01 * np.eye(SIZE)[0], SPIN_UP, forcing, dt))
