"""The settings that are searched for. Inside the search each is a positive number under its key in the experiment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from dacoupler.clock import plain
from dacoupler.errors import Key

# Lengths are in the unit of their space's distances, and timescales in that of the clock.
Values: TypeAlias = Mapping[Key, float]
# From the largest on: each unit's name, and its size in those terms.
Units: TypeAlias = tuple[tuple[str, float], ...]

RADIUS, VERTICAL = ("scheme", "localization", "radius"), ("scheme", "localization", "vertical")
TIME_UNITS: Units = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))


def error_key(source: int, part: str) -> Key:
    return ("observations", source, "error", part)


def length_units(metres_per_unit: float | None) -> Units:
    return (("km", 1000 / metres_per_unit), ("m", 1 / metres_per_unit)) if metres_per_unit else ()


@dataclass(frozen=True)
class Knob:
    start: float  # a cautious value, which stays unless the readings call for another
    low: float
    high: float
    units: Units = ()

    @classmethod
    def size(cls, start: float) -> "Knob":
        return cls(start, start / 1000, start * 100)

    def near(self, value: float, factor: float) -> "Knob":
        low, high = (min(max(each, self.low), self.high) for each in (value / factor, value * factor))
        return replace(self, low=low, high=high)

    def up_to(self, value: float) -> "Knob":
        return replace(self, low=min(self.low, value), high=value)

    def _unit(self, value: float) -> tuple[str, float]:
        return next((each for each in self.units if value >= 2 * each[1]), self.units[-1] if self.units else ("", 1))

    def rounded(self, value: float) -> float:
        """To the two digits that the experiment's file gets."""
        size = self._unit(value)[1]
        return float(f"{value / size:.2g}") * size

    def written(self, value: float) -> str | float:
        name, size = self._unit(value)
        amount = plain(float(f"{value / size:.2g}"))
        return f"{amount}{name}" if name else amount


Knobs: TypeAlias = Mapping[Key, Knob]


def is_noise_size(key: Key) -> bool:
    return key[0] != "observations" and key[-1] in ("std", "fraction")


def is_driver_size(key: Key) -> bool:
    return key[0] in ("parameters", "forcing_error") and key[-1] == "std"
