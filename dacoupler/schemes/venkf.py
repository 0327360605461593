"""The Variational Ensemble Kalman Filter (Solonen et al. 2012; Amour 2016, Algorithm 3.2).

All solvers minimize ½‖x - x_f‖²_C⁻¹ + ½‖y - Hx‖²_R⁻¹ with C = X Xᵀ + L Lᵀ, and draw members from the posterior.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Localization
from dacoupler.memory import refuse_unless_it_fits
from dacoupler.schemes.base import Block, Increments, Innovations, Update
from dacoupler.schemes.cg import minimize_and_sample
from dacoupler.schemes.hybrid import Hybrid, MembersUpdate
from dacoupler.schemes.lbfgs import explore, minimize
from dacoupler.schemes.scheme import DAMPING_OBJECTION, Filter, Unknowns
from dacoupler.section import Count

_ITERATIONS = 100
_TOLERANCE = 1e-10


@dataclass(frozen=True, kw_only=True)
class VEnKF(Filter):
    """Minimizes the variational cost about a central forecast, and draws the members from the posterior."""

    central: ClassVar = True
    takes_model_error_as: ClassVar = "covariance"

    solver: Literal["direct", "lbfgs", "cg"] = "direct"
    """`direct` is exact and can localize; `lbfgs` is the published algorithm; `cg` samples by conjugate gradients."""
    localization: Localization | None = None
    update: MembersUpdate = "perturbed"
    """For `direct`: `deterministic` draws no errors for the readings, and gives the members half the gain instead."""
    iterations: Count | None = None
    """For `lbfgs` and `cg`: an upper limit, by default 100."""
    pairs: Count | None = None
    """For `lbfgs`: how many steps it remembers, by default all."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver != "direct" and self.localization:
            raise ValueError(
                f"`solver: {self.solver}` cannot honour `localization`. Remove it, or use `solver: direct`."
            )
        if self.solver == "direct" and (self.iterations or self.pairs):
            raise ValueError("`iterations` and `pairs` are for `solver: lbfgs`. The direct solver is exact.")
        if self.solver != "direct" and self.update != "perturbed":
            raise ValueError(f"`solver: {self.solver}` draws the members in its own way. Remove `update`.")
        if self.solver == "cg" and self.pairs:
            raise ValueError("`pairs` is for `solver: lbfgs`. Conjugate gradients remember none.")

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        if self.solver == "lbfgs" and unknowns.has_damped_parameters:
            yield f"`solver: lbfgs` {DAMPING_OBJECTION}"

    def for_its_errors(self, seen: Innovations) -> Innovations:
        return seen if self.solver == "direct" else super().for_its_errors(seen)

    def solve(self, seen: Innovations, streams: Streams) -> Update:
        if self.solver == "direct":
            return Hybrid(ensemble_weight=1, static_weight=1, localization=self.localization, update=self.update).solve(
                seen, streams
            )
        cost = _Cost(seen)
        return self._lbfgs(cost, streams) if self.solver == "lbfgs" else self._cg(cost, streams)

    def _lbfgs(self, cost: "_Cost", streams: Streams) -> Update:
        seen, size, iterations = cost.seen, cost.seen.members, self.iterations or _ITERATIONS
        pairs = min(self.pairs or iterations, iterations)
        # Each pair holds two vectors of the controls, and the sampling about five for each member.
        needed = 8 * (size + seen.noise_root.shape[1]) * (2 * pairs + 5 * size)
        refuse_unless_it_fits("`solver: lbfgs`", needed, "Use `solver: direct`, or fewer `pairs`.")
        found = minimize(cost.hessian, cost.gradient, iterations, pairs, _TOLERANCE)
        probe = partial(cost.probe, streams.of("probes").generator())
        explore(found.inverse_hessian, cost.hessian, probe, pairs - found.iterations)
        prior = np.vstack([streams.of("weights").normal(size, size), seen.noise_draws])
        draws = found.inverse_hessian.sample(prior, streams.of("sample").generator())
        return cost.update(found.position, draws, found.iterations, found.gradient_norm)

    def _cg(self, cost: "_Cost", streams: Streams) -> Update:
        """The members themselves are the prior's draws. Steps that are left over go to what the search has not felt."""
        seen, generator, steps = cost.seen, streams.of("sample").generator(), self.iterations or _ITERATIONS
        draws = np.vstack([np.eye(seen.members) / np.sqrt(seen.weight), seen.noise_draws])
        position, done, norm = minimize_and_sample(cost.hessian, cost.gradient, draws, steps, _TOLERANCE, generator)
        left = min(steps, 10 * len(seen.error)) - done
        while left > 0:
            left -= max(1, minimize_and_sample(cost.hessian, cost.probe(generator), draws, left, 1e-6, generator)[1])
        return cost.update(position, draws, done, norm)


@dataclass(frozen=True)
class _Cost:
    """In the variable v of x = x_f + [X, L] v, the start H₀ = I takes the same steps as H₀ = C does in x.

    So C is never inverted, and v is needed only at the knots that the observations touch.
    """

    seen: Innovations

    @property
    def gradient(self) -> Floats:
        return -self._pulled_back(self.seen.departure)

    def hessian(self, v: Floats) -> Floats:
        seen = self.seen
        return v + self._pulled_back(
            np.sqrt(seen.weight) * (seen.anomalies @ v[: seen.members]) + seen.noise_root @ v[seen.members :]
        )

    def probe(self, generator: np.random.Generator) -> Floats:
        """A direction that is observed."""
        return self._pulled_back(self.seen.error * generator.standard_normal(len(self.seen.error)))

    def _pulled_back(self, misfit: Floats) -> Floats:
        seen, weighted = self.seen, misfit / self.seen.error**2
        return np.concatenate([np.sqrt(seen.weight) * (seen.anomalies.T @ weighted), seen.noise_root.T @ weighted])

    def update(self, position: Floats, draws: Floats, iterations: int, gradient_norm: float) -> Update:
        size, posterior = self.seen.members, position[:, None] + draws
        weights = np.sqrt(self.seen.weight) * np.column_stack([position[:size], posterior[:size]]) - np.eye(
            size, size + 1, 1
        )
        at_knots = np.column_stack([position[size:], posterior[size:] - self.seen.noise_draws])

        def apply(block: Block) -> Increments:
            increments = block.combined(weights)
            if block.model_error:
                increments += block.model_error.spread(at_knots)
                increments[..., 1:] += block.model_error.draws()
            return Increments(increments[..., 1:], increments[..., 0])

        return Update(apply, {"iterations": iterations, "gradient_norm": gradient_norm})
