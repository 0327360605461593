"""Meshes that are known by their points alone."""

from contextlib import nullcontext

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError
from threadpoolctl import threadpool_limits

from dacoupler.arrays import Bools, Floats, Ints, distinct
from dacoupler.state.grid import Grid
from dacoupler.state.locators.cells import Cells
from dacoupler.state.locators.stencil import SLACK, Locator, Stencil, along_axis, snapped

_MANY_NODES = 10_000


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
            self._compact = _are_compact(self._nodes, self._triangles.simplices)

    def _flat(self, positions: Floats) -> Floats:
        return self.grid.space.offsets(positions, self._origin) * self._scale

    def stencil(self, positions: Floats) -> Stencil:
        known = np.asarray(np.isfinite(positions).all(axis=1))
        targets = self._flat(np.where(known[:, None], positions, self._origin))
        gap, nearest = self._tree.query(targets)
        found = self._on_line(targets) if self._triangles is None else self._in_triangles(targets, gap, nearest)
        on_node = ~found.inside & (gap <= SLACK * self._spacing[nearest])
        found.indices[on_node, 0], found.weights[on_node, 0] = nearest[on_node], 1
        return Stencil(self._columns[found.indices], found.weights * known[:, None])

    def _in_triangles(self, targets: Floats, gap: Floats, nearest: Ints) -> Stencil:
        # It solves a tiny system for each triangle, which threads slow down. And it walks from one target to the next.
        order, triangle = self._tree.indices.argsort()[nearest].argsort(), np.empty(len(targets), int)
        with threadpool_limits(1) if len(self._nodes) > _MANY_NODES else nullcontext():
            triangle[order] = self._triangles.find_simplex(targets[order])
        affine = self._triangles.transform[triangle]
        two = np.einsum("pij,pj->pi", affine[:, :2], targets - affine[:, 2])
        inside = (triangle >= 0) & (self._compact[triangle] | (gap <= 0.7 * self._spacing[nearest]))
        weights = np.where(inside[:, None], np.column_stack([two, 1 - two.sum(axis=1)]), 0)
        return Stencil(self._triangles.simplices[triangle].astype(np.int64), snapped(weights))

    def _on_line(self, targets: Floats) -> Stencil:
        along, across = np.linalg.svd(self._nodes - self._nodes[0], full_matrices=False)[2]
        found = along_axis(self._nodes @ along, targets @ along)
        near = np.abs((targets - self._nodes[0]) @ across) <= 0.25 * self._spacing[found.indices[:, 0]]
        return Stencil(found.indices, found.weights * near[:, None])


class Globe(Locator):
    """The same for points all round the globe or a pole. On a sphere, the Delaunay triangles are the convex hull."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        columns = np.flatnonzero(grid.located)
        hull = ConvexHull(grid.points[columns])
        # A hull of less than half the globe is closed underneath by triangles that lie inside it.
        kept = _are_compact(hull.points, hull.simplices) & (hull.equations[:, 3] < 0)
        self._cells = Cells(grid.space, grid.positions, columns[hull.simplices[kept]])

    def stencil(self, positions: Floats) -> Stencil:
        cells, weights = self._cells.holding(positions)
        return Stencil(self._cells.corners[cells], weights)


def triangulation_of(grid: Grid) -> Locator:
    if grid.space.geographic and len(lon := np.unique(grid.positions[grid.located, 0] % 360)) > 3:
        gaps = np.sort(np.diff(lon, append=lon[0] + 360))
        if gaps[-1] <= max(10, min(60, 1.5 * gaps[-3])) and np.ptp(grid.positions[grid.located, 1]) > 0:
            return Globe(grid)
    return Mesh(grid)


def _are_compact(nodes: Floats, triangles: Ints) -> Bools:
    """Those whose sides are not far longer than is usual at their corners."""
    sides = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=2).reshape(-1, 2).astype(np.int64)
    owners, neighbours = np.divmod(distinct(np.concatenate([sides, sides[:, ::-1]]) @ [len(nodes), 1]), len(nodes))
    lengths = np.linalg.norm(nodes[neighbours] - nodes[owners], axis=1)
    starts = np.searchsorted(owners, np.arange(len(nodes) + 1))
    middles = np.minimum((starts[:-1] + starts[1:]) // 2, len(lengths) - 1)
    usual, corners = lengths[np.lexsort([lengths, owners])][middles], nodes[triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    compact: Bools = longest <= 2.5 * np.median(usual[triangles], axis=1)
    return compact
