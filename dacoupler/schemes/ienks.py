"""The iterative ensemble Kalman smoother, transform variant (Bocquet and Sakov 2014; Defforge et al. 2018, 2.4).

With A the prior's normalized anomalies, Gauss–Newton minimizes J(w) = ½‖w‖² + ½‖y - H M(x_b + A w)‖²_R⁻¹.
Each trial starts from the members x_b + A (w + √(N - 1) T), where T is the Hessian's inverse square root.
"""

from dataclasses import dataclass

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.errors import RunError
from dacoupler.schemes.base import Increments
from dacoupler.schemes.iterative import Advance, Again, Memory, Prior, Trial
from dacoupler.schemes.local import symmetric_power
from dacoupler.schemes.scheme import Iterative
from dacoupler.section import Count, Positive


@dataclass(frozen=True, kw_only=True)
class IEnKS(Iterative):
    """Gauss–Newton in ensemble space, on whatever has spread: the window's first state, the parameters, or both."""

    iterations: Count = 10
    """An upper limit on the steps. Each is followed by a run of the ensemble."""
    tolerance: Positive = 0.1
    """It stops when a step would be shorter than this, in standard deviations of the posterior."""

    def iterate(self, trial: Trial) -> Again | Advance:
        seen, memory = trial.seen, trial.memory
        if seen is None:
            return self._step_back(trial, None) if trial.number else Advance()
        size = seen.members
        w, t = (memory["w"], memory["t"]) if trial.number else (np.zeros(size), np.eye(size))
        cost = seen.misfit + float(w @ w) / 2

        sensitivity = np.linalg.solve(t, (np.sqrt(seen.weight) * seen.anomalies / seen.error[:, None]).T).T
        gradient = w - sensitivity.T @ (seen.departure / seen.error)
        hessian = np.eye(size) + sensitivity.T @ sensitivity
        root = symmetric_power(hessian, -0.5)
        step = _within_bounds(w - np.linalg.solve(hessian, gradient), root, trial.prior) - w

        if trial.number:
            converged = bool(step @ hessian @ step <= self.tolerance**2)
            # The mean of H M changes a little with T alone, so a cost that is hardly higher is no reason to go back.
            if cost > memory["best_cost"] + self.tolerance and trial.number <= self.iterations:
                return self._step_back(trial, cost)
            if converged or trial.number >= self.iterations:
                return Advance(cost=cost, converged=converged)
        best = {"best_w": w, "best_t": t, "best_cost": np.array(cost)}
        return _run_from(w + step, root, best, cost)

    def _step_back(self, trial: Trial, cost: float | None) -> Again:
        """Half of the way to the best trial so far; all of it when the iterations are used up."""
        memory = trial.memory
        if trial.number > self.iterations:
            raise RunError("the model failed from states that it had run from before. Find out why it is unreliable.")
        if trial.number == self.iterations:
            return _run_from(memory["best_w"], memory["best_t"], memory, cost)
        return _run_from((memory["w"] + memory["best_w"]) / 2, memory["t"], memory, cost)


def _within_bounds(w: Floats, t: Floats, prior: Prior) -> Floats:
    """The least costly w whose members all keep the parameters' bounds. Clipped ones would lose their spread."""
    a, reach = prior.anomalies / np.sqrt(len(w) - 1), prior.anomalies @ t
    low, high = prior.low - reach.min(axis=1), prior.high - reach.max(axis=1)
    kept, held, target = w, np.zeros(len(a), bool), np.zeros(len(a))
    while (outside := ~held & (((values := prior.value + a @ kept) < low) | (values > high))).any():
        target[outside], held = values.clip(low, high)[outside], held | outside
        kept = w + t @ np.linalg.pinv(a[held] @ t) @ (target - prior.value - a @ w)[held]
    return kept


def _run_from(w: Floats, t: Floats, memory: Memory, cost: float | None) -> Again:
    weights = w[:, None] / np.sqrt(len(w) - 1) + t - np.eye(len(w))
    return Again(lambda block: Increments(block.combined(weights)), {**memory, "w": w, "t": t}, cost)
