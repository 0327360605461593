"""h_t + D u_x = 0 and u_t + g h_x + f u = 0 on a staggered grid, by Crank-Nicolson.

Usage: model.py SETTINGS.json. Reads initial.nc and writes final.nc.
"""

import json
import math
import shutil
import sys
from bisect import bisect_left
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
GRAVITY = 9.81
M2_PERIOD = 44714.0


def recorded_tide(path: Path) -> Callable[[float], float]:
    rows = [line for line in path.read_text().splitlines() if line[:1].isdigit()]

    def point(row: str) -> tuple[float, float]:
        stamp, level = row.split()
        return datetime.fromisoformat(f"{stamp[:8]}T{stamp[8:]}Z").timestamp(), float(level)

    def level_at(time: float) -> float:
        # The rows start with their time, so only the two around it need parsing.
        after = max(1, bisect_left(rows, datetime.fromtimestamp(time, UTC).strftime("%Y%m%d%H%M")))
        times, levels = zip(*map(point, rows[after - 1 : after + 2]), strict=True)
        if not times[0] <= time <= times[-1]:
            sys.exit(f"{path} has no tide for {datetime.fromtimestamp(time, UTC)}")
        return float(np.interp(time, times, levels))

    return level_at


def step(state: Values, mouth: float, dt: float, dx: float, depth: float, friction: float) -> Values:
    """`state` interleaves h and u, which makes the system tridiagonal. Its first value is given; its last is 0."""
    coupling = np.tile([depth, GRAVITY], len(state) // 2)[1:-1] * dt / (2 * dx)
    damping = np.tile([0, friction], len(state) // 2)[1:-1] * dt / 2
    right = (1 - damping) * state[1:-1] - coupling * (state[2:] - state[:-2])

    # The Thomas algorithm, for -c x[i-1] + (1 + damping) x[i] + c x[i+1] = right[i].
    ratios, values = [0.0], [mouth]
    for c, diagonal, known in zip(coupling.tolist(), (1 + damping).tolist(), right.tolist(), strict=True):
        pivot = diagonal + c * ratios[-1]
        ratios.append(c / pivot)
        values.append((known + c * values[-1]) / pivot)
    values.append(0.0)
    for index in range(len(ratios) - 1, 0, -1):
        values[index] -= ratios[index] * values[index + 1]
    return np.array(values)


def advance(state: Values, start: float, end: float, dx: float, settings: dict[str, Any]) -> dict[float, Values]:
    """The state at the start and after each step, by time."""

    def m2(time: float) -> float:
        return float(settings["amplitude"] * math.sin(2 * math.pi * time / M2_PERIOD))

    tide = recorded_tide(Path(settings["tide"])) if settings["tide"] else m2
    steps = math.ceil((end - start) / settings["dt"] - 1e-9)
    friction = 1 / (settings["friction_days"] * 86400)
    states = {start: state}
    for number in range(1, steps + 1):
        time = start + (end - start) * number / steps
        state = step(state, tide(time) + settings["surge"], (end - start) / steps, dx, settings["depth"], friction)
        states[time] = state
    return states


def write_history(states: dict[float, Values], time_units: str) -> None:
    values = np.array(list(states.values()))
    with netCDF4.Dataset("history.nc", "w", format="NETCDF3_64BIT_OFFSET") as history:
        history.createDimension("time", len(states))
        history.createVariable("time", "f8", ("time",)).units = time_units
        history["time"][:] = list(states)
        for name, axis, series in (("h", "x", values[:, 0::2]), ("u", "x_u", values[:, 1::2])):
            history.createDimension(axis, series.shape[1])
            history.createVariable(name, "f8", ("time", axis))[:] = series


def main() -> None:
    job = json.loads(Path(sys.argv[1]).read_bytes())
    end = datetime.fromisoformat(job["end"]).timestamp()
    with netCDF4.Dataset(shutil.copyfile("initial.nc", "final.nc"), "r+") as restart:
        restart.set_auto_maskandscale(False)
        state = np.column_stack([restart["h"][:], restart["u"][:]]).ravel()
        states = advance(state, float(restart["time"][...]), end, float(restart.dx), job["settings"])
        if job["settings"]["history"]:
            write_history(states, restart["time"].units)
        state = states[max(states)]
        restart["h"][:], restart["u"][:], restart["time"][...] = state[0::2], state[1::2], end


if __name__ == "__main__":
    main()
