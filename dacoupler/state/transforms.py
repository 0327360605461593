"""Into and out of the space in which an update is Gaussian."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dacoupler.arrays import Bools, Floats

# A value on a bound has no logit. It counts as this share of the range inside.
_MARGIN = 1e-4


class Transform(ABC):
    @abstractmethod
    def forward(self, values: Floats) -> Floats:
        """Raises ValueError, with words that follow the variable's name."""

    @abstractmethod
    def backward(self, transformed: Floats) -> Floats: ...

    @abstractmethod
    def increment(self, values: Floats, step: Floats) -> Floats:
        """The change of the values that a step in the transformed space makes. No step must make none at all."""

    @abstractmethod
    def slope(self, values: Floats) -> Floats:
        """The derivative of `forward`."""

    def deviations(self, values: Floats, transformed: Floats) -> Floats:
        """Small deviations (columns, layers, j) in the transformed space, as deviations from the values."""
        return transformed / self.slope(values)[..., None]

    def clear_of_limits(self, readings: Floats, errors: Floats) -> Floats:
        """At least half an error inside the range."""
        return readings

    def is_lost_near_limits(self, values: Floats) -> Bools:
        """Which lie inside the range, but so near its end that the transform cannot tell them from that."""
        return np.zeros(values.shape, bool)


class Identity(Transform):
    def forward(self, values: Floats) -> Floats:
        return values

    def backward(self, transformed: Floats) -> Floats:
        return transformed

    def increment(self, values: Floats, step: Floats) -> Floats:
        return step

    def slope(self, values: Floats) -> Floats:
        return np.ones_like(values)


@dataclass(frozen=True)
class Logarithm(Transform):
    """Of the value plus an offset. Values below the floor count as that."""

    offset: float = 0.0
    floor: float = -np.inf

    def _positive(self, values: Floats) -> Floats:
        return np.maximum(values, self.floor) + self.offset

    def forward(self, values: Floats) -> Floats:
        if ((positive := self._positive(values)) <= 0).any():
            raise ValueError(f"is estimated as a logarithm, but it reaches {values.min():g}.")
        return np.log(positive)

    def backward(self, transformed: Floats) -> Floats:
        return np.exp(transformed) - self.offset

    def increment(self, values: Floats, step: Floats) -> Floats:
        return self._positive(values) * np.expm1(step) + _return_to_range(values, step, self.floor, np.inf)

    def slope(self, values: Floats) -> Floats:
        return 1 / np.maximum(self._positive(values), np.finfo(values.dtype).tiny)

    def clear_of_limits(self, readings: Floats, errors: Floats) -> Floats:
        return np.maximum(readings, errors / 2 - self.offset)


@dataclass(frozen=True)
class Logit(Transform):
    low: float
    high: float

    def _share(self, values: Floats) -> Floats:
        return ((values - self.low) / (self.high - self.low)).clip(_MARGIN, 1 - _MARGIN)

    def forward(self, values: Floats) -> Floats:
        share = self._share(values)
        return np.log(share / (1 - share))

    def backward(self, transformed: Floats) -> Floats:
        return np.asarray(self.low + (self.high - self.low) * (1 + np.tanh(transformed / 2)) / 2)

    def increment(self, values: Floats, step: Floats) -> Floats:
        before = self.forward(values)
        change = self.backward(before + step) - self.backward(before)
        return change + _return_to_range(values, step, self.low, self.high)

    def slope(self, values: Floats) -> Floats:
        share = self._share(values)
        return 1 / ((self.high - self.low) * share * (1 - share))

    def clear_of_limits(self, readings: Floats, errors: Floats) -> Floats:
        margin = np.minimum(errors, self.high - self.low) / 2
        return readings.clip(self.low + margin, self.high - margin)

    def is_lost_near_limits(self, values: Floats) -> Bools:
        gap = np.minimum(values - self.low, self.high - values) / (self.high - self.low)
        return np.asarray((gap > 0) & (gap < _MARGIN))


def _return_to_range(values: Floats, step: Floats, low: float, high: float) -> Floats:
    """A value that the model has left beyond a bound takes its step from that bound."""
    return np.asarray((values.clip(low, high) - values) * (step != 0))
