"""The analysis in ensemble space (Hunt et al. 2007), with the taper on R⁻¹.

With A = I + Yᵀ (ρ ∘ R⁻¹) Y, the gain is X A⁻¹ Yᵀ (ρ ∘ R⁻¹), and the anomalies become X A^(-1/2).
"""

from collections.abc import Callable

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.taper import Localization, Taper, Tile
from dacoupler.schemes.base import Block, Innovations
from dacoupler.schemes.local import WELL_CONDITIONED, global_weights, local_weights
from dacoupler.schemes.sizing import takes_lattice, within_round_off
from dacoupler.schemes.weights import interpolated_weights

_PRODUCTS_AT_ONCE = 4_000_000


def transform(
    seen: Innovations, localization: Localization | None, innovations: Floats, *, shrink: bool
) -> Callable[[Block], Floats]:
    """The gain times a matrix (m, j). With `shrink`, the change of each member's anomaly is added to its column."""
    error = (within_round_off(seen) if localization else seen).error[:, None]
    scaled, right = np.sqrt(seen.weight) * seen.anomalies / error, np.sqrt(seen.weight) * innovations / error
    if takes_lattice(seen, localization):
        return interpolated_weights(
            seen.sites, localization, np.hstack([scaled, right]), seen.members, power=1, shrink=shrink
        )
    everywhere = global_weights(scaled, right, shrink=shrink)
    taper = Taper(localization, seen.sites) if localization else None

    def product(block: Block) -> Floats:
        if not taper or not localization or not localization.at(block.places):
            return block.combined(everywhere)
        result = np.zeros((*block.centre.shape, everywhere.shape[1]), block.anomalies.dtype)
        for tile in taper.tiles(block.places):
            result[tile.columns] = _local(block.anomalies[tile.columns], tile, scaled, right, shrink)
        return result

    return product


def _local(anomalies: Floats, tile: Tile, scaled: Floats, right: Floats, shrink: bool) -> Floats:
    """One solve for each column, or for each cell where the taper has a vertical part."""
    near, tapers = scaled[tile.rows], tile.weights.reshape(-1, len(tile.rows))
    bounds = 1 + tapers @ (near**2).sum(axis=1)  # A's trace, less what the identity adds, bounds its eigenvalues
    precision = np.float32 if anomalies.dtype == "f4" and bounds.max() <= WELL_CONDITIONED else np.float64
    tapers, near = tapers.astype(precision), near.astype(precision)
    pulled = _tapered_sums(tapers, near, right[tile.rows].astype(precision))
    weights = local_weights(_tapered_sums(tapers, near, near), pulled, shrink=shrink)
    return (anomalies.reshape(len(tapers), -1, scaled.shape[1]) @ weights).reshape(*anomalies.shape[:2], -1)


def _tapered_sums(tapers: Floats, left: Floats, right: Floats) -> Floats:
    """leftᵀ diag(taper) right for each taper."""
    if left.size * right.shape[1] > _PRODUCTS_AT_ONCE:
        return np.stack([(left.T * taper) @ right for taper in tapers])
    products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
    return np.asarray(tapers @ products).reshape(len(tapers), left.shape[1], right.shape[1])
