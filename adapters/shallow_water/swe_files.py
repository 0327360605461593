"""The model's NetCDF files.

grid.nc     x_u, y_v          positions of the faces, evenly spaced and ascending, in m
            bed(y, x)         elevation in m, positive up
            wet(y, x), wet_u(y, x_u), wet_v(y_v, x)
                              1 takes part, 0 is a wall; a face on the rim with a 1 is a free outfall
a restart   h(y, x), u(y, x_u), v(y_v, x)
                              depth in m and velocities in m/s; values in walls are ignored
            manning(y, x)     optional, and handed on to the next restart
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from netCDF4 import Dataset
from swe_types import Basin, Field, InputError, Mask, State, midpoints

CELLS, U_FACES, V_FACES = ("y", "x"), ("y", "x_u"), ("y_v", "x")
FLAGS = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "wall water"}
VARIABLES: dict[str, tuple[tuple[str, ...], Mapping[str, object]]] = {
    "x": (("x",), {"units": "m", "axis": "X"}),
    "y": (("y",), {"units": "m", "axis": "Y"}),
    "x_u": (("x_u",), {"units": "m", "axis": "X"}),
    "y_v": (("y_v",), {"units": "m", "axis": "Y"}),
    "time": ((), {"units": "s"}),
    "bed": (CELLS, {"units": "m", "long_name": "bed elevation"}),
    "wet": (CELLS, FLAGS),
    "wet_u": (U_FACES, FLAGS),
    "wet_v": (V_FACES, FLAGS),
    "h": (CELLS, {"units": "m", "long_name": "water depth"}),
    "u": (U_FACES, {"units": "m s-1", "long_name": "depth-averaged velocity along x"}),
    "v": (V_FACES, {"units": "m s-1", "long_name": "depth-averaged velocity along y"}),
    "manning": (CELLS, {"long_name": "Manning coefficient in SI units"}),
}


def read_basin(path: Path) -> Basin:
    with Dataset(path) as file:
        x_u, y_v = _read_edges(file, "x_u"), _read_edges(file, "y_v")
        rows, columns = y_v.size - 1, x_u.size - 1
        wet = _read(file, "wet", (rows, columns)) > 0
        wet_u = _read(file, "wet_u", (rows, columns + 1)) > 0
        wet_v = _read(file, "wet_v", (rows + 1, columns)) > 0
        if not wet.any():
            raise InputError(f"{path}: 'wet' is 0 everywhere, so there is no room for water")
        return Basin(x_u, y_v, _read_within(file, "bed", wet), wet, wet_u, wet_v)


def read_state(path: Path, basin: Basin) -> State:
    with Dataset(path) as file:
        return State(
            _read_within(file, "h", basin.wet),
            _read_within(file, "u", basin.wet_u),
            _read_within(file, "v", basin.wet_v),
            _read_within(file, "manning", basin.wet) if "manning" in file.variables else None,
        )


def write_basin(path: Path, basin: Basin) -> None:
    masks = {name: getattr(basin, name).astype(np.int8) for name in ("wet", "wet_u", "wet_v")}
    _write(path, basin, {"bed": basin.bed, **masks})


def write_state(path: Path, basin: Basin, state: State, time: float) -> None:
    fields = {name: field for name, field in state._asdict().items() if field is not None}
    _write(path, basin, {"time": np.array(time, np.float64), **fields})


def write_history(path: Path, basin: Basin, states: Mapping[float, State]) -> None:
    series = {name: np.array([getattr(state, name) for state in states.values()]) for name in "huv"}
    _write(path, basin, {"time": np.array(list(states)), **series})


def _read(file: Dataset, name: str, shape: tuple[int, ...] | None = None) -> Field:
    if name not in file.variables:
        raise InputError(f"{file.filepath()}: the variable '{name}' is missing")
    values: Field = np.ma.filled(file[name][...].astype(np.float64), np.nan)
    if shape is not None and values.shape != shape:
        raise InputError(f"{file.filepath()}: '{name}' has the shape {values.shape}, but the grid needs {shape}")
    return values


def _read_within(file: Dataset, name: str, mask: Mask) -> Field:
    values = np.where(mask, _read(file, name, mask.shape), 0.0)
    if not np.isfinite(values).all():
        raise InputError(f"{file.filepath()}: '{name}' has missing or infinite values outside the walls")
    return values


def _read_edges(file: Dataset, name: str) -> Field:
    edges = _read(file, name)
    gaps = np.diff(edges.ravel())
    # The tolerance admits coordinates that were stored in single precision.
    if edges.ndim != 1 or gaps.size == 0 or not np.ptp(gaps) < 1e-3 * gaps.min():
        raise InputError(f"{file.filepath()}: '{name}' must be one-dimensional, ascending and evenly spaced")
    return edges


def _write(path: Path, basin: Basin, fields: Mapping[str, np.ndarray]) -> None:
    axes = {"x": midpoints(basin.x_u), "y": midpoints(basin.y_v), "x_u": basin.x_u, "y_v": basin.y_v}
    content = {**axes, **fields}
    # Built in memory: on disk, the classic format moves its data whenever a new variable makes the header grow.
    file = Dataset(path, "w", format="NETCDF3_64BIT_OFFSET", memory=1)
    file.set_fill_off()
    file.Conventions = "CF-1.8"
    for name, positions in axes.items():
        file.createDimension(name, positions.size)
    if "time" in fields and fields["time"].ndim:
        file.createDimension("time", fields["time"].size)
    for name, values in content.items():
        dimensions, attributes = VARIABLES[name]
        dimensions = ("time", *dimensions) if values.ndim > len(dimensions) else dimensions
        file.createVariable(name, values.dtype, dimensions).setncatts(attributes)
    file.set_auto_maskandscale(False)
    for name, values in content.items():
        file[name][...] = values
    path.write_bytes(file.close())
