"""Finds a variable's grid: from the adapter, from CF metadata, or else from cell indices."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.cf.catalogue import Catalogue, Entry
from dacoupler.cf.labels import labels_on, names_things
from dacoupler.cf.mapping import Projection
from dacoupler.cf.roles import VERTICAL, role_by_name
from dacoupler.cf.topology import implied_coordinates, topology_of
from dacoupler.errors import InputError
from dacoupler.geometry import EARTH_RADIUS, GEOGRAPHIC, PROJECTED, Space
from dacoupler.state.grid import Coordinate, Grid
from dacoupler.state.spec import AxisSpec, StateSpec
from dacoupler.units import degrees_in, metres_in

_AXIS_ORDER = (*GEOGRAPHIC, *PROJECTED)
_DESCRIPTIVE = ("standard_name", "long_name", "units", "axis", "positive")
_DEGREES = {"lon": "degrees_east", "lat": "degrees_north"}


def find_grid(
    owner: Entry,
    sizes: Mapping[str, int],
    stated: Mapping[str, AxisSpec] | None,
    catalogue: Catalogue,
    spec: StateSpec,
) -> Grid:
    """The grid of a variable whose dimensions, less time and depth, are `sizes`."""
    if stated is not None:
        coordinates = [_stated(name, axis, owner, sizes, catalogue) for name, axis in stated.items()]
    else:
        coordinates = find_coordinates(owner, sizes, catalogue, spec.state)
    axes = {each.axis for each in coordinates}
    if axes != set(GEOGRAPHIC) or not any(each.dims for each in coordinates):
        coordinates = [each for each in coordinates if each.dims]
    coordinates.sort(key=lambda each: (_AXIS_ORDER.index(each.axis) if each.axis in _AXIS_ORDER else 9, each.axis))
    if len({each.axis for each in coordinates}) < len(coordinates):
        coordinates = [replace(each, axis=each.name) for each in coordinates]
    if len(coordinates) > 2:
        raise InputError("a grid has at most two horizontal coordinates. Name a depth or height under `vertical`.")
    used = {dim for each in coordinates for dim in each.dims}
    # A cubed sphere has its tiles along a third one.
    if len(used) > len(coordinates) and not (len(coordinates) == 2 and all(used == set(c.dims) for c in coordinates)):
        names = ", ".join(each.name for each in coordinates)
        raise InputError(f"{names} cannot place cells on {len(used)} dimensions. Name both under `coordinates`.")
    grid = _grid_on({dim: sizes[dim] for dim in sizes if dim in used}, coordinates, spec)
    grid = _with_other_kind(grid, owner, catalogue, spec)
    grid = _along_one_dimension(grid, owner, catalogue) if grid.sizes else grid
    # A spectrum or a set of classes is at one place too.
    is_placed = grid.is_discrete or set(grid.space.axes) & set(_AXIS_ORDER)
    return grid if is_placed else replace(grid, site=_site(owner, catalogue))


def _grid_on(sizes: Mapping[str, int], coordinates: Sequence[Coordinate], spec: StateSpec) -> Grid:
    coordinates = _without_stand_ins(coordinates)
    metres = [
        None if each.axis in GEOGRAPHIC else metres_in(spec.coordinate_unit or each.units) for each in coordinates
    ]
    if len(set(metres)) > 1 and metres[0] and metres[1]:
        first, second = coordinates
        attributes = {**second.attributes, "units": first.units}
        values = second.values * (metres[1] / metres[0])
        coordinates = [first, replace(second, values=values, units=first.units, attributes=attributes)]
    periods = {
        each.axis: period
        for each in coordinates
        for name, period in spec.periodic.items()
        if name in (each.axis, each.name)
    }
    space = Space(tuple(each.axis for each in coordinates), next(filter(None, metres), None), periods)
    return Grid(sizes, space, tuple(coordinates))


def _without_stand_ins(coordinates: Sequence[Coordinate]) -> Sequence[Coordinate]:
    """Delft3D puts all cells that it does not use at 0, 0, and others at -999. They would stretch their neighbours."""
    if len(coordinates) != 2 or len(coordinates[0].dims) < 2 or coordinates[0].dims != coordinates[1].dims:
        return coordinates
    first, second = (each.values for each in coordinates)
    nowhere = (first == second) & ((first == 0) | np.isin(np.trunc(first), [-999, -9999]))
    if not 2 < np.count_nonzero(nowhere) < nowhere.size:
        return coordinates
    return [replace(each, values=np.where(nowhere, np.nan, each.values)) for each in coordinates]


def _with_other_kind(grid: Grid, owner: Entry, catalogue: Catalogue, spec: StateSpec) -> Grid:
    """What lets positions be given in longitude and latitude on a projected grid, and the reverse."""
    if grid.space.axes not in (GEOGRAPHIC, PROJECTED):
        return grid
    fitting = [*implied_coordinates(owner, catalogue), *catalogue.near(owner)]
    fitting = [each for each in fitting if each.long_sizes and each.lies_within(grid.sizes) and each is not owner]
    fitting.sort(key=lambda each: each.name not in owner.named_coordinates)
    # An x that only counts the cells is no position.
    fitting = [each for each in fitting if each.role in GEOGRAPHIC or each.attribute("units") or spec.crs]
    roles = PROJECTED if grid.space.geographic else GEOGRAPHIC
    first_of = {each.role: each for each in reversed(fitting)}
    pair = [coordinate_of(first_of[role]) for role in roles if role in first_of]
    # Some models fill the kind that they do not use with zeros.
    is_used = any(len(np.unique(each.values)) > 1 for each in pair)
    is_used &= all(np.isfinite(each.values).any() for each in pair)
    if len(pair) == 2 and is_used and {dim for each in pair for dim in each.dims} == set(grid.sizes):
        grid = replace(grid, other=_grid_on(grid.sizes, pair, spec))

    plane = grid.other if grid.space.geographic else grid
    if plane is None or plane.coordinates[0].is_index:
        return grid
    x = plane.coordinates[0]
    projection = (
        Projection.stated(spec.crs) if spec.crs else Projection.of(owner, catalogue.find(x.name, owner), catalogue)
    )
    if projection and projection.is_rotated and plane is grid:
        grid = replace(grid, space=replace(grid.space, metres_per_unit=math.radians(EARTH_RADIUS)))
    return replace(grid, projection=projection and projection.in_units(spec.coordinate_unit or x.units))


def _along_one_dimension(grid: Grid, owner: Entry, catalogue: Catalogue) -> Grid:
    """With its ids and its mesh."""
    if len(grid.sizes) > 1:
        return grid
    (dim,) = grid.sizes
    ids = labels_on(dim, owner, catalogue, ids=True)
    is_discrete = names_things(dim) or bool(ids and (ids.are_names or names_things(ids.name)))
    is_the_axis = bool(ids and ids.name in (each.name for each in grid.coordinates))
    grid = replace(grid, ids=ids if is_discrete or not is_the_axis else None, is_discrete=is_discrete)
    if len(grid.coordinates) < 2 or not all(each.dims for each in grid.coordinates):
        return grid
    known = {each.name: each for each in [*reversed(catalogue.near(owner)), *implied_coordinates(owner, catalogue)]}
    entries = [known[each.name] for each in grid.coordinates if each.name in known]
    position = partial(_position, units=grid.coordinates[0].units)
    return replace(grid, topology=topology_of(owner, entries, catalogue, position) if len(entries) == 2 else None)


def _position(entry: Entry, units: str) -> Floats:
    own, wanted = metres_in(entry.attribute("units")), metres_in(units)
    return coordinate_of(entry).values * (own / wanted if own and wanted else 1)


def _site(owner: Entry, catalogue: Catalogue) -> tuple[float, float] | None:
    single = {each.role: each for each in reversed(catalogue.near(owner)) if not each.long_sizes}
    if not single.keys() >= set(GEOGRAPHIC):
        return None
    lon, lat = (coordinate_of(single[role]).values.item() for role in GEOGRAPHIC)
    return (lon, lat) if np.isfinite([lon, lat]).all() else None


def apart_from(grid: Grid, others: Sequence[Grid]) -> Grid:
    """Cell indices do not share an axis with another grid's real positions, which would mix cells and metres."""
    placed = {
        each.axis
        for other in others
        for each in other.coordinates
        if each.values.ndim != 1 or not np.allclose(each.values, np.arange(each.values.size), atol=1)
    }
    coordinates = tuple(
        replace(each, axis=each.name if each.name != each.axis else f"{each.name}_index")
        if each.is_index and each.axis in placed
        else each
        for each in grid.coordinates
    )
    axes = tuple(each.axis for each in coordinates)
    return grid if axes == grid.space.axes else replace(grid, space=Space(axes), coordinates=coordinates)


