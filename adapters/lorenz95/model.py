"""du_i/dt = (u_i+1 - u_i-2) u_i-1 - u_i + F on a ring, by fourth-order Runge-Kutta.

Usage: model.py END FORCING DT. Reads initial.nc and writes final.nc.
"""

import math
import shutil
import sys

import netCDF4
import numpy as np
from numpy.typing import NDArray

State = NDArray[np.float64]


def tendency(u: State, forcing: float) -> State:
    ring = np.concatenate([u[-2:], u, u[:1]])
    rate: State = (ring[3:] - ring[:-3]) * ring[1:-2] - u + forcing
    return rate


def advance(u: State, duration: float, forcing: float, dt: float) -> State:
    steps = math.ceil(duration / dt - 1e-6)
    # Round-off in the duration must not change a step that fits, or a restart would not be exact.
    if steps and not math.isclose(steps * dt, duration, rel_tol=1e-6):
        dt = duration / steps
    for _ in range(steps):
        k1 = tendency(u, forcing)
        k2 = tendency(u + dt / 2 * k1, forcing)
        k3 = tendency(u + dt / 2 * k2, forcing)
        k4 = tendency(u + dt * k3, forcing)
        u = u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return u


def main() -> None:
    end, forcing, dt = map(float, sys.argv[1:])
    with netCDF4.Dataset(shutil.copyfile("initial.nc", "final.nc"), "r+") as restart:
        restart.set_auto_maskandscale(False)
        restart["u"][:] = advance(restart["u"][:], end - float(restart["time"][...]), forcing, dt)
        restart["time"][...] = end


if __name__ == "__main__":
    main()
