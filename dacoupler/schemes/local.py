"""The small problems in ensemble space: from A - I = Yᵀ R⁻¹ Y and B = Yᵀ R⁻¹ D to the weights A⁻¹ B.

With `shrink` A^(-1/2) - I is added, which takes the prior's anomalies to the posterior's.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs

from dacoupler.arrays import Floats

_VALUES_AT_ONCE = 60_000  # of the matrices in one batch, which then stay in the processor's cache
# Up to this condition number, single precision leaves an error of about 10⁻⁵.
WELL_CONDITIONED = 1000
# Beyond this one, forming A loses what the prior adds to it, even in double precision.
ILL_CONDITIONED = 1e10


def symmetric_power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 0)[..., None, :] ** power) @ vectors.mT)


def global_weights(scaled: Floats, right: Floats, *, shrink: bool) -> Floats:
    """From Y and D themselves, in units of the errors."""
    identity, gram = np.eye(scaled.shape[1]), scaled.T @ scaled
    if np.trace(gram) <= ILL_CONDITIONED:
        return _weights(symmetric_power(identity + gram, -0.5), scaled.T @ right, shrink)
    left, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    sizes[sizes < sizes[0] * max(scaled.shape) * np.finfo(float).eps] = 0
    weights = directions.T * (sizes / (1 + sizes**2)) @ (left.T @ right)
    return np.asarray(weights + directions.T * ((1 + sizes**2) ** -0.5 - 1) @ directions if shrink else weights)


def local_weights(grams: Floats, pulled: Floats, *, shrink: bool) -> Floats:
    """For a stack of problems."""
    largest = np.einsum("bii->b", grams).max()
    matrices = grams.astype(grams.dtype if largest <= WELL_CONDITIONED else float)
    # The identity must stand out from the round-off of the sums, or A may be no covariance at all.
    _diagonals(matrices)[...] *= 1 + 8 * np.finfo(grams.dtype).eps * (largest * np.finfo(grams.dtype).eps > 1e-3)
    _diagonals(matrices)[...] += 1
    pulled = pulled.astype(matrices.dtype, copy=False)
    if not shrink:
        (solve,) = get_lapack_funcs(("posv",), (matrices,))
        found = [solve(one.T, other, lower=True)[1:] for one, other in zip(matrices, pulled, strict=True)]
        if not any(failed for _, failed in found):
            return np.array([each for each, _ in found])
    step, tolerance = max(1, _VALUES_AT_ONCE // grams.shape[1] ** 2), 1e-5 if matrices.dtype == "f4" else 1e-12
    return np.concatenate(
        [
            _weights(_inverse_root(matrices[first : first + step], tolerance), pulled[first : first + step], shrink)
            for first in range(0, len(matrices), step)
        ]
    )


def _weights(root: Floats, pulled: Floats, shrink: bool) -> Floats:
    weights = root @ (root @ pulled)
    return np.asarray(weights + root - np.eye(root.shape[-1], dtype=root.dtype) if shrink else weights)


def _diagonals(matrices: Floats) -> Floats:
    return np.asarray(np.einsum("...ii->...i", matrices))


def _inverse_root(matrices: Floats, tolerance: float) -> Floats:
    """A^(-1/2) for matrices with no eigenvalue below 1, by the coupled Newton–Schulz iteration.

    It takes only matrix products, which run several times as fast as eigendecompositions do. Each step is scaled so
    that it maps both ends of the eigenvalues' range to one point (Chen and Chow 2014).
    """
    squares = np.einsum("bij,bij->b", matrices, matrices)
    largest = float(np.sqrt(max(1, squares.max() - (matrices.shape[1] - 1))))
    if largest > WELL_CONDITIONED**2:
        values, vectors = np.linalg.eigh(matrices)
        return np.asarray((vectors * np.maximum(values, 1)[..., None, :] ** -0.5) @ vectors.mT)
    # `inverse` tends to (A / largest)^(-1/2) and `root` to its inverse. `low`² bounds their product from below.
    root, inverse, low = matrices / largest, None, largest**-0.5
    while inverse is None or 1 - low > tolerance:
        scale = (3 / (1 + low + low**2)) ** 0.5
        step = root * (-(scale**3) / 2) if inverse is None else np.matmul(inverse, root)
        if inverse is not None:
            step *= -(scale**3) / 2
        _diagonals(step)[...] += 1.5 * scale
        low = scale * low * (3 - (scale * low) ** 2) / 2
        inverse = step if inverse is None else step @ inverse
        if 1 - low > tolerance:
            root = root @ step
    return np.asarray(inverse * largest**-0.5)
