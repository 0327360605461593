"""Solve: show the scheme the trial that has run, and take its answer."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dacoupler.analysis.observe import Comparison
from dacoupler.analysis.parameters import information, prior_of
from dacoupler.analysis.simulated import sites_of
from dacoupler.analysis.task import Context, Search, Task
from dacoupler.analysis.vector import state_vector
from dacoupler.arrays import rms
from dacoupler.covariance.product import multiplied_out
from dacoupler.observations.operators.sampling import early
from dacoupler.observations.table import Status
from dacoupler.schemes import Advance, Again, Trial
from dacoupler.schemes.registry import SCHEMES
from dacoupler.schemes.sizing import takes_lattice
from dacoupler.schemes.tuning import FIRST_INFLATION, adapted_inflation


def solve(context: Context, task: Task, comparison: Comparison | None) -> tuple[Again | Advance, Search]:
    """The search comes back with what this trial has found."""
    window, search, innovations = task.window, task.search, comparison.innovations if comparison else None
    if comparison and not search.number:
        figures = _forecast_figures(context, task, comparison)
        search = replace(search, observations=comparison.observations, diagnostics=figures)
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
        else sites_of(context, search.observations[used], task.workers),
        memory=search.memory,
        streams=context.streams(window.cycle, "scheme"),
        prior=prior_of(context, (window.first if search.number else task.forecasts).centre, window.end - window.start),
        window=(window.start, window.end),
        times=np.unique(np.where(early(times, window.end), times, window.end)),
        whole=partial(state_vector, context, task, comparison),
    )
    answer = context.experiment.scheme.iterate(trial)
    if (cost := np.nan if trial.failed else answer.cost) is not None:
        search = replace(
            search, diagnostics={**search.diagnostics, "cost": [*search.diagnostics.get("cost", ()), cost]}
        )
    return answer, search


def _forecast_figures(context: Context, task: Task, comparison: Comparison) -> dict[str, Any]:
    """The diagnostics that are known before the scheme has done anything."""
    experiment, innovations, observations = context.experiment, comparison.innovations, comparison.observations
    used, members = observations.having(Status.ASSIMILATED), task.forecasts.ordinary
    figures: dict[str, Any] = {"time": task.window.end, "assimilated": int(used.sum()), "members": len(members)}
    if experiment.scheme.inflation == "adaptive":
        last = float(task.window.memory.get("inflation", FIRST_INFLATION))
        figures["inflation"] = adapted_inflation(last, innovations) if innovations else last
    if innovations and "forecast_spread" in observations.outcome:
        spread = observations.outcome["forecast_spread"][used]
        figures["innovation_ratio"] = rms(innovations.departure / np.hypot(spread, innovations.error))
        figures["forecast_spread"], figures["observation_error"] = rms(spread), rms(innovations.error)
    if innovations and experiment.scheme.may_take_lattice and takes_lattice(innovations, experiment.localization):
        figures["lattice"] = 1
    if innovations and len(members) > 1 and experiment.single_parameters:
        figures |= information(experiment.single_parameters, members, innovations)
    return figures
