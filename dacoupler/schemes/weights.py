"""Weights on the members' anomalies, worked out once at the nodes and interpolated to every variable's cells.

At each node A = I + Yᵀ diag(ρ) Y and B = Yᵀ diag(ρ) D, where Y and D are in units of the observations' errors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from dacoupler.arrays import Floats, Ints
from dacoupler.covariance.taper import Localization, Sites, compact_groups, gaspari_cohn
from dacoupler.geometry import Places, Space
from dacoupler.memory import refuse_unless_it_fits, shared_zeros
from dacoupler.schemes.base import Block
from dacoupler.schemes.local import WELL_CONDITIONED, global_weights, local_weights, symmetric_power
from dacoupler.schemes.nodes import Nodes, Stencils

_VALUES_AT_ONCE = 150_000  # they then stay in the processor's cache
_TILES_IN_A_TASK = 8
# By the taper's power, the share of the radius beyond which it is below 10⁻⁴, and left out.
_REACH = {1: 0.933, 2: 0.781}
# From this many layers on it is cheaper to interpolate a column's weights than its increments.
_MANY_LAYERS = 4


def interpolated_weights(
    sites: Sites, localization: Localization | None, both: Floats, members: int, *, power: int, shrink: bool
) -> Callable[[Block], Floats]:
    """X A⁻¹ B from [Y, D], with the taper to that power for ρ. With `shrink`, X (A^(-1/2) - I) is added."""
    width, sheets = members if shrink else both.shape[1] - members, {}
    precision = precision_for(max(both[:, :members].max(initial=0), -both[:, :members].min(initial=0)))
    for rows, places, nodes in _sheets(sites, localization):
        own = (both if len(rows) == len(both) else both[rows]).astype(precision, copy=False)
        sheets[nodes.space] = (
            nodes,
            _Problem(nodes, places, own, members, localization, power, shrink).solved(sites, width),
        )
    is_placed = bool(localization and localization.radius)
    everywhere = global_weights(*_condensed(both, members), shrink=shrink)

    def product(block: Block) -> Floats:
        if not localization or not localization.at(block.places):
            return block.combined(everywhere)
        places = block.places if is_placed and block.places.space.axes else _nowhere(block.places)
        if places.space not in sheets:
            return np.zeros((*block.centre.shape, width), block.anomalies.dtype)
        nodes, weights = sheets[places.space]
        return _applied(block.anomalies, nodes.stencils(places), weights)

    return product


def precision_for(largest: float) -> type[np.floating]:
    """By Y's largest entry. Readings that are far more precise than the members leave little of the rest in a sum."""
    return np.float32 if largest**2 <= WELL_CONDITIONED else np.float64


