"""Horizontal interpolation. On every kind of grid a field that is linear in the coordinates comes out exactly."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from dacoupler.arrays import Bools, Floats, Ints
from dacoupler.state.grid import Coordinate, Grid

# In cells. A position typed as 0.1 must find a boundary node stored in single precision.
_SLACK = 1e-3
_POLAR = 80.0  # degrees of latitude


@dataclass(frozen=True)
class Stencil:
    """For each position, some indices and their weights. A position outside has only zero weights."""

    indices: Ints
    weights: Floats

    @classmethod
    def whole(cls, count: int) -> "Stencil":
        return cls(np.zeros((count, 1), np.int64), np.ones((count, 1)))

    @property
    def inside(self) -> Bools:
        return np.asarray(self.weights.any(axis=1))

    def by(self, other: "Stencil", other_size: int) -> "Stencil":
        """The stencil on the product of two dimensions, of which `other` varies fastest."""
        shape = (len(self.indices), self.indices.shape[1] * other.indices.shape[1])
        indices = self.indices[:, :, None] * other_size + other.indices[:, None, :]
        return Stencil(indices.reshape(shape), (self.weights[:, :, None] * other.weights[:, None, :]).reshape(shape))

    def restricted(self, usable: Bools) -> "Stencil":
        """Use only these entries. A position whose nearest entry is not among them gets none."""
        kept = np.where(usable, self.weights, 0)
        kept[kept.max(axis=1) < self.weights.max(axis=1) - 1e-9] = 0
        total = kept.sum(axis=1, keepdims=True)
        return Stencil(self.indices, kept / np.where(total > 0, total, 1))


def along_axis(
    nodes: Floats, targets: Floats, period: float = 0, *, wraps: bool = True, slack: float = _SLACK
) -> Stencil:
    """Linear interpolation between nodes in any order. `wraps` bridges the gap between the last and the first."""
    order = np.argsort(nodes)[: np.isfinite(nodes).sum()]
    ascending = nodes[order]
    if len(order) < 2:
        return Stencil(
            np.full((len(targets), 1), order[0] if len(order) else 0), np.isin(targets, ascending)[:, None] * 1.0
        )
    if period:
        lowest = ascending[0] - (0 if wraps else slack * (ascending[1] - ascending[0]))
        targets = lowest + (targets - lowest) % period
        if wraps:
            order, ascending = np.append(order, order[0]), np.append(ascending, ascending[0] + period)
    left = np.clip(np.searchsorted(ascending, targets) - 1, 0, len(order) - 2)
    gaps = ascending[left + 1] - ascending[left]
    share: Floats = (targets - ascending[left]) / np.where(gaps > 0, gaps, np.finfo(float).tiny ** 0.5)
    inside = (share >= -slack) & (share <= 1 + slack)
    share = _snapped(np.where(inside, share, 0))
    return Stencil(
        np.column_stack([order[left], order[left + 1]]), np.column_stack([1 - share, share]) * inside[:, None]
    )


def _snapped(share: Floats) -> Floats:
    """A position on a node touches no other node, whatever the round-off."""
    return np.where(share < 1e-11, 0, np.where(share > 1 - 1e-11, 1, share))


def is_global(coordinate: Coordinate) -> bool:
    """Whether it is a line of longitudes that goes all the way round."""
    if coordinate.axis != "lon" or len(coordinate.dims) != 1:
        return False
    nodes = np.unwrap(coordinate.values[np.isfinite(coordinate.values)], period=360)
    return bool(360 - np.ptp(nodes) < 1.5 * np.abs(np.diff(nodes)).max(initial=0))


class Locator(ABC):
    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    @abstractmethod
    def stencil(self, positions: Floats) -> Stencil:
        """The columns around each position."""

    def cell_holding(self, positions: Floats) -> Ints:
        """The column nearest to each position, or -1 outside the grid."""
        return _heaviest(self.stencil(positions))


def _heaviest(stencil: Stencil) -> Ints:
    return np.where(
        stencil.inside, stencil.indices[np.arange(len(stencil.indices)), stencil.weights.argmax(axis=1)], -1
    )


class Rectilinear(Locator):
    """Also lines and single columns."""

    def stencil(self, positions: Floats, slack: float = _SLACK) -> Stencil:
        stencil = Stencil.whole(len(positions))
        for dim, size in self.grid.sizes.items():
            axis = next(index for index, each in enumerate(self.grid.coordinates) if each.dims == (dim,))
            name, nodes = self.grid.space.axes[axis], np.array(self.grid.coordinates[axis].values)
            wraps = name != "lon" or is_global(self.grid.coordinates[axis])
            if name == "lon":
                nodes[np.isfinite(nodes)] = np.unwrap(nodes[np.isfinite(nodes)], period=360)
            along = along_axis(nodes, positions[:, axis], self.grid.space.period(name), wraps=wraps, slack=slack)
            stencil = stencil.by(along, size)
        return stencil

    def cell_holding(self, positions: Floats) -> Ints:
        # The outermost cells reach half a cell beyond their centres.
        return _heaviest(self.stencil(positions, slack=0.5))


class Curvilinear(Locator):
    """Bilinear within the quadrilateral of four neighbouring columns."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        numbers: Ints = np.arange(grid.size).reshape(tuple(grid.sizes.values()))
        numbers = _with_seam(_with_seam(numbers, grid).T, grid).T
        corners = np.stack([numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, :-1], numbers[1:, 1:]], -1).reshape(-1, 4)
        self._corners = corners[grid.located[corners].all(axis=1)]
        origins = grid.positions[self._corners[:, :1]]
        centres = origins[:, 0] + grid.space.offsets(grid.positions[self._corners], origins).mean(axis=1)
        points = grid.points[self._corners].mean(axis=1) if grid.space.geographic else grid.space.points(centres)
        self._tree = grid.space.tree(points)
        self._reach = 1.1 * np.linalg.norm(grid.points[self._corners] - points[:, None], axis=2).max(initial=0)

    def stencil(self, positions: Floats) -> Stencil:
        found = self._in_quadrilaterals(positions)
        if not self.grid.located.all():
            # Land often has no coordinates, which leaves the cells along a coast without quadrilaterals.
            rows = np.flatnonzero(~found.inside & np.isfinite(positions).all(axis=1))
            columns, tree, spacing = self._located
            gap, nearest = tree.query(self.grid.space.points(positions[rows]))
            found.indices[rows, 0], found.weights[rows, 0] = columns[nearest], gap <= spacing[nearest] / 2
        return found

    @cached_property
    def _located(self) -> tuple[Ints, KDTree, Floats]:
        """The columns that have a place, their tree, and each one's distance from the next."""
        columns = np.flatnonzero(self.grid.located)
        tree = self.grid.space.tree(self.grid.points[columns])
        return columns, tree, np.nan_to_num(tree.query(tree.data, k=[2])[0][:, 0], posinf=0)

    def _around(self, corners: Ints, positions: Floats) -> Floats:
        """The corners as seen from each position. Near a pole, degrees are no plane, and the tangent one stands in."""
        offsets = self.grid.space.offsets(self.grid.positions[corners], positions[:, None])
        if self.grid.space.geographic and (polar := np.abs(positions[:, 1]) > _POLAR).any():
            east = np.radians(offsets[polar, :, 0])
            lat, own = np.radians(self.grid.positions[corners[polar], 1]), np.radians(positions[polar, 1:])
            north = np.sin(lat) * np.cos(own) - np.cos(lat) * np.sin(own) * np.cos(east)
            offsets[polar] = np.stack([np.cos(lat) * np.sin(east), north], axis=2)
        return offsets

    def _in_quadrilaterals(self, positions: Floats) -> Stencil:
        indices, weights = np.zeros((len(positions), 4), np.int64), np.zeros((len(positions), 4))
        pending = np.flatnonzero(np.isfinite(positions).all(axis=1))
        # On a sheared or stretched grid, the cell with the nearest centre need not be the one that holds a point.
        for ranks in (range(1, 2), range(2, 10), range(10, 130)):
            points = self.grid.space.points(positions[pending])
            _, candidates = self._tree.query(points, k=list(ranks), distance_upper_bound=self._reach)
            for rank in range(len(ranks)):
                in_reach = candidates[:, rank] < len(self._corners)
                pending, candidates = pending[in_reach], candidates[in_reach]
                if not len(pending):
                    return Stencil(indices, weights)
                corners = self._corners[candidates[:, rank]]
                found = _bilinear(self._around(corners, positions[pending]))
                indices[pending], weights[pending] = corners, found
                pending, candidates = pending[~found.any(axis=1)], candidates[~found.any(axis=1)]
        return Stencil(indices, weights)


