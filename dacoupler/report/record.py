"""What a run folder holds of its committed cycles. Nothing here writes, so the run may be going on."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.clock import Clock
from dacoupler.cycle.status import run_status
from dacoupler.diagnostics.scores import scores
from dacoupler.diagnostics.skill import skill, with_persistence
from dacoupler.diagnostics.summary import findings
from dacoupler.errors import InputError
from dacoupler.experiment import Experiment
from dacoupler.experiment.portable import unpack
from dacoupler.observations.table import COMPARED, Observations
from dacoupler.report.units import stored_units
from dacoupler.state.field import Field, result_name
from dacoupler.state.layout import Layout, discover_layout
from dacoupler.state.restart import Restart
from dacoupler.state.spec import StateSpec
from dacoupler.store.folder import RunFolder
from dacoupler.store.results import kept_sample


@dataclass(frozen=True)
class Record:
    folder: Path
    experiment: Experiment
    summary: Mapping[str, Any]  # with the findings, also while the run goes on
    cycles: Sequence[Mapping[str, Any]]
    readings: Observations  # the real ones, without those derived from them
    layout: Layout

    @property
    def fields(self) -> Mapping[str, Field]:
        return self.layout.fields

    @property
    def clock(self) -> Clock:
        return Clock(self.summary["time"]["calendar"])

    @cached_property
    def times(self) -> Floats:
        return self.series("time")

    @cached_property
    def stored_cycles(self) -> Ints:
        """The places among `cycles` of those whose fields were written."""
        every = self.experiment.output.every_cycles
        return np.arange(every - 1, len(self.cycles), every)

    @cached_property
    def compared(self) -> Observations:
        return self.readings[self.readings.having(*COMPARED)]

    def series(self, name: str) -> Floats:
        """A diagnostic, with NaN for the cycles that lack it."""
        return np.array([cycle.get(name, np.nan) for cycle in self.cycles], float)

    def units(self, variable: str) -> str:
        """Of a state variable, or of any other quantity that is observed. Empty if they are not known."""
        return self.fields[variable].units if variable in self.fields else self._other_units.get(variable, "")

    @cached_property
    def _other_units(self) -> dict[str, str]:
        known = {}
        for source in self.experiment.observations:
            with suppress(KeyError):  # What it observes need not be in the layout.
                known[source.quantity] = source.units_in(self.layout)
        return known | stored_units(self.folder / "observations.nc")

    @cached_property
    def observed_state(self) -> list[str]:
        """All of it if the sources name none, as when they observe an output, which may depend on any part."""
        named, state = {source.variable for source in self.experiment.observations}, self.experiment.model.state
        return [name for name in state if name in named] or (list(state) if named else [])

    def name(self, variable: str) -> str:
        described = self.fields[variable].attributes.get("long_name") if variable in self.fields else None
        return f"{described} ({variable})" if described and described != variable else variable


def outcome(observations: Observations, name: str) -> Floats:
    return observations.outcome.get(name, np.full(len(observations), np.nan))


def read_record(path: Path) -> Record | None:
    """None if the run has not got past its setup."""
    folder, summary = RunFolder(path), run_status(path)
    if "cycles" not in summary:
        return None
    experiment, data = unpack(folder.path / "experiment.json")
    stored = folder.summary() or {}
    if "scores" in stored:
        # The run has stopped, whoever holds the lock, and has cut the journal to its committed cycles.
        summary = stored
        lengths: Mapping[str, int] = {
            name: each.stat().st_size for name, each in folder.journal.paths.items() if each.exists()
        }
    else:
        # The loop may remove a checkpoint between the listing and the reading.
        checkpoint = folder.checkpoints.newest() or folder.checkpoints.newest()
        lengths = checkpoint.journal if checkpoint else {}
    try:
        cycles, observations = folder.journal.diagnostics(lengths), folder.journal.observations(lengths)
        if "scores" not in summary:
            forecasts = _forecasts(folder, lengths, observations)
            summary |= findings(experiment, observations, forecasts, cycles, summary["members"])
            summary["cycles"]["done"] = len(cycles)
        elif any("efficiency" not in each for each in summary["scores"]["pooled"] + summary["forecast_skill"]):
            # An earlier release wrote fewer scores.
            summary["scores"] = scores(experiment, observations, cycles)
            summary["forecast_skill"] = skill(_forecasts(folder, lengths, observations))
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"the journal in {path} is missing or damaged, so the run cannot be shown.") from error
    readings = observations[~observations.derived] if observations.derived.any() else observations
    return Record(folder.path, experiment, summary, cycles, readings, _layout(folder, experiment, data))


def _forecasts(folder: RunFolder, lengths: Mapping[str, int], observations: Observations) -> Observations:
    forecasts = folder.journal.forecasts(lengths)
    return with_persistence(forecasts, observations) if len(forecasts) else forecasts


def _layout(folder: RunFolder, experiment: Experiment, data: Path | None) -> Layout:
    """As the run knew them. If its grid file is gone, the results' own coordinates do, without the bed's depth."""
    model = experiment.model
    with suppress(InputError, OSError):
        paths = kept_sample(folder, len(model.restart))
        grid = model.grid_path.resolve(experiment.folders(setup=folder.setup, data=data)) if model.grid_path else None
        return discover_layout(model, Restart(tuple(paths), (-1,) * len(paths)), grid, model.formats)
    with suppress(InputError, OSError):
        spec = StateSpec.model_validate({"state": list(map(result_name, model.state))})
        found = discover_layout(spec, Restart((folder.path / "analysis.nc",), (-1,)), None)
        fields = {name: replace(found.fields[result_name(name)], name=name) for name in model.state}
        return Layout(fields, {name: found.labels[result_name(name)] for name in model.state})
    return Layout({}, {})
