"""The search: a free run, a pilot, and then settings that are fitted to the best run so far and tried in a real one."""

import glob
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dacoupler.arrays import Ints
from dacoupler.cycle.anomalies import logarithms_in
from dacoupler.cycle.preparation import Prepared
from dacoupler.errors import Key, RunError
from dacoupler.state.slopes import depends_on_state
from dacoupler.tuning.budget import Budget
from dacoupler.tuning.candidates import Candidate, Runs
from dacoupler.tuning.dynamics import Dynamics
from dacoupler.tuning.knobs import RADIUS, VERTICAL, Values, is_driver_size, is_noise_size
from dacoupler.tuning.likelihood import Fit
from dacoupler.tuning.proposals import SURROGATE, Proposals
from dacoupler.tuning.sample import rows_of
from dacoupler.tuning.settings import NAME, Settings
from dacoupler.tuning.static import write_static_ensemble
from dacoupler.tuning.trace import MOST_WINDOWS

PILOT, OWN, STATIC = "pilot", "your own settings", "enoi from the surrogate"
DETERMINISTIC = "the deterministic update"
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
    _kept_back: int = 0  # runs, for the end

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
        if self._can_run():
            self._rounds(pilot, proposals, fitted)
        return self.best

    @property
    def best(self) -> Candidate:
        return min((each for each in self.runs.done if each is not self.free), key=lambda each: each.score)

    def _pilot(self) -> Candidate:
        """A model that fails under the first noise gets less."""
        values, size = self.settings.start, self.budget.members
        keep = max(1, min(self.runs.windows, MOST_WINDOWS) * size // _KEPT_ANOMALIES) if self._may_be_static else None
        for attempt in range(3):
            pilot = self.runs.run(
                PILOT + " with less noise" * bool(attempt), self.settings.keys(values), values, self.cells, keep
            )
            if not pilot.failure:
                return pilot
            if not self.budget.allows(self.runs.model_runs + (self.budget.of_own or 0)):
                break
            values = self._quieter(values, is_noise_size)
        cure = "See with `dacoupler check` what noise the model survives; give its variables bounds, or use --pin."
        raise RunError(f"The pilot run has failed: {pilot.failure}\n{cure}")

    def _quieter(self, values: Values, is_meant: Callable[[Key], bool]) -> Values:
        knobs = self.settings.knobs
        return {**values, **{key: each.rounded(values[key] / 3) for key, each in knobs.items() if is_meant(key)}}

    def _proposals(self, base: Candidate) -> Proposals:
        rows = rows_of(self.prepared, self.cells)
        return Proposals(self.prepared, self.settings.knobs, base.values, self.runs.trace(base), rows, self.skipped)

    def _fit(self, proposals: Proposals, method: str) -> Fit:
        self.runs.progress.note(f"Fitting {len(self.settings.knobs)} settings by the {method}.")
        return proposals.by(method)

    def _rounds(self, base: Candidate, proposals: Proposals, fitted: dict[str, Fit]) -> None:
        """From the best run so far, until none of the next steps gains. The last run tries the other update."""
        self._kept_back = int(not self.settings.pins.hold(NAME) and self._has_room(2))
        while (found := self._stepped(base, proposals, fitted)).folder != base.folder and self._can_run():
            base, proposals, fitted = found, self._proposals(found), {}
        if self._kept_back:
            # Few members gain from having no errors drawn for the readings, unless those are very precise.
            keys = replace(self.settings, options={"update": "deterministic"}).keys(found.values)
            self.runs.run(DETERMINISTIC, keys, found.values, factors=found.factors)

    def _stepped(self, base: Candidate, proposals: Proposals, fitted: dict[str, Fit]) -> Candidate:
        """The first run that gains, or else the base."""
        for label, values, factors in self._steps(base, proposals, fitted):
            if not self._is_new(values):
                base = base if base.factors else self.runs.amend(base, factors)
                continue
            tried = self.runs.run(label, self.settings.keys(values), values, self.cells, factors=factors)
            if tried.score < base.score:
                return tried
            if not self._can_run():
                break
        return base

    def _steps(
        self, base: Candidate, proposals: Proposals, fitted: dict[str, Fit]
    ) -> Iterator[tuple[str, Values, Mapping[Key, float]]]:
        """The most promising first. The last ones are for a model that no fit has understood."""
        knobs = self.settings.knobs
        for method in proposals.methods:
            found = fitted[method] = fitted.get(method) or self._fit(proposals, method)
            yield f"refit by the {method}", found.values, {**base.factors, **found.factors}
        first = fitted[proposals.methods[0]]
        middle = {key: each.rounded(np.sqrt(base.values[key] * first.values[key])) for key, each in knobs.items()}
        yield "half of that step", {**base.values, **middle}, {**base.factors, **first.factors}
        if not self.is_linear:
            vague = dict.fromkeys(filter(is_driver_size, knobs), np.inf)
            yield "less drift", self._quieter(base.values, is_driver_size), {**base.factors, **vague}
        if base.rmse > self.free.rmse:
            vague = dict.fromkeys(filter(is_noise_size, knobs), np.inf)
            yield "less noise", self._quieter(base.values, is_noise_size), {**base.factors, **vague}

    def _can_run(self) -> bool:
        self.ran_out = not self._has_room(1 + self._kept_back)
        return not self.ran_out

    def _has_room(self, runs: int) -> bool:
        return self.budget.allows(self.runs.model_runs, runs=runs)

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
        needs_members = experiment.ensemble.minimum or any(
            each.conserve or each.transform for each in experiment.model.state.values()
        )
        return has_slopes and not self.settings.pins.hold(NAME) and not needs_members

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
