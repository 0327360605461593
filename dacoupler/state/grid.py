"""Where a variable's columns stand: from the adapter, from CF metadata, or else from cell indices."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dacoupler.arrays import Bools, Floats
from dacoupler.errors import InputError
from dacoupler.geometry import GEOGRAPHIC, METRES_IN, Space
from dacoupler.state.catalogue import VERTICAL, Catalogue, Entry, role_by_name, spread_over
from dacoupler.state.spec import AxisSpec, StateSpec

_AXIS_ORDER = ("lon", "lat", "x", "y")
_SYNONYMS = {"lon": ("longitude", "long"), "lat": ("latitude",)}


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    axis: str
    dims: tuple[str, ...]
    values: Floats
    units: str = ""
    is_index: bool = False  # for want of a coordinate


@dataclass(frozen=True, eq=False)
class Grid:
    """The columns of a variable, numbered in the order of its horizontal dimensions."""

    sizes: Mapping[str, int]
    space: Space
    coordinates: tuple[Coordinate, ...]  # one per axis of the space

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @cached_property
    def positions(self) -> Floats:
        columns = [spread_over(each.values, each.dims, self.sizes).ravel() for each in self.coordinates]
        return np.column_stack(columns) if columns else np.zeros((1, 0))

    @cached_property
    def located(self) -> Bools:
        """Columns with a fill value for a coordinate are nowhere."""
        return np.asarray(np.isfinite(self.positions).all(axis=1))

    @cached_property
    def points(self) -> Floats:
        return self.space.points(np.nan_to_num(self.positions))

    @property
    def names(self) -> dict[str, str]:
        """The names that an observation may give its position under, each with its axis."""
        return {
            name: each.axis
            for each in self.coordinates
            for name in (each.axis, each.name, *_SYNONYMS.get(each.axis, ()))
        }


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
    if len(used) > len(coordinates):
        names = ", ".join(each.name for each in coordinates)
        raise InputError(f"{names} cannot place cells on {len(used)} dimensions. Name both under `coordinates`.")
    return Grid({dim: sizes[dim] for dim in sizes if dim in used}, _space(coordinates, spec), tuple(coordinates))


def _space(coordinates: Sequence[Coordinate], spec: StateSpec) -> Space:
    units = {METRES_IN.get(spec.coordinate_unit or each.units.lower()) for each in coordinates}
    if len(units - {None}) > 1:
        raise InputError("the horizontal coordinates are in different units. Give both in one unit, in a grid file.")
    periods = {
        each.axis: period
        for each in coordinates
        for name, period in spec.periodic.items()
        if name in (each.axis, each.name)
    }
    return Space(tuple(each.axis for each in coordinates), next(iter(units - {None}), None), periods)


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
    return grid if axes == grid.space.axes else Grid(grid.sizes, Space(axes), coordinates)


def _stated(name: str, spec: AxisSpec, owner: Entry, sizes: Mapping[str, int], catalogue: Catalogue) -> Coordinate:
    if spec.variable is None:
        if spec.dimension is None or spec.dimension not in sizes:
            raise InputError(f"{owner.name} has no dimension {spec.dimension!r}. It has: {', '.join(sizes)}.")
        return Coordinate(name, name, (spec.dimension,), spec.start + spec.step * np.arange(sizes[spec.dimension]))
    entry = catalogue.require(spec.variable, owner)
    axis = name if name != spec.variable or entry.role in (None, VERTICAL) else str(entry.role)
    return Coordinate(entry.name, axis, entry.dims_among(sizes, axis), entry.values(), entry.attribute("units"))


def find_coordinates(
    owner: Entry, sizes: Mapping[str, int], catalogue: Catalogue, state: Collection[str]
) -> list[Coordinate]:
    long_dims = [dim for dim, size in sizes.items() if size > 1]
    by_name: dict[str, Entry] = {}
    for entry in catalogue.near(owner):
        is_state = entry is owner or (entry.file is not None and (entry.path in state or entry.name in state))
        if not is_state and entry.role != VERTICAL and entry.lies_within(sizes):
            # The nearest hides those of its name in other groups and files.
            by_name.setdefault(entry.name, entry)
    usable = list(by_name.values())
    named = [entry for entry in usable if entry.name in owner.attribute("coordinates").split()]
    own = [entry for entry in usable if tuple(entry.sizes) == (entry.name,) and entry.name in sizes]
    # A tracer called x or y is no coordinate, so what nothing points to must be constant in time.
    others = [entry for entry in usable if entry.record_dim is None and entry.long_sizes]
    for entries in (named, own, named + own, others):
        for pair in (GEOGRAPHIC, ("x", "y")):
            found = [_only(entries, role, owner, strict=entries is others) for role in pair]
            if all(found):
                return [_coordinate(entry) for entry in found if entry]

    by_dim: dict[str, Coordinate] = {}
    for dim in long_dims:
        along = [entry for entry in own + named + others if tuple(entry.long_sizes) == (dim,)]
        along = [entry for entry in along if entry.role or entry in own or entry in named]
        along.sort(key=lambda entry: entry.role is None)
        if along:
            by_dim[dim] = _coordinate(along[0])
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


def _coordinate(entry: Entry) -> Coordinate:
    dims = tuple(entry.long_sizes)
    return Coordinate(entry.name, entry.role or entry.name, dims, entry.values(), entry.attribute("units"))


def _index_axis(dim: str) -> str:
    """An index along a dimension called lon is still no longitude."""
    role = role_by_name(dim)
    return {"x": "x", "y": "y", "lon": "x", "lat": "y"}.get(role or "", dim)
