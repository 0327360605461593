"""All that can be known, and all that can be found wrong, before any member starts. Every command begins here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from dacoupler.adapter.model import Model
from dacoupler.adapter.templates import Launch
from dacoupler.analysis.task import Context
from dacoupler.arrays import Floats
from dacoupler.clock import Clock, round_off
from dacoupler.covariance.streams import Streams
from dacoupler.cycle.anomalies import stored_ensemble
from dacoupler.cycle.learning import context_of, learned_layout, unverified_time, with_observables
from dacoupler.cycle.spans import Span, period_of, setup_span
from dacoupler.cycle.suitability import (
    check_means,
    check_places_of_outputs,
    check_station_series,
    warnings_about,
)
from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.errors import InputError, Problems, blaming
from dacoupler.experiment import Experiment
from dacoupler.forcing.preparing import cautions, lacks, read_forcing, with_noise
from dacoupler.forcing.supply import NOISE_FILE, Forcing
from dacoupler.observations.gather import Setting, gather, refuse_as_unusable
from dacoupler.observations.operators.sampling import early
from dacoupler.observations.outputs.sampling import Wanted
from dacoupler.observations.table import COMPARED, SIMULATED, Observations
from dacoupler.section import Folders
from dacoupler.state.history import History
from dacoupler.state.inspection import locate_records
from dacoupler.state.records import Timeline
from dacoupler.state.restart import Restart
from dacoupler.store.members import folder_of


@dataclass(frozen=True)
class Prepared:
    context: Context
    folders: Folders
    timeline: Timeline
    sample: Restart  # the files that the layout was learned from
    edges: Floats  # of the windows, from the start to the end
    observations: Observations
    notes: Sequence[str]
    forcing: Forcing

    @property
    def experiment(self) -> Experiment:
        return self.context.experiment

    @property
    def clock(self) -> Clock:
        return self.timeline.clock

    @cached_property
    def model(self) -> Model:
        return Model(self.experiment.model, self.clock, self.folders, self.experiment.launcher.prefix)

    @property
    def first_window(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[1])

    @property
    def first_launch(self) -> Launch:
        return launch_of(self.experiment, "000", 1, self.first_window)

    def launch(self, member: Member, cycle: int, span: tuple[float, float]) -> Launch:
        launch = launch_of(self.experiment, member.name, cycle, span, is_truth=member.role is Role.TRUTH)
        return replace(launch, settings={**launch.settings, **member.parameters}) if member.parameters else launch

    def edges_from(self, reached: float) -> Floats:
        return np.concatenate([[reached], self.edges[self.edges > reached + round_off(reached)]])

    def history_for(self, observations: Observations, end: float) -> History | None:
        """The history file, if a window with these observations has need of it."""
        history, times = self.context.history, (observations.time - observations.span)[observations.having(*SIMULATED)]
        return history if history and (len(times) if history.spec.stations else early(times, end).any()) else None

    def outputs_for(self, observations: Observations, window: tuple[float, float]) -> list[Wanted]:
        """Those that a window with these observations has need of."""
        layout, wanted = self.context.layout, []
        for name in self.experiment.model.outputs:
            sources = [index for index, each in enumerate(self.experiment.observations) if each.variable == name]
            if (rows := np.isin(observations.source, sources) & observations.having(*SIMULATED)).any():
                has_others = len({*self._stations_of_outputs[name], *observations.station[rows].tolist()}) > 1
                wanted.append(Wanted(layout.all[name], observations[rows], layout, self.clock, window, has_others))
        return wanted

    @cached_property
    def _stations_of_outputs(self) -> dict[str, set[str]]:
        variables, table = np.array([each.variable for each in self.experiment.observations]), self.observations
        return {
            name: set(table.station[(variables[table.source] == name) & table.having(*SIMULATED)].tolist())
            for name in self.experiment.model.outputs
        }

    def housed(self, members: Sequence[Member], folder: Path, cycle: int, span: tuple[float, float]) -> Ensemble:
        """With the paths that a checkpoint has for their files: under the names that the model reads in that span."""
        fixed, housed = self.model.fixed_input_names, []
        for member in members:
            names = fixed or self.model.input_names(self.launch(replace(member, parameters={}), cycle, span))
            names = (*names, *[NOISE_FILE] * self.context.layout.own_files)
            paths = tuple(Path(folder, folder_of(member.name, member.role), name) for name in names)
            housed.append(replace(member, restart=Restart(paths, member.restart.records), history=None, outputs={}))
        return Ensemble(housed)


def launch_of(
    experiment: Experiment, name: str, cycle: int, span: tuple[float, float], *, is_truth: bool = False
) -> Launch:
    seed = Streams((experiment.twin_seed if is_truth else experiment.ensemble.seed, cycle, "launch", name)).seed()
    return Launch(name, cycle, *span, seed, experiment.settings_of(is_truth))


def setup_launch(experiment: Experiment, clock: Clock) -> Launch:
    return launch_of(experiment, "setup", 0, setup_span(period_of(experiment), clock))


def prepare(
    experiment: Experiment,
    folders: Folders,
    sample_paths: Sequence[Path],
    span: Span,
    problems: Problems,
    *,
    runnable: bool = True,
    observed: bool = True,
    known_sources: int = 0,
) -> Prepared:
    """Mistakes that leave other checks possible go to `problems`, which the caller must raise.

    Without `observed`, no observation is read, and only the first window is laid out.
    """
    timeline, clock = span.timeline, span.timeline.clock
    model, notes, forcing = Model(experiment.model, clock, folders, experiment.launcher.prefix), list[str](), Forcing()
    try:
        with blaming(*span.sample_key):
            sample = locate_records(sample_paths, timeline, *span.sample_time, experiment.model.formats)
        if runnable:
            with problems.at("model"):
                model.verify(launch_of(experiment, "000", 1, span.first_window), sample)
        layout = learned_layout(experiment, sample, folders, problems, notes)
        if runnable:
            errors = experiment.forcing_error, experiment.twin.forcing_error if experiment.twin else {}
            forcing, layout = with_noise(forcing_of(model, has_noise=any(errors)), *errors, layout)
        experiment, layout = with_observables(experiment, layout, clock, folders)
        context = context_of(experiment, layout, clock, folders, problems)
    except InputError as error:
        raise InputError(*problems.found, *error.problems) from None

    if wanted := experiment.scheme.stored_members:
        with problems.at("scheme", "members"):
            context = replace(context, stored=stored_ensemble(wanted, context, folders, timeline, span.sample_time))
    observations, edges = Observations.joined([]), np.array(span.first_window)
    twin = Streams((experiment.twin_seed,)) if experiment.twin else None
    setting = Setting(context.layout, sample, clock, span.observed, span.every, folders, twin, known_sources)
    with problems.at():
        if observed:
            with blaming("observations"):
                observations = span.fitted(gather(experiment.observations, setting, notes), notes)
                if experiment.observations and not observations.having(*COMPARED).any():
                    if not (excuse := span.excuse(observations)):
                        refuse_as_unusable(observations, experiment.observations, setting)
                    notes.append(excuse)
            with blaming("time", "every"):
                edges = span.edges(observations)
    if runnable and experiment.model.history:
        context = replace(context, history=History(experiment.model.history, timeline))
        with problems.at("model", "history"):
            check_station_series(context, observations)
    for name, words in lacks(forcing, clock, span.start, edges[-1]) if observed else ():
        problems.add(("model", "forcing", name), words)
    check_places_of_outputs(context, observations, problems)
    check_means(experiment, observations, edges, problems)
    notes += cautions(forcing, (span.start, edges[-1]))
    notes += warnings_about(context) + unverified_time(timeline, context.layout, sample)
    return Prepared(context, folders, timeline, sample, edges, observations, list(dict.fromkeys(notes)), forcing)


def forcing_of(model: Model, *, has_noise: bool = False) -> Forcing:
    specs = model.adapter.forcing
    is_covered = any(each.cut is True for each in specs.values()) and model.is_told_the_end
    return read_forcing(specs, model.folders, model.clock, "covering" if is_covered else "ending", has_noise=has_noise)
