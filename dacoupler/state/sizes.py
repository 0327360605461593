"""The sizes of a field's cells, which weigh its total. Only their ratios matter."""

import re
from contextlib import suppress

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.cf.catalogue import Catalogue, Entry, spread_over
from dacoupler.errors import InputError
from dacoupler.state.field import Access, Field
from dacoupler.state.grid import Coordinate, Grid
from dacoupler.state.spec import StateSpec
from dacoupler.state.weights import interfaces_of, thicknesses
from dacoupler.units import conversion

_CURE = "Name the variable that holds them, as in `conserve: area`."


def cell_sizes(field: Field, spec: StateSpec, catalogue: Catalogue, sample: Access) -> Floats:
    """(columns or 1, layers or 1). The layers' thicknesses multiply sizes that are areas."""
    if field.period or (field.computed and not field.computed.takes_increments_whole):
        raise InputError("the total of a direction, or of layers that are remapped, cannot be kept.")
    owner = catalogue.find(field.slots[0].path, catalogue.entries[0]) or catalogue.entries[0]
    stated = _stated(spec.state[field.name].conserve, owner, catalogue)
    if stated:
        sizes = field.as_matrix(stated.values(), stated.dims_among(field.sizes))
    else:
        sizes = _areas(field.grid, owner, catalogue)[:, None]
    if (vertical := field.vertical) and vertical.is_length and not (stated and _is_volume(stated, vertical.dim, owner)):
        thick = thicknesses(field, interfaces_of(field, spec, catalogue), sample)
        sizes = sizes * field.as_matrix(thick, list(field.sizes))
    if (~(sizes >= 0) & field.active).any() or not np.nansum(sizes):
        raise InputError(f"the sizes of some of its cells are negative or missing. {_CURE}")
    return np.nan_to_num(sizes)


def _is_volume(sizes: Entry, layers: str, owner: Entry) -> bool:
    """A lake's area may differ from layer to layer too."""
    is_area = bool(re.search(rf"area: *{re.escape(sizes.name)}\b", owner.attribute("cell_measures")))
    with suppress(InputError):
        is_area |= bool(sizes.attribute("units") and conversion(sizes.attribute("units"), "m2"))
    return layers in sizes.sizes and not is_area and sizes.attribute("standard_name") != "cell_area"


def _stated(conserve: bool | str, owner: Entry, catalogue: Catalogue) -> Entry | None:
    measures = dict(re.findall(r"(\w+): *(\S+)", owner.attribute("cell_measures")))
    if not (name := conserve if isinstance(conserve, str) else measures.get("volume") or measures.get("area")):
        return None
    if not (entry := catalogue.find(name, owner)):
        raise InputError(f"the cells' sizes are to be in {name}, which neither the restart nor the `grid` holds.")
    return entry


def _areas(grid: Grid, owner: Entry, catalogue: Catalogue) -> Floats:
    if grid.topology:
        return _of_mesh(grid)
    if grid.is_discrete or not grid.sizes:
        return np.ones(grid.size)
    if sum(len(each.dims) for each in grid.coordinates) == len(grid.sizes):
        widths = (
            spread_over(_widths(each, grid, owner, catalogue), each.dims, grid.sizes) for each in grid.coordinates
        )
        return np.asarray(np.prod(list(widths), axis=0).ravel())
    if (areas := _within_corners(grid, owner, catalogue)) is not None:
        return areas
    if len(grid.sizes) != 2 or min(grid.sizes.values()) < 2:
        raise InputError(f"its points have no mesh, so their cells' sizes are not known. {_CURE}")
    points = np.where(grid.located[:, None], _in_three_dimensions(grid.points), np.nan)
    sides = [_differences(points.reshape(*grid.sizes.values(), 3), axis) for axis in (0, 1)]
    return np.asarray(np.linalg.norm(np.cross(sides[0], sides[1]), axis=2).ravel())


