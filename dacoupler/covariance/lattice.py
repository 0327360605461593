"""Evenly spaced points over a line, a plane or the Earth's surface. Each is known by its whole-number coordinates."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from dacoupler.arrays import Floats, Ints, renumbered
from dacoupler.geometry import EARTH_RADIUS, Space


class Lattice(ABC):
    @abstractmethod
    def corners(self, points: Floats) -> tuple[Ints, Floats]:
        """What to interpolate between: coordinates (points, corners, axes), and weights (points, corners)."""

    @abstractmethod
    def around(self, points: Floats, reach: float) -> Iterator[tuple[Ints, Ints, Floats]]:
        """In batches, each pair of a point and a node within reach: the row, the coordinates, the squared distance."""

    @abstractmethod
    def points(self, coordinates: Ints) -> Floats: ...


def lattice_over(space: Space, spacing: float) -> Lattice:
    """The spacing shrinks as far as is needed for the lattice to close where the space wraps."""
    return _Rings(spacing) if space.geographic else _Squares(space.point_periods, spacing)


def numbered(coordinates: Ints) -> tuple[Ints, Ints]:
    """The distinct rows of (rows, axes) in ascending order, and each row's place among them."""
    labels = np.zeros(len(coordinates), np.int64)
    for axis in coordinates.T if len(labels) else ():
        low = int(axis.min())
        if (size := int(axis.max()) - low + 1) > 2**31:
            axis, low, size = renumbered(axis)[1], 0, len(axis)
        labels = labels * size + (axis - low)
    distinct, places = renumbered(labels)
    examples = np.empty(len(distinct), np.int64)
    examples[places] = np.arange(len(places))
    return coordinates[examples], places


class _Squares(Lattice):
    def __init__(self, periods: Floats, spacing: float) -> None:
        self._counts = np.ceil(periods / spacing).astype(np.int64)
        self._spacing = np.where(periods > 0, periods / np.maximum(self._counts, 1), spacing)

    def _wrapped(self, coordinates: Ints) -> Ints:
        if not self._counts.any():
            return coordinates
        return np.where(self._counts > 0, coordinates % np.maximum(self._counts, 1), coordinates)

    def corners(self, points: Floats) -> tuple[Ints, Floats]:
        steps = np.array(list(itertools.product((0, 1), repeat=len(self._spacing))), np.int64)
        below, beyond = np.divmod(points[:, None] / self._spacing, 1)
        return self._wrapped(below.astype(np.int64) + steps), np.where(steps, beyond, 1 - beyond).prod(axis=2)

    def around(self, points: Floats, reach: float) -> Iterator[tuple[Ints, Ints, Floats]]:
        nearest = np.round(points / self._spacing).astype(np.int64)
        # A period that is short beside the reach would be gone round without end, and to no effect.
        steps = np.minimum(np.ceil(reach / self._spacing), 4).astype(int)
        for step in itertools.product(*(range(-most, most + 1) for most in steps)):
            squares = (((nearest + step) * self._spacing - points) ** 2).sum(axis=1)
            near = np.flatnonzero(squares <= reach**2)
            yield near, self._wrapped(nearest[near] + step), squares[near]

    def points(self, coordinates: Ints) -> Floats:
        return np.asarray(coordinates * self._spacing)


class _Rings(Lattice):
    """Circles of latitude from pole to pole, each with as many nodes as fit on it."""

    def __init__(self, spacing: float) -> None:
        self._last = max(4, int(np.ceil(np.pi * EARTH_RADIUS / spacing)))
        self._step = np.pi / self._last

    def _counts(self, rings: Ints) -> Ints:
        return np.asarray(np.maximum(1, np.round(2 * self._last * np.sin(rings * self._step)).astype(np.int64)))

    def corners(self, points: Floats) -> tuple[Ints, Floats]:
        from_pole, turn = _angles(points)
        north = np.minimum(from_pole // self._step, self._last - 1).astype(np.int64)
        rings = north[:, None] + np.array([0, 0, 1, 1])
        counts, is_east = self._counts(rings[:, ::2]).repeat(2, axis=1), np.array([0, 1, 0, 1])
        west = np.floor(along := turn[:, None] * counts)
        weights = (1 - np.abs(from_pole[:, None] / self._step - rings)) * (1 - np.abs(along - west - is_east))
        return np.stack([rings, (west.astype(np.int64) + is_east) % counts], axis=2), weights

    def around(self, points: Floats, reach: float) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Distances are chords, by the haversine formula."""
        (from_pole, turn), limit = _angles(points), (reach / (2 * EARTH_RADIUS)) ** 2
        nearest, sines = np.round(from_pole / self._step).astype(np.int64), np.sin(from_pole)
        most = int(np.ceil(2 * np.arcsin(min(1, limit**0.5)) / self._step))
        for rings in (nearest + step for step in range(-most, most + 1)):
            across = np.sin((from_pole - rings * self._step) / 2) ** 2
            counts, scale = self._counts(rings), np.maximum(sines * np.sin(rings * self._step), 1e-200)
            half = np.arcsin(np.sqrt(((limit - across) / scale).clip(0, 1))) / np.pi
            first = np.ceil((turn - half) * counts).astype(np.int64)
            found = np.minimum(np.floor((turn + half) * counts).astype(np.int64) - first + 1, counts)
            found *= (across <= limit) & (rings >= 0) & (rings <= self._last)
            rows = np.arange(len(points)).repeat(found)
            nodes, own = np.arange(len(rows)) + (first - found.cumsum() + found).repeat(found), counts.repeat(found)
            along = scale.repeat(found) * np.sin(np.pi * (nodes / own - turn.repeat(found))) ** 2
            squares = (2 * EARTH_RADIUS) ** 2 * (across.repeat(found) + along)
            yield rows, np.column_stack([rings.repeat(found), nodes % own]), squares

    def points(self, coordinates: Ints) -> Floats:
        rings, nodes = coordinates.T
        from_pole, lon = rings * self._step, 2 * np.pi * nodes / self._counts(rings)
        unit = [np.sin(from_pole) * np.cos(lon), np.sin(from_pole) * np.sin(lon), np.cos(from_pole)]
        return np.asarray(EARTH_RADIUS * np.column_stack(unit))


def _angles(points: Floats) -> tuple[Floats, Floats]:
    """From the north pole in radians, and eastwards in turns."""
    x, y, z = points.T
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) / (2 * np.pi) % 1
