"""A free run and a truth that were computed once, for several runs to share."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dacoupler.analysis.task import FREE, TRUTH, States
from dacoupler.control.preparation import Prepared
from dacoupler.experiment import Experiment
from dacoupler.experiment.sections import Output
from dacoupler.observations.table import Observations, Status, row_codes
from dacoupler.schemes.free import Free
from dacoupler.state.layout import Layout
from dacoupler.state.netcdf import open_checked, text_attribute
from dacoupler.store.folder import RunFolder
from dacoupler.store.series import Series, result_name


def reference_experiment(experiment: Experiment) -> Experiment:
    """Its one run is the free run. It is the same for all experiments that can share it."""
    sources = tuple(each.model_copy(update={"withhold": False, "reject": None}) for each in experiment.observations)
    ensemble = type(experiment.ensemble)(initial=experiment.ensemble.initial, seed=experiment.twin_seed)
    changes = {"scheme": Free(), "observations": sources, "ensemble": ensemble, "forecasts": None}
    changes |= {"model_error": {}, "parameters": {}, "output": Output(free_run=False, report=False)}
    return experiment.model_copy(update=changes)


@dataclass(frozen=True)
class Reference:
    folder: Path  # a finished run of a reference experiment

    def fits(self, prepared: Prepared) -> bool:
        """Derived observations may cut other windows, when a station is withheld."""
        run = RunFolder(self.folder)
        checkpoint = run.checkpoints.newest()
        times = [cycle["time"] for cycle in run.journal.diagnostics(checkpoint.journal)] if checkpoint else []
        return np.array_equal(times, prepared.edges[1:])

    def observations(self) -> Observations:
        run = RunFolder(self.folder)
        checkpoint = run.checkpoints.newest()
        assert checkpoint is not None
        return run.journal.observations(checkpoint.journal)

    def description(self, variable: str) -> dict[str, str | None]:
        """A variable's units, and the calendar."""
        with open_checked(self.folder / "analysis.nc") as dataset:
            calendar = text_attribute(dataset["time"], "calendar") or None
            return {"units": text_attribute(dataset[result_name(variable)], "units"), "calendar": calendar}

    def completed(self, observations: Observations) -> Observations:
        """With the values that the twin drew, and with the free run and the truth."""
        known = self.observations()
        if not len(known):
            return observations
        both = Observations.joined([observations, known])
        codes = row_codes([*both.identity(), both.source])
        own, theirs = codes[: len(observations)], codes[len(observations) :]
        order = np.argsort(theirs, kind="stable")
        match = order[np.searchsorted(theirs[order], own).clip(max=len(known) - 1)]
        found = theirs[match] == own
        names = {"forecast": FREE, TRUTH: TRUTH}
        outcome = {
            new: np.where(found, known.outcome[old][match], np.nan)
            for old, new in names.items()
            if old in known.outcome
        }
        value = np.where(found & np.isnan(observations.value), known.value[match], observations.value)
        lacking = found & np.isnan(value)
        return replace(observations, value=value, outcome=outcome).flagged(lacking, Status.MISSING)

    def states(self, layout: Layout, cycle: int) -> dict[str, States]:
        paths = {FREE: self.folder / "analysis.nc", TRUTH: self.folder / "truth.nc"}
        return {name: Series(path, layout, ()).read(cycle - 1) for name, path in paths.items() if path.exists()}
