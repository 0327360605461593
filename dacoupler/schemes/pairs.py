"""The gain by way of S = ρ ∘ Y Yᵀ + (HL)(HL)ᵀ + R, the matrix of all pairs of observations. It is exact."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dacoupler.arrays import Floats, Sparse, in_steps
from dacoupler.covariance.product import multiplied_out
from dacoupler.covariance.taper import Localization, Taper
from dacoupler.memory import refuse_unless_it_fits
from dacoupler.schemes.base import Block, Innovations
from dacoupler.schemes.merging import merged
from dacoupler.schemes.sizing import BYTES_PER_PAIR, MOST_EXACT, crowding, within_round_off
from dacoupler.schemes.systems import FEW, Solver, solver_for

_PAIRS_AT_ONCE = 4096
_PRODUCTS_AT_ONCE = 200_000
# If the terms of a product are this much larger than their sum, single precision would lose too many digits.
_MOST_CANCELLATION = 300


class Pairs:
    """`weight` and `static` are the factors on X Xᵀ and L Lᵀ."""

    def __init__(self, seen: Innovations, localization: Localization | None, weight: float, static: float) -> None:
        self._merging, count = None, len(seen.error)
        seen = replace(seen, noise_root=multiplied_out(seen.noise_root) if static else sparse.csr_array((count, 0)))
        has_pairs = localization or seen.noise_root.shape[1] > FEW
        if has_pairs and count > FEW and seen.sites.spots.max() < count / 2:
            seen, self._merging = merged(seen)
        if localization and len(seen.error) > MOST_EXACT:
            pairs = crowding(seen.sites, localization)[0]
            refuse_unless_it_fits(
                f"the exact solution, with some {pairs:.2g} pairs among {len(seen.error):,} readings,",
                BYTES_PER_PAIR * pairs,
                "Use `localization.method: lattice`, a smaller radius, or `thin` or `average` in the sources.",
            )
        self._seen, self._weight, self._static = within_round_off(seen), weight, static
        self._taper = Taper(localization, seen.sites) if localization else None
        self._solve = self._factored()

    def solve(self, right: Floats, error: Floats) -> Floats:
        """S⁻¹ times a matrix. What merging leaves of it is error alone."""
        if (merging := self._merging) is None:
            return self._solve(right)
        combined = merging @ right
        return np.asarray(merging.T @ (self._solve(combined) - combined) + right / error[:, None] ** 2)

    def times(self, innovations: Floats, static: float) -> Callable[[Block], Floats]:
        """`static` is the factor on L (HL)ᵀ."""
        innovations = innovations if self._merging is None else self._merging @ innovations
        taper, solved = self._taper, self._solve(innovations)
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
    for some in in_steps(taper.nnz, _PAIRS_AT_ONCE):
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
