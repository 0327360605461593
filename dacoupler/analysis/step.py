"""One analysis, from the members' forecasts to the files that the next window starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dacoupler.analysis.ensemble import Rule, add_model_error, refill_weights
from dacoupler.analysis.innovations import Comparison, compare
from dacoupler.analysis.observe import View, observe
from dacoupler.analysis.parameters import analyze_parameters
from dacoupler.analysis.task import CENTRAL, FREE, TRUTH, Context, Outcome, Task
from dacoupler.analysis.update import FieldNoise, FieldResult, Team, perturb, update_field
from dacoupler.arrays import Floats, Ints
from dacoupler.covariance.streams import Streams
from dacoupler.observations.table import Observations, Status
from dacoupler.state.restart import OpenRestarts, Restart

_NONE = np.zeros(0, np.int64)


def analyze(context: Context, task: Task) -> Outcome:
    experiment, scheme = context.experiment, context.experiment.scheme
    streams = Streams((experiment.ensemble.seed, task.cycle))
    donor = task.forecasts[task.members[0]]
    restarts = {name: task.forecasts.get(name, donor).copied_to(paths) for name, paths in task.targets.items()}
    if TRUTH in restarts:
        perturb(
            context.layout, [restarts[TRUTH]], context.truth_error, Streams((experiment.twin_seed, task.cycle, "truth"))
        )

    views, observations = observe(context, task, {name: restarts[name] for name in task.forecasts})
    comparison = compare(context, task, views, observations, streams.of("model error"))
    update = scheme.solve(comparison.seen, streams.of("scheme")) if comparison.seen else None
    rule = Rule(
        update=update.apply if update else add_model_error,
        has_central=CENTRAL in task.forecasts,
        inflation=scheme.inflation if update else 1,
        refill=refill_weights(len(task.members), len(task.lost), streams.of("refill").generator()),
    )

    watched = {name: _watched_cells(views, name) for name in context.layout.fields}
    team = Team(
        [restarts[name] for name in task.members], restarts.get(CENTRAL), [restarts[name] for name in task.lost]
    )
    results = {}
    with OpenRestarts(writable=True) as files:
        for name, field in context.layout.fields.items():
            noise = context.model_error.get(name)
            knots = comparison.knots.get(name, (_NONE, 0))
            drawn = FieldNoise(noise, streams.of("model error", name), *knots) if noise else None
            results[name] = update_field(field, team, rule, files, drawn, watched[name])
    parameters, estimates = analyze_parameters(experiment.parameters, task, rule)

    references = {name: _whole_state(context, restarts[name]) for name in (FREE, TRUTH) if name in restarts}
    series: dict[str, dict[str, tuple[Floats | float, Floats | float]]] = {
        "analysis": {**{name: (each.estimate, each.spread) for name, each in results.items()}, **estimates}
    }
    for member, state in references.items():
        settings = {
            **experiment.model.settings,
            **(experiment.twin.settings if member == TRUTH and experiment.twin else {}),
        }
        values = {**settings, **task.parameters.get(member, {})}
        series[member] = {name: (each, 0 * each) for name, each in state.items()}
        series[member] |= {name: (values[name], 0.0) for name in experiment.parameters}
    observations = _with_analysis(comparison.observations, views, task, results, watched)
    diagnostics = {
        "time": task.end,
        **_diagnostics(task, comparison, results, references),
        **(update.diagnostics if update else {}),
    }
    return Outcome(restarts, parameters, series, observations, diagnostics)


def _watched_cells(views: Sequence[View], name: str) -> Ints:
    return np.unique(np.concatenate([_NONE, *(view.cells for view in views if view.field.name == name)]))


def _whole_state(context: Context, restart: Restart) -> dict[str, Floats]:
    with OpenRestarts() as files:
        fields = context.layout.fields
        return {name: np.where(field.active, files.read(restart, field), np.nan) for name, field in fields.items()}


def _with_analysis(
    observations: Observations,
    views: Sequence[View],
    task: Task,
    results: Mapping[str, FieldResult],
    watched: Mapping[str, Ints],
) -> Observations:
    analysis, spread = np.full((2, len(observations)), np.nan)
    for view in views:
        result = results[view.field.name]
        members = result.watched[np.searchsorted(watched[view.field.name], view.cells)]
        spread[view.rows] = view.seen(task.members, members).std(axis=1, ddof=1)
        centre = [CENTRAL] if CENTRAL in task.forecasts else task.members
        analysis[view.rows] = view.seen(centre, result.estimate.reshape(-1, 1)[view.cells]).mean(axis=1)
    return replace(observations, outcome={**observations.outcome, "analysis": analysis, "spread": spread})


def _diagnostics(
    task: Task,
    comparison: Comparison,
    results: Mapping[str, FieldResult],
    references: Mapping[str, Mapping[str, Floats]],
) -> dict[str, float]:
    used = comparison.observations[comparison.observations.having(Status.ASSIMILATED)]
    diagnostics: dict[str, float] = {"assimilated": len(used), "members": len(task.members)}
    if len(used):
        expected = np.hypot(used.outcome["forecast_spread"], used.error)
        diagnostics["innovation_ratio"] = _rms((used.value - used.outcome["forecast"]) / expected)
        diagnostics["forecast_spread"] = _rms(used.outcome["forecast_spread"])
    for name, result in results.items():
        figures = {
            "spread": _rms(result.spread),
            "clipped_cells": result.clipped_cells,
            "clipped_amount": result.clipped_amount,
            "partly_missing": int(result.partly_missing),
        }
        if TRUTH in references:
            estimates = {"forecast": result.forecast, "analysis": result.estimate}
            estimates |= {FREE: references[FREE][name]} if FREE in references else {}
            figures |= {f"{kind}_rmse": _rms(each - references[TRUTH][name]) for kind, each in estimates.items()}
        diagnostics |= {f"{name}_{figure}": value for figure, value in figures.items()}
    return diagnostics


def _rms(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2))) if known.size else np.nan
