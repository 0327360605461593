"""Writes grid.nc and initial.nc from the settings, as JSON. With a second set of settings, also truth.nc."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from swe_files import write_basin, write_state
from swe_types import Basin, Field, InputError, State, midpoints, number

DAM_POSITION = 8.5
FLUME_SLOPE = 0.002
# Every half metre from 5 m to 16 m; the flume keeps its full width on either side.
FLUME_WIDTHS = (
    *(1.40, 1.23, 1.07, 0.90, 0.77, 0.68, 0.62, 0.60, 0.60, 0.61, 0.65, 0.67),
    *(0.74, 0.82, 0.91, 0.99, 1.08, 1.15, 1.24, 1.29, 1.32, 1.36, 1.40),
)


def flume(settings: Mapping[str, object]) -> tuple[Basin, Field]:
    """The converging and diverging flume of Bellos, Soulis and Sakkas, at the moment when its dam is removed.

    x runs from the closed end and y from the straight wall. One row of wall cells lines each closed side.
    """
    x_u, y_v = np.arange(-1, 171) / 8, np.arange(-1, 30) / 20
    x, y = np.meshgrid(midpoints(x_u), midpoints(y_v))
    wet = (x > 0) & (y > 0) & (y < np.interp(x, np.linspace(5, 16, len(FLUME_WIDTHS)), FLUME_WIDTHS))
    basin = Basin.enclosed(x_u, y_v, FLUME_SLOPE * (DAM_POSITION - x), wet)
    basin.wet_u[:, -1] = wet[:, -1] & (not settings.get("closed"))
    return basin, np.where(wet & (x < DAM_POSITION), number(settings, "reservoir_depth") - basin.bed, 0.0)


def tank(settings: Mapping[str, object]) -> tuple[Basin, Field]:
    """A closed, flat tank of 100 × 25 cm whose surface is tilted about its centre."""
    x_u, y_v = np.linspace(0, 1, 27), np.linspace(0, 0.25, 12)
    x, y = np.meshgrid(midpoints(x_u), midpoints(y_v))
    tilt = number(settings, "tilt_x") * (x - 0.5) + number(settings, "tilt_y") * (y - 0.125)
    return Basin.enclosed(x_u, y_v, np.zeros_like(x), np.ones(x.shape, bool)), number(settings, "tank_depth") + tilt


BASINS = {"flume": flume, "tank": tank}


def build(settings: Mapping[str, object]) -> tuple[Basin, State]:
    name = str(settings.get("basin"))
    if name not in BASINS:
        raise InputError(f"the setting 'basin' must be one of {', '.join(BASINS)}, not '{name}'")
    basin, depth = BASINS[name](settings)
    manning = np.full(depth.shape, number(settings, "manning")) if settings.get("manning_map") else None
    return basin, State(np.maximum(depth, 0), np.zeros(basin.wet_u.shape), np.zeros(basin.wet_v.shape), manning)


def main(arguments: list[str]) -> None:
    if len(arguments) not in (1, 2):
        sys.exit("usage: python make_basin.py SETTINGS_AS_JSON [TRUE_SETTINGS_AS_JSON]")
    try:
        built = [build(json.loads(argument)) for argument in arguments]
    except (InputError, json.JSONDecodeError) as error:
        sys.exit(f"shallow water: {error}")
    write_basin(Path("grid.nc"), built[0][0])
    for name, (basin, state) in zip(("initial.nc", "truth.nc"), built, strict=False):
        write_state(Path(name), basin, state, time=0.0)


if __name__ == "__main__":
    main(sys.argv[1:])
