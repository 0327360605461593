"""Commits a cycle: its results, its journal and its checkpoint become visible together."""

import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.arrays import Bools, Floats
from dacoupler.clock import Clock
from dacoupler.experiment import Experiment
from dacoupler.observations.table import Observations
from dacoupler.removal import contents, remove
from dacoupler.state.layout import Layout
from dacoupler.state.restart import Restart
from dacoupler.store.checkpoints import Checkpoint
from dacoupler.store.files import replace_file, sync
from dacoupler.store.folder import RunFolder
from dacoupler.store.series import Series, publish, rewind

Values = Mapping[str, tuple[Floats | float, ...]]
_TITLES = {
    "analysis": "Analysis",
    "free": "Free run, without assimilation",
    "truth": "Truth of the twin experiment",
    "smoothed": "Smoothed state at the start of each window",
}


class Results:
    def __init__(self, folder: RunFolder, experiment: Experiment, layout: Layout) -> None:
        self._folder, self._keep_cycles = folder, experiment.output.keep_cycles
        self._cycles_before, self._every, self._has_flushed = 0, experiment.output.every_cycles, False
        self._lag = experiment.lag
        self._lends = any(pair.read_only for pair in experiment.model.restart)
        self._series = {
            name: Series(
                folder.path / f"{name}.nc", layout, list(experiment.single_parameters), increments=name == "analysis"
            )
            for name in experiment.series
        }

    def create(self, clock: Clock) -> None:
        for name, series in self._series.items():
            is_lagged = name == "smoothed" and self._lag
            series.create(
                f"Analysis with the readings of {self._lag} later cycles" if is_lagged else _TITLES[name], clock
            )

    def rewind(self, checkpoint: Checkpoint) -> None:
        """Forget whatever an interrupted cycle wrote."""
        for name, series in self._series.items():
            rewind(series.path, self._cycle_in(name, checkpoint) // self._every)
        self._folder.journal.rewind(checkpoint.journal)
        self._folder.checkpoints.rewind(checkpoint.cycle)
        remove(self._folder.checkpoints.staging)
        if not checkpoint.cycle and self._folder.checkpoints.must_flush_each:
            self._flush(0)

    def begin(self) -> Path:
        """The folder for the next checkpoint's files."""
        return self._folder.checkpoints.begin()

    def commit(
        self,
        checkpoint: Checkpoint,
        start: float,
        values: Mapping[str, Values],
        observations: Observations,
        forecasts: Observations,
        diagnostics: Mapping[str, Any],
    ) -> Checkpoint:
        for name in self._series.keys() & values.keys():
            self._write(
                name, self._cycle_in(name, checkpoint), start if name == "smoothed" else checkpoint.time, values[name]
            )
        checkpoints = self._folder.checkpoints
        committed = checkpoints.commit(
            replace(checkpoint, journal=self._folder.journal.append(observations, forecasts, diagnostics)),
            lent=self._lends,
        )
        if checkpoints.must_flush_each:
            self._flush(committed.cycle)
        for name, series in self._series.items():
            publish(series.path, self._cycle_in(name, committed) // self._every)
        return committed

    def complete(self, checkpoint: Checkpoint, smoothed: Iterable[tuple[float, Values]]) -> None:
        """With the last analyses, which have not seen all of their `lag`. A run that goes on writes them anew."""
        for cycle, (time, values) in enumerate(smoothed, self._cycle_in("smoothed", checkpoint) + 1):
            self._write("smoothed", cycle, time, values)
            publish(self._series["smoothed"].path, cycle // self._every)

    def _cycle_in(self, name: str, checkpoint: Checkpoint) -> int:
        """The last one that is final in that file."""
        return max(0, checkpoint.cycle - self._cycles_before - (self._lag if name == "smoothed" else 0))

    def _write(self, name: str, cycle: int, time: float, values: Values) -> None:
        if not cycle % self._every:
            self._series[name].write(cycle // self._every - 1, time, values)

    def settle(self, checkpoint: Checkpoint, *, flush: bool = False) -> None:
        """What follows a commit, and need not hold up the next cycle."""
        if flush or self._folder.checkpoints.sync_is_due:
            self._flush(checkpoint.cycle)
        if not self._keep_cycles:
            self._folder.checkpoints.remove_old()

    def _flush(self, cycle: int) -> None:
        if not self._has_flushed:
            self._folder.sync_foundation()
        sync(*(series.path for series in self._series.values()), *self._folder.journal.paths.values())
        self._folder.checkpoints.sync(cycle)
        self._has_flushed = True


class ForecastResults(Results):
    """For cycles that follow a run's last, in a folder of their own."""

    def __init__(self, folder: RunFolder, experiment: Experiment, layout: Layout, clock: Clock, after: int) -> None:
        super().__init__(folder, experiment, layout)
        self._cycles_before, self._every, self._keep_cycles = after, 1, False
        self._series = {"analysis": Series(folder.path / "forecast.nc", layout, list(experiment.single_parameters))}
        self._series["analysis"].create("Forecast: the ensemble's mean and spread", clock)
        folder.journal.rewind({})


def keep_origin(folder: RunFolder, sample: Restart, missing: Mapping[str, Bools]) -> None:
    """A resumed run learns the layout from the same files as at its start, whatever has become of the originals."""
    sample.copied_to([folder.initial / str(index) / path.name for index, path in enumerate(sample.paths)])
    content = io.BytesIO()
    np.savez_compressed(content, *(missing[name] for name in sorted(missing)))
    replace_file(folder.initial / "missing.npz", content.getvalue())


def kept_sample(folder: RunFolder, files: int) -> list[Path]:
    return [contents(folder.initial / str(index))[0] for index in range(files)]


def kept_missing_cells(folder: RunFolder, names: Sequence[str]) -> dict[str, Bools]:
    with np.load(folder.initial / "missing.npz") as stored:
        return {name: stored[f"arr_{index}"] for index, name in enumerate(sorted(names))}
