"""Writes initial.nc: the estuary at rest.

Usage: make_initial.py START
"""

import sys
from datetime import datetime

import netCDF4
import numpy as np

CELLS = 100
DX = 100e3 / (CELLS + 0.5)


def main() -> None:
    with netCDF4.Dataset("initial.nc", "w", format="NETCDF3_64BIT_OFFSET") as restart:
        restart.dx = DX
        time = restart.createVariable("time", "f8")
        time.units = "seconds since 1970-01-01 00:00:00"
        time[...] = datetime.fromisoformat(sys.argv[1]).timestamp()
        for name, meaning, units, axis, shift in (
            ("h", "water level", "m", "x", 0),
            ("u", "velocity", "m s-1", "x_u", 0.5),
        ):
            restart.createDimension(axis, CELLS)
            position = restart.createVariable(axis, "f8", (axis,))
            position.setncatts({"long_name": "distance from the mouth", "units": "m", "axis": "X"})
            position[:] = (np.arange(CELLS) + shift) * DX
            variable = restart.createVariable(name, "f8", (axis,))
            variable.setncatts({"long_name": meaning, "units": units})
            variable[:] = 0


if __name__ == "__main__":
    main()
