"""The real runs. Each has a folder named after its settings, so a tuning that is begun again finds them done."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.arrays import Ints, rms
from dacoupler.crps import gaussian_crps
from dacoupler.cycle.naming import FolderNames
from dacoupler.cycle.run import run_experiment
from dacoupler.errors import Key, RunError
from dacoupler.experiment import load_experiment
from dacoupler.experiment.overrides import Override
from dacoupler.observations.table import Observations, Status, groups_of
from dacoupler.progress import Progress
from dacoupler.removal import contents, remove
from dacoupler.store.files import replace_file
from dacoupler.store.folder import RunFolder
from dacoupler.tuning.knobs import Values
from dacoupler.tuning.trace import Tracer, Window
from dacoupler.tuning.writing import experiment_text

_JUDGED = (Status.ASSIMILATED, Status.REJECTED, Status.REPLACED)
_NOT_NEEDED: dict[Key, Any] = {
    ("output", "free_run"): False,
    ("output", "report"): False,
    ("output", "keep_cycles"): False,
}


@dataclass(frozen=True)
class Figures:
    """Of one source's readings, each against the forecast that has not seen it yet."""

    count: int
    rmse: float
    crps: float
    ratio: float  # the misses, as a multiple of the size that was expected

    @classmethod
    def of(cls, readings: Observations) -> "Figures":
        misses = readings.value - readings.outcome["forecast"]
        expected = np.hypot(readings.outcome.get("forecast_spread", 0), readings.error)
        return cls(
            len(readings), rms(misses), float(gaussian_crps(misses, expected).mean()), rms(misses) / rms(expected)
        )


def _geometric_mean(sizes: Sequence[float]) -> float:
    """It ranks alike in any of the sources' units."""
    return float(np.exp(np.log(np.add(sizes, 1e-300)).mean())) if sizes and np.isfinite(sizes).all() else np.inf


@dataclass(frozen=True)
class Candidate:
    label: str
    keys: Mapping[str, Any]
    folder: Path
    model_runs: int
    figures: Mapping[int, Figures] = field(default_factory=dict)  # by source
    failure: str = ""
    values: Values = field(default_factory=dict)
    factors: Mapping[Key, float] = field(default_factory=dict)  # by which the values may be off
    tracer: Tracer | None = None
    stored: Path | None = None  # the folder of its stored ensemble

    @property
    def rmse(self) -> float:
        return _geometric_mean([each.rmse for each in self.figures.values()])

    @property
    def score(self) -> float:
        """Lower is better. The CRPS asks for an honest spread, and the RMSE for no wild misses."""
        return _geometric_mean([self.rmse, _geometric_mean([each.crps for each in self.figures.values()])])

    def readings(self) -> Observations:
        """Never a withheld one."""
        run = RunFolder(self.folder)
        checkpoint = run.checkpoints.newest()
        assert checkpoint is not None
        table = run.journal.observations(checkpoint.journal)
        return table[table.having(*_JUDGED) & ~table.derived]


@dataclass
class Runs:
    folder: Path
    home: Path  # of the experiment
    names: FolderNames
    data: Path | None
    jobs: int | None
    progress: Progress
    windows: int
    scored_after: float
    fresh: bool
    done: list[Candidate] = field(default_factory=list)

    @property
    def model_runs(self) -> int:
        return sum(each.model_runs for each in self.done)

    def run(
        self,
        label: str,
        keys: Mapping[str, Any],
        values: Values | None = None,
        cells: Mapping[str, Ints] | None = None,
        keep_anomalies: int | None = None,
        *,
        factors: Mapping[Key, float] | None = None,
        stored: Path | None = None,
    ) -> Candidate:
        """With `cells` it is traced. A run that fails is a candidate without a score."""
        self.folder.mkdir(exist_ok=True)
        replace_file(config := self.folder / "candidate.yaml", experiment_text(keys, self.home, self.folder).encode())
        changes: dict[Key, Any] = {
            **_NOT_NEEDED,
            ("forecasts",): None,
            ("bench",): None,
            ("output", "keep_anomalies"): keep_anomalies,
        }
        experiment = load_experiment(config, [Override(*each) for each in changes.items()])
        folder = self.folder / self.names.of(label, experiment)
        tracer = None if cells is None else Tracer(folder / "trace", cells, self.windows)
        self.progress.note(f"Run {len(self.done) + 1}: {label}.")
        for is_fresh in (self.fresh, True):
            failure = ""
            try:
                run_experiment(
                    experiment,
                    folder,
                    data=self.data,
                    jobs=self.jobs,
                    fresh=is_fresh,
                    progress=_Quiet(self.progress),
                    keepers=[tracer] if tracer else [],
                )
            except RunError as error:
                failure = str(error)
            finally:
                self.names.learn_outputs(experiment)
            # A power cut may have cost a trace whose cycle was kept.
            if failure or not tracer or tracer.read() is not None:
                break
        spent = (RunFolder(folder).summary() or {}).get("model_runs", 0)
        candidate = Candidate(label, keys, folder, spent, {}, failure, values or {}, factors or {}, tracer, stored)
        if not failure:
            readings = candidate.readings()
            readings = readings[readings.time > self.scored_after]
            figures = {int(readings.source[rows[0]]): Figures.of(readings[rows]) for rows in groups_of(readings.source)}
            candidate = replace(candidate, figures=figures)
        self.done.append(candidate)
        errors = ", ".join(f"{each.rmse:.4g}" for each in candidate.figures.values())
        score = f" Its score is {candidate.score:.4g}." * bool(self.done[1:])
        outcome = f"It has failed: {failure.splitlines()[0]}" if failure else f"Its forecasts miss by {errors}.{score}"
        self.progress.note(outcome)
        return candidate

    def amend(self, candidate: Candidate, factors: Mapping[Key, float]) -> Candidate:
        """A fit to its own trace has borne it out."""
        amended = replace(candidate, factors=factors)
        self.done = [amended if each is candidate else each for each in self.done]
        return amended

    def trace(self, candidate: Candidate) -> Sequence[Window]:
        assert candidate.tracer
        return candidate.tracer.read() or []

    def remove_stale(self) -> None:
        """Those of other settings, left by an earlier tuning in this folder."""
        for path in set(contents(self.folder)) - {each.folder for each in self.done}:
            if (re.search("-[0-9a-f]{10}$", path.name) and RunFolder(path).is_run) or path.name == "candidate.yaml":
                remove(path)


class _Quiet(Progress):
    """What a run has to say of the experiment was said before the first, and the rest is about settings on trial."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def begin(self, done: int, total: int) -> None:
        self._progress.begin(done, total)

    def advance(self, done: int, reached: str) -> None:
        self._progress.advance(done, reached)

    def iterate(self, done: int, most: int | None, cost: float) -> None:
        self._progress.iterate(done, most, cost)
