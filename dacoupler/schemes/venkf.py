"""The Variational Ensemble Kalman Filter (Solonen et al. 2012; Amour 2016, Algorithm 3.2).

Both solvers minimize ½‖x - x_f‖²_C⁻¹ + ½‖y - Hx‖²_R⁻¹ with C = X Xᵀ + L Lᵀ, and draw members from the posterior.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Localization
from dacoupler.memory import refuse_unless_it_fits
from dacoupler.schemes.base import Block, Increments, Innovations, Update
from dacoupler.schemes.hybrid import Hybrid
from dacoupler.schemes.lbfgs import InverseHessian, minimize
from dacoupler.schemes.scheme import DAMPING_OBJECTION, Filter, Unknowns
from dacoupler.section import Count

_ITERATIONS = 100
_TOLERANCE = 1e-10


@dataclass(frozen=True, kw_only=True)
class VEnKF(Filter):
    """Minimizes the variational cost about a central forecast, and draws the members from the posterior."""

    central: ClassVar = True
    takes_model_error_as: ClassVar = "covariance"

    solver: Literal["direct", "lbfgs"] = "direct"
    """`direct` is exact and can localize; `lbfgs` is the published algorithm."""
    localization: Localization | None = None
    iterations: Count | None = None
    """For `lbfgs`: an upper limit, by default 100."""
    pairs: Count | None = None
    """For `lbfgs`: how many steps it remembers, by default all."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver == "lbfgs" and self.localization:
            raise ValueError("`solver: lbfgs` cannot honour `localization`. Remove it, or use `solver: direct`.")
        if self.solver == "direct" and (self.iterations or self.pairs):
            raise ValueError("`iterations` and `pairs` are for `solver: lbfgs`. The direct solver is exact.")

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        if self.solver == "lbfgs" and unknowns.has_damped_parameters:
            yield f"`solver: lbfgs` {DAMPING_OBJECTION}"

    def solve(self, seen: Innovations, streams: Streams) -> Update:
        if self.solver == "direct":
            return Hybrid(ensemble_weight=1, static_weight=1, localization=self.localization).solve(seen, streams)
        return self._lbfgs(seen, streams)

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
        # Each pair holds two vectors of the controls, and the sampling about five for each member.
        needed = 8 * (size + seen.noise_root.shape[1]) * (2 * pairs + 5 * size)
        refuse_unless_it_fits("`solver: lbfgs`", needed, "Use `solver: direct`, or fewer `pairs`.")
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
            increments = block.combined(weights)
            if block.model_error:
                increments += block.model_error.spread(at_knots)
                increments[..., 1:] += block.model_error.draws()
            return Increments(increments[..., 1:], increments[..., 0])

        return Update(apply, {"iterations": found.iterations, "gradient_norm": found.gradient_norm})
