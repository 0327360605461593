"""h_t + (hu)_x = ½ (a h)_xx and (hu)_t + (hu² + ½ g h²)_x = ½ (a hu)_xx + a h_x u_x, between two walls.

The fluxes are those of two-step Lax-Wendroff, and the terms in a are explicit.
Usage: model.py END A REFINE DT HISTORY_EVERY. Reads initial.nc, and writes final.nc and history.nc.
"""

import math
import shutil
import sys
from itertools import pairwise

import netCDF4
import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
GRAVITY, LENGTH, CELLS, REFINEMENT = 9.81, 6e6, 100, 4
MIRROR = np.array([[1.0], [-1.0]])


def coarse(values: Values) -> Values:
    return np.asarray(values.reshape(*values.shape[:-1], CELLS, -1).mean(axis=-1))


def flux(state: Values) -> Values:
    h, hu = state
    return np.array([hu, hu**2 / h + GRAVITY * h**2 / 2])


def step(state: Values, variance: float, dt: float) -> Values:
    dx, walled = LENGTH / state.shape[1], np.hstack([MIRROR * state[:, :1], state, MIRROR * state[:, -1:]])
    halfway = (walled[:, 1:] + walled[:, :-1]) / 2 - dt / (2 * dx) * np.diff(flux(walled))
    rate = variance / 2 * np.diff(walled, 2) / dx**2 - np.diff(flux(halfway)) / dx
    h, u = walled[0], walled[1] / walled[0]
    rate[1] += variance * (h[2:] - h[:-2]) * (u[2:] - u[:-2]) / (2 * dx) ** 2
    return np.asarray(state + dt * rate)


def advance(state: Values, duration: float, variance: float, dt: float) -> Values:
    """A large variance takes shorter steps."""
    dt = min(dt * CELLS / state.shape[1], (LENGTH / state.shape[1]) ** 2 / (2 * variance + 1e-9))
    steps = math.ceil(duration / dt - 1e-6)
    for _ in range(steps):
        state = step(state, variance, duration / steps)
    return state


def main() -> None:
    (end, variance), (dt, every) = map(float, sys.argv[1:3]), map(float, sys.argv[4:6])
    names = ("fine_h", "fine_hu") if sys.argv[3] == "True" else ("h", "hu")
    with netCDF4.Dataset(shutil.copyfile("initial.nc", "final.nc"), "r+") as restart:
        restart.set_auto_maskandscale(False)
        start, states = float(restart["time"][...]), [np.array([restart[name][:] for name in names])]
        times = [start, *(every * np.arange(start // every + 1, math.ceil(end / every))), end]
        for before, after in pairwise(times):
            states.append(advance(states[-1], after - before, variance, dt))
        for name, values in zip((*names, "h", "hu"), (*states[-1], *coarse(states[-1])), strict=True):
            restart[name][:] = values
        restart["time"][...] = end
    with netCDF4.Dataset("history.nc", "w", format="NETCDF3_64BIT_OFFSET") as history:
        history.createDimension("time", len(times))
        history.createDimension("x", CELLS)
        history.createVariable("time", "f8", ("time",))[:] = times
        for name, values in zip(("h", "hu"), coarse(np.array(states)).swapaxes(0, 1), strict=True):
            history.createVariable(name, "f8", ("time", "x"))[:] = values


if __name__ == "__main__":
    main()
