"""The Kalman gain K = (ρ ∘ X Yᵀ + L (HL)ᵀ) S⁻¹, applied without ever being formed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dacoupler.arrays import Floats, Sparse
from dacoupler.covariance.taper import Localization, Taper
from dacoupler.schemes.base import Block, Increments, Innovations, Update
from dacoupler.schemes.systems import FEW, Solver, solver_for

_PAIRS_AT_ONCE = 4096
_PRODUCTS_AT_ONCE = 200_000
# If the terms of a product are this much larger than their sum, single precision would lose too many digits.
_MOST_CANCELLATION = 300


class Gain:
    """`ensemble` and `static` weigh the two parts of the forecast's covariance: X Xᵀ and L Lᵀ."""

    def __init__(
        self, seen: Innovations, localization: Localization | None = None, *, ensemble: float = 1, static: float = 0
    ) -> None:
        self._seen, self._ensemble, self._static = seen, ensemble, static
        self._weight, self._localization = ensemble * seen.weight, localization if ensemble else None
        self._taper = Taper(self._localization, seen.sites) if self._localization else None
        self.solve = self._factored()  # S⁻¹ times a matrix

    def update(self, for_members: Floats, for_estimate: Floats | None = None) -> Update:
        """The update that adds K times each column of `for_members` to its member."""
        if for_estimate is None:
            product = self.times(for_members)
            return Update(lambda block: Increments(product(block)))
        both = self.times(np.column_stack([for_estimate, for_members]))

        def apply(block: Block) -> Increments:
            increments = both(block)
            return Increments(increments[..., 1:], increments[..., 0])

        return Update(apply)

    def times(self, innovations: Floats) -> Callable[[Block], Floats]:
        """K times a matrix (m, j), as a function from a block to (columns, layers, j).

        A block that has no place or no depth gets an S without that part of the taper. Otherwise each region that the
        taper holds apart would correct it in full, and their sum would overshoot.
        """
        localization, gain_with = (
            self._localization,
            partial(Gain, self._seen, ensemble=self._ensemble, static=self._static),
        )
        products = {localization: self._times(innovations)}

        def product(block: Block) -> Floats:
            if (own := localization and localization.at(block.places)) not in products:
                products[own] = gain_with(own)._times(innovations)
            return products[own](block)

        return product

    def _times(self, innovations: Floats) -> Callable[[Block], Floats]:
        taper, static, solved = self._taper, self._static, self.solve(innovations)
        seen = self._weight * self._seen.anomalies
        in_ensemble_space = seen.T @ solved
        at_knots = static * (self._seen.noise_root.T @ solved)
        terms = (seen * self._seen.anomalies).sum(axis=1) * np.abs(solved).max(axis=1)
        needs_double = terms.max() > _MOST_CANCELLATION * np.abs(innovations).max()

        def product(block: Block) -> Floats:
            if taper:
                result = _tapered_product(block, taper, seen, solved, float if needs_double else block.anomalies.dtype)
            else:
                result = block.combined(in_ensemble_space)
            if static and block.model_error:
                result += block.model_error.spread(at_knots)
            return result

        return product

    def _factored(self) -> Solver:
        """S⁻¹, for S = ρ ∘ Y Yᵀ + (HL)(HL)ᵀ + R split into a sparse part and one of low rank."""
        seen = self._seen
        root = np.sqrt(self._weight) * seen.anomalies
        if self._taper:
            variances = seen.error**2 + (root**2).sum(axis=1)
            sparse_part, tall = _tapered_covariance(root, self._taper.among_sites(), variances), root[:, :0]
        else:
            sparse_part, tall = sparse.diags_array(seen.error**2).tocsr(), root
        if self._static and seen.noise_root.shape[1] <= FEW:
            tall = np.hstack([tall, np.sqrt(self._static) * seen.noise_root.toarray()])
        elif self._static:
            sparse_part += self._static * (seen.noise_root @ seen.noise_root.T)
        return solver_for(sparse_part, tall)


def _tapered_covariance(root: Floats, taper: Any, diagonal: Floats) -> Sparse:
    for first in range(0, taper.nnz, _PAIRS_AT_ONCE):
        some = slice(first, first + _PAIRS_AT_ONCE)
        taper.data[some] *= np.einsum("pi,pi->p", root.take(taper.row[some], 0), root.take(taper.col[some], 0))
    own = np.arange(len(diagonal), dtype=taper.row.dtype)
    rows, columns = np.concatenate([taper.row, own, taper.col]), np.concatenate([taper.col, own, taper.row])
    return sparse.csr_array((np.concatenate([taper.data, diagonal, taper.data]), (rows, columns)), taper.shape)


def _tapered_product(block: Block, taper: Taper, seen: Floats, solved: Floats, precision: Any) -> Floats:
    """(ρ ∘ X Yᵀ) W, in two matrix products per tile."""
    columns, layers, members = block.anomalies.shape
    result = np.zeros((columns, layers, solved.shape[1]), block.anomalies.dtype)
    for tile in taper.tiles(block.places):
        near_seen, near_solved = seen[tile.rows].astype(precision).T, solved[tile.rows].astype(precision)
        weights, step = tile.weights.astype(precision), max(1, _PRODUCTS_AT_ONCE // (layers * len(tile.rows)))
        for first in range(0, len(tile.columns), step):
            some = tile.columns[first : first + step]
            cells = len(some) * layers
            covariance = (block.anomalies[some].reshape(cells, members) @ near_seen).reshape(len(some), layers, -1)
            covariance *= weights[first : first + step]
            result[some] = (covariance.reshape(cells, -1) @ near_solved).reshape(len(some), layers, -1)
    return result
