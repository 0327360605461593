"""One step of an iterative scheme: look at the trial that has run, and prepare the next one or end the window."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.analysis.editing import copied, editing, move_to_mean
from dacoupler.analysis.ensemble import Rule, unobserved
from dacoupler.analysis.innovations import Comparison, compare, sites_of
from dacoupler.analysis.observe import early, observe
from dacoupler.analysis.outcome import Ending, forecast_figures, perturb_truth, sources_of, team_of, whole_state
from dacoupler.analysis.parameters import Cast, prior_of, revise_parameters
from dacoupler.analysis.task import (
    CENTRAL,
    Context,
    Outcome,
    Record,
    Search,
    Task,
    Values,
    is_bystander,
    is_ordinary,
    member_names,
)
from dacoupler.analysis.update import Team
from dacoupler.analysis.whole import whole_of
from dacoupler.clock import round_off
from dacoupler.covariance.streams import Streams
from dacoupler.errors import RunError
from dacoupler.observations.table import Status
from dacoupler.schemes.base import Apply, unchanged
from dacoupler.schemes.iterative import Advance, Again, Iterative, Trial
from dacoupler.state.netcdf import all_variables, decoded, is_netcdf, open_checked
from dacoupler.state.restart import OpenRestarts, Restart

# Among the files that are carried from trial to trial: the estimate before any of them.
_FORECAST = "forecast"


def iterate(context: Context, task: Task, scheme: Iterative) -> Outcome | Search:
    streams = Streams((context.experiment.ensemble.seed, task.cycle))
    run = _as_run(context, task)
    carried = task.search.carried if task.search else {}
    if not task.search:
        bystanders = {name: restart for name, restart in task.forecasts.items() if is_bystander(name)}
        carried = copied(context, bystanders, _trial_paths(task, bystanders), task.workers)
        perturb_truth(context, task, carried)
    comparison = _compared(context, run, carried, streams)

    if task.search:
        search = task.search
    else:
        assert comparison is not None
        figures = {**forecast_figures(context, task, comparison), "cost": []}
        search = Search(0, {}, {}, None, task.memory, comparison.observations, carried, figures)
    used = search.observations[search.observations.having(Status.ASSIMILATED)]
    centre = [CENTRAL] if scheme.central else list(filter(is_ordinary, task.previous))
    trial = Trial(
        number=search.number,
        seen=comparison.seen if comparison else None,
        failed=comparison is None,
        sites=sites_of(context, used),
        memory=search.memory,
        streams=streams.of("scheme"),
        prior=prior_of(context, task.parameters, centre, task.end - task.start),
        window=(task.start, task.end),
        times=np.unique(np.where(early(used, task.end), used.time, task.end)),
        whole=partial(whole_of, context, run, comparison),
    )
    answer = scheme.iterate(trial)
    costs = [np.nan] if trial.failed else [] if answer.cost is None else [answer.cost]
    search = replace(search, diagnostics={**search.diagnostics, "cost": [*search.diagnostics["cost"], *costs]})
    if isinstance(answer, Again):
        return _again(context, task, run, search, answer)
    assert comparison is not None
    return _advance(context, task, run, search, answer, comparison)


def _as_run(context: Context, task: Task) -> Task:
    """The task as if the last trial had been the forecast."""
    if (search := task.search) is None:
        return task
    run = replace(task, observations=search.observations, previous=search.starts, parameters=search.parameters)
    if search.leg is None:
        return run
    start, end = search.leg
    there = np.abs(search.observations.time - end) <= round_off(end)
    parameters = _recovered(context, run) if end < start and run.forecasts else run.parameters
    return replace(run, start=start, end=end, observations=search.observations[there], parameters=parameters)


def _recovered(context: Context, run: Task) -> Values:
    """The settings that a backward run has written into its restart."""
    restart, values = run.forecasts[CENTRAL], dict(run.parameters[CENTRAL])
    for name in values:
        wanted, found = context.experiment.model.recovered[name], []
        for path, record in zip(restart.paths, restart.records, strict=True):
            if is_netcdf(path):
                with open_checked(path, quick=True) as dataset:
                    if (variable := all_variables(dataset).get(wanted)) is not None and variable.ndim < 2:
                        found.append(float(decoded(variable, record if variable.ndim else ...)))
        if not found or not np.isfinite(found[0]):
            raise RunError(
                f"the backward run left no number called {wanted!r} in its restart, as `backward` says it does."
            )
        low, high = context.experiment.parameters[name].bounds
        values[name] = min(max(found[0], low), high)
    return {CENTRAL: values}


def _compared(context: Context, run: Task, carried: Mapping[str, Restart], streams: Streams) -> Comparison | None:
    """None if the trial has failed. One that has lost sight of an observation cannot be compared with the others."""
    if not run.forecasts:
        return None
    with OpenRestarts() as files:
        forecasts = {name: carried.get(name, restart) for name, restart in run.forecasts.items()}
        views, observations = observe(context, run, forecasts, files)
    if run.search and (observations.having(Status.ASSIMILATED) != run.observations.having(Status.ASSIMILATED)).any():
        return None
    return compare(context, run, views, observations, streams)


def _trial_paths(task: Task, sources: Mapping[str, Restart]) -> dict[str, list[Path]]:
    assert task.trial_folder
    return {
        name: [task.trial_folder / f"{name}-{index}" for index in range(len(each.paths))]
        for name, each in sources.items()
    }


def _again(context: Context, task: Task, run: Task, search: Search, answer: Again) -> Search:
    carried = dict(search.carried)
    if task.search:
        carried = copied(context, carried, _trial_paths(task, carried), task.workers)
    else:
        first = {_FORECAST: task.forecasts[task.centre[0]]}
        carried |= copied(context, first, _trial_paths(task, first), task.workers)
        if not task.has_central:
            move_to_mean(context, [task.forecasts[name] for name in task.members], carried[_FORECAST])

    states, values = (run.forecasts, run.parameters) if answer.onward else (task.previous, task.parameters)
    origins = {name: name for name in task.previous if not is_bystander(name)}
    origins |= dict.fromkeys(member_names(answer.probes), CENTRAL)
    sources = {name: states[origin] for name, origin in origins.items()}
    starts = copied(context, sources, _trial_paths(task, sources), task.workers)
    cast = Cast(list(filter(is_ordinary, starts)), CENTRAL in starts)
    rule = Rule(answer.apply, cast.has_central)
    with editing(context, Team([starts[name] for name in cast.members], starts.get(CENTRAL)), task.workers) as editor:
        editor.update(rule)
    parameters, _ = revise_parameters(context, {name: values[origin] for name, origin in origins.items()}, cast, rule)
    return replace(
        search,
        number=search.number + 1,
        starts=starts,
        parameters=parameters,
        leg=answer.leg,
        memory=answer.memory,
        carried=carried,
    )


def _advance(
    context: Context, task: Task, run: Task, search: Search, answer: Advance, comparison: Comparison
) -> Outcome:
    carried = {name: restart for name, restart in search.carried.items() if name != _FORECAST}
    ended = replace(task, forecasts={**run.forecasts, **carried})
    restarts = copied(context, sources_of(ended), task.targets, task.workers)
    team = team_of(ended, restarts)
    anchors = [task.previous.get(name) or task.previous[CENTRAL] for name in ended.members]
    team = replace(team, anchor=Team(anchors, task.previous.get(CENTRAL)))

    figures: dict[str, Any] = dict(search.diagnostics)
    if figures["cost"]:
        figures |= {"iterations": len(figures["cost"]) - 1, "converged": float(answer.converged)}
    else:
        del figures["cost"]
    forecast = whole_state(context, search.carried[_FORECAST]) if task.search else None
    update = answer.apply or unobserved(context.experiment.scheme)
    with editing(context, team, task.workers) as editor:
        ending = Ending(context, ended, comparison, search.observations, figures, forecast)
        outcome = ending.outcome(editor, restarts, update, {**task.parameters, **run.parameters})

    series = dict(outcome.series)
    if context.experiment.smooths:
        series["smoothed"] = {**series["analysis"], **_first_states(context, run, answer.apply or unchanged)}
    return replace(outcome, series=series, memory={**answer.memory, **outcome.memory})


def _first_states(context: Context, run: Task, update: Apply) -> Record:
    members, central = [run.previous[name] for name in run.members], run.previous.get(CENTRAL)
    team = Team(members, central, frozen=frozenset([*members, *filter(None, [central])]))
    with editing(context, team, run.workers) as editor:
        return {name: (each.estimate, each.spread) for name, each in editor.update(update).items()}
