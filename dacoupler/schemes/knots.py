"""Model error beside many observations, solved for at its knots, whose number does not grow with theirs.

With G = R^(-1/2) H L and M = GᵀG, the errors of model and observations together are R^(1/2) (I + G Gᵀ) R^(1/2).
Functions of M are applied as Chebyshev series, which take only products with G's factors.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse

from dacoupler.arrays import Floats, in_steps, scaled_rows
from dacoupler.covariance.product import Product, Root, factors_of
from dacoupler.covariance.taper import Domain

# A series takes some ten terms for each unit of the square root of M's largest eigenvalue. Readings that would raise
# that beyond this limit are taken as just so precise. They are still fitted to 10⁻⁵ of their departure.
_STRONGEST = 1e5
# Whitening weakens the large scales. Weakened by more than this, they are lost to a solve that sees only its own
# surroundings and has few members, and its weights run wild.
MOST_CONTRAST = 30
_MOST_FOR_SINGLE = 300
_COLUMNS_AT_ONCE = 18


class Knots:
    def __init__(
        self, root: Root, scale: float, error: Floats, domain: Domain, tolerance: float, strongest: float = _STRONGEST
    ) -> None:
        """For L = scale · root."""
        self._map, self._tolerance = domain.map, tolerance
        (first, *rest), sizes = factors_of(root), _sizes(root)
        self.strengths = scale**2 * strengths(root, error)
        self.error: Floats = error * np.maximum(1, self.strengths / strongest) ** 0.5
        self._largest = max(1e-3, _largest_eigenvalue(sizes, scale / self.error))
        self._kind = np.float32 if self._largest <= _MOST_FOR_SINGLE and tolerance >= 1e-4 else np.float64
        first = scaled_rows(first, scale / self.error)
        self._root = Product(
            [
                sparse.csr_array((each.data.astype(self._kind), each.indices, each.indptr), each.shape)
                for each in map(sparse.csr_array, (first, *rest))
            ]
        )
        # Where the readings outnumber the cells that they see, the cells' own matrix is the smaller one.
        ahead, back = list(self._root.factors), list(self._root.T.factors)
        is_dense = rest and first.shape[0] > first.shape[1]
        self._gram = Product([*back[:-1], (back[-1] @ ahead[0]).tocsr(), *ahead[1:]] if is_dense else [*back, *ahead])

    def whitened(self, scaled: Floats) -> Floats:
        """(I + G Gᵀ)^(-1/2) times a matrix. That root is symmetric, so each row stays where its reading is."""
        pulled = self._function(lambda value: 1 / (1 + value + np.sqrt(1 + value)), scaled)
        result = scaled.copy()
        for some in in_steps(scaled.shape[1], _COLUMNS_AT_ONCE):
            result[:, some] -= self._root @ np.ascontiguousarray(pulled[:, some])
        return result

    def fitted(self, scaled: Floats) -> Floats:
        """(I + M)⁻¹ Gᵀ times a matrix: the noise at the knots that best explains it."""
        return self._function(lambda value: 1 / (1 + value), scaled)

    def _function(self, function: Callable[[Any], Any], scaled: Floats) -> Floats:
        """f(M) Gᵀ times a matrix."""
        half = self._largest / 2
        # The terms fall by this factor for a function whose nearest singularity is at -1.
        decay = np.arccosh(1 + 1 / half)
        degree = max(2, int(np.ceil(np.log((1 + self._largest) ** 0.5 / self._tolerance) / decay)))
        terms = Chebyshev.interpolate(function, degree, [0, self._largest]).coef.tolist()

        def summed(columns: slice) -> Floats:
            before = self._root.T @ np.ascontiguousarray(scaled[:, columns], self._kind)
            now = self._gram @ before / half - before
            total = terms[0] * before + terms[1] * now
            for term in terms[2:]:
                before, now = now, (2 / half) * (self._gram @ now) - 2 * now - before
                total += term * now
            return np.asarray(total)

        # The groups do not depend on the number of cores, and so no result does.
        edges = np.linspace(0, scaled.shape[1], 2 * -(-scaled.shape[1] // (2 * _COLUMNS_AT_ONCE)) + 1).astype(int)
        return np.hstack(list(self._map(summed, [slice(*each) for each in pairwise(edges) if each[1] > each[0]])))


def strengths(root: Root, error: Floats) -> Floats:
    """How far what each reading shares with others outweighs its own error. The largest bounds M's eigenvalues."""
    sizes = _sizes(root)
    return np.asarray(sizes @ (sizes.T @ (1 / error)) / error)


def _sizes(root: Root) -> Product:
    return Product([each if each.data.min(initial=0) >= 0 else abs(each) for each in factors_of(root)])


def _largest_eigenvalue(sizes: Product, scale: Floats) -> float:
    """An upper bound, by Collatz and Wielandt: for a matrix without negative entries, any positive vector gives one."""
    vector = np.ones(len(scale))
    for _ in range(4):
        image = scale * (sizes @ (sizes.T @ (scale * vector)))
        bound, vector = float((image / vector).max()), image / (image.max() or 1) + 1e-9
    return bound
