"""From positions as a file gives them to the model's own coordinates."""

import re
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from dacoupler.arrays import Bools, Floats
from dacoupler.cf.labels import Labels
from dacoupler.cf.mapping import Projection
from dacoupler.cf.parametric import SEA_PRESSURE, depth_at
from dacoupler.errors import InputError, Problem, not_among
from dacoupler.geometry import GEOGRAPHIC, PROJECTED
from dacoupler.observations.source import Source
from dacoupler.state.field import Field
from dacoupler.state.grid import SYNONYMS, Grid
from dacoupler.state.locators import locator_for
from dacoupler.state.vertical import ALTITUDE, DEPTH, PRESSURE, Vertical
from dacoupler.units import degrees_in, metres_in, pascals_in

T = TypeVar("T")
HEIGHT = "height"  # above the surface
FROM_ELSEWHERE = re.compile(r"(?i)(above|from) (the )?(sea ?)?(bed|floor|bottom|sensor|instrument|transducer)")
_GEOGRAPHIC_NAMES = {name: axis for axis in GEOGRAPHIC for name in (axis, *SYNONYMS[axis])}
_PROJECTED_NAMES = {"x": "x", "y": "y", "easting": "x", "northing": "y"}
_LEVEL_NAMES = {PRESSURE: PRESSURE, "pres": PRESSURE, ALTITUDE: ALTITUDE, HEIGHT: HEIGHT}


def position_names(field: Field) -> dict[str, str]:
    """The names that a file may give the model's own coordinates under, each with the name that the results use."""
    names = {dim: dim for dim, size in field.layer_sizes.items() if size > 1}
    names |= {labels.name: dim for dim, labels in field.labels.items() if dim in names}
    if field.vertical:
        names |= {DEPTH: DEPTH, field.vertical.name: field.vertical.name}
    return names | field.grid.names | ({ids.name: ids.name} if (ids := field.grid.ids) else {})


def _other_horizontal_names(grid: Grid, source: Source) -> dict[str, str]:
    names = dict(grid.other.names) if grid.other else {}
    names |= _GEOGRAPHIC_NAMES if grid.projection or grid.site else {}
    return names | (_PROJECTED_NAMES if source.crs or grid.other else {})


def all_position_names(field: Field, source: Source) -> dict[str, str]:
    """Also those that can be converted to the model's own."""
    return {**(_LEVEL_NAMES if field.vertical else {}), **_other_horizontal_names(field.grid, source)} | position_names(
        field
    )


def names_to_read(field: Field, source: Source, is_there: Callable[[str], bool]) -> dict[str, str]:
    """A column such as `pressure` may hold anything, so it counts as a position only where none of the model's is."""
    names = position_names(field)
    given = {axis for name, axis in names.items() if is_there(name) or name in {*source.position, *source.columns}}
    axes, vertical = set(field.grid.space.axes), field.vertical
    if not axes or not axes <= given or field.grid.site:
        names = _other_horizontal_names(field.grid, source) | names
    given |= (
        {name for each in source.stations.values() for name in each} if isinstance(source.stations, dict) else set()
    )
    if vertical and source.depth is None and not given & {DEPTH, vertical.name, vertical.dim}:
        names = {name: _LEVEL_NAMES[name] for name in [*filter(is_there, _LEVEL_NAMES)][:1]} | names
    return names


def by_axis(position: Mapping[str, T], names: Mapping[str, str], variable: str, *key: str) -> dict[str, T]:
    axes = {name.lower(): axis for name, axis in names.items()}
    for name in position:
        if name.lower() not in axes:
            raise InputError(Problem(not_among(name, names, f"a coordinate of {variable}"), key))
    return {axes[name.lower()]: value for name, value in position.items()}


def names_along(field: Field, axis: str) -> Labels | None:
    """If the model calls the entries along this axis by name."""
    labels = field.grid.ids if field.grid.ids and field.grid.ids.name == axis else field.labels.get(axis)
    return labels if labels and labels.are_names else None


def in_model_units(
    position: Mapping[str, Floats], units: Mapping[str, str], field: Field, projection: Projection | None
) -> dict[str, Floats]:
    """The x and y of a projection that is not the model's become longitude and latitude."""
    grid, position, converted = field.grid, dict(position), {}
    can_take_lon_lat = grid.space.geographic or grid.other or grid.projection or grid.site
    if projection and can_take_lon_lat and position.keys() >= set(PROJECTED):
        projection = projection.in_units(units.get("x", ""))
        if grid.space.geographic or not grid.projection or not projection.is_like(grid.projection):
            lon_lat = projection.to_lon_lat(np.column_stack([position.pop(axis) for axis in PROJECTED]))
            position, units = position | dict(zip(GEOGRAPHIC, lon_lat.T, strict=True)), {**units, "lon": "", "lat": ""}
    for axis, values in position.items():
        stated = units.get(axis, "")
        is_level = axis in {*_LEVEL_NAMES.values(), DEPTH} or (field.vertical and axis == field.vertical.name)
        if field.vertical and is_level and stated:
            name, factor = _level_in(stated, axis, field.vertical)
        else:
            name, factor = axis, _horizontal_factor(stated, axis, grid) if stated else 1
        converted[name] = np.array(values * factor, float)
    if "lon" in converted:  # No convention reaches further, and wrapping would put a slip of the pen anywhere.
        converted["lon"][(converted["lon"] < -360) | (converted["lon"] > 720)] = np.nan
    return converted


