"""Interpolation in space: which cells of a field each observation sees, and with what weights."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from dacoupler.arrays import Bools, Floats, Ints, in_steps
from dacoupler.errors import InputError
from dacoupler.state.field import Field
from dacoupler.state.locators import Stencil, along_axis, is_global, locator_for
from dacoupler.state.restart import OpenRestarts, Restart
from dacoupler.state.vertical import ALTITUDE, DEPTH, PRESSURE, Columns, Profile, Vertical, reach_above


def level_axes(vertical: Vertical | None) -> set[str]:
    """Any of them gives an observation's level."""
    return {DEPTH, ALTITUDE, PRESSURE, vertical.name, vertical.dim} if vertical else set()


_POSITIONS_AT_ONCE = 4096


def check_position(field: Field, given: Collection[str]) -> None:
    """Refuse coordinates that cannot place an observation in this field."""
    vertical = field.vertical
    layer_dims = [dim for dim, size in field.layer_sizes.items() if size > 1 and not (vertical and dim == vertical.dim)]
    if lacking := [name for name in (*field.grid.space.axes, *layer_dims) if name not in given]:
        hint = (
            " If that dimension holds time levels, make it the model's `levels`; if records, its `time.dimension`."
            if lacking[0] in layer_dims
            else ""
        )
        hint += " If it holds layers, name it under `vertical`." * (lacking[0] in layer_dims and not vertical)
        if lacking[0] in ("x", "y") and not field.grid.other and not field.grid.projection:
            hint = " To place longitudes and latitudes, name the model's projection with `model.crs`."
        if any(each.is_index and each.axis == lacking[0] for each in field.grid.coordinates):
            hint += " The grid's positions count cells. `coordinates: {lon: NAME, lat: NAME}` can name real ones."
        if lacking[0] in ("lon", "lat") and not field.grid.other:
            hint = " To place x and y, name their projection with the source's `crs`."
        raise InputError(
            f"the observations have no {' and no '.join(lacking)}, which {field.name} needs. "
            f"Give it as a column, or with `position` or `stations`.{hint}"
        )
    if vertical and not level_axes(vertical) & set(given):
        names = " or ".join(dict.fromkeys([DEPTH, vertical.name]))
        raise InputError(
            f"{field.name} has layers, but the observations have no depth. Give a column {names}, "
            "or give the source a `depth`, which may be `surface`. `columns` can name a pressure or an altitude."
        )


def stencil_in(
    field: Field,
    position: Mapping[str, Floats],
    count: int,
    state: Restart,
    files: OpenRestarts,
    around: Stencil | None = None,
) -> tuple[Stencil, Bools]:
    """The wet cells around each position, and whether it lies within the grid. `state` tells where the layers are."""
    around, profiles = around or columns_around(field, position, count), dict[int, tuple[Profile, Floats]]()

    def read(profile: Profile) -> Floats:
        if id(profile) not in profiles:
            profiles[id(profile)] = profile, files.read_profile(state, field, profile)
        return profiles[id(profile)][1]

    # Each position takes a row of depths for each of its corners, so a large image goes in parts.
    parts = [
        _in_columns(
            field,
            {axis: each[some] for axis, each in position.items()},
            Stencil(around.indices[some], around.weights[some]),
            read,
        )
        for some in in_steps(max(1, count), _POSITIONS_AT_ONCE)
    ]
    indices, weights = np.vstack([each.indices for each, _ in parts]), np.vstack([each.weights for each, _ in parts])
    return Stencil(indices, weights), np.concatenate([inside for _, inside in parts])


