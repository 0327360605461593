"""The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).

Each of α steps runs the window, and corrects its first state and the parameters with errors √α times as large:
e ← e + K_α (y + √α ε - H M(e)). For a linear model the steps add up to one with the true errors.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dacoupler.covariance.taper import Localization
from dacoupler.errors import RunError
from dacoupler.schemes.base import Innovations
from dacoupler.schemes.enkf import EnKF
from dacoupler.schemes.iterative import Advance, Again, Trial
from dacoupler.schemes.scalars import with_scalars_apart
from dacoupler.schemes.scheme import Iterative
from dacoupler.section import Count


@dataclass(frozen=True, kw_only=True)
class ESMDA(Iterative):
    """Several small stochastic updates, with a run of the window after each. For parameters and states."""

    takes_correlated_errors: ClassVar = True

    iterations: Count = 4
    """The number of steps."""
    localization: Localization | None = None

    def iterate(self, trial: Trial) -> Again | Advance:
        if trial.failed:
            raise RunError(
                "the model failed after a step of esmda. Give the variables bounds, or take more `iterations`."
            )
        if trial.seen is None or trial.number == self.iterations:
            return Advance(cost=trial.seen.misfit if trial.seen else None)
        seen, streams = _less_certain(trial.seen, np.sqrt(self.iterations)), trial.streams.of(trial.number)
        step = EnKF(localization=self.localization).solve(seen, streams).apply
        step = with_scalars_apart(step, seen, self.localization, streams, has_central=False)
        return Again(step, {}, trial.seen.misfit, cumulative=True)


def _less_certain(seen: Innovations, factor: float) -> Innovations:
    """The model error is added once the window is done, and has no part in the steps."""
    own = Innovations.of_ensemble(seen.anomalies, factor * seen.error, seen.sites, seen.departure)
    return replace(own, error_root=None if seen.error_root is None else factor * seen.error_root)
