"""The Kalman gain K = (ρ ∘ X Yᵀ + L (HL)ᵀ) S⁻¹, applied without ever being formed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.product import rows_scaled, side_by_side
from dacoupler.covariance.taper import Localization
from dacoupler.schemes.base import Block, Increments, Innovations, Update
from dacoupler.schemes.ensemble_space import in_ensemble_space
from dacoupler.schemes.local import ILL_CONDITIONED
from dacoupler.schemes.pairs import Pairs
from dacoupler.schemes.sizing import is_many, takes_lattice
from dacoupler.schemes.whitening import tempered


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
        # Under the same name, so that the first of these large matrices is let go.
        for_members = np.column_stack([for_estimate, for_members])
        both = self.times(for_members)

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
            return in_ensemble_space(self._seen, localization, innovations, self._weight, self._static, self._in_state)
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
