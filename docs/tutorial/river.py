"""The temperature of a river, which flows at 0.5 m/s and exchanges heat with the air.

Usage: river.py END [--inflow DEGREES]

It continues from river_in.nc to the date END, and writes river_out.nc.
"""

import argparse
import shutil
from datetime import datetime

import netCDF4
import numpy as np

STEP = 600  # s
SPEED = 0.5  # m/s
EXCHANGE_TIME = 2 * 86400  # s


def advance(temp: np.ndarray, x: np.ndarray, start: float, end: float, inflow: float) -> np.ndarray:
    for time in np.arange(start, end, STEP):
        air = 16 - 6 * np.cos(2 * np.pi * (time / 86400 - 0.125))
        upstream = np.append(inflow, temp[:-1])
        temp = temp + STEP * (SPEED * (upstream - temp) / (x[1] - x[0]) + (air - temp) / EXCHANGE_TIME)
    return temp


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("end", type=datetime.fromisoformat)
    parser.add_argument("--inflow", type=float, default=12.0)
    arguments = parser.parse_args()
    with netCDF4.Dataset(shutil.copy("river_in.nc", "river_out.nc"), "r+") as restart:
        restart.set_auto_mask(False)
        start, end = restart["time"][...], arguments.end.timestamp()
        restart["temp"][:] = advance(restart["temp"][:], restart["x"][:], start, end, arguments.inflow)
        restart["time"][...] = end
