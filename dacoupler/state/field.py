"""One state variable: its shape, its place in the world, and its place in the files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dacoupler.arrays import Array, Bools, Floats
from dacoupler.state.catalogue import spread_over
from dacoupler.state.grid import Grid
from dacoupler.state.vertical import Vertical


@dataclass(frozen=True)
class Slot:
    """Where one time level of a field is stored."""

    path: str
    level_dim: str | None = None
    level: int = 0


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

    @property
    def units(self) -> str:
        return self.attributes.get("units", "")

    @property
    def slabs(self) -> int:
        """Files are read in slabs: slices along the first horizontal dimension."""
        return next(iter(self.grid.sizes.values()), 1)

    @cached_property
    def depths(self) -> Floats | None:
        """The cells' depths in the initial state, as (columns or 1, layers), in metres where they are lengths."""
        if self.vertical is None:
            return None
        levels = self.as_matrix(self.vertical.levels.values, self.vertical.levels.dims) * self.vertical.levels.metres
        if self.vertical.is_sigma and (bottom := self.vertical.bottom):
            return -levels * self.as_matrix(bottom.values, bottom.dims) * bottom.metres
        return -levels if self.vertical.downward is False else levels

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