def _in_columns(
    field: Field, position: Mapping[str, Floats], around: Stencil, read: Callable[[Profile], Floats]
) -> tuple[Stencil, Bools]:
    count = len(around.indices)
    stencil = across = around.restricted(np.asarray(field.active[around.indices].any(axis=2)))

    def at_corners(profile: Profile) -> Floats:
        values = read(profile)
        return values[across.indices] if len(values) > 1 else values[None]

    def mean(values: Floats) -> Floats:
        if values.shape[:2] == (1, 1):
            return np.broadcast_to(values[0], (count, values.shape[2]))
        weights = across.weights[:, :, None]
        return np.asarray(np.where(weights > 0, weights * values, 0).sum(axis=1))

    inside = around.inside
    for dim, size in field.layer_sizes.items():
        if (vertical := field.vertical) and dim == vertical.dim:
            levels = mean(at_corners(vertical.levels))
            along = _vertical_stencil(field, vertical, position, vertical.columns(at_corners, mean), levels)
        else:
            along = _by_label(field, dim, position[dim]) if size > 1 else Stencil.whole(count)
        inside &= along.inside | ~across.inside
        stencil = stencil.by(along, size)
    return stencil.restricted(_is_active(field, stencil.indices)), inside


def columns_around(field: Field, position: Mapping[str, Floats], count: int) -> Stencil:
    grid = field.grid
    around = locator_for(grid).stencil(
        np.array([position[axis] for axis in grid.space.axes], float).reshape(-1, count).T
    )
    if grid.ids and grid.ids.name in position:
        rows = np.flatnonzero(np.isfinite(position[grid.ids.name]))
        columns = grid.ids.indices_of(position[grid.ids.name][rows])
        around.weights[rows] = 0
        around.indices[rows, 0], around.weights[rows, 0] = columns.clip(min=0), columns >= 0
    return around


def _by_label(field: Field, dim: str, wanted: Floats) -> Stencil:
    labels = field.labels.get(dim)
    return along_axis(labels.numbers if labels else np.arange(float(field.sizes[dim])), wanted)


def _is_active(field: Field, cells: Ints) -> Bools:
    active: Bools = field.active[np.divmod(cells, field.shape[1])]
    return active


def _vertical_stencil(
    field: Field, vertical: Vertical, position: Mapping[str, Floats], columns: Columns, levels: Floats
) -> Stencil:
    """The layers' depths are interpolated to the observation first, so that steep slopes do no harm."""
    nodes, nowhere = columns.nodes, np.full(len(levels), np.nan)
    depth, own = vertical.read(position, len(levels))
    if vertical.name != ALTITUDE and ALTITUDE in position:
        if vertical.from_ground and "eta" not in vertical.terms and np.isfinite(position[ALTITUDE]).any():
            raise InputError(
                f"{vertical.name} counts from the ground, whose altitude is not known. Name it as `surface` under "
                "`vertical`, or give the observations' height above the ground."
            )
        depth = np.where(np.isfinite(depth), depth, columns.surface - position[ALTITUDE])
    _check_depths(field, vertical, depth)
    if vertical.gives_pressure:
        other = nowhere if vertical.name == PRESSURE else 100 * position.get(PRESSURE, nowhere)
    else:
        other = nowhere if vertical.formula else vertical.as_depths(own, columns.surface)
    target = np.where(np.isfinite(depth), depth, other)
    top, lowest = np.fmin.reduce(nodes, axis=1), np.fmax.reduce(nodes, axis=1)
    # The top layer stands for the water up to the surface, and the lowest for that down to the bed.
    under_surface = (target >= 0) & (target < top) & vertical.is_length & (vertical.downward is not None)
    # Layers at fixed heights may lie above the surface.
    at_surface = np.where(nodes >= 0, nodes, np.inf).min(axis=1).clip(max=lowest) if vertical.is_length else top
    target = np.where(depth == 0, lowest if vertical.is_air else at_surface, np.where(under_surface, top, target))
    target = np.where((target > lowest) & (target <= columns.bottom), lowest, target)
    if vertical.is_length and not vertical.is_air:
        second = np.where(nodes > top[:, None], nodes, np.inf).min(axis=1)
        asked = np.where(np.isfinite(depth), depth, other)
        target = np.where((asked >= 0) & (asked < reach_above(top, second, columns.surface)), -np.inf, target)
    stencil = _between(nodes, target)

    def unless_placed(instead: Stencil) -> None:
        rows = np.isnan(target) & ~stencil.inside
        stencil.indices[rows], stencil.weights[rows] = instead.indices[rows], instead.weights[rows]

    if vertical.formula and np.isfinite(own).any():
        in_water = (own >= -1) & (own <= 0) & (not vertical.is_air)
        unless_placed(_between(levels, np.where(in_water, own.clip(levels.min(axis=1), levels.max(axis=1)), own)))
    if vertical.dim in position and vertical.dim != vertical.name:
        unless_placed(_by_label(field, vertical.dim, position[vertical.dim]))
    return stencil


