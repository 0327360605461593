"""All that can be known, and all that can be found wrong, before any member starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dacoupler.adapter.model import Model
from dacoupler.adapter.templates import Launch
from dacoupler.analysis.noises import build_noises
from dacoupler.analysis.task import TRUTH, Context
from dacoupler.arrays import Floats
from dacoupler.clock import CALENDARS, Clock, Duration, Moment, regular_times, round_off
from dacoupler.control.suitability import check_station_series, check_suitability, warnings_about
from dacoupler.covariance.streams import Streams
from dacoupler.errors import InputError, Problem, Problems, blaming
from dacoupler.experiment.sections import Experiment, Period
from dacoupler.observations.gather import Setting, gather, refuse_if_none_usable
from dacoupler.observations.table import COMPARED, Observations
from dacoupler.section import Folders
from dacoupler.state.history import History
from dacoupler.state.inspection import locate_records
from dacoupler.state.layout import Layout, discover_layout
from dacoupler.state.netcdf import is_netcdf, open_checked
from dacoupler.state.records import Timeline, stated_calendar
from dacoupler.state.restart import Restart

_FAR_FUTURE = 1e15


@dataclass(frozen=True)
class Prepared:
    context: Context
    model: Model
    timeline: Timeline
    sample: Restart  # the files that the layout was learned from
    edges: Floats  # of the windows, from the start to the end
    observations: Observations
    notes: Sequence[str]

    @property
    def experiment(self) -> Experiment:
        return self.context.experiment

    @property
    def clock(self) -> Clock:
        return self.timeline.clock

    def launch(
        self, member: str, cycle: int, start: float, end: float, parameters: Mapping[str, float] | None = None
    ) -> Launch:
        return launch_of(self.experiment, member, cycle, start, end, parameters or {})


@dataclass(frozen=True)
class Past:
    """Of a run that goes on. Its feed may have dropped a station since, or have nothing new."""

    reached: float
    sources: int


def launch_of(
    experiment: Experiment, member: str, cycle: int, start: float, end: float, parameters: Mapping[str, float]
) -> Launch:
    seed = experiment.twin_seed if member == TRUTH else experiment.ensemble.seed
    settings = {**experiment.settings_of(member == TRUTH), **parameters}
    return Launch(member, cycle, start, end, Streams((seed, cycle, "launch", member)).seed(), settings)


def period_of(experiment: Experiment) -> Period:
    if experiment.time is None:
        raise InputError(Problem("this key is required. Give `start`, `end` and `every`.", ("time",)))
    return experiment.time


def first_guess_of_clock(period: Period) -> Clock:
    """For the setup, which writes the very file that tells the calendar."""
    if not period.start.is_date:
        return Clock()
    for calendar in [period.calendar] if period.calendar else CALENDARS:
        try:
            _limits(period, Clock(calendar))
        except InputError:
            continue
        return Clock(calendar)
    return Clock(period.calendar or "standard")


def setup_launch(experiment: Experiment, clock: Clock) -> Launch:
    start, end = _limits(period_of(experiment), clock)
    return launch_of(experiment, "setup", 0, start, start if end == _FAR_FUTURE else end, {})


def _limits(period: Period, clock: Clock) -> tuple[float, float]:
    with blaming("time", "start"):
        start = clock.time(period.start)
    with blaming("time", "end"):
        end = clock.time(period.end) if isinstance(period.end, Moment) else _FAR_FUTURE
        if end <= start:
            raise InputError(f"the end must come after the start, {period.start}.")
    return start, end


def clock_for(experiment: Experiment, sample: Sequence[Path], *, dated: bool) -> Clock:
    if not dated:
        return Clock()
    stated = experiment.time.calendar if experiment.time else None
    for path in filter(is_netcdf, sample):
        with open_checked(path) as dataset:
            found = stated_calendar(dataset, experiment.model.time)
        if found in CALENDARS and stated and found != stated:
            raise InputError(Problem(f"{path} has the {found} calendar.", ("time", "calendar")))
        stated = found if found in CALENDARS else stated
    return Clock(stated or "standard")


def grid_file(experiment: Experiment, folders: Folders) -> Path | None:
    with blaming("model", "grid"):
        return experiment.model.grid.existing(folders) if experiment.model.grid else None


def context_for(experiment: Experiment, sample: Restart, folders: Folders, problems: Problems) -> Context:
    """Raises at once if the layout cannot be learned. Mistakes that leave other checks possible go to `problems`."""
    grid = grid_file(experiment, folders)
    with blaming("model"):
        layout = discover_layout(experiment.model, sample, grid)
    model_error, truth_error = {}, {}
    with problems.at("model_error"):
        model_error = build_noises(experiment.model_error, layout, folders, grid)
    with problems.at("twin", "model_error"):
        truth_error = build_noises(experiment.twin.model_error if experiment.twin else {}, layout, folders, grid)
    check_suitability(experiment, layout, problems)
    return Context(experiment, layout, model_error if experiment.scheme.takes_model_error_as else {}, truth_error)


def prepare(
    experiment: Experiment,
    folders: Folders,
    sample_paths: Sequence[Path],
    problems: Problems,
    *,
    observed: bool = True,
    past: Past | None = None,
) -> Prepared:
    """Mistakes that leave other checks possible go to `problems`, which the caller must raise.

    Without `observed`, no observation is read, and only the first window is laid out.
    """
    period = period_of(experiment)
    with blaming("ensemble", "initial"):
        clock = clock_for(experiment, sample_paths, dated=period.start.is_date)
    start, end = _limits(period, clock)
    every = clock.span(period.every) if isinstance(period.every, Duration) else None
    with blaming("model", "time"):
        timeline = Timeline.of(clock, experiment.model.time, start)
    model = Model(experiment.model, clock, folders, experiment.launcher.prefix)
    first_end = min(end, start + float(every or 1))
    with problems.at("model"):
        model.verify(launch_of(experiment, "000", 1, start, first_end, {}))
    notes: list[str] = []
    observations, edges = Observations.joined([]), np.array([start, first_end])
    try:
        with blaming("ensemble", "initial"):
            sample = locate_records(sample_paths, timeline, start, first_end - start)
        context = context_for(experiment, sample, folders, problems)
    except InputError as error:
        raise InputError(*problems.found, *error.problems) from None

    twin = Streams((experiment.twin_seed,)) if experiment.twin else None
    setting = Setting(
        context.layout, sample, clock, (start, end), every, folders, twin, known_sources=past.sources if past else 0
    )
    with problems.at():
        if observed:
            with blaming("observations"):
                observations = gather(experiment.observations, setting, notes)
                if experiment.observations and not past:
                    refuse_if_none_usable(observations, setting)
                elif experiment.observations and not observations.having(*COMPARED).any():
                    notes.append("Warning: none of the observations that the files hold now can be used.")
            with blaming("time", "every"):
                edges = _edges(setting, observations, past)
    notes += warnings_about(experiment, context.layout)
    if experiment.model.history:
        context = replace(context, history=History(experiment.model.history, timeline))
        with problems.at("model", "history"):
            check_station_series(context, observations)
    notes += unverified_time(timeline, context.layout, sample)
    return Prepared(context, model, timeline, sample, edges, observations, notes)


def unverified_time(timeline: Timeline, layout: Layout, sample: Restart) -> list[str]:
    """Returns the notes."""
    with open_checked(sample.paths[next(iter(layout.fields.values())).file]) as dataset:
        if not timeline.spec.check or timeline.times(dataset) is not None:
            return []
    return [
        "The restart file tells no time that can be read, so the time of the model's output is not verified. "
        "`model.time` can say where the time is."
    ]


def _edges(setting: Setting, observations: Observations, past: Past | None) -> Floats:
    start, end = setting.period
    times = np.union1d(observations.time[observations.having(*COMPARED)], [past.reached] if past else [])
    is_open = end == _FAR_FUTURE
    end = float(times[-1]) if is_open else end
    inner = times if setting.every is None else regular_times(start, end, setting.every)
    if is_open and not len(inner):
        raise InputError("the observations do not fill one window yet.")
    # An open-ended run stops at the last whole window, so that tomorrow's observations continue the same windows.
    edges = np.concatenate([[start], inner[inner < end], [] if is_open and inner[-1] < end else [end]])
    apart = np.diff(edges) > round_off(edges[1:])
    return np.concatenate([[start], edges[1:][np.append(apart[1:], True)]])
