"""Writes initial.nc, with a point near the attractor. The three variables are `u` at x = 0, 1 and 2.

Usage: make_initial.py START
"""

import sys

import netCDF4

if __name__ == "__main__":
    with netCDF4.Dataset("initial.nc", "w", format="NETCDF3_64BIT_OFFSET") as restart:
        restart.createDimension("x", 3)
        restart.createVariable("x", "f8", ("x",))[:] = [0, 1, 2]
        restart.createVariable("time", "f8")[...] = float(sys.argv[1])
        restart.createVariable("u", "f8", ("x",))[:] = [1.509, -1.531, 25.46]
