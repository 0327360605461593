"""The incremental update: the window runs again in parts, and each ends with an equal share of the increment.

The increment is the filter's analysis less its forecast. Both are kept as files until the window is done.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from dacoupler.analysis.correction import Correction
from dacoupler.analysis.observe import Comparison
from dacoupler.analysis.parameters import as_controls
from dacoupler.analysis.passes import correct_fields
from dacoupler.analysis.record import of_state, record
from dacoupler.analysis.revision import Treatment
from dacoupler.analysis.simulated import periods_of, simulate
from dacoupler.analysis.task import Context, Outcome, Search, Task
from dacoupler.analysis.trials import kept_for_next_trial, paths_in_next_trial
from dacoupler.analysis.update import update
from dacoupler.arrays import Floats
from dacoupler.clock import exact, round_off
from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.errors import RunError
from dacoupler.formats.disk import link_file
from dacoupler.observations.outputs import is_output
from dacoupler.observations.table import Observations
from dacoupler.schemes import Advance, Block, Increments
from dacoupler.state.directions import nearest_turn
from dacoupler.state.restart import OpenRestarts, Restart

_FORECAST, _ANALYSIS, _BACKGROUND, _SPREAD = "forecast of ", "analysis of ", "background of ", "spread of "


def first_part(context: Context, task: Task, search: Search, comparison: Comparison, answer: Advance) -> Search:
    forecasts = task.forecasts
    paths = paths_in_next_trial(task, _aside(forecasts, _ANALYSIS))
    aside = Ensemble(replace(each, restart=Restart(tuple(own), ())) for each, own in zip(forecasts, paths, strict=True))
    direct = replace(task, successors=aside, own_folder=None)
    posterior = update(context, direct, search, comparison, answer)
    outcome = record(context, direct, search, comparison, answer, posterior)
    before = kept_for_next_trial(context, task, _aside(forecasts.active, _FORECAST))
    carried = Ensemble([*outcome.ensemble.passive, *before, *_aside(outcome.ensemble.active, _ANALYSIS)])
    memory = dict(outcome.memory)
    for name, each in posterior.fields.items():
        memory |= {_BACKGROUND + name: each.background, _SPREAD + name: each.spread}
    starts = kept_for_next_trial(context, task, task.window.first.active)
    return Search(
        1, starts, _leg(context, task, 1), memory, outcome.observations, carried, outcome.diagnostics, search.model_runs
    )


def next_part(context: Context, task: Task) -> Search | Outcome:
    search, forecasts = task.search, task.forecasts
    if not forecasts:
        raise RunError("the model failed in a part of the window. It must be able to stop there; try other `parts`.")
    apply = partial(_share, context, forecasts, search.carried.by_name)
    if search.number < context.experiment.parts:
        starts = kept_for_next_trial(context, task, forecasts)
        correct_fields(context, Correction(starts, starts, apply), task.workers)
        pairs = zip(search.carried, paths_in_next_trial(task, search.carried), strict=True)
        carried = Ensemble(replace(each, restart=each.restart.copied_to(own, link_file)) for each, own in pairs)
        search = replace(search, starts=starts, carried=carried, observations=_as_now(context, task, starts))
        return replace(search, number=search.number + 1, leg=_leg(context, task, search.number + 1))

    posterior, memory = update(context, task, search, None, Advance(apply)), dict(search.memory)
    fields = {}
    for name, each in posterior.fields.items():
        background, spread = memory.pop(_BACKGROUND + name), memory.pop(_SPREAD + name)
        fields[name] = replace(each, background=background, spread=each.spread if forecasts.ordinary else spread)
    series, figures = of_state(context, replace(posterior, fields=fields))
    if not forecasts.ordinary:  # The spread of the parameters is then the filter's own, too.
        spreads = {name: search.diagnostics[f"{name}_spread"] for name in posterior.parameters}
        series["analysis"] = {
            **series["analysis"],
            **{name: (posterior.parameters[name][0], each) for name, each in spreads.items()},
        }
        figures |= {f"{name}_spread": each for name, each in spreads.items()}
    clipping = {name: value + search.diagnostics.get(name, 0) for name, value in figures.items() if "_clipp" in name}
    observations = _as_now(context, task, posterior.correction.prior)
    return Outcome(posterior.ensemble, series, observations, {**search.diagnostics, **figures, **clipping}, memory)


def _aside(members: Ensemble, prefix: str) -> Ensemble:
    return Ensemble(replace(each, name=prefix + each.name, role=Role.ESTIMATE) for each in members)


def _leg(context: Context, task: Task, number: int) -> tuple[float, float]:
    start, length = exact(task.window.start), exact(task.window.end) - exact(task.window.start)
    first, last = (float(start + length * each / context.experiment.parts) for each in (number - 1, number))
    return first, last


def _share(context: Context, members: Ensemble, kept: Mapping[str, Member], block: Block) -> Increments:
    """The parameters get all of their increment at the end."""
    names = [each.name for each in (*members.ordinary, *filter(None, [members.central]))]
    before, after = ([kept[prefix + name] for name in names] for prefix in (_FORECAST, _ANALYSIS))
    if block.variable is None:
        specs = context.experiment.single_parameters
        steps = (as_controls(specs, after) - as_controls(specs, before))[:, None]
    else:
        field, (old, new) = (
            context.layout.fields[block.variable],
            (_values(context, each, block) for each in (before, after)),
        )
        is_known, parts = np.isfinite(old) & np.isfinite(new), context.experiment.parts
        old, new, treatment = np.where(is_known, old, 1), np.where(is_known, new, 1), Treatment.of(context, field.name)
        steps = nearest_turn(treatment.forward(new) - treatment.forward(old), 0, field.period) / parts
        if transform := field.transform:
            # A factor that was meant for a cell's forecast would blow up a front that passes it earlier.
            now = block.centre[..., None] + np.pad(block.anomalies, ((0, 0), (0, 0), (0, int(bool(members.central)))))
            wanted = transform.backward(now) + (new - old) / parts
            inside = transform.clear_of_limits(wanted, 1e-9 * np.abs(new - old))
            steps = np.where(
                (inside == wanted) & (new != old), treatment.forward(np.where(new != old, inside, 1)) - now, steps
            )
    return Increments(steps[..., :-1], steps[..., -1]) if members.central else Increments(steps)


def _values(context: Context, members: list[Member], block: Block) -> Floats:
    field = context.layout.fields[str(block.variable)]
    per_slab = field.shape[0] // field.slabs
    slabs = slice(int(block.columns[0]) // per_slab, int(block.columns[-1]) // per_slab + 1)
    with OpenRestarts(context.layout.formats) as files:
        values = np.stack([files.read(each.restart, field, slabs) for each in members], axis=2)
    values = values[block.columns - field.columns_in(slabs).start]
    return np.where(field.active[block.columns][..., None], values, np.nan)


def _as_now(context: Context, task: Task, members: Ensemble) -> Observations:
    """Readings of the state at this very time are compared with these members. Others keep the filter's analysis."""
    observations, now, history = task.search.observations, task.span[1], context.history
    sources = [
        index
        for index, each in enumerate(context.experiment.observations)
        if not is_output(context.layout.all[each.variable]) and not (history and history.spec.stations)
    ]
    is_now = (np.abs(observations.time - now) <= round_off(now)) & (observations.span == 0)
    if not len(rows := np.flatnonzero(is_now & np.isin(observations.source, sources))):
        return observations
    search = Search(0, members, task.span, {}, observations[rows])
    simulated = simulate(context, replace(task, search=search, forecasts=members), is_static=False)
    assert simulated
    direct, periods = observations.outcome["analysis"][rows, None], periods_of(context, search.observations)[:, None]
    found = {"analysis": nearest_turn(simulated.of(members.centre), direct, periods).mean(axis=1)}
    if len(members.ordinary) > 1:
        found["spread"] = nearest_turn(simulated.of(members.ordinary), direct, periods).std(axis=1, ddof=1)
    outcome = {name: observations.outcome[name].copy() for name in found}
    for name, values in found.items():
        outcome[name][rows] = np.where(np.isfinite(values), values, outcome[name][rows])
    return observations.with_outcome(outcome)
