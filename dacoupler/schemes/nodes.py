"""The nodes at which a large analysis is solved: a lattice across, times some levels down."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dacoupler.arrays import Floats, Ints, in_steps, runs_by_length
from dacoupler.covariance.lattice import Lattice, lattice_over, numbered
from dacoupler.covariance.taper import Localization
from dacoupler.geometry import Places, Space

_POINTS_AT_ONCE = 16_384


@dataclass(frozen=True)
class Stencils:
    """For each of some things, the nodes around it and their weights."""

    nodes: Ints  # (things, corners)
    weights: Floats
    keys: Ints  # equal for things with the same nodes
    has_levels: bool = False  # the first half of the corners are then those of the upper one

    def groups(self) -> Iterator[tuple[Ints, int]]:
        """Matrices whose rows are things that share their nodes, and how many corners count. On a level, half do."""
        corners = self.nodes.shape[1]
        for runs in runs_by_length(self.keys):
            is_level = (self.nodes[runs[:, 0], 0] == self.nodes[runs[:, 0], corners // 2]) & self.has_levels
            yield from ((runs[is_level], corners // 2), (runs[~is_level], corners))


@dataclass(frozen=True)
class Nodes:
    """Those of one space, numbered level by level for each point. The last level is for what has no depth."""

    space: Space
    lattice: Lattice
    coordinates: Ints  # in ascending order
    levels: Floats

    @classmethod
    def under(cls, grids: Sequence[Places], sites: Places, localization: Localization | None) -> Self:
        """Without a radius, the space has no axes and one point."""
        radius, vertical = (localization.radius, localization.vertical) if localization else (None, None)
        space, fineness = sites.space, localization.nodes_per_radius if localization else 1
        lattice = lattice_over(space, space.measure(radius) / fineness if radius and space.axes else 1)
        found = [
            numbered(np.vstack(list(lattice.corners(at.points[some])[0].swapaxes(0, 1))))[0]
            for at in (*grids, sites)
            for some in in_steps(len(at), _POINTS_AT_ONCE)
        ]
        layered = [each for each in grids if each.depths is not None] or [sites]
        depths = [each.depths.ravel() for each in layered if each.depths is not None]
        levels = _levels(np.concatenate(depths), vertical.amount / fineness) if vertical and depths else np.zeros(0)
        return cls(space, lattice, numbered(np.vstack(found))[0], np.array([*levels, np.nan]))

    def __len__(self) -> int:
        return len(self.coordinates) * len(self.levels)

    def stencils(self, places: Places) -> Stencils:
        """One for each column, or for each cell where they have depths that matter."""
        corners, weights = self.lattice.corners(places.points)
        known, (count, each, axes) = len(self.coordinates), corners.shape
        everything, numbers = numbered(np.vstack([self.coordinates, corners.reshape(count * each, axes)]))
        if len(everything) > known:
            raise ValueError("a block lies outside the domain that the weights were worked out for.")
        points = numbers[known:].reshape(count, each)
        keys = points[:, 0] * known + points[:, -1]
        nodes, last = points * len(self.levels), len(self.levels) - 1
        if not last or places.depths is None:
            return Stencils(nodes + last, weights, keys)

        place = np.nan_to_num(np.interp(places.depths, self.levels[:-1], np.arange(last)), nan=last)
        above, below = np.floor(place).astype(np.int64), np.ceil(place).astype(np.int64)
        levels, shares = np.stack([above, below], axis=2), np.stack([1 - (place - above), place - above], axis=2)
        return Stencils(
            (levels[..., None] + nodes[:, None, None]).reshape(-1, 2 * each),
            (shares[..., None].astype("f4") * weights[:, None, None].astype("f4")).reshape(-1, 2 * each),
            (keys[:, None] * (2 * last + 1) + above + below).ravel(),
            has_levels=True,
        )


def _levels(depths: Floats, spacing: float) -> Floats:
    """As few of the depths as leave each of the others between two that are at most the spacing apart."""
    known = np.sort(depths[np.isfinite(depths)])
    chosen = [0] if len(known) else []
    while chosen and known[chosen[-1]] < known[-1]:
        following, beyond = np.searchsorted(known, known[chosen[-1]] + np.array([0, spacing]), "right").tolist()
        chosen.append(max(beyond - 1, following))
    return np.asarray(known[np.array(chosen, int)])
