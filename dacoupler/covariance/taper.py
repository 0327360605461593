"""Localization: covariances fade with distance, because small ensembles make up the distant ones."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator
from scipy import sparse

from dacoupler.arrays import Floats, Ints
from dacoupler.geometry import Length, Places
from dacoupler.section import Count, Section

_FEW_PAIRS = 20_000
_FEWEST_COLUMNS, _MOST_COLUMNS = 32, 256


class Localization(Section):
    """How far an observation reaches. Without it, everywhere."""

    radius: Length | None = None
    """The horizontal distance at which the Gaspari–Cohn taper reaches zero."""
    vertical: Length | None = None
    """The same in the vertical: in metres, or in layers where the layers have no depths."""
    method: Literal["auto", "exact", "lattice"] = "auto"
    """`lattice` solves at evenly spaced nodes and interpolates. `auto` takes it for a large problem."""
    nodes_per_radius: Count = 4
    """The lattice's fineness."""

    @model_validator(mode="after")
    def _has_a_reach(self) -> Self:
        if not self.radius and not self.vertical:
            raise ValueError("give a `radius`, a `vertical` one, or both.")
        return self

    def at(self, places: Places) -> Self | None:
        """The part that means something at these places."""
        radius, vertical = self.radius if places.space.axes else None, None if places.depths is None else self.vertical
        return self.model_copy(update={"radius": radius, "vertical": vertical}) if radius or vertical else None


def gaspari_cohn(distance: Floats, radius: float) -> Floats:
    """Gaspari and Cohn (1999), equation 4.10, with c = radius / 2."""
    r = np.minimum(distance * (2 / radius), 2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # The outer branch in factors, which unlike its expansion is exactly zero at the radius and never below.
    far = ((2 - r) ** 2) ** 2 * (r * (r + 2) - 1 / 2) / (12 * np.maximum(r, 1))
    return np.asarray(np.where(r <= 1, near, far))


@dataclass(frozen=True)
class Domain:
    """What an analysis is for: the places of the state's columns. And the means to share out work of that size."""

    grids: Callable[[], Sequence[Places]] | None = None
    map: Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]] = map
    values: int = 0  # of the state


@dataclass(frozen=True)
class Sites:
    """Where the observations are: for each space, its rows among them and their places."""

    count: int
    groups: Sequence[tuple[Ints, Places]]
    domain: Domain = field(default_factory=Domain)

    def __getitem__(self, rows: Ints) -> "Sites":
        """A row may be asked for more than once."""
        groups = []
        for own, at in self.groups:
            within = np.full(self.count, -1)
            within[own] = np.arange(len(own))
            if len(kept := np.flatnonzero(within[rows] >= 0)):
                groups.append((kept, at[within[rows[kept]]]))
        return Sites(len(rows), groups, self.domain)

    @cached_property
    def depths(self) -> Floats:
        """NaN where there is none."""
        depths = np.full(self.count, np.nan)
        for rows, at in self.groups:
            depths[rows] = np.nan if at.depths is None else at.depths[:, 0]
        return depths

    @cached_property
    def spots(self) -> Ints:
        """A number for each, which it shares with those that no taper can tell from it."""
        keys = np.zeros((5, self.count))
        keys[0] = np.nan_to_num(self.depths, nan=np.finfo(float).max)
        for number, (rows, at) in enumerate(self.groups):
            keys[1, rows], keys[2 : 2 + at.points.shape[1], rows] = number, at.points.T
        order, spots = (
            np.lexsort([keys[1], *(each for each in keys if (each != each[0]).any())]),
            np.empty(self.count, int),
        )
        spots[order] = np.concatenate([[0], (np.diff(keys[:, order]) != 0).any(axis=0).cumsum()])
        return spots


@dataclass(frozen=True)
class Tile:
    """Some neighbouring columns of a block, the observations that reach them, and the taper between the two."""

    columns: Ints
    rows: Ints
    weights: Floats  # (columns, 1 or layers, rows)


