"""The gain for many observations, or ill-conditioned ones, without the matrix of their pairs.

The members' weights are found with the model error counted among the observations' errors. The model error is then
fitted to what they leave. Without a taper, that is the very same gain.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.taper import Localization
from dacoupler.schemes.base import Block, Innovations, at_sites
from dacoupler.schemes.knots import MOST_CONTRAST, Knots
from dacoupler.schemes.sizing import within_round_off
from dacoupler.schemes.weights import interpolated_weights, precision_for

# A taper on R⁻¹ reaches farther than the same one on the covariance. Its square comes closest to that.
_TAPER_POWER = 2
_TOLERANCE, _TOLERANCE_ON_A_LATTICE = 1e-6, 1e-2


def in_ensemble_space(
    seen: Innovations,
    localization: Localization | None,
    innovations: Floats,
    weight: float,
    static: float,
    in_state: float,
) -> Callable[[Block], Floats]:
    """K times a matrix. `weight` is that of X Xᵀ; `static` and `in_state` are those of L Lᵀ in S and in the state."""
    error = (within_round_off(seen) if localization else seen).error
    weights = partial(_weights, seen, localization, float(np.sqrt(weight)))
    if not static:
        return weights(innovations, error)
    tolerance = _TOLERANCE_ON_A_LATTICE if localization else _TOLERANCE
    knots_for = partial(Knots, seen.noise_root, np.sqrt(static), error, seen.sites.domain, tolerance)
    knots = knots_for()

    def fitted(of_members: Callable[[Block], Floats]) -> Floats:
        left = at_sites(seen, of_members, innovations.shape[1])
        np.subtract(innovations, left, out=left)
        left /= knots.error[:, None]
        return knots.fitted(left)

    if localization and knots.strengths.max() > MOST_CONTRAST:
        # Readings taken for less precise tell which share is the model error's. The members then fit the rest.
        blunt = knots_for(MOST_CONTRAST)
        noise = np.sqrt(static) * (seen.noise_root @ fitted(weights(innovations, blunt.error, blunt)))
        of_members = weights(np.subtract(innovations, noise, out=noise), knots.error)
        del blunt, noise
    else:
        of_members = weights(innovations, knots.error, knots)
    at_knots = fitted(of_members)
    at_knots *= in_state / np.sqrt(static)

    def product(block: Block) -> Floats:
        result = of_members(block)
        if in_state and block.model_error:
            result += block.model_error.spread(at_knots)
        return result

    return product


def _weights(
    seen: Innovations,
    localization: Localization | None,
    scale: float,
    right: Floats,
    error: Floats,
    knots: Knots | None = None,
) -> Callable[[Block], Floats]:
    largest = (scale * np.abs(seen.anomalies).max(axis=1, initial=0) / error).max()
    both: Floats = np.empty(
        (len(error), seen.members + right.shape[1]), precision_for(largest) if localization else float
    )
    for part, values in zip(np.hsplit(both, [seen.members]), (seen.anomalies, right), strict=True):
        np.multiply(values, scale / error[:, None], out=part)
    both = knots.whitened(both) if knots and scale else both
    return interpolated_weights(seen.sites, localization, both, seen.members, power=_TAPER_POWER, shrink=False)
