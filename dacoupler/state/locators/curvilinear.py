"""Structured grids whose coordinates are maps."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dacoupler.arrays import Floats, Ints
from dacoupler.state.grid import Grid
from dacoupler.state.locators.caps import Cap, caps_of
from dacoupler.state.locators.cells import Cells
from dacoupler.state.locators.stencil import Locator, Stencil

_CELLS_THAT_TELL = 2000
_MOST_TURNED = 0.08  # A fold or a pole turns a few.


class Curvilinear(Locator):
    """Bilinear within the quadrilateral of four neighbouring columns."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self._numbers: Ints = np.arange(grid.size).reshape(tuple(grid.sizes.values()))
        numbers = _with_seam(_with_seam(self._numbers, grid).T, grid).T
        corners = np.stack([numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, :-1], numbers[1:, 1:]], -1).reshape(-1, 4)
        self._cells = Cells(grid.space, grid.positions, corners[grid.located[corners].all(axis=1)])

    def stencil(self, positions: Floats) -> Stencil:
        cells, weights = self._cells.holding(positions)
        found = Stencil(np.zeros(weights.shape, np.int64), weights)
        found.indices[cells >= 0] = self._cells.corners[cells[cells >= 0]]
        for cap in () if found.inside.all() else self._caps:
            cap.fill(found, positions)
        if not self.grid.located.all():
            # Land often has no coordinates, which leaves the cells along a coast without quadrilaterals.
            rows = np.flatnonzero(~found.inside & np.isfinite(positions).all(axis=1))
            columns, tree, spacing = self._located
            gap, nearest = tree.query(self.grid.space.points(positions[rows]))
            found.indices[rows, 0], found.weights[rows, 0] = columns[nearest], gap <= spacing[nearest] / 2
        return found

    @cached_property
    def _caps(self) -> list[Cap]:
        rings = [each for each in (self._numbers, self._numbers.T) if _gap_in_steps(each, self.grid) < 4]
        return [cap for each in rings for cap in caps_of(self.grid, each)]

    @cached_property
    def _located(self) -> tuple[Ints, KDTree, Floats]:
        """The columns that have a place, their tree, and each one's distance from the next."""
        columns = np.flatnonzero(self.grid.located)
        tree = self.grid.space.tree(self.grid.points[columns])
        return columns, tree, np.nan_to_num(tree.query(tree.data, k=[2])[0][:, 0], posinf=0)


def is_tangled(grid: Grid) -> bool:
    """Whether many of its quadrilaterals are turned over, as where rows are elements and not lines of a grid."""
    rows, columns = grid.sizes.values()
    if len(grid.space.axes) < 2 or min(rows, columns) < 2:
        return False
    picks = np.random.default_rng(0).integers(0, [rows - 1, columns - 1], (_CELLS_THAT_TELL, 2)) @ [columns, 1]
    corners = grid.positions[np.stack([picks, picks + 1, picks + columns])]
    along, across = grid.space.offsets(corners[1:], corners[0])
    turns = along[:, 0] * across[:, 1] - along[:, 1] * across[:, 0]
    counts = np.count_nonzero(turns > 0), np.count_nonzero(turns < 0)
    return bool(min(counts) > _MOST_TURNED * sum(counts))


def _gap_in_steps(numbers: Ints, grid: Grid) -> float:
    """From the end of a row to its start. It is infinite unless the rows go round the globe."""
    if not grid.space.geographic or numbers.shape[1] < 4:
        return np.inf
    first, before, middle, last = (grid.points[numbers[:, index]] for index in (0, -2, numbers.shape[1] // 2, -1))
    known = grid.located[numbers[:, [0, -2, -1]]].all(axis=1)
    if not known.any():
        return np.inf
    gap, step, across = (np.median(np.linalg.norm(last - other, axis=1)[known]) for other in (first, before, middle))
    return float(gap / step) if step and gap < across else np.inf


def _with_seam(numbers: Ints, grid: Grid) -> Ints:
    """With the first column again at the end. Some models repeat the first columns there, and have no gap."""
    return np.hstack([numbers, numbers[:, :1]]) if 0.5 < _gap_in_steps(numbers, grid) < 1.5 else numbers
