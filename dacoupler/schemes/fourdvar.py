"""4D-Var for a few parameters (Amour 2016, section 2.3.2; Defforge et al. 2018, section 2.2).

With p = p_b + σ v, L-BFGS-B minimizes J(v) = ½ vᵀ C⁻¹ v + ½‖y - H M(p)‖²_R⁻¹, where C is the prior's correlation.
Beside each run go its finite differences, one for each parameter, which give the gradient.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.errors import RunError
from dacoupler.schemes.base import Apply, Block, Increments, unchanged
from dacoupler.schemes.iterative import Advance, Again, Memory, Trial
from dacoupler.schemes.local import symmetric_power
from dacoupler.schemes.scheme import DAMPING_OBJECTION, Iterative, Unknowns
from dacoupler.section import Count, Positive

_STEP = 1e-4


@dataclass(frozen=True, kw_only=True)
class FourDVar(Iterative):
    """Minimizes over the parameters, with gradients from finite differences that run side by side."""

    central: ClassVar = True
    has_ensemble: ClassVar = False
    takes_model_error_as: ClassVar = None

    iterations: Count = 30
    """An upper limit on the points that are tried after the first guess."""
    tolerance: Positive = 1e-3
    """It stops this close to the minimum, in standard deviations of the posterior."""
    step: Positive | None = None
    """The finite difference, in standard deviations of the prior. By default 0.0001, or 0.1 in single precision."""

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        if unknowns.parameter_fields or not unknowns.parameters:
            yield "4dvar needs `parameters`, and only such as are single numbers. For fields and states use `4denvar`."
        if unknowns.has_damped_parameters:
            yield f"4dvar {DAMPING_OBJECTION}"

    def iterate(self, trial: Trial) -> Again | Advance:
        prior, seen, count = trial.prior, trial.seen, len(trial.prior.std)
        if not trial.number:
            covariance = prior.carried(trial.memory.get("covariance", np.diag(prior.std**2)))
            start = {"covariance": covariance, "tried": np.zeros((0, 2 * count + 1))}
            return self._run(trial, np.zeros(count), start, None)

        memory = dict(trial.memory)
        v, tried, std = memory["v"], memory["tried"], np.sqrt(np.diag(memory["covariance"]))
        if not len(trial.times) and not trial.failed:
            # Nothing is observed. The differences have run for the sake of the state's spread.
            return Advance(
                _with_spread(memory["covariance"] / np.outer(std, std), memory["steps"]),
                {"covariance": memory["covariance"]},
            )
        if seen is None:
            if not len(tried) or "last" in memory:
                raise RunError("the model failed beside values that it had run with. Give the parameters bounds.")
            # To the line search, a failure looks like a wall.
            best = tried[tried[:, count].argmin()]
            cost, gradient = 10 * tried[0, count] + 10, 10 * (tried[0, count] + 1) * (v - best[:count])
        else:
            precision = np.linalg.inv(memory["covariance"] / np.outer(std, std))
            sensitivity = seen.anomalies / seen.error[:, None] / memory["steps"]
            cost = seen.misfit + float(v @ precision @ v) / 2
            gradient = precision @ v - sensitivity.T @ (seen.departure / seen.error)
            posterior = np.linalg.inv(precision + sensitivity.T @ sensitivity)
            low, high = _limits(trial, std)
            free = np.where(((v <= low) & (gradient > 0)) | ((v >= high) & (gradient < 0)), 0, gradient)
            converged = bool(free @ posterior @ free <= self.tolerance**2)
            if converged or "last" in memory:
                return Advance(
                    _with_spread(posterior, memory["steps"]),
                    {"covariance": posterior * np.outer(std, std)},
                    cost,
                    converged or bool(memory["last"]),
                )

        tried = memory["tried"] = np.vstack([tried, [*v, cost, *gradient]])
        wanted = _next_point(tried, *_limits(trial, std))
        if wanted is None or len(tried) > self.iterations:
            memory["last"], wanted = np.array(wanted is None), tried[tried[:, count].argmin(), :count]
        return self._run(trial, wanted, memory, cost if seen else None)

    def _run(self, trial: Trial, v: Floats, memory: Memory, cost: float | None) -> Again:
        std = np.sqrt(np.diag(memory["covariance"]))
        step = self.step or max(_STEP, trial.prior.least_step)
        steps = np.where(v + step <= _limits(trial, std)[1], step, -step)

        def apply(block: Block) -> Increments:
            if block.variable:
                return unchanged(block)
            return Increments((std[:, None] * (v[:, None] + np.diag(steps)))[:, None], (std * v)[:, None])

        return Again(apply, {**memory, "v": v, "steps": steps}, cost, probes=len(v))


def _limits(trial: Trial, std: Floats) -> tuple[Floats, Floats]:
    return (trial.prior.low - trial.prior.value) / std, (trial.prior.high - trial.prior.value) / std


def _with_spread(covariance: Floats, steps: Floats) -> Apply:
    """What a covariance of v comes to in each cell, by way of the differences."""
    weights = symmetric_power(covariance, 0.5) / steps[:, None]
    return lambda block: Increments(0 * block.anomalies, 0 * block.centre, block.combined(weights))


class _NotTriedError(Exception):
    pass


def _next_point(tried: Floats, low: Floats, high: Floats) -> Floats | None:
    """scipy's minimizer cannot be paused. So it starts afresh, and is fed the known results until it asks for more.

    Each row of `tried` holds a point, its cost and its gradient. Returns None if the minimizer has finished.
    """
    from scipy.optimize import Bounds, minimize  # It is slow to import.

    count = len(low)

    def known(v: Floats) -> tuple[float, Floats]:
        for row in tried:
            if np.array_equal(row[:count], v):
                return row[count], row[count + 1 :]
        raise _NotTriedError(v.copy())

    try:
        options = {"ftol": 1e-10, "gtol": 0}
        minimize(known, np.zeros(count), jac=True, method="L-BFGS-B", bounds=Bounds(low, high), options=options)
    except _NotTriedError as request:
        return np.asarray(request.args[0])
    return None
