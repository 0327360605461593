"""3D-Var. With a linear H its minimum is the optimal interpolation x_a = x_f + B Hᵀ (H B Hᵀ + R)⁻¹ d."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dacoupler.covariance.streams import Streams
from dacoupler.schemes.base import Block, Increments, Innovations, Update
from dacoupler.schemes.gain import Gain
from dacoupler.schemes.scheme import Filter, Unknowns, slope_objections
from dacoupler.section import Positive


@dataclass(frozen=True, kw_only=True)
class ThreeDVar(Filter):
    """One model run, and a covariance that never changes: `model_error`."""

    central: ClassVar = True
    takes_correlated_errors: ClassVar = True
    is_static: ClassVar = True
    has_ensemble: ClassVar = False
    takes_model_error_as: ClassVar = "covariance"

    static_weight: Positive = 1.0
    """B is this multiple of the covariance in `model_error`."""

    @property
    def knows_forecast_spread(self) -> bool:
        return self.static_weight == 1

    @property
    def covariance_weights(self) -> tuple[float, float]:
        return 0, self.static_weight

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        if not unknowns.has_model_error:
            yield "3dvar takes its covariance from `model_error`, and there is none. Add it."
        if unknowns.parameters or unknowns.parameter_fields:
            yield "3dvar cannot estimate `parameters`. Remove them, or use `enoi`, `hybrid` or `4dvar`."
        yield from slope_objections("3dvar", unknowns)

    def solve(self, seen: Innovations, streams: Streams) -> Update:
        """The spread comes from draws of the analysis error, L z - K (H L z + ε), which take no model runs."""
        count, scale = seen.noise_draws.shape[1], np.sqrt(self.static_weight)
        errors = scale * (seen.noise_root @ seen.noise_draws)
        errors += seen.errors_from(streams.normal(len(seen.error), count), streams)
        product = Gain(seen, ensemble=0, static=self.static_weight).times(np.column_stack([seen.departure, errors]))

        def apply(block: Block) -> Increments:
            both = product(block)
            draws = scale * block.model_error.draws() if block.model_error else 0
            root = (draws - both[..., 1:]) / np.sqrt(count)
            return Increments(np.broadcast_to(both[..., :1], block.anomalies.shape), both[..., 0], root)

        return Update(apply)
