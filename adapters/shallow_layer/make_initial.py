"""Writes initial.nc: the steady flow.

Usage: make_initial.py START INFLOW OUTFLOW_DEPTH
"""

import sys

import netCDF4
from layer import X, steady


def main() -> None:
    start, inflow, outflow_depth = map(float, sys.argv[1:])
    h, u = steady(inflow, outflow_depth)
    with netCDF4.Dataset("initial.nc", "w", format="NETCDF3_64BIT_OFFSET") as restart:
        restart.createDimension("x", len(X))
        for name, value in (("time", start), ("inflow", inflow), ("outflow_depth", outflow_depth)):
            restart.createVariable(name, "f8")[...] = value
        for name, meaning, units, values in (
            ("x", "distance from the inflow", "m", X),
            ("h", "thickness of the layer", "m", h),
            ("u", "velocity", "m s-1", u),
        ):
            variable = restart.createVariable(name, "f8", ("x",))
            variable.setncatts({"long_name": meaning, "units": units})
            variable[:] = values


if __name__ == "__main__":
    main()