def _stated(name: str, spec: AxisSpec, owner: Entry, sizes: Mapping[str, int], catalogue: Catalogue) -> Coordinate:
    if spec.variable is None:
        if spec.dimension is None or spec.dimension not in sizes:
            raise InputError(f"{owner.name} has no dimension {spec.dimension!r}. It has: {', '.join(sizes)}.")
        return Coordinate(name, name, (spec.dimension,), spec.start + spec.step * np.arange(sizes[spec.dimension]))
    entry = catalogue.require(spec.variable, owner)
    axis = name if name != spec.variable or entry.role in (None, VERTICAL) else str(entry.role)
    return replace(coordinate_of(entry, axis), dims=entry.dims_among(sizes, axis))


def find_coordinates(
    owner: Entry, sizes: Mapping[str, int], catalogue: Catalogue, state: Collection[str]
) -> list[Coordinate]:
    long_dims = [dim for dim, size in sizes.items() if size > 1]
    by_name: dict[str, Entry] = {}
    implied = implied_coordinates(owner, catalogue)
    for entry in [*implied, *catalogue.near(owner)]:
        is_state = entry is owner or (entry.file is not None and (entry.path in state or entry.name in state))
        if not is_state and entry.role != VERTICAL and entry.lies_within(sizes):
            # The nearest hides those of its name in other groups and files.
            by_name.setdefault(entry.name, entry)
    usable = [each for each in by_name.values() if each.role not in GEOGRAPHIC or np.isfinite(each.values()).any()]
    named = [entry for entry in usable if entry.name in owner.named_coordinates or entry in implied]
    own = [entry for entry in usable if tuple(entry.sizes) == (entry.name,) and entry.name in sizes]
    # A tracer called x or y is no coordinate, so what nothing points to must be constant in time.
    others = [entry for entry in usable if entry.record_dim is None and entry.long_sizes]
    for entries in (named, own, named + own, others):
        for pair in (GEOGRAPHIC, PROJECTED):
            found = [_only(entries, role, owner, strict=entries is others) for role in pair]
            if all(found):
                return [coordinate_of(entry) for entry in found if entry]

    by_dim: dict[str, Coordinate] = {}
    for dim in long_dims:
        along = [entry for entry in own + named + others if tuple(entry.long_sizes) == (dim,)]
        along = [entry for entry in along if entry.role or entry in own or entry in named]
        along.sort(key=lambda entry: entry.role is None)
        if along:
            by_dim[dim] = coordinate_of(along[0])
    indices = {
        dim: Coordinate(dim, _index_axis(dim), (dim,), np.arange(float(sizes[dim])), is_index=True) for dim in long_dims
    }
    # Dimensions that look horizontal win over those that count something else, such as species.
    for candidates in (by_dim, indices):
        horizontal = [dim for dim in long_dims if (candidates.get(dim) or indices[dim]).axis in _AXIS_ORDER]
        if horizontal:
            return [by_dim.get(dim) or indices[dim] for dim in horizontal[-2:]]
    return [by_dim.get(dim) or indices[dim] for dim in long_dims[-2:]]