class Taper:
    """Cells without a place or a depth are not tapered by it. Things in different spaces are infinitely far apart.

    That holds for observations without a place too. With a weight of 1 everywhere, the taper would be no correlation.
    """

    def __init__(self, localization: Localization, sites: Sites) -> None:
        self._radius, self._vertical, self._count = localization.radius, localization.vertical, sites.count
        self._placed = {at.space: (rows, at) for rows, at in sites.groups if at.space.axes and self._radius}
        self._trees = {space: space.tree(at.points) for space, (_, at) in self._placed.items()}
        unplaced = (rows for rows, at in sites.groups if at.space not in self._placed)
        self._unplaced = np.concatenate([np.zeros(0, int), *unplaced])
        self._depths = sites.depths

    def among_sites(self) -> Any:
        """The taper above the diagonal, as a COO array."""
        one, other = (self._unplaced[each] for each in np.triu_indices(len(self._unplaced), 1))
        pairs: list[tuple[Ints, Ints, Floats]] = [(one, other, np.ones(len(one)))]
        for space, (rows, _) in self._placed.items():
            assert self._radius
            radius = space.measure(self._radius)
            one, other, distances = space.close_pairs(self._trees[space], radius)
            pairs.append((rows[one], rows[other], gaspari_cohn(distances, radius)))
        one, other, weights = map(np.concatenate, zip(*pairs, strict=True))
        weights *= self._in_depth(self._depths[one], self._depths[other]) if self._vertical else 1
        return sparse.coo_array((weights, (one, other)), (self._count, self._count))

    def tiles(self, places: Places) -> Iterator[Tile]:
        """Columns that no observation reaches are left out."""
        for columns, rows, across in self._horizontal(places):
            if len(rows):
                weights = across[:, None]
                if self._vertical and places.depths is not None:
                    weights = weights * self._in_depth(places.depths[columns, :, None], self._depths[rows])
                yield Tile(columns, rows, weights)

    def _in_depth(self, depths: Floats, others: Floats) -> Floats:
        assert self._vertical
        return gaspari_cohn(np.nan_to_num(np.abs(depths - others)), self._vertical.amount)

    def _horizontal(self, places: Places) -> Iterator[tuple[Ints, Ints, Floats]]:
        space, columns = places.space, np.arange(len(places))
        if space not in self._placed or not self._radius:
            rows = np.arange(0 if space.axes and self._radius else self._count)
            for some in np.array_split(columns, -(-len(columns) // _MOST_COLUMNS)):
                yield some, rows, np.ones((len(some), len(rows)))
            return
        radius = space.measure(self._radius)
        site_rows, sites = self._placed[space]
        few_pairs = len(places) * len(sites) <= _FEW_PAIRS
        for tile in [columns] if few_pairs else compact_groups(places.points, columns, radius):
            points = places.points[tile]
            centre = points.mean(axis=0)
            reach = radius + np.linalg.norm(points - centre, axis=1).max()
            near = np.array(self._trees[space].query_ball_point(centre, reach, return_sorted=True), int)
            distances = space.distances(points, sites.points[near])
            felt = distances.min(axis=0) < radius
            yield tile, site_rows[near[felt]], gaspari_cohn(distances[:, felt], radius)


def compact_groups(points: Floats, members: Ints, radius: float) -> Iterator[Ints]:
    """Halve until a group is small beside the radius, so that its columns share most of their observations."""
    extent = np.ptp(points[members], axis=0)
    if len(members) <= _FEWEST_COLUMNS or (len(members) <= _MOST_COLUMNS and extent.max() <= 1.5 * radius):
        yield members
        return
    ordered = members[np.argsort(points[members, extent.argmax()], kind="stable")]
    yield from compact_groups(points, ordered[: len(ordered) // 2], radius)
    yield from compact_groups(points, ordered[len(ordered) // 2 :], radius)
