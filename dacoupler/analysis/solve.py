"""Solve: show the scheme the trial that has run, and take its answer."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dacoupler.analysis.observe import Comparison
from dacoupler.analysis.parameters import information, prior_of
from dacoupler.analysis.simulated import domain_of, sites_of
from dacoupler.analysis.task import Context, Search, Task
from dacoupler.analysis.vector import state_vector
from dacoupler.arrays import rms
from dacoupler.covariance.product import multiplied_out
from dacoupler.observations.operators.sampling import early
from dacoupler.observations.table import Status
from dacoupler.schemes import Advance, Again, Trial
from dacoupler.schemes.iterative import Population
from dacoupler.schemes.registry import SCHEMES
from dacoupler.schemes.sizing import takes_lattice
from dacoupler.schemes.tuning import FIRST_INFLATION, adapted_inflation


def solve(context: Context, task: Task, comparison: Comparison | None) -> tuple[Again | Advance, Search]:
    """The search comes back with what this trial has found."""
    window, search, innovations = task.window, task.search, comparison.innovations if comparison else None
    if comparison and not search.number:
        figures = _forecast_figures(context, task, comparison)
        search = replace(search, observations=comparison.observations, diagnostics=figures)
    innovations = innovations and context.experiment.scheme.for_its_errors(innovations)
    if innovations and type(context.experiment.scheme) not in SCHEMES.values():
        # Plug-ins are promised one of scipy's matrices.
        innovations = replace(innovations, noise_root=multiplied_out(innovations.noise_root))
    used = search.observations.having(Status.ASSIMILATED)
    times = search.observations.time[used]
    trial = Trial(
        number=search.number,
        seen=innovations,
        failed=comparison is None,
        sites=innovations.sites
        if innovations and not search.number
        else sites_of(context, search.observations[used], domain_of(context, task)),
        memory=search.memory,
        streams=context.streams(window.cycle, "scheme"),
        prior=prior_of(context, (window.first if search.number else task.forecasts).centre, window.end - window.start),
        window=(window.start, window.end),
        times=np.unique(np.where(early(times, window.end), times, window.end)),
        whole=partial(state_vector, context, task, comparison),
        population=_population(context, task),
    )
    answer = context.experiment.scheme.iterate(trial)
    if (cost := np.nan if trial.failed else answer.cost) is not None:
        search = replace(
            search, diagnostics={**search.diagnostics, "cost": [*search.diagnostics.get("cost", ()), cost]}
        )
    return answer, search


def _population(context: Context, task: Task) -> Population:
    size, weights = len(task.forecasts.ordinary), task.forecasts.weights
    values = sum(each.count for each in context.layout.fields.values()) + len(context.experiment.single_parameters)
    lost = len(task.successors.ordinary) - size
    return Population(np.ones(size) / max(1, size) if weights is None else weights, lost, task.is_carried_on, values)


def _forecast_figures(context: Context, task: Task, comparison: Comparison) -> dict[str, Any]:
    """The diagnostics that are known before the scheme has done anything."""
    experiment, innovations, observations = context.experiment, comparison.weighed_innovations, comparison.observations
    used, members = observations.having(Status.ASSIMILATED), task.forecasts.ordinary
    figures: dict[str, Any] = {"time": task.window.end, "assimilated": int(used.sum()), "members": len(members)}
    if experiment.scheme.inflation == "adaptive":
        last = float(task.window.memory.get("inflation", FIRST_INFLATION))
        figures["inflation"] = adapted_inflation(last, innovations) if innovations else last
    if innovations and "forecast_spread" in observations.outcome:
        spread = observations.outcome["forecast_spread"][used]
        is_transformed = any(each.transform for each in context.layout.fields.values())
        of_members = np.sqrt(innovations.forecast_variance) if is_transformed else spread
        figures["innovation_ratio"] = rms(innovations.departure / np.hypot(of_members, innovations.error))
        figures["forecast_spread"], figures["observation_error"] = rms(spread), rms(observations.error[used])
    if innovations and experiment.scheme.may_take_lattice and takes_lattice(innovations, experiment.localization):
        figures["lattice"] = 1
    if innovations and len(members) > 1 and experiment.single_parameters:
        figures |= information(experiment.single_parameters, members, innovations)
    return figures
