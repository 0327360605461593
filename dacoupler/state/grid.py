"""Where a variable's columns stand."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dacoupler.arrays import Bools, Floats
from dacoupler.cf.catalogue import spread_over
from dacoupler.cf.labels import Labels
from dacoupler.cf.mapping import Projection
from dacoupler.cf.roles import role_by_name
from dacoupler.cf.topology import Topology
from dacoupler.geometry import GEOGRAPHIC, Space

SYNONYMS = {"lon": ("longitude", "long"), "lat": ("latitude",)}


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    axis: str
    dims: tuple[str, ...]
    values: Floats
    units: str = ""
    is_index: bool = False  # for want of a coordinate
    attributes: Mapping[str, str] = field(default_factory=dict)  # those that describe it


@dataclass(frozen=True, eq=False)
class Grid:
    """The columns of a variable, numbered in the order of its horizontal dimensions."""

    sizes: Mapping[str, int]
    space: Space
    coordinates: tuple[Coordinate, ...]  # one per axis of the space
    other: "Grid | None" = None  # the same columns by x and y, if these are by longitude and latitude, or the reverse
    projection: Projection | None = None  # of x and y
    topology: Topology | None = None
    ids: Labels | None = None  # of the columns, if they lie along one dimension
    is_discrete: bool = False  # its columns are things such as reaches, with nothing between them
    site: tuple[float, float] | None = None  # the longitude and latitude of a single column

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @cached_property
    def positions(self) -> Floats:
        columns = [spread_over(each.values, each.dims, self.sizes).ravel() for each in self.coordinates]
        return np.column_stack(columns) if columns else np.zeros((1, 0))

    @cached_property
    def located(self) -> Bools:
        """Columns with a fill value for a coordinate are nowhere."""
        return np.asarray(np.isfinite(self.positions).all(axis=1))

    @cached_property
    def points(self) -> Floats:
        return self.space.points(np.nan_to_num(self.positions))

    def in_unit_of(self, space: Space) -> "Grid":
        own, wanted = self.space.metres_per_unit, space.metres_per_unit
        if not own or not wanted or own == wanted:
            return self
        units = "m" if wanted == 1 else f"{wanted:g} m"
        coordinates = tuple(
            replace(
                each, values=each.values * (own / wanted), units=units, attributes={**each.attributes, "units": units}
            )
            for each in self.coordinates
        )
        return replace(self, space=replace(self.space, metres_per_unit=wanted), coordinates=coordinates)

    @property
    def names(self) -> dict[str, str]:
        """The names that an observation may give its position under, each with its axis."""
        return {
            name: each.axis
            for each in self.coordinates
            for name in (each.axis, each.name, *SYNONYMS.get(each.axis, ()))
            # An index along a dimension called lon is still no longitude.
            if not (each.is_index and name != each.axis and role_by_name(name) in GEOGRAPHIC)
        }
