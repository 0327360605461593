"""The particle filter: w ← w exp(-½‖y - H e‖²_R⁻¹), and systematic resampling with jitter (Doucet et al. 2001).

With a single window it is the particle batch smoother.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from dacoupler.arrays import Floats, Ints
from dacoupler.covariance.streams import Streams
from dacoupler.schemes.base import Block, Increments, Innovations, Update, add_model_error
from dacoupler.schemes.iterative import Advance, Population, Resampling, Trial
from dacoupler.schemes.scheme import DAMPING_OBJECTION, Filter, Unknowns
from dacoupler.section import NonNegative, Number
from dacoupler.weighted import systematic

_JITTER, _WIDEST = 2.4, 1.5


@dataclass(frozen=True, kw_only=True)
class Particles(Filter):
    """Weighs the members by the readings, and replaces unlikely ones by copies of likely ones. It needs no `state`."""

    weighs_members: ClassVar = True

    resample_below: Annotated[Number, Field(ge=0, le=1)] = 0.3
    """Resample when the effective number of members, 1/Σw², falls below this share of them."""
    jitter: NonNegative | None = None
    """The noise on each copy is this times N^(-1/(n+4)) spreads, for N members and n values. By default 2.4, and only
    on constant parameters if there is `model_error` or `forcing_error`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inflation != 1 or self.relaxation or self.lag or self.parts > 1:
            raise ValueError(
                "particles cannot honour `inflation`, `relaxation`, `lag` or `parts`. `jitter` adds spread."
            )

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        if unknowns.has_damped_parameters:
            yield f"particles {DAMPING_OBJECTION}"

    def solve(self, seen: Innovations, streams: Streams) -> Update:
        misses = seen.departure[:, None] - seen.anomalies - seen.noise_root @ seen.noise_draws
        return Update(_with_model_error, log_likelihoods=-((misses / seen.error[:, None]) ** 2).sum(axis=0) / 2)

    def iterate(self, trial: Trial) -> Advance:
        assert trial.population
        population, weights, figures = trial.population, trial.population.weights, {}
        if trial.seen:
            logarithms = np.log(np.maximum(weights, 1e-300)) + self.solve(trial.seen, trial.streams).log_likelihoods
            weights = np.exp(logarithms - logarithms.max())
            weights /= weights.sum()
            figures["effective_members"] = float(1 / (weights @ weights))
        is_due = (
            population.lost
            or not population.may_stay_unequal
            or self.resample_below * len(weights) * (weights @ weights) > 1
        )
        resampling = self._resampling(weights, population, trial.streams) if is_due else None
        return Advance(
            _with_model_error, diagnostics=figures, applies_to_sites=True, weights=weights, resampling=resampling
        )

    def _resampling(self, weights: Floats, population: Population, streams: Streams) -> Resampling:
        size = len(weights)
        parents = _in_own_places(systematic(weights, size + population.lost, streams.of("offset").generator().random()))
        copies = int(np.count_nonzero(parents != np.arange(len(parents))))
        bandwidth = size ** (-1 / (population.values + 4))
        bandwidth = min(_WIDEST, _JITTER * bandwidth) if self.jitter is None else self.jitter * bandwidth
        # X_w z = Σ √w (e - mean) z / √(1 - Σw²). Where one member has all the weight, its neighbours tell the scale.
        softened = _softened(weights)
        draws = np.sqrt(softened / (1 - softened @ softened))[:, None] * streams.of("jitter").normal(size, copies)
        return Resampling(parents, bandwidth * (draws - np.outer(softened, draws.sum(axis=0))), self.jitter is not None)


def _with_model_error(block: Block) -> Increments:
    return Increments(add_model_error(block).members)


def _softened(weights: Floats) -> Floats:
    while weights @ weights > 1 - 1e-8:
        weights = np.sqrt(np.maximum(weights, 1e-300))
        weights /= weights.sum()
    return weights


def _in_own_places(drawn: Ints) -> Ints:
    """A member that is drawn stays as it is, and its further copies take the places of those that are not."""
    staying, first = np.unique(drawn, return_index=True)
    parents = np.arange(len(drawn))
    parents[np.setdiff1d(parents, staying)] = np.delete(drawn, first)
    return parents
