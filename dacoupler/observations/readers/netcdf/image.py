"""Images, swaths and gridded products, with cloud gaps and empty scenes."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dacoupler.arrays import Bools, Floats, Ints
from dacoupler.cf.roles import VERTICAL, role_by_name
from dacoupler.cf.samples import Samples
from dacoupler.cf.times import counts_records
from dacoupler.errors import InputError, listed
from dacoupler.geometry import GEOGRAPHIC, PROJECTED
from dacoupler.observations.operators.stencils import level_axes
from dacoupler.observations.positions import HEIGHT, in_model_units, on_model_axes
from dacoupler.observations.readers.base import Readings
from dacoupler.observations.readers.netcdf.contents import Contents
from dacoupler.observations.table import row_codes
from dacoupler.state.locators import locator_for
from dacoupler.state.vertical import DEPTH

# With fewer pixels to a cell than this, the two grids are about as fine, and each pixel stays where it is.
_FINER = 1.25
# Pixels that are further apart in time, in seconds, belong to different passes.
_ONE_PASS = 600
_INSTANCES = r"(?i)n?_?(traj(ector(y|ies))?|obs(ervation)?|station|prof(ile)?|cast|drifter|buoy|float|platform|ship)s?"


def _horizontal_axes(contents: Contents) -> list[str]:
    return [
        axis
        for axis in contents.coordinates
        if axis in (*GEOGRAPHIC, *PROJECTED, *contents.request.field.grid.space.axes)
    ]


def _pixel_sizes(contents: Contents) -> dict[str, int]:
    sizes = contents.owner.long_sizes
    if axes := _horizontal_axes(contents):
        return {dim: n for dim, n in sizes.items() if any(dim in contents.coordinates[axis][0].sizes for axis in axes)}
    placed = {dim for entries in contents.coordinates.values() for dim in entries[0].sizes}
    return {
        dim: n for dim, n in sizes.items() if dim not in {*contents.timing.dims, *placed} and not counts_records(dim)
    }


def is_image(contents: Contents) -> bool:
    """Its horizontal coordinates span a grid, or it has none and the model's shape."""
    sizes, axes, grid = _pixel_sizes(contents), _horizontal_axes(contents), contents.request.field.grid
    kind = str(contents.file.attributes.get("featureType", "")).lower()
    if not sizes or kind.startswith(("point", "timeseries", "trajectory", "profile")) or contents.chooser.links:
        return False
    station, source = contents.chooser.station(), contents.request.source
    if (station and station.sizes.keys() & sizes.keys()) or grid.is_discrete:
        return False
    if len(sizes) == 2 and any(
        counts_records(dim) or role_by_name(dim) == VERTICAL or re.fullmatch(_INSTANCES, dim) for dim in sizes
    ):
        return False
    if not axes:
        return not (source.stations or source.position.keys() & set(grid.names)) and bool(grid.sizes)
    is_a_line = all(
        tuple(contents.coordinates[axis][0].sizes) == (contents.coordinates[axis][0].name,) for axis in axes
    )
    return len(sizes) > 1 or is_a_line


@dataclass(frozen=True)
class _Pixels:
    sizes: Mapping[str, int]
    is_located: Bools
    places: Floats  # of the observations, on the model's axes
    place_of: Ints  # each pixel


