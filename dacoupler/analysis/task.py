"""What an analysis is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeAlias

from dacoupler.analysis.workers import Workers
from dacoupler.arrays import Floats
from dacoupler.clock import Clock
from dacoupler.covariance.noise import Noise
from dacoupler.covariance.streams import Streams
from dacoupler.ensemble.members import Ensemble, Past, Role
from dacoupler.ensemble.stored import StoredEnsemble
from dacoupler.experiment import Experiment
from dacoupler.observations.source import Source
from dacoupler.observations.table import Observations
from dacoupler.schemes import Scheme
from dacoupler.schemes.iterative import Memory
from dacoupler.state.history import History
from dacoupler.state.layout import Layout

States: TypeAlias = Mapping[str, Floats]  # by field, as (columns, layers)
# By field or parameter: the estimate, its spread and, for the analysis of a field, its increment.
Record: TypeAlias = Mapping[str, tuple[Floats | float, ...]]


@dataclass(frozen=True)
class Context:
    """What stays the same from cycle to cycle."""

    experiment: Experiment
    layout: Layout
    model_error: Mapping[str, Noise]
    truth_error: Mapping[str, Noise] = field(default_factory=dict)
    history: History | None = None
    quantiles: Sequence[float] = ()  # of the members, wanted at the observations
    clock: Clock = field(default_factory=Clock)
    stored: StoredEnsemble | None = None
    # Each is shown every window's forecast, as (context, task, comparison). A resumed run may show it one again.
    keepers: Sequence[Callable[..., None]] = ()

    def period_of(self, source: Source) -> float:
        """0 unless it observes a direction."""
        return self.layout.all[source.variable].period if source.quantity == source.variable else 0

    @property
    def of_truth(self) -> "Context":
        """The truth has no parameters: its noise is in a field's own unit, even if that is estimated as a logarithm."""
        return replace(self, experiment=self.experiment.model_copy(update={"parameters": {}}))

    def streams(self, cycle: int, purpose: str) -> Streams:
        return Streams((self.experiment.ensemble.seed, cycle, purpose))


@dataclass(frozen=True)
class Window:
    cycle: int
    start: float
    end: float
    observations: Observations
    first: Ensemble = field(default_factory=Ensemble)  # without it, all is compared with the forecasts
    memory: Memory = field(default_factory=dict)
    known: Mapping[Role, States] = field(default_factory=dict)  # a free run and a truth that were run elsewhere
    past: Past = ()  # the last `lag` analyses


@dataclass(frozen=True)
class Search:
    """Where a scheme stands inside a window: the trial to run, and what those before it have found."""

    number: int  # 0 is the forecast
    starts: Ensemble
    leg: tuple[float, float] | None  # if only a part of the window is to be run
    memory: Memory
    observations: Observations  # after the forecast, with its outcome
    carried: Ensemble = field(default_factory=Ensemble)  # of the forecast: the passive members and its estimate
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    model_runs: int = 0

    @classmethod
    def beginning(cls, window: Window) -> Self:
        return cls(0, window.first, None, window.memory, window.observations)

    def iterations(self, scheme: Scheme) -> int:
        """As the scheme's `iterations` counts them: the forecast is none, nor is a last run from the best values."""
        trials = len(self.diagnostics["cost"]) - 1
        return min(trials, scheme.most_iterations or trials)


@dataclass(frozen=True)
class Task:
    window: Window
    search: Search  # what has just run
    forecasts: Ensemble  # how it ended; empty after a failed trial
    successors: Ensemble  # the members that go on, with the files that are to be written for them
    trial_folder: Path = Path()  # for the files of the next trial
    workers: Workers = field(default_factory=Workers)
    own_folder: Path | None = None  # the forecasts in it are needed by nobody else
    past_folder: Path = Path()  # for the earlier analyses that a smoother goes on correcting
    is_carried_on: bool = True  # whether more than the members' files and parameters reaches the next window

    @property
    def span(self) -> tuple[float, float]:
        return self.search.leg or (self.window.start, self.window.end)


@dataclass(frozen=True)
class Outcome:
    """The end of a window."""

    ensemble: Ensemble
    series: Mapping[str, Record]  # for analysis.nc, free.nc and their kin
    observations: Observations
    diagnostics: Mapping[str, Any]
    memory: Memory
    past: Past = ()  # the earlier analyses that later readings are still to correct