def _check_depths(field: Field, vertical: Vertical, depth: Floats) -> None:
    if vertical.downward is None and np.isfinite(depth).any():
        raise InputError(
            f"nothing tells which layer of {field.name} is on top. Give the model a `vertical` with `positive` or "
            f"`top`, or give the observations' level as {vertical.name}."
        )
    if not vertical.is_length and (np.abs(depth) > 0).any():
        cure = vertical.obstacle or "Give the model a `vertical` with `variable`, or with `sigma` and `bottom`."
        cure = f"Give the observations' level as {PRESSURE}." if vertical.gives_pressure else cure
        raise InputError(f"the layers of {field.name} have no depths. {cure} Or give the level as {vertical.name}.")


def _between(nodes: Floats, targets: Floats) -> Stencil:
    """Linear interpolation where each target has its own row of nodes."""
    gaps = nodes - targets[:, None]
    scale = np.fmax.reduce(np.abs(nodes), axis=1, keepdims=True)
    gaps[np.abs(gaps) <= 2e-7 * scale] = 0
    above, below = np.where(gaps <= 0, -gaps, np.inf), np.where(gaps >= 0, gaps, np.inf)
    up, down = above.min(axis=1), below.min(axis=1)
    inside = np.isfinite(up) & np.isfinite(down)
    share = np.divide(up, up + down, out=np.zeros(len(up)), where=inside & (up > 0))
    return Stencil(
        np.column_stack([above.argmin(axis=1), below.argmin(axis=1)]),
        np.column_stack([1 - share, share]) * inside[:, None],
    )


def shifted(field: Field, columns: Ints, steps: Sequence[int]) -> tuple[Ints, Bools]:
    """The columns some cells further along each horizontal dimension, and whether the grid reaches that far."""
    shape = tuple(field.grid.sizes.values())
    wrapping = {
        each.dims for each in field.grid.coordinates if each.axis in field.grid.space.periods or is_global(each)
    }
    moved = [index + step for index, step in zip(np.unravel_index(columns, shape), steps, strict=True)]
    exists = np.ones(columns.shape, bool)
    for index, (dim, size) in zip(moved, field.grid.sizes.items(), strict=True):
        if (dim,) not in wrapping:
            exists &= (index >= 0) & (index < size)
    return np.asarray(np.ravel_multi_index(moved, shape, mode="wrap")), exists


def with_footprint(field: Field, stencil: Stencil, footprint: Sequence[Sequence[float]]) -> Stencil:
    """Average over the wet cells of a patch around each position."""
    patch = np.array(footprint)[0] if len(field.grid.sizes) == 1 and len(footprint) == 1 else np.array(footprint)
    if patch.ndim != len(field.grid.sizes) or len(field.grid.sizes) < len(field.grid.space.axes):
        raise InputError(f"a `footprint` needs a structured grid with {patch.ndim} horizontal dimensions.")
    columns, layers = np.divmod(stencil.indices, field.shape[1])
    cells, weights = [], []
    for index, weight in np.ndenumerate(patch):
        moved, exists = shifted(field, columns, np.subtract(index, np.array(patch.shape) // 2).tolist())
        cells.append(moved * field.shape[1] + layers)
        weights.append(weight * stencil.weights * (exists & _is_active(field, cells[-1])))
    total = np.hstack(weights).sum(axis=1, keepdims=True)
    return Stencil(np.hstack(cells), np.hstack(weights) / np.where(total > 0, total, 1))
