"""What an analysis is given, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

from dacoupler.analysis.workers import Workers
from dacoupler.arrays import Floats
from dacoupler.covariance.noise import Noise
from dacoupler.experiment import Experiment
from dacoupler.observations.table import Observations
from dacoupler.schemes.iterative import Memory
from dacoupler.state.history import History
from dacoupler.state.layout import Layout
from dacoupler.state.restart import Restart

CENTRAL, FREE, TRUTH = "central", "free", "truth"

Values: TypeAlias = Mapping[str, Mapping[str, float]]  # by member, then by parameter
States: TypeAlias = Mapping[str, Floats]  # by field, as (columns, layers)
# By field or parameter: the estimate, its spread and, for the analysis of a field, its increment.
Record: TypeAlias = Mapping[str, tuple[Floats | float, ...]]


def member_names(size: int) -> list[str]:
    return [f"{index:03}" for index in range(size)]


def is_ordinary(member: str) -> bool:
    return member.isdecimal()


def is_bystander(member: str) -> bool:
    """The free run, the truth and scored forecasts are observed, and take no part in the analysis."""
    return not is_ordinary(member) and member != CENTRAL


@dataclass(frozen=True)
class Context:
    """What stays the same from cycle to cycle."""

    experiment: Experiment
    layout: Layout
    model_error: Mapping[str, Noise]
    truth_error: Mapping[str, Noise] = field(default_factory=dict)
    history: History | None = None
    quantiles: Sequence[float] = ()  # of the members, wanted at the observations

    @property
    def of_truth(self) -> "Context":
        """The truth has no parameters: its noise is in a field's own unit, even if that is estimated as a logarithm."""
        return replace(self, experiment=self.experiment.model_copy(update={"parameters": {}}))


@dataclass(frozen=True)
class Search:
    """The answer "run again": where an iterative scheme stands inside a window."""

    number: int  # of the trial to run
    starts: Mapping[str, Restart]
    parameters: Values
    leg: tuple[float, float] | None
    memory: Memory
    # What the forecast, which was trial 0, has found.
    observations: Observations
    carried: Mapping[str, Restart]
    diagnostics: Mapping[str, Any]


@dataclass(frozen=True)
class Task:
    cycle: int
    start: float
    end: float
    observations: Observations  # those of this window
    forecasts: Mapping[str, Restart]  # by member, the special ones included; empty after a failed trial
    targets: Mapping[str, Sequence[Path]]  # of those, a member without a forecast is drawn from the posterior
    previous: Mapping[str, Restart] = field(default_factory=dict)  # without it, all is compared with the forecasts
    parameters: Values = field(default_factory=dict)  # like `previous`, at the window's start
    memory: Memory = field(default_factory=dict)
    histories: Mapping[str, Path] = field(default_factory=dict)
    followers: Sequence[str] = ()  # among the targets: members that start from the estimate
    known: Mapping[str, States] = field(default_factory=dict)  # a free run and a truth that were run elsewhere
    search: Search | None = None  # what has just run, if not the forecast
    trial_folder: Path | None = None  # for the files of the next trial
    workers: Workers = field(default_factory=Workers)

    @property
    def members(self) -> list[str]:
        return list(filter(is_ordinary, self.forecasts))

    @property
    def lost(self) -> list[str]:
        return [name for name in self.targets if is_ordinary(name) and name not in self.forecasts]

    @property
    def has_central(self) -> bool:
        return CENTRAL in self.forecasts and CENTRAL not in self.followers

    @property
    def centre(self) -> list[str]:
        """The members whose mean is the forecast."""
        return [CENTRAL] if self.has_central else self.members


@dataclass(frozen=True)
class Outcome:
    """The answer "advance"."""

    restarts: Mapping[str, Restart]
    parameters: Values
    series: Mapping[str, Record]  # for analysis.nc, free.nc and their kin
    observations: Observations
    diagnostics: Mapping[str, Any]
    memory: Memory = field(default_factory=dict)
