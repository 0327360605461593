"""Maximum likelihood by Fisher scoring, on the logarithms of the settings.

J = ½ Σ (ln s + d²/s), where d and s are the departures and their variances, made independent of each other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg

from dacoupler.arrays import Floats
from dacoupler.errors import Key
from dacoupler.tuning.knobs import Knobs, Values

# From settings to d and s. It may raise LinAlgError.
Departures: TypeAlias = Callable[[Values], tuple[Floats, Floats]]

_DIFFERENCE, _PRIOR_STD, _LONGEST_STEP = 0.05, 2.3, 1.0
_MOST_STEPS, _LEAST_GAIN = 25, 0.1
# A setting leaves its start only if that lowers J by this much: about two standard errors.
_EVIDENCE = 2.0
# Beyond this, d²/s counts by its logarithm, so that one spike cannot set the errors for a whole year.
_OUTLYING = 9.0


@dataclass(frozen=True)
class Fit:
    values: Values
    factors: dict[Key, float]  # by which each setting may well be off; infinite where the readings do not tell


def whitened(covariance: Floats, departure: Floats) -> tuple[Floats, Floats, Floats]:
    """Each departure less what those before it predict, its variance, and the Cholesky factor."""
    factor = np.linalg.cholesky(covariance)
    sizes = factor.diagonal()
    return sizes * linalg.solve_triangular(factor, departure, lower=True, check_finite=False), sizes**2, factor


def fit(departures: Departures, knobs: Knobs, first: Values) -> Fit:
    """From `first`, which also holds the settings that are not searched for."""
    keys = list(knobs)
    start, low, high = (np.log([getattr(knobs[key], part) for key in keys]) for part in ("start", "low", "high"))

    def evaluated(point: Floats) -> tuple[float, Floats, Floats]:
        try:
            with np.errstate(all="ignore"):
                d, s = departures({**first, **dict(zip(keys, np.exp(point).tolist(), strict=True))})
                cost = float(np.sum(np.log(s) + _tamed(d**2 / s)) / 2)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(0), np.zeros(0)
        return cost + float(np.sum((point - start) ** 2) / _PRIOR_STD**2 / 2) if np.isfinite(cost) else np.inf, d, s

    point: Floats = np.log([first[key] for key in keys]).clip(low, high)
    information: Floats = np.eye(len(keys)) / _PRIOR_STD**2
    cost, d, s = evaluated(point)
    for _ in range(_MOST_STEPS if np.isfinite(cost) and keys else 0):
        gradient, information = _slopes([evaluated(each) for each in point + _DIFFERENCE * np.eye(len(keys))], d, s)
        gradient += (point - start) / _PRIOR_STD**2
        information += np.eye(len(keys)) / _PRIOR_STD**2
        free = ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
        step = np.zeros(len(keys))
        step[free] = _held_step(information[np.ix_(free, free)], gradient[free])
        trials = ((each, evaluated(each)) for each in ((point + step / 3**cut).clip(low, high) for cut in range(3)))
        if (better := next((each for each in trials if each[1][0] < cost), None)) is None:
            break
        last, (point, (cost, d, s)) = cost, better
        if last - cost < _LEAST_GAIN:
            break

    factors, allowed = np.exp(np.sqrt(np.linalg.inv(information).diagonal())), cost + _EVIDENCE
    for index in np.argsort(-factors):
        back = np.where(np.arange(len(keys)) == index, start, point)
        if factors[index] > 2 and (there := evaluated(back)[0]) <= allowed:
            point, cost, factors[index] = back, there, np.inf
    values = {key: knobs[key].rounded(each) for key, each in zip(keys, np.exp(point).tolist(), strict=True)}
    return Fit({**first, **values}, dict(zip(keys, factors.tolist(), strict=True)))


def _tamed(squares: Floats) -> Floats:
    return np.where(squares > _OUTLYING, _OUTLYING * (1 + np.log(np.maximum(squares / _OUTLYING, 1))), squares)


def _slopes(moved: list[tuple[float, Floats, Floats]], d: Floats, s: Floats) -> tuple[Floats, Floats]:
    """J's gradient and Fisher's information. A setting whose change has failed gets none."""
    of_d = np.array([each[1] - d if np.isfinite(each[0]) else 0 * d for each in moved]) / _DIFFERENCE
    of_s = np.array([np.log(each[2] / s) if np.isfinite(each[0]) else 0 * s for each in moved]) / _DIFFERENCE
    weighed = d / s / np.maximum(1, d**2 / s / _OUTLYING)
    return of_d @ weighed + of_s @ (1 - d * weighed) / 2, (of_d / s) @ of_d.T + of_s @ of_s.T / 2


def _held_step(information: Floats, gradient: Floats) -> Floats:
    """Levenberg's damping grows until the step is short enough."""
    damping = 0.0
    while True:
        step: Floats = -np.linalg.solve(information + damping * np.eye(len(gradient)), gradient)
        if np.abs(step).max(initial=0) <= _LONGEST_STEP:
            return step
        damping = 2 * damping + 0.1
