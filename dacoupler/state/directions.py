"""Values that wrap around."""

import math
import re
from collections.abc import Mapping

import numpy as np

from dacoupler.arrays import Floats


def period_of(variable: str, attributes: Mapping[str, str]) -> float:
    """0 unless its name and its unit show a direction."""
    name = attributes.get("standard_name") or f"{variable} {attributes.get('long_name', '')}".lower()
    is_called_so = re.search(r"(?<![a-z])(direction|[a-z]{0,4}dir|heading)(?![a-z])", name)
    if not is_called_so or re.search("spread|width|deviation|standard.error", name):
        return 0
    units = attributes.get("units", "").lower()
    return 2 * math.pi if units.startswith("rad") else 360 if units.startswith(("deg", "°")) else 0


def nearest_turn(values: Floats, reference: Floats | float, period: Floats | float) -> Floats:
    """The same directions, within half a turn of the reference. Where the period is 0, the values as they are."""
    if not np.any(period):
        return values
    turns = np.nan_to_num(np.round((values - reference) / np.where(period, period, np.inf)))
    return np.asarray(values - period * turns)


def wrapped_like(old: Floats, new: Floats, period: float) -> Floats:
    """From 0 on, or about 0 if some of the old ones are negative."""
    lowest = -period / 2 * bool((old < 0).any())
    return np.asarray(np.where((new < lowest) | (new >= lowest + period), (new - lowest) % period + lowest, new))


def within_turn(values: Floats, period: float) -> Floats:
    """From 0 to the period. Without one they stay as they are."""
    return values % period if period else values
