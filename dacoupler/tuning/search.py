"""The search: a free run, a pilot, and then settings that are fitted to the best run so far and tried in a real one."""

import glob
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dacoupler.arrays import Ints
from dacoupler.cycle.anomalies import logarithms_in
from dacoupler.cycle.preparation import Prepared
from dacoupler.errors import RunError
from dacoupler.state.slopes import depends_on_state
from dacoupler.tuning.budget import Budget
from dacoupler.tuning.candidates import Candidate, Runs
from dacoupler.tuning.dynamics import Dynamics
from dacoupler.tuning.knobs import RADIUS, VERTICAL, Values, is_noise_size
from dacoupler.tuning.likelihood import Fit
from dacoupler.tuning.proposals import SURROGATE, Proposals
from dacoupler.tuning.sample import rows_of
from dacoupler.tuning.settings import NAME, Settings
from dacoupler.tuning.static import write_static_ensemble

PILOT, OWN, STATIC = "pilot", "your own settings", "enoi from the surrogate"
_KEPT_ANOMALIES = 300
_NO_CHANGE = 1.2  # as a factor on each setting
_WHOLE = 0.99  # of the members' variance


@dataclass
class Search:
    prepared: Prepared
    settings: Settings
    runs: Runs
    budget: Budget
    cells: Mapping[str, Ints]
    skipped: int
    free: Candidate
    dynamics: Dynamics | None = None  # of the pilot
    is_linear: bool = False
    left_out: Mapping[int, float] = field(default_factory=dict)
    ran_out: bool = False

    def run(self) -> Candidate:
        """Returns the best."""
        pilot = self._pilot()
        if self.budget.of_own is not None:
            self.runs.run(OWN, self.settings.stated)
        proposals = self._proposals(pilot)
        self.dynamics = proposals.surrogate.dynamics if proposals.surrogate else None
        self.is_linear = proposals.is_linear
        fitted = {}
        if self.is_linear:
            fitted[SURROGATE] = self._fit(proposals, SURROGATE)
            static = self._static(pilot, proposals, fitted[SURROGATE])
            if static and static is self.best:
                self.left_out = proposals.left_out(static.values)
                return static
        self._rounds(pilot, proposals, fitted)
        return self.best

    @property
    def best(self) -> Candidate:
        return min((each for each in self.runs.done if each is not self.free), key=lambda each: each.score)

    def _pilot(self) -> Candidate:
        """A model that fails under the first noise gets less."""
        values, size = self.settings.start, self.budget.members
        keep = max(1, min(self.runs.windows, 1000) * size // _KEPT_ANOMALIES) if self._may_be_static else None
        for attempt in range(3):
            pilot = self.runs.run(
                PILOT + " with less noise" * bool(attempt), self.settings.keys(values), values, self.cells, keep
            )
            if not pilot.failure:
                return pilot
            if not self.budget.allows(self.runs.model_runs + (self.budget.of_own or 0)):
                break
            values = self._quieter(values)
        cure = "See with `dacoupler check` what noise the model survives; give its variables bounds, or use --pin."
        raise RunError(f"The pilot run has failed: {pilot.failure}\n{cure}")

    def _quieter(self, values: Values) -> Values:
        knobs = self.settings.knobs
        return {
            key: knobs[key].rounded(each / 4) if key in knobs and is_noise_size(key) else each
            for key, each in values.items()
        }

    def _proposals(self, base: Candidate) -> Proposals:
        rows = rows_of(self.prepared, self.cells)
        return Proposals(self.prepared, self.settings.knobs, base.values, self.runs.trace(base), rows, self.skipped)

    def _fit(self, proposals: Proposals, method: str) -> Fit:
        self.runs.progress.note(f"Fitting {len(self.settings.knobs)} settings by the {method}.")
        return proposals.by(method)

    def _rounds(self, base: Candidate, proposals: Proposals, fitted: dict[str, Fit]) -> None:
        """Each method gets a try from the best run so far. If none gains, half of the first one's step may."""
        while True:
            better = None
            for method in [*proposals.methods, None]:
                if not self._can_run():
                    return
                if method:
                    fitted[method] = found = fitted.get(method) or self._fit(proposals, method)
                else:
                    found = self._halved(base.values, fitted[proposals.methods[0]])
                if self._is_new(found.values):
                    factors = {**base.factors, **found.factors}
                    label = f"refit by the {method}" if method else "half of that step"
                    tried = self.runs.run(
                        label, self.settings.keys(found.values), found.values, self.cells, factors=factors
                    )
                    if tried.score < base.score:
                        better = tried
                        break
                elif method and not base.factors:
                    base = self.runs.amend(base, factors=found.factors)
            if (
                not better
                and base.rmse > self.free.rmse
                and self._is_new(values := self._quieter(base.values))
                and self._can_run()
            ):
                tried = self.runs.run(
                    "less noise", self.settings.keys(values), values, self.cells, factors=base.factors
                )
                better = tried if tried.score < base.score else None
            if not better:
                return
            base, proposals, fitted = better, self._proposals(better), {}

    def _can_run(self) -> bool:
        self.ran_out = not self.budget.allows(self.runs.model_runs)
        return not self.ran_out

    def _halved(self, values: Values, found: Fit) -> Fit:
        middle = {
            key: each.rounded(np.sqrt(values[key] * found.values[key])) for key, each in self.settings.knobs.items()
        }
        return replace(found, values={**values, **middle})

    def _is_new(self, values: Values) -> bool:
        return all(
            any(abs(np.log(each / other.values[key])) > np.log(_NO_CHANGE) for key, each in values.items())
            for other in self.runs.done
            if other.tracer and other is not self.free
        )

    @property
    def _may_be_static(self) -> bool:
        experiment, layout = self.prepared.experiment, self.prepared.context.layout
        has_slopes = all(depends_on_state(layout.all[each.variable], layout) for each in experiment.observations)
        return has_slopes and not self.settings.pins.hold(NAME) and not experiment.ensemble.minimum

    def _static(self, pilot: Candidate, proposals: Proposals, found: Fit) -> Candidate | None:
        """The exact filter's covariance may need many more members than the user has, and `enoi` needs none."""
        if not self._may_be_static or not self.budget.allows(self.runs.model_runs, members=0):
            return None
        assert proposals.surrogate
        experiment, folder = self.prepared.experiment, pilot.folder / "static"
        names = [*self.prepared.context.layout.fields, *experiment.single_parameters]
        write_static_ensemble(
            proposals.surrogate, found.values, pilot.folder / "anomalies", folder, names, logarithms_in(experiment)
        )
        # Patterns that hold all of the variance have no errors of sampling to cut off. What is unknown stays cautious.
        is_whole = proposals.surrogate.dynamics.captured > _WHOLE
        unneeded = [RADIUS, *[VERTICAL] * bool(np.isfinite(found.factors.get(VERTICAL, 0)))] if is_whole else []
        values = {
            key: each for key, each in found.values.items() if key not in unneeded or key not in self.settings.knobs
        }
        keys = self.settings.keys(values, {"name": "enoi", "members": members_in(folder, self.runs.home)})
        return self.runs.run(STATIC, keys, values, factors=found.factors, stored=folder)


def members_in(folder: Path, home: Path) -> str:
    return f"{glob.escape(os.path.relpath(folder.resolve(), home.resolve()))}/*.nc"
