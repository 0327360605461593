"""Keeps an ensemble's spread in step with its error."""

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.schemes.base import Innovations

FIRST_INFLATION = 1.05
_LEAST, _MOST = 1.0, 1.5
# How uncertain the factor on the variance is taken to be. On Lorenz-95, 0.08 to 0.25 all do about as well.
_UNCERTAINTY = 0.08


def adapted_inflation(inflation: float, seen: Innovations) -> float:
    """A scalar Kalman filter on the inflation, after Miyoshi (2011).

    What it observes is the forecast's error variance that the departures show, as a multiple of the expected one.
    """
    count, expected = len(seen.error), float(np.sum(seen.forecast_variance / seen.error**2))
    if not expected:
        return inflation
    ratio, scatter = (2 * seen.misfit - count) / expected, 2 / count * (1 + count / expected) ** 2
    change = 1 + _UNCERTAINTY**2 / (_UNCERTAINTY**2 + scatter) * (ratio - 1)
    # One wild cycle must not set the inflation for the next hundred.
    return float(np.clip(inflation * np.sqrt(np.clip(change, 0.9, 1.1)), _LEAST, _MOST))


def relaxation_factor(before: Floats, after: Floats, relaxation: float) -> Floats:
    """Relaxation to prior spread (Whitaker and Hamill 2012), from the deviations of the members, (…, members)."""
    prior, posterior = (np.linalg.norm(each, axis=-1, keepdims=True) for each in (before, after))
    return np.asarray(
        1 + relaxation * np.divide(np.maximum(prior - posterior, 0), posterior, out=0 * prior, where=posterior > 0)
    )