def _only(entries: Sequence[Entry], role: str, owner: Entry, *, strict: bool) -> Entry | None:
    found = [entry for entry in entries if entry.role == role]
    if strict and any(not np.array_equal(entry.values(), found[0].values(), equal_nan=True) for entry in found[1:]):
        names = ", ".join(entry.name for entry in found)
        raise InputError(f"several variables could be the {role} of {owner.name}: {names}. Choose with `coordinates`.")
    return found[0] if found else None


def coordinate_of(entry: Entry, axis: str | None = None) -> Coordinate:
    """Longitudes and latitudes come in degrees east and north."""
    axis, values, attributes = axis or entry.role or entry.name, entry.values(), described(entry)
    is_angle = axis in GEOGRAPHIC or entry.attribute("standard_name").startswith("grid_")
    if is_angle and (degrees := degrees_in(entry.attribute("units")) or _unstated_degrees(entry)) != 1:
        values, attributes = values * degrees, attributes | {"units": _DEGREES.get(axis, "degrees")}
    return Coordinate(entry.name, axis, tuple(entry.long_sizes), values, attributes.get("units", ""), False, attributes)


def _unstated_degrees(entry: Entry) -> float:
    """MPAS has radians, and does not always say so."""
    return math.degrees(1) if entry.name[3:] in ("Cell", "Edge", "Vertex") else 1


def described(entry: Entry) -> dict[str, str]:
    return {name: entry.attribute(name) for name in _DESCRIPTIVE if entry.attribute(name)}


def _index_axis(dim: str) -> str:
    """An index along a dimension called lon is still no longitude."""
    role = role_by_name(dim)
    return {"x": "x", "y": "y", "lon": "x", "lat": "y"}.get(role or "", dim)
