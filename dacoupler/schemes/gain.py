"""The Kalman gain K = (ρ ∘ X Yᵀ + L (HL)ᵀ) S⁻¹, applied without ever being formed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.product import rows_scaled, side_by_side
from dacoupler.covariance.taper import Localization
from dacoupler.schemes.base import Block, Increments, Innovations, Update, at_sites
from dacoupler.schemes.knots import MOST_CONTRAST, Knots
from dacoupler.schemes.local import ILL_CONDITIONED, WELL_CONDITIONED
from dacoupler.schemes.pairs import Pairs
from dacoupler.schemes.sizing import is_many, takes_lattice, within_round_off
from dacoupler.schemes.weights import interpolated_weights
from dacoupler.schemes.whitening import tempered

# A taper on R⁻¹ reaches farther than the same one on the covariance. Its square comes closest to that.
_TAPER_POWER = 2
_TOLERANCE, _TOLERANCE_ON_A_LATTICE = 1e-6, 1e-2


class Gain:
    """`ensemble` and `static` weigh the two parts of the forecast's covariance: X Xᵀ and L Lᵀ."""

    def __init__(
        self, seen: Innovations, localization: Localization | None = None, *, ensemble: float = 1, static: float = 0
    ) -> None:
        self._like = partial(Gain, seen, ensemble=ensemble, static=static)
        # The factor on the root's own covariance in S, and that on its knots in the state.
        self._static = self._in_state = static if seen.noise_root.shape[1] else 0
        seen = (
            tempered(seen, localization)
            if ensemble and seen.error_root is not None and takes_lattice(seen, localization)
            else seen
        )
        if seen.error_root is not None:
            # Shared errors enter S as model error does, on knots that no cell feels.
            own = rows_scaled(seen.noise_root, np.full(len(seen.error), np.sqrt(static))) if self._static else None
            root = seen.error_root if own is None else side_by_side(own, seen.error_root)
            seen = replace(seen, error=seen.own_error, noise_root=root, error_root=None)
            self._static, self._in_state = 1, np.sqrt(self._static)
        self._seen = seen
        self._weight, self._localization = ensemble * seen.weight, localization if ensemble else None

    def solve(self, right: Floats) -> Floats:
        """S⁻¹ times a matrix."""
        return self._pairs.solve(right, self._seen.error)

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
        localization = self._localization
        if self._is_in_ensemble_space:
            return self._in_ensemble_space(innovations)
        products = {localization: self._pairs.times(innovations, self._in_state)}

        def product(block: Block) -> Floats:
            if (own := localization and localization.at(block.places)) not in products:
                products[own] = self._like(own).times(innovations)
            return products[own](block)

        return product

    @cached_property
    def _pairs(self) -> Pairs:
        return Pairs(self._seen, self._localization, self._weight, self._static)

    @cached_property
    def _is_in_ensemble_space(self) -> bool:
        seen = self._seen
        if self._localization:
            return takes_lattice(seen, self._localization)
        is_ill = self._weight * np.sum((seen.anomalies / seen.error[:, None]) ** 2) > ILL_CONDITIONED
        return is_many(seen.sites) or bool(is_ill and not self._static)

    def _in_ensemble_space(self, innovations: Floats) -> Callable[[Block], Floats]:
        """The members' weights are found with the model error counted among the observations' errors. The model error
        is then fitted to what they leave. Without a taper, that is the very same gain.
        """
        seen, localization, scale = self._seen, self._localization, np.sqrt(self._weight)
        error = (within_round_off(seen) if localization else seen).error

        def weights(right: Floats, error: Floats, knots: Knots | None = None) -> Callable[[Block], Floats]:
            is_mild = (
                localization
                and (scale * np.abs(seen.anomalies).max(axis=1, initial=0) / error).max() ** 2 <= WELL_CONDITIONED
            )
            both: Floats = np.empty((len(error), seen.members + right.shape[1]), np.float32 if is_mild else np.float64)
            for part, values in zip(np.hsplit(both, [seen.members]), (seen.anomalies, right), strict=True):
                np.multiply(values, scale / error[:, None], out=part)
            both = knots.whitened(both) if knots and scale else both
            return interpolated_weights(seen.sites, localization, both, seen.members, power=_TAPER_POWER, shrink=False)

        if not self._static:
            return weights(innovations, error)
        tolerance = _TOLERANCE_ON_A_LATTICE if localization else _TOLERANCE
        knots_for = partial(Knots, seen.noise_root, np.sqrt(self._static), error, seen.sites.domain, tolerance)
        knots = knots_for()

        def fitted(of_members: Callable[[Block], Floats]) -> Floats:
            left = at_sites(seen, of_members, innovations.shape[1])
            np.subtract(innovations, left, out=left)
            left /= knots.error[:, None]
            return knots.fitted(left)

        if localization and knots.strengths.max() > MOST_CONTRAST:
            # Readings taken for less precise tell which share is the model error's. The members then fit the rest.
            blunt = knots_for(MOST_CONTRAST)
            noise = np.sqrt(self._static) * (seen.noise_root @ fitted(weights(innovations, blunt.error, blunt)))
            of_members = weights(innovations - noise, knots.error)
        else:
            of_members = weights(innovations, knots.error, knots)
        at_knots = self._in_state / np.sqrt(self._static) * fitted(of_members)

        def product(block: Block) -> Floats:
            result = of_members(block)
            if self._in_state and block.model_error:
                result += block.model_error.spread(at_knots)
            return result

        return product
