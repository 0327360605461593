"""A free run and a truth that were computed once, for several runs to share."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dacoupler.analysis.task import States
from dacoupler.cycle.preparation import Prepared
from dacoupler.ensemble.members import Role
from dacoupler.experiment import Experiment
from dacoupler.experiment.sections import Output
from dacoupler.formats.registry import open_file
from dacoupler.observations.table import Observations, Status, row_codes
from dacoupler.schemes.free import Free
from dacoupler.state.field import result_name
from dacoupler.state.layout import Layout
from dacoupler.store.folder import RunFolder
from dacoupler.store.series import Series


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

    def description(self, quantity: str) -> dict[str, str | None]:
        """The units of a state variable, or of an operator's observations; and the calendar."""
        with open_file(self.folder / "analysis.nc") as fields, open_file(self.folder / "observations.nc") as table:
            values = fields.variables.get(result_name(quantity)) or table["value"]
            return {"units": values.text("units"), "calendar": fields["time"].text("calendar") or None}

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
        names = {"forecast": "free", "truth": "truth"}
        outcome = {
            new: np.where(found, known.outcome[old][match], np.nan)
            for old, new in names.items()
            if old in known.outcome
        }
        value = np.where(found & np.isnan(observations.value), known.value[match], observations.value)
        lacking = found & np.isnan(value)
        error = np.where(found & np.isnan(observations.value), known.error[match], observations.error)
        return replace(observations, value=value, error=error, outcome=outcome).flagged(lacking, Status.MISSING)

    def states(self, layout: Layout, cycle: int) -> dict[Role, States]:
        paths = {Role.FREE: self.folder / "analysis.nc", Role.TRUTH: self.folder / "truth.nc"}
        return {role: Series(path, layout, ()).read(cycle - 1) for role, path in paths.items() if path.exists()}
