"""Localization: covariances fade with distance, because small ensembles make up the distant ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.geometry import Length, Places
from dacoupler.section import Section

_FEW_PAIRS = 20_000
_FEWEST_COLUMNS, _MOST_COLUMNS = 32, 256


class Localization(Section):
    radius: Length
    """The horizontal distance at which the Gaspari–Cohn taper reaches zero."""


def gaspari_cohn(distance: Floats, radius: float) -> Floats:
    """Gaspari and Cohn (1999), equation 4.10, with c = radius / 2."""
    r = np.minimum(2 * distance / radius, 2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # The outer branch in factors, which unlike its expansion is exactly zero at the radius and never below.
    far = ((2 - r) ** 2) ** 2 * (r * (r + 2) - 1 / 2) / (12 * np.maximum(r, 1))
    return np.asarray(np.where(r <= 1, near, far))


@dataclass(frozen=True)
class Sites:
    """Where the observations are: for each space, its rows among them and their places."""

    count: int
    groups: Sequence[tuple[Ints, Places]]


@dataclass(frozen=True)
class Tile:
    """Some neighbouring columns of a block, the observations that reach them, and the taper between the two."""

    columns: Ints
    rows: Ints
    weights: Floats  # (columns, 1, rows)


class Taper:
    """Things without a place are not tapered. Things in different spaces are infinitely far apart."""

    def __init__(self, localization: Localization, sites: Sites) -> None:
        self._radius = localization.radius
        self._sites = sites
        self._placed = {places.space: (rows, places) for rows, places in sites.groups if places.space.axes}
        self._trees = {space: space.tree(places.points) for space, (_, places) in self._placed.items()}
        self._unplaced = np.concatenate([np.zeros(0, int), *(rows for rows, at in sites.groups if not at.space.axes)])

    def among_sites(self) -> Sparse:
        count = self._sites.count
        unplaced = sparse.csr_array(np.isin(np.arange(count), self._unplaced)[:, None] * 1.0)
        everyone = sparse.csr_array(np.ones((count, 1)))
        taper = (unplaced @ everyone.T).maximum(everyone @ unplaced.T)
        for space, (rows, places) in self._placed.items():
            radius = space.measure(self._radius)
            one, other, distances = space.close_pairs(places.points, radius)
            taper += sparse.csr_array((gaspari_cohn(distances, radius), (rows[one], rows[other])), (count, count))
        return taper

    def tiles(self, places: Places) -> Iterator[Tile]:
        """Columns that no observation reaches are left out."""
        space, columns = places.space, np.arange(len(places))
        if space not in self._placed:
            rows = self._unplaced if space.axes else np.arange(self._sites.count)
            if len(rows):
                yield Tile(columns, rows, np.ones((len(columns), 1, len(rows))))
            return
        radius = space.measure(self._radius)
        site_rows, sites = self._placed[space]
        few_pairs = len(places) * len(sites) <= _FEW_PAIRS
        for tile in [columns] if few_pairs else _compact_groups(places.points, columns, radius):
            points = places.points[tile]
            centre = points.mean(axis=0)
            reach = radius + np.linalg.norm(points - centre, axis=1).max()
            near = np.array(self._trees[space].query_ball_point(centre, reach, return_sorted=True), int)
            weights = gaspari_cohn(space.distances(points, sites.points[near]), radius)
            felt = weights.any(axis=0)
            rows = np.concatenate([site_rows[near[felt]], self._unplaced])
            if len(rows):
                yield Tile(
                    tile, rows, np.hstack([weights[:, felt], np.ones((len(tile), len(self._unplaced)))])[:, None]
                )


def _compact_groups(points: Floats, members: Ints, radius: float) -> Iterator[Ints]:
    """Halve until a group is small beside the radius, so that its columns share most of their observations."""
    extent = np.ptp(points[members], axis=0)
    if len(members) <= _FEWEST_COLUMNS or (len(members) <= _MOST_COLUMNS and extent.max() <= radius):
        yield members
        return
    ordered = members[np.argsort(points[members, extent.argmax()], kind="stable")]
    for half in np.array_split(ordered, 2):
        yield from _compact_groups(points, half, radius)
