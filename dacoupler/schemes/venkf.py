"""The Variational Ensemble Kalman Filter (Solonen et al. 2012; Amour 2016, Algorithm 3.2).

Both solvers minimize ½‖x - x_f‖²_C⁻¹ + ½‖y - Hx‖²_R⁻¹ with C = X Xᵀ + L Lᵀ, and draw members from the posterior.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Localization
from dacoupler.schemes.base import Block, Increments, Innovations, Scheme, Update
from dacoupler.schemes.gain import Gain
from dacoupler.schemes.lbfgs import InverseHessian, minimize
from dacoupler.section import Count

_ITERATIONS = 100
_TOLERANCE = 1e-10


@dataclass(frozen=True, kw_only=True)
class VEnKF(Scheme):
    central: ClassVar[bool] = True

    solver: Literal["direct", "lbfgs"] = "direct"
    localization: Localization | None = None
    iterations: Count | None = None
    pairs: Count | None = None

    def __post_init__(self) -> None:
        if self.solver == "lbfgs" and self.localization:
            raise ValueError("`solver: lbfgs` cannot honour `localization`. Remove it, or use `solver: direct`.")
        if self.solver == "direct" and (self.iterations or self.pairs):
            raise ValueError("`iterations` and `pairs` are for `solver: lbfgs`. The direct solver is exact.")

    def solve(self, seen: Innovations, streams: Streams) -> Update:
        return self._direct(seen, streams) if self.solver == "direct" else self._lbfgs(seen, streams)

    def _direct(self, seen: Innovations, streams: Streams) -> Update:
        """x_a = x_f + K d, and by randomized optimization e ← e + L z + K (d - H δ - ε), with δ = e - x_f + L z."""
        gain = Gain(seen, self.localization, static=1)
        deviations = seen.anomalies + seen.noise_root @ seen.noise_draws + seen.perturbations(streams)
        correction = gain.update(seen.departure[:, None] - deviations, seen.departure)

        def apply(block: Block) -> Increments:
            step = correction.apply(block)
            return Increments(step.members + block.model_error.draws(), step.estimate) if block.model_error else step

        return Update(apply)

    def _lbfgs(self, seen: Innovations, streams: Streams) -> Update:
        """In the variable v of x = x_f + [X, L] v, the start H₀ = I takes the same steps as H₀ = C does in x.

        So C is never inverted, and v is needed only at the knots that the observations touch.
        """
        size, scale = seen.members, np.sqrt(seen.weight)

        def observed(v: Floats) -> Floats:
            return np.asarray(scale * (seen.anomalies @ v[:size]) + seen.noise_root @ v[size:])

        def pulled_back(misfit: Floats) -> Floats:
            weighted = misfit / seen.error**2
            return np.concatenate([scale * (seen.anomalies.T @ weighted), seen.noise_root.T @ weighted])

        def hessian(v: Floats) -> Floats:
            return v + pulled_back(observed(v))

        iterations = self.iterations or _ITERATIONS
        pairs = min(self.pairs or iterations, iterations)
        found = minimize(hessian, -pulled_back(seen.departure), iterations, pairs, _TOLERANCE)

        # A search that ends early has not felt every observed direction, and would leave the others their prior
        # variance. The pairs that are left over are spent on those.
        probes = streams.of("probes").generator()
        inverse: InverseHessian = found.inverse_hessian
        for _ in range(pairs - found.iterations):
            probe = pulled_back(seen.error * probes.standard_normal(len(seen.error)))
            unexplored = inverse.conjugated(probe)
            if np.linalg.norm(unexplored) <= 1e-7 * np.linalg.norm(probe):
                break
            inverse.learn(unexplored, hessian(unexplored))

        prior = np.vstack([streams.of("weights").normal(size, size), seen.noise_draws])
        posterior = found.position[:, None] + inverse.sample(prior, streams.of("sample").generator())
        weights = scale * np.column_stack([found.position[:size], posterior[:size]]) - np.eye(size, size + 1, 1)
        at_knots = np.column_stack([found.position[size:], posterior[size:] - seen.noise_draws])

        def apply(block: Block) -> Increments:
            increments = (block.anomalies.reshape(-1, size) @ weights).reshape(*block.centre.shape, -1)
            if block.model_error:
                increments += block.model_error.spread(at_knots)
                increments[..., 1:] += block.model_error.draws()
            return Increments(increments[..., 1:], increments[..., 0])

        return Update(apply, {"iterations": found.iterations, "gradient_norm": found.gradient_norm})
