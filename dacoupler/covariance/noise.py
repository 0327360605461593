"""Noise as L z, with z ~ N(0, I). The gain uses Q = L Lᵀ of the same L, so the two agree exactly.

L smooths from a lattice of *knots* to the cells. Without a correlation length each cell is its own knot.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, model_validator
from scipy import sparse

from dacoupler.arrays import Floats, Ints, Sparse, in_steps, renumbered
from dacoupler.covariance.lattice import lattice_over, numbered
from dacoupler.covariance.streams import Streams
from dacoupler.geometry import Length, Places
from dacoupler.section import FilePath, NonNegative, Positive, Section

# In units of the kernel's width. They keep the correlation within 0.025 of the Gaussian, with 23 knots a cell.
_KNOT_SPACING = 1.2
_KERNEL_REACH = 3.2
_PLACES_AT_ONCE = 4096
_MOST_DENSE = 10_000


class StdField(Section):
    """A standard deviation for each cell."""

    variable: str
    """The variable that holds the standard deviations."""
    file: FilePath | None = None
    """The file that holds it. By default the model's grid file."""


class NoiseSpec(Section):
    std: NonNegative = 0.0
    """The standard deviation."""
    field: StdField | None = None
    """A standard deviation that varies from cell to cell."""
    fraction: NonNegative = 0.0
    """A standard deviation in proportion to the local value. The variances of the three add up."""
    length: Length | None = None
    """L in a horizontal correlation close to exp(-d²/2L²). Without it the noise is uncorrelated."""
    layers: Positive | None = None
    """The same across layers, counted in layers. With `length` alone, a column's layers move together."""

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if not self.model_fields_set & {"std", "field", "fraction"}:
            raise ValueError("say how large the noise is, with `std`, `field` or `fraction`.")
        return self


def _std_may_be_a_field(value: object) -> object:
    if isinstance(value, dict) and isinstance(value.get("std"), dict) and "field" not in value:
        return {"field" if key == "std" else key: each for key, each in value.items()}
    return value


NoiseOption = Annotated[NoiseSpec, BeforeValidator(_std_may_be_a_field)]


def smoothing_kernel(places: Places, length: float) -> Sparse:
    """A sparse matrix from knots to places, with rows of unit norm whose products are close to exp(-d²/2L²)."""
    # A Gaussian convolved with itself is wider by √2.
    width = length / np.sqrt(2)
    lattice, parts = lattice_over(places.space, _KNOT_SPACING * width), []
    for some in in_steps(len(places), _PLACES_AT_ONCE):
        points = places.points[some]
        rows, knots, squares = map(np.concatenate, zip(*lattice.around(points, _KERNEL_REACH * width), strict=True))
        knots, columns = numbered(knots)
        part = sparse.csr_array((np.exp(-squares / width**2 / 2), (rows, columns)), (len(points), len(knots)))
        part.data *= (np.add.reduceat(part.data**2, part.indptr[:-1]) ** -0.5).repeat(np.diff(part.indptr))
        parts.append((part, knots))
    everywhere, numbers = numbered(np.vstack([knots for _, knots in parts]))
    own_numbers = np.split(numbers.astype(np.int32), np.cumsum([len(knots) for _, knots in parts])[:-1])
    widened = [
        sparse.csr_array((part.data, own[part.indices], part.indptr.astype(np.int32)), (part.shape[0], len(everywhere)))
        for (part, _), own in zip(parts, own_numbers, strict=True)
    ]
    return sparse.vstack(widened, format="csr")


@dataclass(frozen=True)
class Noise:
    """L for one variable, whose cells are numbered column by column: diag(std) (across ⊗ down)."""

    across: Sparse  # (columns, knots across)
    down: Sparse  # (layers, knots down)
    std: Floats  # (columns, layers), often a broadcast view
    fraction: float = 0.0
    # Of a transform in whose space the noise is added. There it is never larger than 1, however steep the transform.
    slope: Callable[[Floats], Floats] | None = None

    @property
    def knot_count(self) -> int:
        return int(self.across.shape[1] * self.down.shape[1])

    def _std(self, columns: Ints, layers: Ints, values: Floats) -> Floats:
        std: Floats = np.hypot(self.std[columns, layers], self.fraction * values)
        return np.minimum(std, 1 / self.slope(values)) if self.slope else std

    def rows(self, cells: Ints, values: Floats) -> Sparse:
        """The rows of L for scattered cells, where the state has these values."""
        across, down = self.factors(cells, values)
        return across @ down

    def factors(self, cells: Ints, values: Floats) -> tuple[Sparse, Sparse]:
        """The same in two steps: from the knots down to the cells' layers, and from there across to the cells."""
        (layer_count, knots_down), (columns, layers) = self.down.shape, np.divmod(cells, self.down.shape[0])
        near = self.across[columns]
        lengths = np.diff(near.indptr)
        between, places = renumbered(near.indices.astype(np.int64) * layer_count + layers.repeat(lengths))
        weights = near.data * self._std(columns, layers, values).repeat(lengths)
        knots_across, own_layers = np.divmod(between, layer_count)
        down = self.down[own_layers]
        knots = (knots_across * knots_down).repeat(np.diff(down.indptr)) + down.indices
        return (
            sparse.csr_array((weights, places.astype(near.indices.dtype), near.indptr), (len(cells), len(between))),
            sparse.csr_array((down.data, knots, down.indptr), (len(between), self.knot_count)),
        )

    def draws(self, knots: Ints, streams: Streams, members: int) -> Floats:
        """z at some knots, in ascending order."""
        return streams.normal_rows(knots, self.knot_count, members)

    def over(self, columns: Ints, values: Floats) -> "BlockNoise":
        """L for whole columns, where the state has these values (columns, layers)."""
        across, knots_across = drop_empty_columns(self.across[columns])
        knots = (knots_across[:, None] * self.down.shape[1] + np.arange(self.down.shape[1])).ravel()
        std = self.std[columns].astype(values.dtype)
        std = np.hypot(std, self.fraction * values) if self.fraction else std
        std = np.minimum(std * self.slope(values), 1) if self.slope else std
        return BlockNoise(across.astype(values.dtype), self.down.astype(values.dtype), std, knots)


@dataclass(frozen=True)
class BlockNoise:
    """The part of L that takes some knots to a block of whole columns."""

    across: Sparse
    down: Sparse
    std: Floats
    knots: Ints

    def __matmul__(self, at_knots: Floats) -> Floats:
        """From (knots, k) to (columns, layers, k)."""
        count, (layers, knots_down) = at_knots.shape[1], self.down.shape
        at_knots = at_knots.astype(self.std.dtype, copy=False).reshape(self.across.shape[1], -1)
        smooth = (self.across @ at_knots).reshape(len(self.std), -1, count)
        if knots_down == 1 or knots_down == self.down.nnz == layers:
            return np.asarray(smooth * self.std[:, :, None])
        if layers * knots_down <= _MOST_DENSE:
            return np.asarray((self.std[:, :, None] * self.down.toarray()) @ smooth)
        by_layer = self.down @ smooth.swapaxes(0, 1).reshape(knots_down, -1)
        return np.asarray(by_layer.reshape(layers, -1, count).swapaxes(0, 1) * self.std[:, :, None])


def drop_empty_columns(matrix: Sparse) -> tuple[Sparse, Ints]:
    """A CSR matrix without its empty columns, and the numbers of those that remain."""
    used, indices = renumbered(matrix.indices)
    return sparse.csr_array((matrix.data, indices, matrix.indptr), (matrix.shape[0], len(used))), used.astype(np.int64)
