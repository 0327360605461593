"""The Kalman gain K = (ρ ∘ X Yᵀ + L (HL)ᵀ) S⁻¹, applied without ever being formed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from dacoupler.arrays import Floats, Sparse
from dacoupler.covariance.taper import Localization, Taper
from dacoupler.schemes.base import Block, Increments, Innovations, Update

_FEW = 600
_PAIRS_AT_ONCE = 100_000
_PRODUCTS_AT_ONCE = 4_000_000


class Gain:
    """`ensemble` and `static` weigh the two parts of the forecast's covariance: X Xᵀ and L Lᵀ."""

    def __init__(
        self, seen: Innovations, localization: Localization | None = None, *, ensemble: float = 1, static: float = 0
    ) -> None:
        self._seen, self._static = seen, static
        self._weight = ensemble * seen.weight
        self._taper = Taper(localization, seen.sites) if localization else None
        self._solve = self._factored()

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
        """K times a matrix (m, j), as a function from a block to (columns, layers, j)."""
        solved = self._solve(innovations)
        seen = self._weight * self._seen.anomalies
        in_ensemble_space = seen.T @ solved
        at_knots = self._static * (self._seen.noise_root.T @ solved)

        def product(block: Block) -> Floats:
            columns, layers, members = block.anomalies.shape
            if self._taper is None or not block.places.space.axes:
                result = (block.anomalies.reshape(columns * layers, members) @ in_ensemble_space).reshape(
                    columns, layers, -1
                )
            else:
                result = _tapered_product(block, self._taper, seen, solved)
            if self._static and block.model_error:
                result += block.model_error.spread(at_knots)
            return result

        return product

    def _factored(self) -> Callable[[Floats], Floats]:
        """S⁻¹, for S = ρ ∘ Y Yᵀ + (HL)(HL)ᵀ + R split into a sparse part and one of low rank."""
        seen = self._seen
        count = len(seen.error)
        sparse_part = sparse.diags_array(seen.error**2).tocsr()
        low_rank = [np.zeros((count, 0))]
        root = np.sqrt(self._weight) * seen.anomalies
        if self._taper:
            sparse_part += _tapered_covariance(root, self._taper.among_sites().tocoo())
        else:
            low_rank.append(root)
        if self._static and seen.noise_root.shape[1] <= _FEW:
            low_rank.append(np.sqrt(self._static) * seen.noise_root.toarray())
        elif self._static:
            sparse_part += self._static * (seen.noise_root @ seen.noise_root.T)
        tall = np.hstack(low_rank)

        if count <= _FEW or sparse_part.nnz > 0.15 * count**2:
            return _dense_solver(sparse_part.toarray() + tall @ tall.T)
        factors = splu(sparse_part.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.001, options={"SymmetricMode": True})
        return _woodbury(factors.solve, tall)


def _dense_solver(matrix: Floats) -> Callable[[Floats], Floats]:
    # LU, since a taper is not positive definite on every domain that wraps.
    factors = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
    return lambda right: np.asarray(linalg.lu_solve(factors, right, check_finite=False))


def _woodbury(solve: Callable[[Floats], Floats], tall: Floats) -> Callable[[Floats], Floats]:
    """(A + U Uᵀ)⁻¹ = A⁻¹ - A⁻¹U (I + UᵀA⁻¹U)⁻¹ UᵀA⁻¹."""
    if not tall.shape[1]:
        return solve
    solved = solve(tall)
    inner = _dense_solver(np.eye(tall.shape[1]) + tall.T @ solved)
    return lambda right: solve(right) - solved @ inner(solved.T @ right)


def _tapered_covariance(root: Floats, taper: Any) -> Sparse:
    values = np.empty(taper.nnz)
    for first in range(0, taper.nnz, _PAIRS_AT_ONCE):
        some = slice(first, first + _PAIRS_AT_ONCE)
        values[some] = taper.data[some] * np.einsum("pi,pi->p", root[taper.row[some]], root[taper.col[some]])
    return sparse.csr_array((values, (taper.row, taper.col)), taper.shape)


def _tapered_product(block: Block, taper: Taper, seen: Floats, solved: Floats) -> Floats:
    """(ρ ∘ X Yᵀ) W, in two matrix products per tile."""
    columns, layers, members = block.anomalies.shape
    result = np.zeros((columns, layers, solved.shape[1]))
    for tile in taper.tiles(block.places):
        near_seen, near_solved = seen[tile.rows].T, solved[tile.rows]
        step = max(1, _PRODUCTS_AT_ONCE // (layers * len(tile.rows)))
        for first in range(0, len(tile.columns), step):
            some = tile.columns[first : first + step]
            covariance = (block.anomalies[some].reshape(len(some) * layers, members) @ near_seen).reshape(
                len(some), layers, -1
            )
            covariance *= tile.weights[first : first + step]
            result[some] = (covariance.reshape(len(some) * layers, -1) @ near_solved).reshape(len(some), layers, -1)
    return result