def _with_seam(numbers: Ints, grid: Grid) -> Ints:
    """With the first column again at the end, if the grid goes round the globe along its rows."""
    if not grid.space.geographic or numbers.shape[1] < 4:
        return numbers
    first, before, last = (grid.points[numbers[:, index]] for index in (0, -2, -1))
    known = grid.located[numbers[:, [0, -2, -1]]].all(axis=1)
    gap, step = (np.linalg.norm(last - other, axis=1)[known] for other in (first, before))
    # Some models repeat the first columns at the end, and have no gap.
    is_open = known.any() and 0.5 * np.median(step) < np.median(gap) < 1.5 * np.median(step)
    return np.hstack([numbers, numbers[:, :1]]) if is_open else numbers


def _bilinear(corners: Floats) -> Floats:
    """The weights that put the origin among four corners, by Newton's method. Zeros if it lies outside."""
    a, b, c, d = np.moveaxis(corners, 1, 0)
    s, t = np.full((2, len(corners), 1), 0.5)
    twist = a - b - c + d
    with np.errstate(all="ignore"):
        for _ in range(12):
            miss = a + s * (b - a) + t * (c - a) + s * t * twist
            by_s, by_t = b - a + t * twist, c - a + s * twist
            ds, dt = _cross(miss, by_t) / _cross(by_s, by_t), _cross(by_s, miss) / _cross(by_s, by_t)
            s, t = s - ds, t - dt
        inside = (np.maximum(np.abs(s - 0.5), np.abs(t - 0.5)) <= 0.5 + 1e-6) & (np.abs(ds) + np.abs(dt) < 1e-6)
    s, t = _snapped(np.where(inside, s, 0)), _snapped(np.where(inside, t, 0))
    weights: Floats = np.hstack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t]) * inside
    return weights


