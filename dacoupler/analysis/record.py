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
from dacoupler.analysis.passes import correct_fields
from dacoupler.analysis.task import Context, Outcome, Record, Search, States, Task
from dacoupler.analysis.update import Posterior, state_in
from dacoupler.arrays import Floats, rms
from dacoupler.ensemble.composition import has_prior_at_start
from dacoupler.ensemble.members import Ensemble, Role
from dacoupler.observations.table import Observations, Status
from dacoupler.schemes import Advance
from dacoupler.schemes.base import unchanged
from dacoupler.schemes.iterative import Memory
from dacoupler.state.directions import nearest_turn, within_turn


def record(
    context: Context, task: Task, search: Search, comparison: Comparison, answer: Advance, posterior: Posterior
) -> Outcome:
    observations, sums = _analyzed(context, search, comparison, answer, posterior)
    fields = posterior.fields
    if first_estimate := search.carried.the(Role.ESTIMATE):
        background = state_in(context, first_estimate.restart)
        fields = {name: replace(each, background=background[name]) for name, each in fields.items()}
    series, figures = of_state(context, replace(posterior, fields=fields))
    if has_prior_at_start(context.experiment):
        start = Correction(task.search.starts.active, Ensemble(), answer.apply or unchanged)
        series["smoothed"] = {
            **series["analysis"],
            **estimates_of(context, correct_fields(context, start, task.workers)),
        }

    diagnostics: dict[str, Any] = dict(search.diagnostics)
    if "cost" in diagnostics:
        diagnostics |= {
            "iterations": search.iterations(context.experiment.scheme),
            "converged": float(answer.converged),
        }
    memory = {
        **without_carried(answer.memory),
        **({"inflation": np.array(diagnostics["inflation"])} if "inflation" in diagnostics else {}),
        **comparison.biases.learned(
            context, comparison.weighed_innovations, context.streams(task.window.cycle, "biases")
        ),
        **sums,
    }
    diagnostics |= {**answer.diagnostics, **figures}
    return Outcome(posterior.ensemble, series, observations[~observations.having(Status.PENDING)], diagnostics, memory)


def _analyzed(
    context: Context, search: Search, comparison: Comparison, answer: Advance, posterior: Posterior
) -> tuple[Observations, Memory]:
    outcome, members = at_observations(context, comparison, answer, posterior)
    observations = search.observations.with_outcome(outcome)
    return observations, _carried(observations, posterior, members, answer)


def _carried(observations: Observations, posterior: Posterior, members: Floats, answer: Advance) -> Memory:
    """A copy takes over its parent's part of the means that are not finished."""
    ensemble, names = posterior.ensemble, list(posterior.correction.prior.ordinary.by_name)
    if answer.resampling:
        names, members = (
            [*names, *(each.name for each in posterior.correction.redrawn)],
            members[:, answer.resampling.parents],
        )
    sums = {ESTIMATE: observations.outcome["analysis"], **dict(zip(names, members.T, strict=True))}
    sums |= {name: observations.outcome[name] for name in ensemble.passive.by_name if name in observations.outcome}
    return to_carry(observations, {name: each for name, each in sums.items() if name in (ESTIMATE, *ensemble.by_name)})


def estimates_of(context: Context, fields: Mapping[str, FieldResult]) -> Record:
    return {
        name: (within_turn(each.estimate, context.layout.fields[name].period), each.spread)
        for name, each in fields.items()
    }


def of_state(context: Context, posterior: Posterior) -> tuple[dict[str, Record], dict[str, float]]:
    """The records of the result files, and the diagnostics."""
    fields, ensemble, estimates, references = (
        posterior.fields,
        posterior.ensemble,
        posterior.parameters,
        posterior.references,
    )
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
    figures = _field_figures(context, fields, references)
    for name, (estimate, spread) in estimates.items():
        figures |= {f"{name}_estimate": estimate, f"{name}_spread": spread}
        figures |= {f"{name}_truth": float(series["truth"][name][0])} if "truth" in series else {}
    return series, figures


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
        figures |= (
            {"clipping_added": result.clipping_added, "total": result.total}
            if result.total or result.clipped_cells
            else {}
        )
        if Role.TRUTH in references:
            estimates = {"forecast": result.background, "analysis": result.estimate}
            estimates |= {"free": references[Role.FREE][name]} if Role.FREE in references else {}
            truth, period = references[Role.TRUTH][name], context.layout.fields[name].period
            figures |= {f"{kind}_rmse": rms(nearest_turn(each - truth, 0, period)) for kind, each in estimates.items()}
            if result.crps:
                figures["crps"] = result.crps / np.count_nonzero(np.isfinite(result.estimate - truth))
        diagnostics |= {f"{name}_{figure}": value for figure, value in figures.items()}
    return diagnostics
