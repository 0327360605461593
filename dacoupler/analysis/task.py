"""What an analysis is given, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dacoupler.arrays import Floats
from dacoupler.covariance.noise import Noise
from dacoupler.experiment import Experiment
from dacoupler.observations.table import Observations
from dacoupler.state.layout import Layout
from dacoupler.state.restart import Restart

CENTRAL, FREE, TRUTH = "central", "free", "truth"
SPECIAL = (CENTRAL, FREE, TRUTH)


@dataclass(frozen=True)
class Context:
    """What stays the same from cycle to cycle."""

    experiment: Experiment
    layout: Layout
    model_error: Mapping[str, Noise]
    truth_error: Mapping[str, Noise] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    cycle: int
    start: float
    end: float
    observations: Observations  # those of this window
    forecasts: Mapping[str, Restart]  # by member, the special ones included
    targets: Mapping[str, Sequence[Path]]  # a member with a target and no forecast is drawn from the posterior
    previous: Mapping[str, Restart] = field(default_factory=dict)  # without it, all is compared with the forecasts
    parameters: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    memory: Mapping[str, float] = field(default_factory=dict)

    @property
    def members(self) -> list[str]:
        return [name for name in self.forecasts if name not in SPECIAL]

    @property
    def lost(self) -> list[str]:
        return [name for name in self.targets if name not in self.forecasts]


@dataclass(frozen=True)
class Outcome:
    restarts: Mapping[str, Restart]
    parameters: Mapping[str, Mapping[str, float]]
    # For "analysis", "free" and "truth": the estimate and the spread of each field and each parameter.
    series: Mapping[str, Mapping[str, tuple[Floats | float, Floats | float]]]
    observations: Observations
    diagnostics: Mapping[str, float]
    memory: Mapping[str, float] = field(default_factory=dict)
