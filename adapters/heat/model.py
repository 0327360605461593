"""T_t = T_xx + T_yy + source · exp(-((x - 2/9)² + (y - 2/9)²) / 0.1²), with T = 0 on the walls.

Usage: model.py END SOURCE. Reads initial.nc and writes final.nc.
"""

import shutil
import sys

import netCDF4
import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.float64]


def advance(temp: Field, axis: Field, steps: int, source: float) -> Field:
    dt = (axis[1] - axis[0]) ** 2 / 5
    bump = np.exp(-(((axis - 2 / 9) / 0.1) ** 2))
    walled = np.zeros((len(axis) + 2, len(axis) + 2))
    for _ in range(steps):
        walled[1:-1, 1:-1] = temp
        around = walled[:-2, 1:-1] + walled[2:, 1:-1] + walled[1:-1, :-2] + walled[1:-1, 2:]
        temp = (temp + around) / 5 + dt * source * np.outer(bump, bump)
    return temp


def main() -> None:
    end, source = map(float, sys.argv[1:])
    with netCDF4.Dataset(shutil.copyfile("initial.nc", "final.nc"), "r+") as restart:
        restart.set_auto_maskandscale(False)
        steps = end - float(restart["time"][...])
        if steps < 0 or not steps.is_integer():
            sys.exit(f"a window must be a whole number of steps, not {steps}")
        restart["temp"][:] = advance(restart["temp"][:], restart["x"][:], int(steps), source)
        restart["time"][...] = end


if __name__ == "__main__":
    main()