def _condensed(both: Floats, members: int) -> list[Floats]:
    """Y and D in double precision. Single ones become fewer rows with the same sums, which takes no large copy."""
    if both.dtype == "f4":
        gram = sum(
            part.T @ part for part in (each.astype(float) for each in np.array_split(both, len(both) // 8192 + 1))
        )
        both = symmetric_power(np.asarray(gram), 0.5)
    return list(np.hsplit(both, [members]))


def _nowhere(places: Places) -> Places:
    return replace(Places.everywhere(len(places)), depths=places.depths)


def _sheets(sites: Sites, localization: Localization | None) -> Iterator[tuple[Ints, Places, Nodes]]:
    """Each space with its own observations. A column without a place is reached by all, and tapered in depth alone."""
    if not localization:
        return
    assert sites.domain.grids
    grids = sites.domain.grids()
    if localization.radius:
        for rows, at in sites.groups:
            if at.space.axes:
                yield rows, at, Nodes.under([each for each in grids if each.space == at.space], at, localization)
    unplaced = [_nowhere(each) for each in grids if not localization.radius or not each.space.axes]
    if localization.vertical:
        everyone = Places(Space(), np.zeros((sites.count, 0)), sites.depths[:, None])
        if unplaced or any(not at.space.axes for _, at in sites.groups):
            yield np.arange(sites.count), everyone, Nodes.under(unplaced, everyone, localization)


@dataclass(frozen=True)
class _Problem:
    nodes: Nodes
    sites: Places
    both: Floats  # [Y, D]
    members: int
    localization: Localization | None
    power: int
    shrink: bool

    def solved(self, sites: Sites, width: int) -> Floats:
        """(nodes, members, width). Nodes that nothing reaches take no memory."""
        nodes, space = self.nodes, self.nodes.space
        refuse_unless_it_fits(
            f"the weights of {self.members} members at {len(nodes):,} nodes",
            self.both.itemsize * len(nodes) * self.members * width,
            "Lower `localization.nodes_per_radius`, widen the radius, or try `localization.method: exact`.",
        )
        weights, points = (
            shared_zeros((len(nodes), self.members, width), self.both.dtype.type),
            nodes.lattice.points(nodes.coordinates),
        )
        tree = space.tree(self.sites.points) if space.axes else None
        tiles = list(compact_groups(points, np.arange(len(points)), 0)) if space.axes else [np.zeros(1, int)]
        in_depth = self._in_depth()

        def solve(first: int) -> None:
            for tile in tiles[first : first + _TILES_IN_A_TASK]:
                rows, across = self._near(points[tile], tree)
                for level, down in enumerate(in_depth):
                    felt: slice | Ints = slice(None) if down is None else np.flatnonzero(down[rows] > 1e-4)
                    tapers = across if down is None else across[:, felt] * down[rows[felt]]
                    if len(reached := np.flatnonzero(tapers.any(axis=1))):
                        sums = self._sums(rows[felt], tapers[reached])
                        found = local_weights(sums[..., : self.members], sums[..., self.members :], shrink=self.shrink)
                        weights[tile[reached] * len(in_depth) + level] = found

        list(sites.domain.map(solve, range(0, len(tiles), _TILES_IN_A_TASK)))
        return weights

    def _in_depth(self) -> list[Floats | None]:
        vertical, depths = self.localization and self.localization.vertical, self.sites.depths
        if not vertical or depths is None:
            return [None] * len(self.nodes.levels)
        gaps = (np.nan_to_num(np.abs(depths[:, 0] - level)).astype("f4") for level in self.nodes.levels)
        return [gaspari_cohn(each, vertical.amount) ** self.power for each in gaps]

    def _near(self, points: Floats, tree: KDTree | None) -> tuple[Ints, Floats]:
        """The observations that may reach some nodes, and the taper between the two."""
        if not tree:
            return np.arange(len(self.sites)), np.ones((1, len(self.sites)), "f4")
        assert self.localization
        assert self.localization.radius
        space, centre = self.nodes.space, points.mean(axis=0)
        radius = space.measure(self.localization.radius)
        reach = radius * _REACH[self.power]
        rows = np.sort(tree.query_ball_point(centre, reach + np.linalg.norm(points - centre, axis=1).max())).astype(int)
        distances = space.distances_near(centre, points, self.sites.points[rows])
        tapers, inside = np.zeros_like(distances), distances < reach
        tapers[inside] = gaspari_cohn(distances[inside], radius) ** self.power
        return rows, tapers

    def _sums(self, rows: Ints, tapers: Floats) -> Floats:
        """[A - I, B] for each taper."""
        sums = np.empty((len(tapers), self.members, self.both.shape[1]), self.both.dtype)
        step = max(64, _VALUES_AT_ONCE // self.both.shape[1])
        nodes, places = np.nonzero(tapers > 0)
        shares, near = tapers[nodes, places, None], rows[places]
        ends = np.searchsorted(nodes, np.arange(len(tapers) + 1)).tolist()
        for own, start, stop in zip(sums, ends, ends[1:], strict=False):
            for first in range(start, stop, step):
                some = slice(first, min(first + step, stop))
                taken = self.both.take(near[some], axis=0)
                tapered = (taken[:, : self.members] * shares[some]).T
                if first == start:
                    np.matmul(tapered, taken, out=own)
                else:
                    own += tapered @ taken
        return sums


def _applied(anomalies: Floats, stencils: Stencils, weights: Floats) -> Floats:
    """Things between the same nodes share their matrix products."""
    things, (_, members, width) = len(stencils.keys), weights.shape
    values, shares = anomalies.reshape(things, -1, members), stencils.weights.astype(anomalies.dtype, copy=False)
    layers = values.shape[1]
    result = np.empty((things, layers, width), anomalies.dtype)
    for runs, corners in stencils.groups():
        each = runs.shape[1] * members * (width if layers >= _MANY_LAYERS else layers * corners)
        step = max(1, _VALUES_AT_ONCE // (each + corners * members * width))
        for first in range(0, len(runs), step):
            some = runs[first : first + step]
            around = weights.take(stencils.nodes[some[:, 0], :corners], axis=0).astype(anomalies.dtype, copy=False)
            result[some] = _products(values.take(some, axis=0), shares[some, :corners], around)
    return result.reshape(*anomalies.shape[:2], width)


def _products(values: Floats, shares: Floats, around: Floats) -> Floats:
    """From (groups, things, layers, members), (groups, things, corners) and (groups, corners, members, width)."""
    (groups, things, layers, members), (_, corners, _, width) = values.shape, around.shape
    if layers >= _MANY_LAYERS:
        return np.asarray(
            values @ (shares @ around.reshape(groups, corners, -1)).reshape(groups, things, members, width)
        )
    spread = np.einsum("gtlm,gtc->gtlcm", values, shares).reshape(groups, things * layers, -1)
    return np.asarray(spread @ around.reshape(groups, -1, width)).reshape(groups, things, layers, width)
