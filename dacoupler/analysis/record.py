"""Record: the account of a window, for the result files, the table of observations and the diagnostics."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dacoupler.analysis.analyzed import at_observations
from dacoupler.analysis.carrying import ESTIMATE, to_carry, without_carried
from dacoupler.analysis.correction import Correction
from dacoupler.analysis.fields import FieldResult
from dacoupler.analysis.observe import Comparison
from dacoupler.analysis.task import Context, Outcome, Record, Search, States, Task
from dacoupler.analysis.update import Posterior, correct_fields, state_in
from dacoupler.arrays import rms
from dacoupler.ensemble.members import Ensemble, Role
from dacoupler.observations.table import Status
from dacoupler.schemes import Advance
from dacoupler.schemes.base import unchanged
from dacoupler.state.directions import nearest_turn, within_turn


def record(
    context: Context, task: Task, search: Search, comparison: Comparison, answer: Advance, posterior: Posterior
) -> Outcome:
    fields, ensemble, estimates = posterior.fields, posterior.ensemble, posterior.parameters
    if first_estimate := search.carried.the(Role.ESTIMATE):
        background = state_in(context, first_estimate.restart)
        fields = {name: replace(each, background=background[name]) for name, each in fields.items()}
    references = posterior.references

    analysis = {
        name: (
            within_turn(each.estimate, context.layout.fields[name].period),
            each.spread,
            each.estimate - each.background,
        )
        for name, each in fields.items()
    }
    series: dict[str, Record] = {"analysis": {**analysis, **estimates}}
    for role, state in references.items():
        own = member.parameters if (member := ensemble.the(role)) else {}
        settings = {**context.experiment.settings_of(role is Role.TRUTH), **own}
        series[role.value] = {
            **{name: (each, 0 * each) for name, each in state.items()},
            **{name: (settings[name], 0.0) for name in estimates},
        }
    if "smoothed" in context.experiment.series:
        start = Correction(task.search.starts.active, Ensemble(), answer.apply or unchanged)
        smoothed = {
            name: (each.estimate, each.spread) for name, each in correct_fields(context, start, task.workers).items()
        }
        series["smoothed"] = {**series["analysis"], **smoothed}

    diagnostics: dict[str, Any] = dict(search.diagnostics)
    if "cost" in diagnostics:
        diagnostics |= {
            "iterations": search.iterations(context.experiment.scheme),
            "converged": float(answer.converged),
        }
    diagnostics |= {**answer.diagnostics, **_field_figures(context, fields, references)}
    for name, (estimate, spread) in estimates.items():
        diagnostics |= {f"{name}_estimate": estimate, f"{name}_spread": spread}
        diagnostics |= {f"{name}_truth": series["truth"][name][0]} if "truth" in series else {}
    inflation = {"inflation": np.array(search.diagnostics["inflation"])} if "inflation" in search.diagnostics else {}
    outcome, members = at_observations(context, comparison, answer, posterior)
    observations = search.observations.with_outcome(outcome)
    sums = {ESTIMATE: outcome["analysis"], **dict(zip(task.forecasts.ordinary.by_name, members.T, strict=True))}
    sums |= {name: observations.outcome[name] for name in ensemble.passive.by_name if name in observations.outcome}
    going_on = {name: each for name, each in sums.items() if name in (ESTIMATE, *ensemble.by_name)}
    memory = {**without_carried(answer.memory), **inflation, **to_carry(observations, going_on)}
    return Outcome(ensemble, series, observations[~observations.having(Status.PENDING)], diagnostics, memory)


def _field_figures(
    context: Context, fields: Mapping[str, FieldResult], references: Mapping[Role, States]
) -> dict[str, float]:
    diagnostics: dict[str, float] = {}
    for name, result in fields.items():
        figures = {
            "spread": rms(result.spread),
            "increment": rms(result.estimate - result.background),
            "clipped_cells": result.clipped_cells,
            "clipped_amount": result.clipped_amount,
            "partly_missing": result.partly_missing,
        }
        if Role.TRUTH in references:
            estimates = {"forecast": result.background, "analysis": result.estimate}
            estimates |= {"free": references[Role.FREE][name]} if Role.FREE in references else {}
            truth, period = references[Role.TRUTH][name], context.layout.fields[name].period
            figures |= {f"{kind}_rmse": rms(nearest_turn(each - truth, 0, period)) for kind, each in estimates.items()}
            if result.crps:
                figures["crps"] = result.crps / np.count_nonzero(np.isfinite(result.estimate - truth))
        diagnostics |= {f"{name}_{figure}": value for figure, value in figures.items()}
    return diagnostics
