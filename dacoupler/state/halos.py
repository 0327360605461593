"""Ghost cells. They are nowhere, and no part of the state; those that copy other cells go on doing so."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dacoupler.arrays import Array, Bools, Ints
from dacoupler.errors import InputError, Problem, not_among
from dacoupler.state.field import Field, Slot
from dacoupler.state.grid import Coordinate, Grid
from dacoupler.state.restart import OpenRestarts, Restart, SlotView

Widths = Mapping[str, int | tuple[int, int]]


def check_halo(halo: Widths, fields: Mapping[str, Field]) -> None:
    known = {name for each in fields.values() for name in (*each.sizes, *each.grid.names)}
    for name in halo.keys() - known:
        raise InputError(Problem(not_among(name, known, "a dimension of the state"), ("halo", name)))


def with_halo(field: Field, halo: Widths, grids: dict[Grid, Grid], *, is_fixed: bool) -> Field:
    """`grids` remembers what has become of each, since fields share them."""
    along = {
        name: each.dims[0] for each in field.grid.coordinates if len(each.dims) == 1 for name in (each.axis, each.name)
    }
    widths = {name if name in field.sizes else along.get(name, ""): each for name, each in halo.items()}
    pairs = {dim: (each, each) if isinstance(each, int) else each for dim, each in widths.items()}
    ends = [(dim, first, last) for dim, (first, last) in pairs.items() if dim in field.sizes]
    if not ends:
        return field
    inner: dict[str, Bools] = {}
    for dim, first, last in ends:
        if first + last >= (size := field.sizes[dim]):
            raise InputError(Problem(f"{field.name} has only {size} cells along {dim}.", ("halo",)))
        inner[dim] = (np.arange(size) >= first) & (np.arange(size) < size - last)

    def placed(coordinate: Coordinate) -> Coordinate:
        values = np.array(coordinate.values, float)
        for axis, dim in enumerate(coordinate.dims):
            if dim in inner:
                np.moveaxis(values, axis, 0)[~inner[dim]] = np.nan
        return replace(coordinate, values=values)

    def blanked(grid: Grid) -> Grid:
        return replace(grid, coordinates=tuple(map(placed, grid.coordinates)), other=grid.other and blanked(grid.other))

    water = field.water
    for dim, is_inner in inner.items():
        water = water & (field.as_matrix(is_inner.astype(float), [dim]) > 0)
    return replace(
        field,
        grid=grids.setdefault(field.grid, blanked(field.grid)),
        water=water,
        halo=tuple(ends),
        has_fixed_halo=is_fixed,
    )


@dataclass(frozen=True)
class Copies:
    """Ghost cells of one time level that are equal to others."""

    slot: Slot
    axis: int
    ghosts: Ints
    sources: Ints
    is_guess: bool  # taken for the other end's, though the field is so even there that they equal the edge too


def copies_in(files: OpenRestarts, restart: Restart, field: Field) -> list[Copies]:
    """As a periodic domain, a mirror or an open end makes them. A wall of zeros is none."""
    found = []
    for slot, view in _views(files, restart, field) if field.halo and not field.has_fixed_halo else ():
        values = field.on_own_dims(view.raw())
        for dim, first, last in field.halo:
            axis, size = list(field.sizes).index(dim), field.sizes[dim]
            # Corners follow from the sides, and not every model fills them.
            cuts = {each: slice(a, field.sizes[each] - b) for each, a, b in field.halo if each != dim}
            lines = np.moveaxis(values[tuple(cuts.get(each, slice(None)) for each in field.sizes)], axis, 0)
            wraps = any(
                each.dims == (dim,) and each.axis in field.grid.space.periods for each in field.grid.coordinates
            )
            for ghosts, edge, inwards in (
                (np.arange(first), first, 1),
                (np.arange(size - last, size), size - last - 1, -1),
            ):
                ways = ghosts + inwards * (size - first - last), 2 * edge - inwards - ghosts, 0 * ghosts + edge
                fitting = [
                    sources
                    for sources in (*ways, 2 * edge - ghosts)
                    if len(ghosts) and first <= sources.min() and sources.max() < size - last
                    if _are_equal(lines[ghosts], lines[sources]) and (wraps or lines[ghosts].any())
                ]
                if fitting:
                    is_guess = not wraps and fitting[0] is ways[0] and len(fitting) > 1
                    found.append(Copies(slot, axis, ghosts, fitting[0], is_guess))
    return found


def doubts_about_ghosts(fields: Iterable[Field], files: OpenRestarts, sample: Restart) -> Iterator[str]:
    for field in fields:
        for dim in {list(field.sizes)[each.axis] for each in copies_in(files, sample, field) if each.is_guess}:
            yield (
                f"Warning: at the start, the ghost cells of {field.name} along {dim} equal both the edge and the other "
                "end, and are made to follow the other end. If that is right, say `periodic`. If they hold boundary "
                "values, say `fixed_halo: true`."
            )


def renew(files: OpenRestarts, restart: Restart, field: Field, copies: list[Copies]) -> None:
    for slot, view in _views(files, restart, field):
        old = field.on_own_dims(view.raw())
        new = old.copy()
        for each in (each for each in copies if each.slot == slot):
            before, after = np.moveaxis(old, each.axis, 0), np.moveaxis(new, each.axis, 0)
            # A corner that was no copy keeps its value. An inner cell's old value is still in its ghost.
            is_copy = _inner_along(field, each.axis) | (before[each.ghosts] == before[each.sources])
            after[each.ghosts] = np.where(is_copy, after[each.sources], after[each.ghosts])
        if not _are_equal(old, new):
            order = [list(field.sizes).index(dim) for dim in (*field.grid.sizes, *field.layer_sizes)]
            view.assign(new.transpose(order))


def _inner_along(field: Field, axis: int) -> Bools:
    """On the other axes."""
    sizes = {dim: size for at, (dim, size) in enumerate(field.sizes.items()) if at != axis}
    inner = np.zeros(tuple(sizes.values()), bool)
    cuts = {dim: slice(first, field.sizes[dim] - last) for dim, first, last in field.halo}
    inner[tuple(cuts.get(dim, slice(None)) for dim in sizes)] = True
    return inner


def _views(files: OpenRestarts, restart: Restart, field: Field) -> Iterator[tuple[Slot, SlotView]]:
    for slot in field.slots:
        with files.variable(restart, field.file, slot.path) as variable:
            yield slot, SlotView(variable, restart.records[field.file], field, slot, slice(0, field.slabs))


def _are_equal(one: Array, other: Array) -> bool:
    return np.array_equal(one, other, equal_nan=one.dtype.kind == "f")
