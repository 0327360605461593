"""From the members' files to their updated copies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dacoupler.analysis.step import analyze
from dacoupler.analysis.successors import is_large
from dacoupler.analysis.task import Outcome, Search, Task, Window
from dacoupler.analysis.workers import Workers
from dacoupler.clock import window_numbers
from dacoupler.covariance.streams import Streams
from dacoupler.cycle.preparation import Prepared, prepare
from dacoupler.cycle.spans import OneWindow
from dacoupler.cycle.standalone.files import (
    given_members,
    left_over,
    member_files,
    output_names,
    with_outputs,
    with_parameters,
)
from dacoupler.cycle.suitability import refuse_for_one_analysis
from dacoupler.diagnostics.summary import findings
from dacoupler.ensemble.members import Ensemble, Member
from dacoupler.errors import InputError, Problems
from dacoupler.experiment import Experiment
from dacoupler.experiment.data import data_folder
from dacoupler.experiment.sections import Output
from dacoupler.failures import system_faults
from dacoupler.launch.local import available_cores
from dacoupler.observations.table import COMPARED, Observations
from dacoupler.progress import Progress
from dacoupler.removal import scratch_folder, tree
from dacoupler.state.inspection import Inspector
from dacoupler.state.restart import Restart
from dacoupler.store.files import write_json
from dacoupler.store.series import Series, publish
from dacoupler.store.tables import write_observations


def analyze_files(
    experiment: Experiment,
    time: str,
    members: Sequence[str],
    out: Path,
    *,
    central: Sequence[Path] = (),
    previous: Sequence[str] = (),
    parameters: Path | None = None,
    data: Path | None = None,
    setup: Path | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """`members`, `central` and `previous` have one entry for each of the model's restart files. Returns the scores."""
    progress = progress or Progress()
    members_given, workers = given_members(experiment, members, central), Workers(jobs or available_cores())
    names, sample = output_names(members_given, out), members_given[0].restart.paths
    experiment = _for_one_analysis(experiment, has_parameters=parameters is not None, progress=progress)
    with experiment.citing_lines():
        folders = experiment.folders(setup=setup, data=data_folder(experiment.data, data, progress.note))
        span, problems = OneWindow.ending(time, experiment, sample), Problems()
        prepared = prepare(experiment, folders, sample, span, problems, runnable=False)
        forecasts = _inspected(members_given, prepared, span.end, span, workers, problems)
        first = member_files(experiment, previous, "--previous", ()) if previous else Ensemble()
        if first and (central or len(first) != len(members_given)):
            raise InputError("--previous needs one file for each member, and goes without --central.")
        first = _inspected(first, prepared, span.start, span, workers, problems)
        problems.raise_any()
    table, notes = prepared.observations, [*prepared.notes, *left_over(out, forecasts)]
    if not first and (table.having(*COMPARED) & (table.time < span.last_instant)).any():
        notes.append(
            "Observations inside the window are compared with the state at its end. --previous interpolates instead."
        )
    for note in notes:
        progress.note(note)

    forecasts = with_parameters(forecasts, parameters, experiment, names) if parameters else forecasts
    inside = window_numbers(table.time, np.array(span.observed)) == 1
    # The time stands in for the cycle, so that each call of a job script draws other random numbers.
    window = Window(Streams((repr(span.end),)).seed(), span.start, span.end, table[inside], first)
    forecasts = with_outputs(
        forecasts, [each.field.name for each in prepared.outputs_for(table[inside], span.observed)], experiment
    )
    task = Task(window, Search.beginning(window), forecasts, Ensemble(), workers=workers, is_carried_on=False)
    with system_faults():
        outcome, observations = _analyze_into(
            out, names, prepared, task, table[~inside], has_parameters=bool(parameters)
        )
    return findings(experiment, observations, observations[:0], [outcome.diagnostics], len(forecasts.ordinary))


def _inspected(
    members: Ensemble, prepared: Prepared, time: float, span: OneWindow, workers: Workers, problems: Problems
) -> Ensemble:
    inspector = Inspector(prepared.context.layout, prepared.timeline)

    def inspect(member: Member) -> Member | InputError:
        try:
            return replace(member, restart=inspector.inspect(member.restart.paths, time, span.sample_time[1]))
        except InputError as error:
            return error

    found = list((workers if is_large(prepared.context, len(members)) else Workers()).map(inspect, members))
    problems.found += [problem for each in found if isinstance(each, InputError) for problem in each.problems]
    return Ensemble(each for each in found if isinstance(each, Member))


def _for_one_analysis(experiment: Experiment, *, has_parameters: bool, progress: Progress) -> Experiment:
    with experiment.citing_lines():
        refuse_for_one_analysis(experiment)
    singles = experiment.single_parameters
    if singles and not has_parameters:
        progress.note(
            "Warning: the parameters are not estimated, since --parameters does not give the members' values."
        )
    if experiment.forcing_error:
        progress.note("Warning: `forcing_error` is of no use here, since `analyze` supplies no forcing.")
    parameters = {name: spec for name, spec in experiment.parameters.items() if has_parameters or name not in singles}
    return experiment.model_copy(
        update={"twin": None, "output": Output(), "parameters": parameters, "forcing_error": {}}
    )


def _analyze_into(
    out: Path,
    names: Mapping[str, Sequence[Path]],
    prepared: Prepared,
    task: Task,
    unused: Observations,
    *,
    has_parameters: bool,
) -> tuple[Outcome, Observations]:
    """Nothing appears under its final name before all is written. analysis.nc comes last, as the sign of success."""
    experiment, layout, clock = prepared.experiment, prepared.context.layout, prepared.clock
    out.mkdir(parents=True, exist_ok=True)
    with scratch_folder(".partial", out) as staging, threadpool_limits(1):
        targets = {name: Restart(tuple(staging / each for each in own), ()) for name, own in names.items()}
        successors = Ensemble(replace(each, restart=targets[each.name]) for each in task.forecasts)
        outcome = analyze(prepared.context, replace(task, successors=successors))
        assert isinstance(outcome, Outcome)
        observations = Observations.joined([outcome.observations, unused])
        observations = observations[observations.order()]
        write_observations(staging / "observations.nc", observations, experiment.observations, clock, layout)
        if has_parameters:
            write_json(staging / "parameters.json", {str(names[m.name][0]): m.parameters for m in outcome.ensemble})
        series = Series(staging / "analysis.nc", layout, list(experiment.single_parameters), increments=True)
        figures = {name.replace("/", "_"): value for name, value in outcome.diagnostics.items() if name != "time"}
        series.create("Analysis", clock, figures)
        series.write(0, task.window.end, outcome.series["analysis"])
        publish(series.path, 1)
        for path in sorted(filter(Path.is_file, tree(staging)), key=lambda path: path == series.path):
            target = out / path.relative_to(staging)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
    return outcome, observations
