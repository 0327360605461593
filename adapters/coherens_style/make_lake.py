"""Write the grid and the initial files of an idealized Säkylän Pyhäjärvi into the current folder.

Only the area, the length, and the mean and greatest depth are the real lake's. The shape is invented.
"""

import argparse
import json
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import netCDF4
import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.float64]

LAYERS = 20
CELL_SIZE = 1000.0
ROWS, COLUMNS = 27, 13
WET_CELLS = 154
MEAN_DEPTH, GREATEST_DEPTH, SHORE_DEPTH = 5.4, 25.0, 2.5

CENTRES, U_FACES, V_FACES = ("nr-1", "nc-1"), ("nr-1", "nc"), ("nr", "nc-1")
PHYSICS = {
    "zeta": ("m", CENTRES),
    "udvel": ("m2 s-1", U_FACES),
    "vdvel": ("m2 s-1", V_FACES),
    "uvel": ("m s-1", ("nz", *U_FACES)),
    "vvel": ("m s-1", ("nz", *V_FACES)),
    "wvel": ("m s-1", ("nz+1", *CENTRES)),
    "temp": ("degC", ("nz", *CENTRES)),
    "sal": ("1e-3", ("nz", *CENTRES)),
    "tke": ("m2 s-2", ("nz+1", *CENTRES)),
}
SEDIMENT = {"cvol": ("mg l-1", ("nz", *CENTRES)), "bed_mass": ("g m-2", CENTRES)}


def lake_depth() -> Field:
    """A shallow basin that leans to the north-west, with a trench on its western side. Land is 0."""
    north = np.arange(ROWS)[:, None] - (ROWS - 1) / 2
    east = np.arange(COLUMNS)[None, :] - (COLUMNS - 1) / 2
    across = east + 0.2 * north - 0.5 * np.sin(north / 3.5) + 0.1
    remoteness = (across / (3.8 - 0.05 * north)) ** 2 + np.abs(north / 12.7) ** 2.5
    shore = np.sort(remoteness, axis=None)[WET_CELLS]
    wet = remoteness < shore

    basin = np.sqrt(np.where(wet, 1 - remoteness / shore, 0))
    trench = np.exp(-(((across + 0.8) / 1.1) ** 2) - ((north - 1) / 2.2) ** 2)
    deepest = np.argmax(trench)
    basin_depth, trench_depth = np.linalg.solve(
        [[basin[wet].mean(), trench[wet].mean()], [basin.flat[deepest], trench.flat[deepest]]],
        [MEAN_DEPTH - SHORE_DEPTH, GREATEST_DEPTH - SHORE_DEPTH],
    )
    return np.where(wet, SHORE_DEPTH + basin_depth * basin + trench_depth * trench, 0.0)


def dimension_sizes(depth: Field) -> dict[str, int]:
    rows, columns = depth.shape
    return {"nz": LAYERS, "nz+1": LAYERS + 1, "nr-1": rows, "nr": rows + 1, "nc-1": columns, "nc": columns + 1}


def write_grid(folder: Path, depth: Field) -> None:
    sizes = dimension_sizes(depth)
    wet = depth > 0
    rimmed = np.pad(wet, 1)
    x_u, y_v = CELL_SIZE * np.arange(sizes["nc"]), CELL_SIZE * np.arange(sizes["nr"])
    measures = {
        "x": (("nc-1",), x_u[:-1] + CELL_SIZE / 2, "m", "eastward position of cell centres"),
        "y": (("nr-1",), y_v[:-1] + CELL_SIZE / 2, "m", "northward position of cell centres"),
        "x_u": (("nc",), x_u, "m", "eastward position of u faces"),
        "y_v": (("nr",), y_v, "m", "northward position of v faces"),
        "sigma": (("nz",), (np.arange(LAYERS) + 0.5) / LAYERS - 1, "1", "layer centres; -1 is the bed, 0 the surface"),
        "depth": (CENTRES, depth, "m", "depth of the lake at rest"),
    }
    masks = {
        "wet": (CENTRES, wet),
        "wet_u": (U_FACES, rimmed[1:-1, :-1] & rimmed[1:-1, 1:]),
        "wet_v": (V_FACES, rimmed[:-1, 1:-1] & rimmed[1:, 1:-1]),
    }
    with netCDF4.Dataset(folder / "grid.nc", "w", format="NETCDF3_CLASSIC") as grid:
        grid.title = "Grid of an idealized lake"
        for name in ("nz", "nr-1", "nr", "nc-1", "nc"):
            grid.createDimension(name, sizes[name])
        for name, (dimensions, values, units, long_name) in measures.items():
            measure = grid.createVariable(name, "f8", dimensions)
            measure.setncatts({"units": units, "long_name": long_name})
            measure[:] = values
        for name, (dimensions, is_water) in masks.items():
            mask = grid.createVariable(name, "i1", dimensions)
            mask.long_name = "1 for water, 0 for land"
            mask[:] = is_water


def write_initial(folder: Path, depth: Field, start: datetime, fields: Mapping[str, Field | float]) -> None:
    """Write both restart files. Whatever `fields` does not name is 0, and so is the land."""
    sizes = dimension_sizes(depth)
    stamp = (start.astimezone(UTC) if start.tzinfo else start).strftime("%Y/%m/%d;%H:%M:%S:%f")[:23]
    for file_name, variables in {"lake.phsics.nc": PHYSICS, "lake.sedics.nc": SEDIMENT}.items():
        with netCDF4.Dataset(folder / file_name, "w", format="NETCDF3_CLASSIC") as restart:
            restart.createDimension("time", None)
            restart.createDimension("lentime", len(stamp))
            restart.createVariable("time", "S1", ("time", "lentime"))[0] = np.array(list(stamp), "S1")
            for name, (units, dimensions) in variables.items():
                for dimension in dimensions:
                    if dimension not in restart.dimensions:
                        restart.createDimension(dimension, sizes[dimension])
                variable = restart.createVariable(name, "f8", ("time", *dimensions))
                variable.units = units
                values = np.full([sizes[dimension] for dimension in dimensions], fields.get(name, 0.0))
                variable[0] = np.where(depth > 0, values, 0) if dimensions[-2:] == CENTRES else values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("start", type=datetime.fromisoformat, help="ISO time; UTC if it has no zone")
    parser.add_argument("settings", type=json.loads, help="the adapter's settings, as JSON")
    arguments = parser.parse_args()
    settings = arguments.settings

    depth = lake_depth()
    fields = {
        "temp": settings["initial_temp"],
        "cvol": settings["initial_tsm"],
        # Fine matter gathers where the water is deep.
        "bed_mass": settings["initial_bed"] * depth,
    }
    write_grid(Path(), depth)
    write_initial(Path(), depth, arguments.start, fields)


if __name__ == "__main__":
    main()
