"""One variable as a field: its grid, its layers, its time levels and its mask."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.cf.catalogue import Catalogue, Entry
from dacoupler.cf.labels import labels_on
from dacoupler.cf.times import counts_time_levels
from dacoupler.errors import InputError, blaming, not_among
from dacoupler.state.coordinates import described, find_grid
from dacoupler.state.directions import period_of
from dacoupler.state.evaluation import Constant
from dacoupler.state.field import Field, Slot
from dacoupler.state.layers import find_layers, lone_level
from dacoupler.state.masks import water_of
from dacoupler.state.placement import Layered
from dacoupler.state.spec import LevelsSpec, StateSpec, StateVariable, VerticalSpec
from dacoupler.state.vertical import DEPTH


@dataclass(frozen=True, eq=False)
class Label:
    """A coordinate as the results carry it."""

    dims: tuple[str, ...]
    values: Floats
    attributes: Mapping[str, str]


def field_of(name: str, entry: Entry, own: StateVariable, spec: StateSpec, catalogue: Catalogue) -> Field:
    if len(set(entry.variable.dimensions)) < len(entry.variable.dimensions):
        raise InputError("a variable that has one dimension twice cannot be part of the state.")
    is_own = name in spec.state
    levels = _time_levels(entry, own.levels, stated_here=is_own and "levels" in spec.state[name].model_fields_set)
    sizes = {dim: size for dim, size in entry.sizes.items() if not levels or dim != levels.dimension}
    with blaming("vertical"):
        dim, described_by = find_layers(entry, sizes, own.vertical or VerticalSpec(), catalogue)
        # What wraps around is no stack of layers, even if it is called k.
        dim = None if dim in spec.periodic else dim
    with blaming("coordinates"):
        horizontal = {each: size for each, size in sizes.items() if each != dim}
        grid = find_grid(entry, horizontal, own.coordinates, catalogue, spec)
    with blaming("vertical"):
        layered = Layered(entry, sizes, dim, grid, catalogue, spec, own.levels) if dim else None
        vertical = layered.vertical(described_by, own.vertical or VerticalSpec()) if layered else None

    labels = {each: found for each, size in sizes.items() if size > 1 and (found := labels_on(each, entry, catalogue))}
    attributes = described(entry) | ({"units": own.units} if own.units else {})
    precision: np.dtype[Any] = np.dtype("f4" if entry.variable.codec.stored.itemsize <= 4 else "f8")
    slots = _slots(entry, levels, own, catalogue)
    everywhere = grid.located[:, None]
    field = Field(
        name,
        entry.file or 0,
        slots,
        sizes,
        grid,
        vertical,
        everywhere,
        own.bounds,
        own.nan_is_dry,
        attributes,
        precision,
        labels,
        entry.description,
        resolution=entry.variable.resolution,
        period=own.period or period_of(entry.name, attributes),
        level=None if vertical else lone_level(entry, catalogue),
    )
    if field.period and np.ptp(field.bounds) >= field.period:  # It wraps before it could reach them.
        field = replace(field, bounds=(-np.inf, np.inf))
    if entry.file is None:
        values = field.as_matrix(entry.values(), list(entry.long_sizes))
        field = replace(field, computed=Constant(np.broadcast_to(values, field.shape)))
    with blaming("mask"):
        return replace(field, water=everywhere & water_of(field, entry, own.mask, catalogue))


def _time_levels(entry: Entry, stated: LevelsSpec | None, *, stated_here: bool) -> LevelsSpec | None:
    sizes = entry.variable.sizes
    if stated and stated.dimension in sizes:
        if not -sizes[stated.dimension] <= stated.index < sizes[stated.dimension]:
            raise InputError(f"`levels.current` is {stated.current}, but there are {sizes[stated.dimension]} levels.")
        return stated
    if stated and stated_here:
        raise InputError(not_among(stated.dimension, sizes, f"a dimension of {entry.name}"))
    usual = [dim for dim, size in entry.sizes.items() if counts_time_levels(dim, size)]
    return LevelsSpec(dimension=usual[0]) if usual else None


def _slots(entry: Entry, levels: LevelsSpec | None, own: StateVariable, catalogue: Catalogue) -> tuple[Slot, ...]:
    paths = [entry.path]
    for name in own.also:
        with blaming("also"):
            other = catalogue.in_restart(name)
            if other.sizes != entry.sizes or other.file != entry.file or other.path in paths:
                raise InputError(f"{name!r} must be another variable in the same file, with the same dimensions.")
        paths.append(other.path)
    if levels is None:
        return tuple(map(Slot, paths))
    count = entry.variable.sizes[levels.dimension]
    order = [(levels.index + step) % count for step in range(count)]
    return tuple(Slot(path, levels.dimension, level) for path in paths for level in order)


def labels_of(field: Field, owner: Entry, catalogue: Catalogue) -> dict[str, Label]:
    labels = {
        each.name: Label(each.dims, each.values, each.attributes or {"long_name": each.name})
        for each in field.grid.coordinates
    }
    for dim, size in field.sizes.items():
        entry = catalogue.find(dim, owner)
        if entry and entry is not owner and entry.sizes == {dim: size}:
            labels.setdefault(dim, Label((dim,), entry.values().reshape(size), described(entry)))
    if field.vertical and field.vertical.levels.file is None and not field.vertical.marks:
        levels, entry = field.vertical.levels, catalogue.find(field.vertical.levels.path, owner)
        attributes = described(entry) if entry else {"long_name": levels.path}
        labels.setdefault(field.vertical.name, Label(levels.dims, levels.values, attributes))
    return labels


def with_depths(labels: Mapping[str, Mapping[str, Label]], fields: Mapping[str, Field]) -> dict[str, dict[str, Label]]:
    """Layers that a formula places, or that move, keep their depths in the results."""
    taken, shared = {*fields, *(name for each in fields.values() for name in (*each.sizes, *labels[each.name]))}, {}
    found = {name: dict(each) for name, each in labels.items()}
    for name, field in fields.items():
        vertical, key = field.vertical, tuple(field.sizes.items())
        if vertical and vertical.is_length and (vertical.formula or vertical.marks or vertical.levels.file is not None):
            if key not in shared:
                assert field.depths is not None
                label = name.strip("/").replace("/", "_") + "_depth" if DEPTH in taken else DEPTH
                values = field.on_own_dims(np.broadcast_to(field.depths, field.shape)).astype(field.precision)
                about = {"long_name": "depth of the cell at the start, under a surface at rest", "units": "m"}
                shared[key] = {label: Label(tuple(field.sizes), values, about | {"positive": "down"})}
                taken.add(label)
            found[name] |= shared[key]
    return found
