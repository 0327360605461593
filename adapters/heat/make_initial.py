"""Writes initial.nc, which is cold, and warm.nc, which holds exp(-(x - 1/2)² - (y - 1/2)²).

Usage: make_initial.py START
"""

import sys

import netCDF4
import numpy as np

AXIS = np.arange(1, 33) / 33


def write(name: str, time: float, height: float) -> None:
    with netCDF4.Dataset(name, "w", format="NETCDF3_64BIT_OFFSET") as restart:
        restart.createVariable("time", "f8")[...] = time
        for dim in ("y", "x"):
            restart.createDimension(dim, len(AXIS))
            restart.createVariable(dim, "f8", (dim,))[:] = AXIS
        profile = np.exp(-((AXIS - 0.5) ** 2))
        temp = restart.createVariable("temp", "f8", ("y", "x"))
        temp.setncatts({"long_name": "temperature above that of the walls", "units": "K"})
        temp[:] = height * np.outer(profile, profile)


if __name__ == "__main__":
    write("initial.nc", float(sys.argv[1]), 0)
    write("warm.nc", float(sys.argv[1]), 1)
