"""Horizontal positions and the distances between them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from pydantic_core import core_schema
from scipy.spatial import KDTree

from dacoupler.arrays import Floats, Ints
from dacoupler.errors import InputError
from dacoupler.section import scalar_schema
from dacoupler.units.positions import METRES_IN

EARTH_RADIUS = 6_371_000.0
GEOGRAPHIC, PROJECTED = ("lon", "lat"), ("x", "y")


@dataclass(frozen=True)
class Length:
    """A positive distance: 30km, or a bare number in the unit of the coordinates."""

    amount: float
    in_metres: bool = False

    @classmethod
    def parse(cls, value: object) -> Self:
        if isinstance(value, cls):
            return value
        match = re.fullmatch(r"((?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d{1,2})?) *([a-z]*)", str(value).strip().lower()[:60])
        if not match or float(match[1]) == 0 or (match[2] and match[2] not in METRES_IN):
            raise ValueError(f"{value!r} is not a positive length. Write it like 500m or 30km, or as a number.")
        return cls(float(match[1]) * METRES_IN.get(match[2], 1), in_metres=bool(match[2]))

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> core_schema.CoreSchema:
        return scalar_schema(cls.parse)

    def __str__(self) -> str:
        return f"{self.amount:.15g}{'m' if self.in_metres else ''}"


@dataclass(frozen=True)
class Space:
    """The axes that positions are given on. Variables on the same axes, staggered or not, share one space.

    A *position* has one number per axis. A *point* is a position placed where straight lines measure distance:
    longitude and latitude become three coordinates on the sphere.
    """

    axes: tuple[str, ...] = ()
    metres_per_unit: float | None = field(default=None, compare=False)
    periods: Mapping[str, float] = field(default_factory=dict, compare=False)

    @property
    def geographic(self) -> bool:
        return self.axes == GEOGRAPHIC

    @property
    def point_periods(self) -> Floats:
        """The period of each coordinate of a point, or 0 where it does not wrap."""
        return np.zeros(3) if self.geographic else np.array([self.periods.get(axis, 0.0) for axis in self.axes], float)

    def measure(self, length: Length) -> float:
        """A length in the unit of `distances`."""
        if self.geographic and not length.in_metres:
            raise InputError(f"the grid is geographic, so this length needs a unit, as in {length}km.")
        if self.geographic or not length.in_metres:
            return length.amount
        if self.metres_per_unit is None:
            raise InputError(
                f"the coordinates ({', '.join(self.axes)}) state no unit of length. Give a bare number in their unit, "
                "or name the unit with `model.coordinate_unit`."
            )
        return length.amount / self.metres_per_unit

    def points(self, positions: Floats) -> Floats:
        if self.geographic:
            lon, lat = np.radians(positions.T)
            on_unit_sphere = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            return np.asarray(EARTH_RADIUS * np.column_stack(on_unit_sphere))
        points = np.array(positions, float)
        for axis, period in enumerate(self.point_periods):
            if period:
                # The remainder of a tiny negative number rounds to the period itself, so it is taken twice.
                points[:, axis] = points[:, axis] % period % period
        return points

    def offsets(self, positions: Floats, origins: Floats) -> Floats:
        """positions - origins, the short way round on axes that wrap."""
        offsets = np.subtract(positions, origins)
        for index, axis in enumerate(self.axes):
            if period := self.period(axis):
                offsets[..., index] -= period * np.round(offsets[..., index] / period)
        return offsets

    def period(self, axis: str) -> float:
        return 360.0 if axis == "lon" else self.periods.get(axis, 0.0)

    def distances(self, points: Floats, others: Floats) -> Floats:
        """The distance from each point to each of the others: along great circles, in metres, on a sphere."""
        return self._lengths(map(np.subtract.outer, points.T, others.T))

    def distances_near(self, centre: Floats, points: Floats, others: Floats) -> Floats:
        """The same in single precision, which will do about a centre that they all lie near."""
        points, others = ((each - centre).astype(np.float32) for each in (points, others))
        return self.distances(points, others)

    def tree(self, points: Floats) -> KDTree:
        return KDTree(points, boxsize=self.point_periods if self.point_periods.any() else None)

    def close_pairs(self, tree: KDTree, reach: float) -> tuple[Ints, Ints, Floats]:
        """Each pair of a tree's points that lie within reach, once: two indices and the distance."""
        one, other = tree.query_pairs(reach, output_type="ndarray").T
        return one, other, self._lengths(along[one] - along[other] for along in tree.data.T)

    def _lengths(self, gaps_by_axis: Iterable[Floats]) -> Floats:
        squares = (
            (np.minimum(np.abs(gaps), period - np.abs(gaps)) if period else gaps) ** 2
            for gaps, period in zip(gaps_by_axis, self.point_periods.tolist(), strict=True)
        )
        chords: Floats = np.sqrt(sum(squares))
        if not self.geographic:
            return chords
        arcs: Floats = 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS), 1))
        return arcs


@dataclass(frozen=True)
class Places:
    """Some points of one space. In a space without axes they stand for things that are everywhere."""

    space: Space
    points: Floats
    depths: Floats | None = None  # (points, layers), where they matter

    @classmethod
    def everywhere(cls, count: int) -> Self:
        return cls(Space(), np.zeros((count, 0)))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Ints) -> "Places":
        return Places(self.space, self.points[rows], None if self.depths is None else self.depths[rows])