def _cross(u: Floats, v: Floats) -> Floats:
    return u[:, :1] * v[:, 1:] - u[:, 1:] * v[:, :1]


class Mesh(Locator):
    """Barycentric in the Delaunay triangles of the columns, less those that bridge a bay or an island."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self._columns = np.flatnonzero(grid.located)
        positions = grid.positions[self._columns]
        self._origin, self._scale = positions.mean(axis=0), np.ones(2)
        if grid.space.geographic:
            self._origin[0] = np.degrees(np.angle(np.exp(1j * np.radians(positions[:, 0])).mean()))
            self._scale[0] = np.cos(np.radians(self._origin[1]))
        self._nodes = self._flat(positions)
        self._tree = KDTree(self._nodes)
        self._spacing = self._tree.query(self._nodes, k=[min(5, len(self._nodes))])[0][:, 0]
        try:
            self._triangles = Delaunay(self._nodes)
        except QhullError:
            self._triangles = None
        else:
            self._compact = self._compact_triangles()

    def _flat(self, positions: Floats) -> Floats:
        return self.grid.space.offsets(positions, self._origin) * self._scale

    def _compact_triangles(self) -> Bools:
        """Those whose sides are not far longer than is usual at their corners."""
        starts, neighbours = self._triangles.vertex_neighbor_vertices
        owners = np.repeat(np.arange(len(self._nodes)), np.diff(starts))
        lengths = np.linalg.norm(self._nodes[neighbours] - self._nodes[owners], axis=1)
        middles = np.minimum((starts[:-1] + starts[1:]) // 2, len(lengths) - 1)
        usual = lengths[np.lexsort([lengths, owners])][middles]
        corners = self._nodes[self._triangles.simplices]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        compact: Bools = longest <= 2.5 * np.median(usual[self._triangles.simplices], axis=1)
        return compact

    def stencil(self, positions: Floats) -> Stencil:
        known = np.asarray(np.isfinite(positions).all(axis=1))
        targets = self._flat(np.where(known[:, None], positions, self._origin))
        gap, nearest = self._tree.query(targets)
        found = self._on_line(targets) if self._triangles is None else self._in_triangles(targets, gap, nearest)
        on_node = ~found.inside & (gap <= _SLACK * self._spacing[nearest])
        found.indices[on_node, 0], found.weights[on_node, 0] = nearest[on_node], 1
        return Stencil(self._columns[found.indices], found.weights * known[:, None])

    def _in_triangles(self, targets: Floats, gap: Floats, nearest: Ints) -> Stencil:
        triangle = self._triangles.find_simplex(targets)
        affine = self._triangles.transform[triangle]
        two = np.einsum("pij,pj->pi", affine[:, :2], targets - affine[:, 2])
        inside = (triangle >= 0) & (self._compact[triangle] | (gap <= 0.7 * self._spacing[nearest]))
        weights = np.where(inside[:, None], np.column_stack([two, 1 - two.sum(axis=1)]), 0)
        return Stencil(self._triangles.simplices[triangle].astype(np.int64), _snapped(weights))

    def _on_line(self, targets: Floats) -> Stencil:
        along, across = np.linalg.svd(self._nodes - self._nodes[0], full_matrices=False)[2]
        found = along_axis(self._nodes @ along, targets @ along)
        near = np.abs((targets - self._nodes[0]) @ across) <= 0.25 * self._spacing[found.indices[:, 0]]
        return Stencil(found.indices, found.weights * near[:, None])


@lru_cache(maxsize=32)
def locator_for(grid: Grid) -> Locator:
    if len(grid.sizes) == 2 and any(len(each.dims) == 2 for each in grid.coordinates):
        return Curvilinear(grid)
    return Mesh(grid) if sum(bool(each.dims) for each in grid.coordinates) > len(grid.sizes) else Rectilinear(grid)