def _within_corners(grid: Grid, owner: Entry, catalogue: Catalogue) -> Floats | None:
    """If both coordinates have bounds."""
    corners = []
    for each in grid.coordinates:
        entry = catalogue.find(each.name, owner)
        bounds = entry and catalogue.find(entry.attribute("bounds"), entry)
        if not bounds or each.dims != tuple(grid.sizes) or bounds.values().shape[:-1] != each.values.shape:
            return None
        corners.append(bounds.values().ravel())
    if (count := len(corners[0]) // grid.size) < 3 or len(corners) != 2 or not np.isfinite(corners).all():
        return None
    points = _in_three_dimensions(grid.space.points(np.column_stack(corners)))
    return _measures(points, np.arange(len(points)).reshape(-1, count))


def _differences(points: Floats, axis: int) -> Floats:
    """Central ones, or those to one side where the other has no place."""
    ahead, behind = np.diff(points, axis=axis, append=np.nan), np.diff(points, axis=axis, prepend=np.nan)
    return np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, (ahead + behind) / 2))


def _widths(coordinate: Coordinate, grid: Grid, owner: Entry, catalogue: Catalogue) -> Floats:
    """From its bounds, or else halfway to the neighbours. Along a latitude they shrink towards the poles."""
    entry, period = catalogue.find(coordinate.name, owner), grid.space.period(coordinate.axis)
    known, sizes = np.isfinite(coordinate.values), np.zeros(len(coordinate.values))  # Ghost cells have no place.
    values = np.unwrap(coordinate.values[known], period=period) if period else coordinate.values[known]
    if entry and (bounds := catalogue.find(entry.attribute("bounds"), entry)):
        edges = bounds.values().reshape(-1, 2)[known]
        edges = np.unwrap(edges, period=period, axis=1) if period else edges
    elif (np.diff(values) > 0).any() and (np.diff(values) < 0).any():
        raise InputError(f"{coordinate.name} is not in order, so its cells' sizes are not known. {_CURE}")
    elif len(values) > 1:
        gaps = np.diff(values)
        around = np.sign(gaps[0]) * period - (values[-1] - values[0])
        is_closed = period and 0 < around / gaps[0] < 2 * np.abs(gaps / gaps[0]).max()
        gaps = np.concatenate([[around if is_closed else gaps[0]], gaps, [around if is_closed else gaps[-1]]])
        edges = np.column_stack([values - gaps[:-1] / 2, values + gaps[1:] / 2])
    else:
        return known.astype(float)
    is_latitude = grid.space.geographic and coordinate.axis == "lat"
    sizes[known] = np.abs(np.diff(np.sin(np.radians(edges.clip(-90, 90))) if is_latitude else edges, axis=1)[:, 0])
    return sizes


def _of_mesh(grid: Grid) -> Floats:
    """A node gets an equal part of each face that it belongs to."""
    topology = grid.topology
    assert topology
    points = _in_three_dimensions(grid.space.points(np.nan_to_num(topology.nodes)))
    if topology.of_columns is not None and topology.of_columns.shape[1] >= min(3, topology.cells.shape[1]):
        return _measures(points, topology.of_columns)
    if topology.of_columns is not None:
        raise InputError(f"it lies on a mesh's edges, whose sizes are not known. {_CURE}")
    is_corner = topology.cells >= 0
    parts = (_measures(points, topology.cells) / is_corner.sum(axis=1)).repeat(is_corner.sum(axis=1))
    return np.bincount(topology.cells[is_corner], parts, grid.size).astype(float)


def _measures(points: Floats, cells: Ints) -> Floats:
    """The areas of polygons, or the lengths of edges."""
    spokes = points[np.where(cells >= 0, cells, cells[:, :1])] - points[cells[:, :1]]
    if cells.shape[1] == 2:
        return np.asarray(np.linalg.norm(spokes[:, 1], axis=1))
    return np.asarray(np.linalg.norm(np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1), axis=1) / 2)


def _in_three_dimensions(points: Floats) -> Floats:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