def _horizontal_factor(stated: str, axis: str, grid: Grid) -> float:
    if axis in GEOGRAPHIC:
        return _known(None if metres_in(stated) else degrees_in(stated) or 1, axis, stated, "an angle")
    plane = grid.other if grid.other and axis in grid.other.space.axes else grid
    if axis not in plane.space.axes or not plane.space.metres_per_unit:
        return 1
    if grid.projection and grid.projection.is_rotated:
        return _known(degrees_in(stated), axis, stated, "an angle")
    return _known(metres_in(stated), axis, stated, "a length") / plane.space.metres_per_unit


def _level_in(stated: str, axis: str, vertical: Vertical) -> tuple[str, float]:
    """Whatever a level is called, its unit tells a pressure."""
    if FROM_ELSEWHERE.search(stated):
        raise InputError(f"{axis} is in {stated!r}. Give it in metres below the surface.")
    if pascals := pascals_in(stated):
        if vertical.name == PRESSURE and "p" in vertical.terms:
            return PRESSURE, pascals / vertical.terms["p"].metres
        return PRESSURE, pascals / (100 if vertical.gives_pressure else 1e4)
    if axis == vertical.name != DEPTH and (vertical.formula or not vertical.is_length):
        return axis, (metres_in(stated) or 1) if vertical.is_air and not vertical.gives_pressure else 1
    metres = _known(None if axis == PRESSURE else metres_in(stated), axis, stated, "a length or a pressure")
    return axis, metres / (vertical.stated_metres if axis == vertical.name else 1)


def _known(factor: float | None, axis: str, stated: str, kind: str) -> float:
    if factor is None:
        raise InputError(f"{axis} is said to be in {stated!r}, which is not {kind}. Correct that, or leave it out.")
    return factor


def on_model_axes(position: Mapping[str, Floats], field: Field, count: int) -> tuple[dict[str, Floats], Bools]:
    """Also returns the rows that are known to lie outside the grid, though they have no position on it."""
    grid, position = field.grid, dict(position)
    latitude = np.nan_to_num(position.get("lat", 45.0), nan=45, posinf=45)
    outside = _onto_grid(position, grid, count) | _by_id(position, grid, count)
    if vertical := field.vertical:
        depths = [position.pop(DEPTH)] if DEPTH in position else []
        if HEIGHT in position and vertical.name != HEIGHT:
            depths.append(0 - position.pop(HEIGHT))
        if PRESSURE in position and vertical.name != PRESSURE and not vertical.gives_pressure:
            if vertical.is_air or "air " in field.description:
                raise InputError(f"the layers of {field.name} have no pressures. Give the observations' {ALTITUDE}.")
            # A sensor at the surface may read a little less than nothing.
            pressure = position.pop(PRESSURE)
            pressure = np.where(np.abs(pressure + 0.5) < 0.5, 0, pressure)
            depths.append(depth_at(1e4 * pressure, 45.0 if vertical.formula is SEA_PRESSURE else latitude))
        for depth in reversed(depths):
            position[DEPTH] = np.where(np.isnan(depth), position.get(DEPTH, np.nan), depth)
    order = dict.fromkeys([*position_names(field).values(), *((ALTITUDE, PRESSURE) if vertical else ())])
    return {axis: position[axis] for axis in order if axis in position}, outside


def _fill(position: dict[str, Floats], axes: tuple[str, ...], rows: Bools, values: Floats) -> None:
    for axis, own in zip(axes, values.T, strict=True):
        position[axis] = np.array(position.get(axis, np.full(len(rows), np.nan)))
        position[axis][rows] = own


def _onto_grid(position: dict[str, Floats], grid: Grid, count: int) -> Bools:
    others, outside = PROJECTED if grid.space.geographic else GEOGRAPHIC, np.zeros(count, bool)
    if not (grid.other or grid.projection) or not position.keys() >= set(others):
        return outside
    given = np.column_stack([position[axis] for axis in others])
    rows = np.isnan(position.get(grid.space.axes[0], np.full(count, np.nan))) & ~np.isnan(given).any(axis=1)
    if grid.other:
        stencil = locator_for(grid.other).stencil(given[rows])
        corners = np.nan_to_num(grid.positions[stencil.indices])
        origin = corners[np.arange(len(corners)), stencil.weights.argmax(axis=1)]
        found = origin + (stencil.weights[..., None] * grid.space.offsets(corners, origin[:, None])).sum(axis=1)
        found[~stencil.inside] = np.nan
    else:
        assert grid.projection
        found = grid.projection.from_lon_lat(given[rows])
        if grid.projection.is_angular:
            middle = np.nanmean(grid.coordinates[0].values)
            found[:, 0] -= 360 * np.round((np.nan_to_num(found[:, 0], posinf=0) - middle) / 360)
    outside[rows] = ~np.isfinite(found).all(axis=1)
    _fill(position, grid.space.axes, rows, np.where(outside[rows, None], np.nan, found))
    return outside


def _by_id(position: dict[str, Floats], grid: Grid, count: int) -> Bools:
    """A name that the model does not know may be that of a gauge, which then goes by its position."""
    if not grid.ids or grid.ids.name not in position:
        return np.zeros(count, bool)
    ids, columns = position[grid.ids.name], grid.ids.indices_of(position[grid.ids.name])
    if grid.ids.are_names and grid.ids.name not in grid.space.axes:
        is_placed = np.isfinite(position.get(grid.space.axes[0], np.nan))
        ids = position[grid.ids.name] = np.where((columns < 0) & is_placed, np.nan, ids)
    _fill(position, grid.space.axes, columns >= 0, grid.positions[columns[columns >= 0]])
    return np.asarray(np.isfinite(ids) & (columns < 0))
