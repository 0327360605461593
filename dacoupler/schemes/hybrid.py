"""A Kalman update with the covariance C = β_e X Xᵀ + β_s L Lᵀ: part from the ensemble, part static."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Localization
from dacoupler.schemes.base import Block, Increments, Innovations, Update, centred
from dacoupler.schemes.gain import Gain
from dacoupler.schemes.scheme import Filter, Unknowns
from dacoupler.section import NonNegative

MembersUpdate = Literal["perturbed", "deterministic"]


@dataclass(frozen=True, kw_only=True)
class Hybrid(Filter):
    """Weighs the ensemble's covariance against `model_error`. With both weights at 1 it has the direct VEnKF's gain."""

    central: ClassVar = True
    takes_correlated_errors: ClassVar = True
    is_static: ClassVar = True
    takes_model_error_as: ClassVar = "covariance"

    ensemble_weight: NonNegative = 0.5
    """The weight of the ensemble's covariance."""
    static_weight: NonNegative = 0.5
    """The weight of the static one, which is `model_error`."""
    localization: Localization | None = None
    update: MembersUpdate = "perturbed"
    """How the members are drawn, as in `venkf`."""

    @property
    def covariance_weights(self) -> tuple[float, float]:
        return self.ensemble_weight, self.static_weight

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        if not self.ensemble_weight and not self.static_weight:
            yield "with both weights at 0 nothing can move. Raise one."
        if self.static_weight and not unknowns.has_model_error:
            yield "the static covariance is `model_error`, and there is none. Add it, or set `static_weight: 0`."
        if not self.ensemble_weight and (unknowns.parameters or unknowns.parameter_fields):
            yield "only the ensemble's part can estimate `parameters`. Give it a weight."

    def solve(self, seen: Innovations, streams: Streams) -> Update:
        """x_a = x_f + K d, and by randomized optimization e ← e + L z + K (d - H δ - ε), with δ = e - x_f + L z."""
        gain = Gain(seen, self.localization, ensemble=self.ensemble_weight, static=self.static_weight)
        correction = gain.update(self._of_members(seen, streams), seen.departure).apply

        def apply(block: Block) -> Increments:
            step = correction(block)
            return Increments(step.members + block.model_error.draws(), step.estimate) if block.model_error else step

        return Update(apply)

    def _of_members(self, seen: Innovations, streams: Streams) -> Floats:
        """d - H δ - ε. The deterministic update has no ε, and takes half of each δ about their mean."""
        deviations = seen.anomalies + seen.noise_root @ seen.noise_draws
        if self.update == "perturbed":
            deviations += seen.perturbations(streams)
        else:
            deviations -= centred(deviations) / 2
        return np.asarray(np.subtract(seen.departure[:, None], deviations, out=deviations))
