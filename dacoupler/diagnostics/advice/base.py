"""A piece of advice, and the figures that several rules go by."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from dacoupler.arrays import Floats, rms
from dacoupler.experiment.document import as_yaml
from dacoupler.observations.table import Observations, row_codes

Cycles: TypeAlias = Sequence[Mapping[str, Any]]

FEWEST = 20  # readings
ALARMING = 4.0  # a departure, as a multiple of the size that the spread and the errors let one expect
COLLAPSED = 0.1  # the spread, as a share of the observations' error
LASTING = 0.4  # as a correlation from one departure to the next


@dataclass(frozen=True)
class Advice:
    kind: str
    key: str
    text: str
    changes: Mapping[str, Any] = field(default_factory=dict)  # that follow it, by key, as --set takes them


def trying(changes: Mapping[str, Any]) -> str:
    return f"Try {' and '.join(f'`{key}: {as_yaml(value)}`' for key, value in changes.items())}."


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def scaled_departures(own: Observations) -> Floats:
    """The departures, as multiples of their expected size."""
    return np.asarray((own.value - own.outcome["forecast"]) / np.hypot(own.outcome["forecast_spread"], own.error))


def spread_share(own: Observations) -> float:
    return rms(own.outcome["forecast_spread"]) / rms(own.error)


def neighbours(own: Observations, values: Floats) -> Floats:
    """Each value beside the next from the same place, as rows."""
    places = row_codes(own.identity()[2:])
    order = np.lexsort([own.time, places])
    return np.asarray(np.column_stack([values[order[:-1]], values[order[1:]]])[np.diff(places[order]) == 0])


def persistence(pairs: Floats) -> float:
    """The correlation from one reading to the next; NaN if there are too few.

    An error of the forecast lasts, and noise does not. A filter that chases noise overshoots, which makes it negative.
    """
    return float(np.mean(pairs.prod(axis=1)) / np.mean(pairs**2)) if len(pairs) >= FEWEST and pairs.any() else np.nan
