"""The analysis in ensemble space (Hunt et al. 2007), with the taper on R⁻¹.

With A = I + Yᵀ (ρ ∘ R⁻¹) Y, the gain is X A⁻¹ Yᵀ (ρ ∘ R⁻¹), and the anomalies become X A^(-1/2).
"""

from collections.abc import Callable

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.taper import Localization, Taper, Tile
from dacoupler.schemes.base import Block, Innovations

_VALUES_AT_ONCE = 60_000  # of the matrices in one batch, which then stay in the processor's cache
_PRODUCTS_AT_ONCE = 4_000_000
# Up to this condition number, single precision leaves an error of about 10⁻⁵.
_WELL_CONDITIONED = 1000


def transform(
    seen: Innovations, localization: Localization | None, innovations: Floats, *, shrink: bool
) -> Callable[[Block], Floats]:
    """The gain times a matrix (m, j). With `shrink`, the change of each member's anomaly is added to its column."""
    scaled = np.sqrt(seen.weight) * seen.anomalies / seen.error[:, None]
    right = np.sqrt(seen.weight) * innovations / seen.error[:, None]
    root = symmetric_power(np.eye(seen.members) + scaled.T @ scaled, -0.5)
    everywhere = _weights(root, scaled.T @ right, shrink)
    taper = Taper(localization, seen.sites) if localization else None

    def product(block: Block) -> Floats:
        if not taper or not localization or not localization.at(block.places):
            return block.combined(everywhere)
        result = np.zeros((*block.centre.shape, everywhere.shape[1]), block.anomalies.dtype)
        for tile in taper.tiles(block.places):
            result[tile.columns] = _local(block.anomalies[tile.columns], tile, scaled, right, shrink)
        return result

    return product


def symmetric_power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 0)[..., None, :] ** power) @ vectors.mT)


def _weights(root: Floats, pulled: Floats, shrink: bool) -> Floats:
    weights = root @ (root @ pulled)
    return np.asarray(weights + root - np.eye(root.shape[-1], dtype=root.dtype) if shrink else weights)


def _local(anomalies: Floats, tile: Tile, scaled: Floats, right: Floats, shrink: bool) -> Floats:
    """One solve for each column, or for each cell where the taper has a vertical part."""
    members, near = scaled.shape[1], scaled[tile.rows]
    tapers = tile.weights.reshape(-1, len(tile.rows))
    bounds = 1 + tapers @ (near**2).sum(axis=1)  # A's trace, less what the identity adds, bounds its eigenvalues
    is_single = anomalies.dtype == "f4" and bounds.max() <= _WELL_CONDITIONED
    precision = np.float32 if is_single else np.float64
    tapers, near = tapers.astype(precision), near.astype(precision)
    matrices = _tapered_sums(tapers, near, near)
    pulled = _tapered_sums(tapers, near, right[tile.rows].astype(precision))
    _diagonals(matrices)[...] += 1

    groups = anomalies.reshape(len(tapers), -1, members)
    result = np.empty((*groups.shape[:2], members if shrink else right.shape[1]), anomalies.dtype)
    step = max(1, _VALUES_AT_ONCE // members**2)
    for first in range(0, len(groups), step):
        some = slice(first, first + step)
        root = _inverse_root(matrices[some], 1e-5 if is_single else 1e-12)
        result[some] = groups[some] @ _weights(root, pulled[some], shrink)
    return result.reshape(*anomalies.shape[:2], -1)


def _tapered_sums(tapers: Floats, left: Floats, right: Floats) -> Floats:
    """leftᵀ diag(taper) right for each taper."""
    if left.size * right.shape[1] > _PRODUCTS_AT_ONCE:
        return np.stack([(left.T * taper) @ right for taper in tapers])
    products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
    return np.asarray(tapers @ products).reshape(len(tapers), left.shape[1], right.shape[1])


def _diagonals(matrices: Floats) -> Floats:
    return np.asarray(np.einsum("...ii->...i", matrices))


def _inverse_root(matrices: Floats, tolerance: float) -> Floats:
    """A^(-1/2) for matrices with no eigenvalue below 1, by the coupled Newton–Schulz iteration.

    It takes only matrix products, which run several times as fast as eigendecompositions do. Each step is scaled so
    that it maps both ends of the eigenvalues' range to one point (Chen and Chow 2014).
    """
    squares = np.einsum("bij,bij->b", matrices, matrices)
    largest = float(np.sqrt(max(1, squares.max() - (matrices.shape[1] - 1))))
    if largest > _WELL_CONDITIONED**2:
        return symmetric_power(matrices, -0.5)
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