def as_image(contents: Contents) -> Readings:
    if contents.request.source.where:
        raise InputError("`where` does not apply to an image. With `format: points` it does.")
    field, pixels = contents.request.field, _pixels(contents)
    others = {dim: size for dim, size in contents.owner.sizes.items() if dim not in pixels.sizes}
    levels = [axis for axis in contents.coordinates if axis not in _horizontal_axes(contents)]
    # A map called depth is the bed's.
    labelled = field.sizes.keys() - {DEPTH}
    levels = [axis for axis in levels if axis in labelled or contents.chooser.is_its_own(contents.coordinates[axis][0])]
    told_apart = {*contents.timing.dims, *(dim for axis in levels for dim in contents.coordinates[axis][0].sizes)}
    if stray := [dim for dim, size in others.items() if size > 1 and dim not in told_apart]:
        raise InputError(f"{contents.owner.name} also lies on {listed(stray)}, which {field.name} has nothing for.")
    scenes, gaps, flagged = [], 0, 0
    for indices in itertools.product(*map(range, others.values())):
        scene = dict(zip(others, indices, strict=True))
        samples, values, lacking = contents.samples(scene)
        pixel = np.ravel_multi_index([samples.indices[dim] for dim in pixels.sizes], tuple(pixels.sizes.values()))
        pixel, bad = np.broadcast_to(pixel, samples.count), contents.flagged(samples, scene)
        kept = pixels.is_located[pixel] & ~bad
        gaps, flagged = gaps + lacking + int((~kept & ~bad).sum()), flagged + int(bad.sum())
        samples = samples.only(kept)
        columns = {"time": contents.times(samples, scene), "value": values[kept]}
        columns |= {axis: contents.position(axis, samples, scene) for axis in levels}
        columns |= {"error": contents.numbers(contents.error, samples, scene)} if contents.error else {}
        columns |= {} if (spans := contents.spans(samples, scene)) is None else {"span": spans}
        scenes.append(_averaged(columns, pixels.place_of[pixel[kept]], levels))

    found = {name: np.concatenate([scene[name] for scene in scenes]) for name in scenes[0]}
    position = dict(zip(field.grid.space.axes, pixels.places[found["place"].astype(int)].T, strict=True))
    position |= {axis: found[axis] for axis in levels}
    if field.vertical and not {*level_axes(field.vertical), HEIGHT} & set(levels):
        position[DEPTH] = np.zeros(len(found["time"]))
    empty = sum(not len(scene["time"]) for scene in scenes)
    note = f"{contents.file.path.name}: {len(scenes)} scenes, {empty} of them empty; {gaps:,} pixels have no value"
    note += f", and {flagged:,} are ruled out by {listed(each.name for each in contents.flags)}." if flagged else "."
    return Readings(
        found["time"],
        found["value"],
        position,
        error=found.get("error"),
        units={name: units for name, units in contents.units.items() if name in (*levels, "value", "error")},
        notes=(note, *contents.cautions()),
        description=contents.owner.description,
        span=found.get("span"),
    )


def _averaged(columns: Mapping[str, Floats], places: Ints, levels: list[str]) -> dict[str, Floats]:
    times = columns["time"]
    passes = (times - np.fmin.reduce(times, initial=np.inf)) // _ONE_PASS
    groups = row_codes([passes, *(columns[axis] for axis in levels), places])
    first, counts = np.unique(groups, return_index=True, return_counts=True)[1:]
    found = {name: each[first] for name, each in columns.items()} | {"place": places[first].astype(float)}
    for name in columns.keys() & {"value", "error"}:
        found[name] = np.bincount(groups, columns[name], len(first)) / counts
    found["time"] = found["time"] + np.bincount(groups, times - found["time"][groups], len(first)) / counts
    return found


def _pixels(contents: Contents) -> _Pixels:
    request, sizes, axes = contents.request, _pixel_sizes(contents), _horizontal_axes(contents)
    grid, count = request.field.grid, math.prod(sizes.values())
    if not axes and grid.space.axes and not all(each.is_index for each in grid.coordinates):
        if list(sizes.values()) != list(grid.sizes.values()) or _own_axes(contents):
            raise _unplaced(contents)
        return _Pixels(sizes, grid.located, grid.positions, np.arange(count))
    every = Samples.where(np.ones(tuple(sizes.values()), bool), list(sizes), {})
    if axes:
        given = {axis: contents.position(axis, every, {}) for axis in axes}
        position = in_model_units(given, contents.units, request.field, contents.projection)
    elif grid.space.axes and _own_axes(contents):
        raise _unplaced(contents)
    else:
        dims = list(sizes)[-len(grid.sizes) :] if sizes.keys() != grid.sizes.keys() else list(grid.sizes)
        own = dict(zip(grid.sizes, dims, strict=False))
        position = {c.axis: every.indices[own[c.dims[0]]] * 1.0 for c in grid.coordinates if c.dims[0] in own}
    position, _ = on_model_axes(position, request.field, count)
    if not position.keys() >= set(grid.space.axes):
        raise _unplaced(contents)
    positions = np.array([position[axis] for axis in grid.space.axes]).reshape(-1, count).T
    is_located, column = np.isfinite(positions).all(axis=1), locator_for(grid).cell_holding(positions)
    inside = column >= 0
    if not request.source.average or inside.sum() <= _FINER * len(np.unique(column[inside])):
        return _Pixels(sizes, is_located, positions, np.arange(count))
    place_of = np.where(inside, column, grid.size + np.cumsum(~inside) - 1)
    return _Pixels(sizes, is_located, np.concatenate([grid.positions, positions[~inside]]), place_of)


def _own_axes(contents: Contents) -> list[str]:
    return [role for role in (*GEOGRAPHIC, *PROJECTED) if contents.chooser.with_role(role)]


def _unplaced(contents: Contents) -> InputError:
    if not (axes := _own_axes(contents)):
        return InputError("the image has no coordinates, nor the shape of the model's grid. Add them.")
    return InputError(
        f"the image lies on {listed(axes)}, but the model on {listed(contents.request.field.grid.space.axes)}. "
        "Name the projection of x and y with `crs`: under `model` for the model's, and here for the image's."
    )
