"""One state variable: its shape, its place in the world, and its place in the files."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from dacoupler.arrays import Array, Bools, Floats
from dacoupler.cf.catalogue import spread_over
from dacoupler.cf.labels import Labels
from dacoupler.state.grid import Grid
from dacoupler.state.transforms import Transform
from dacoupler.state.vertical import Columns, LoneLevel, Profile, Vertical


def result_name(name: str) -> str:
    """What the package's own files call a variable."""
    return name.strip("/").replace("/", "_")


@dataclass(frozen=True)
class Slot:
    """Where one time level of a field is stored."""

    path: str
    level_dim: str | None = None
    level: int = 0


class Access(Protocol):
    """To one member's files. Values are matrices of columns by layers."""

    def read(self, field: "Field", slabs: slice | None = None) -> Floats: ...

    def profile(self, field: "Field", profile: Profile) -> Floats: ...

    def add(self, field: "Field", slabs: slice, increment: Floats) -> None: ...


class Computed(ABC):
    """How the values come about of a field that no file holds."""

    # Whether the field reads as its old value plus the increment, once that has been added.
    takes_increments_whole: ClassVar[bool] = True

    @property
    def changes(self) -> Sequence["Field"]:
        """The stored fields that take its increments."""
        return ()

    @abstractmethod
    def read(self, field: "Field", member: Access, slabs: slice) -> Floats: ...

    def add(self, field: "Field", member: Access, slabs: slice, increment: Floats) -> None:
        raise TypeError(f"{field.name} is no part of the state.")


@dataclass(frozen=True, eq=False)
class Field:
    """The values of a field are a matrix of columns by layers. Its *cells* are numbered along that matrix's rows.

    Every dimension that is not horizontal counts as layers: depth, but also species or size classes.
    """

    name: str
    file: int
    slots: tuple[Slot, ...]  # the current time level first
    sizes: Mapping[str, int]  # its own dimensions in the file's order, without records and time levels
    grid: Grid
    vertical: Vertical | None
    water: Bools  # by column, or by cell
    bounds: tuple[float, float]
    nan_is_dry: bool
    attributes: Mapping[str, str]
    precision: np.dtype[Any]
    labels: Mapping[str, Labels]  # by dimension, where it has any
    description: str  # all that the file calls it
    resolution: float = 0.0  # the step in which text holds it
    period: float = 0.0  # of a direction
    level: LoneLevel | None = None  # of one without layers, if the file states it
    halo: tuple[tuple[str, int, int], ...] = ()  # each dimension with ghost cells, and their number at its two ends
    has_fixed_halo: bool = False
    computed: Computed | None = None
    follows: "Field | None" = None  # what its increments are those of
    transform: Transform | None = None
    conserved: Floats | None = None  # if its total is kept: the cells' sizes, as (columns or 1, layers or 1)

    @cached_property
    def layer_sizes(self) -> dict[str, int]:
        return {dim: size for dim, size in self.sizes.items() if dim not in self.grid.sizes}

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.grid.size, math.prod(self.layer_sizes.values())

    @property
    def active(self) -> Bools:
        """The cells that the masks and the coordinates leave in the state."""
        return self.water if self.water.shape == self.shape else np.broadcast_to(self.water, self.shape)

    @cached_property
    def count(self) -> int:
        return int(self.active.sum())

    @property
    def units(self) -> str:
        return self.attributes.get("units", "")

    @property
    def as_stored(self) -> Sequence["Field"]:
        """The fields that its increments end up in."""
        return self.computed.changes if self.computed else [self]

    @property
    def slabs(self) -> int:
        """Files are read in slabs: slices along the first horizontal dimension."""
        return next(iter(self.grid.sizes.values()), 1)

    @cached_property
    def depths(self) -> Floats | None:
        """The cells' depths under a surface at rest, as (columns or 1, layers), in metres where they are lengths."""
        if (vertical := self.vertical) is None:
            return None
        if vertical.marks:
            terms = {name: self.down(each)[:, 0] for name, each in vertical.terms.items()}
            return self._in_all_layers(vertical.marked(self.down(vertical.levels), terms).nodes)
        if vertical.formula and vertical.is_length:
            terms = {name: self.down(each) for name, each in vertical.terms.items() if name != "eta"}
            return self._in_all_layers(vertical.formula(terms))
        return self._in_all_layers(vertical.as_depths(self.down(vertical.levels), np.zeros(1)))

    def down(self, profile: Profile, values: Floats | None = None) -> Floats:
        """A profile in metres or pascals, as (columns or 1, layers along the vertical or 1)."""
        assert self.vertical
        across = self.grid.sizes if set(profile.dims) & set(self.grid.sizes) else {}
        values, dims = profile.values if values is None else values, profile.dims
        for dim in set(dims) - {*across, self.vertical.dim}:
            values, dims = np.asarray(values.take(0, dims.index(dim))), tuple(each for each in dims if each != dim)
        along = {dim: self.sizes[dim] for dim in dims if dim == self.vertical.dim}
        matrix: Floats = spread_over(values, dims, {**across, **along}).reshape(math.prod(across.values()), -1)
        return matrix * profile.metres

    def _in_all_layers(self, matrix: Floats) -> Floats:
        """Repeated for the other dimensions that count as layers."""
        assert self.vertical
        sizes = {"": len(matrix), **self.layer_sizes}
        return spread_over(matrix, ("", self.vertical.dim), sizes).reshape(len(matrix), -1)

    def layers_of(self, member: Access) -> Columns:
        """Where they lie in each column of that member."""
        assert self.vertical
        return self.vertical.columns(
            lambda profile: member.profile(self, profile)[:, None],
            lambda values: np.broadcast_to(values[:, 0], (self.shape[0], values.shape[2])),
        )

    def part(self, slabs: slice) -> "Field":
        """Good only for its shape and its mask."""
        if slabs == slice(0, self.slabs):
            return self
        cut = {next(iter(self.grid.sizes)): slabs.stop - slabs.start}
        grid = replace(self.grid, sizes={**self.grid.sizes, **cut})
        return replace(self, sizes={**self.sizes, **cut}, grid=grid, water=self.active[self.columns_in(slabs)])

    def columns_in(self, slabs: slice) -> slice:
        per_slab = self.grid.size // self.slabs
        return slice(slabs.start * per_slab, slabs.stop * per_slab)

    def as_matrix(self, values: Floats, dims: Sequence[str]) -> Floats:
        """Values on some of the field's dimensions as (columns or 1, layers or 1)."""
        across = self.grid.sizes if set(dims) & set(self.grid.sizes) else {}
        down = self.layer_sizes if set(dims) & set(self.layer_sizes) else {}
        return spread_over(values, dims, {**across, **down}).reshape(math.prod(across.values()), -1)

    def on_own_dims(self, matrix: Array) -> Array:
        order = {**self.grid.sizes, **self.layer_sizes}
        return matrix.reshape(tuple(order.values())).transpose([list(order).index(dim) for dim in self.sizes])
