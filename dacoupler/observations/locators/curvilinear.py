"""Structured grids whose coordinates are maps."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dacoupler.arrays import Floats, Ints
from dacoupler.observations.locators.stencil import Locator, Stencil, snapped
from dacoupler.state.grid import Grid

_POLAR = 80.0  # degrees of latitude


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
    s, t = snapped(np.where(inside, s, 0)), snapped(np.where(inside, t, 0))
    weights: Floats = np.hstack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t]) * inside
    return weights


def _cross(u: Floats, v: Floats) -> Floats:
    return u[:, :1] * v[:, 1:] - u[:, 1:] * v[:, :1]
