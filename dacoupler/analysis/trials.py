"""Between the runs of one window: what a run leaves to be completed, and the files that the next one starts from."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dacoupler.analysis.carrying import ESTIMATE, as_memory, carried_sums, without_carried
from dacoupler.analysis.correction import Correction
from dacoupler.analysis.inflation import Inflation
from dacoupler.analysis.parameters import correct_parameters
from dacoupler.analysis.passes import correct_fields, perturb, set_to_mean
from dacoupler.analysis.simulated import sites_of
from dacoupler.analysis.successors import copied
from dacoupler.analysis.task import Context, Search, Task
from dacoupler.covariance.streams import Streams
from dacoupler.ensemble.members import Ensemble, Member, Role, ordinary_names
from dacoupler.errors import RunError
from dacoupler.observations.operators.means import has_begun
from dacoupler.observations.table import Observations
from dacoupler.schemes import Again, Block
from dacoupler.schemes.iterative import Memory
from dacoupler.state.restart import Restart, number_in


def completed_forecasts(context: Context, task: Task) -> Ensemble:
    """The truth gets its own model error, and a run backwards its settings from the restart that it wrote."""
    forecasts, (start, end) = task.forecasts, task.span
    if (truth := forecasts.the(Role.TRUTH)) and context.truth_error:
        truth = truth.copied_to(task.successors.by_name[truth.name].restart.paths)
        streams = Streams((context.experiment.twin_seed, task.window.cycle, "truth"))
        perturb(context.of_truth, [truth.restart], context.truth_error, streams, task.workers.cores)
        return forecasts.updated([truth])
    if end < start and (central := forecasts.central):
        found = {name: _recovered(context, central.restart, name) for name in central.parameters}
        return forecasts.updated([replace(central, parameters=found)])
    return forecasts


def _recovered(context: Context, restart: Restart, name: str) -> float:
    wanted = context.experiment.model.recovered[name]
    if np.isfinite(value := number_in(restart, wanted, context.layout.formats)):
        return context.experiment.parameters[name].nearest(value)
    raise RunError(f"the backward run left no number called {wanted!r} in its restart, as `backward` says it does.")


def next_trial(context: Context, task: Task, search: Search, answer: Again) -> Search:
    forecasts, carried = task.forecasts, search.carried
    if not search.number:
        carried = Ensemble([*forecasts.passive, Member("background", Role.ESTIMATE, forecasts.centre[0].restart)])
    carried = kept_for_next_trial(context, task, carried)
    if not search.number and not forecasts.central:
        set_to_mean(context, forecasts.ordinary.restarts, carried[-1].restart)

    origins = forecasts if answer.onward else task.search.starts if answer.cumulative else task.window.first
    members = Ensemble(origins.by_name[each.name] for each in task.window.first.active)
    probes = (replace(members.centre[0], name=name, role=Role.ORDINARY) for name in ordinary_names(answer.probes))
    starts = kept_for_next_trial(context, task, members.updated(probes))
    correction = Correction(starts, starts, answer.apply, Inflation(bool(starts.central)))
    correct_fields(context, correction, task.workers)
    starts, _ = correct_parameters(context, correction)
    memory = {**without_carried(answer.memory), **_corrected_sums(context, task, search.observations, correction)}
    return replace(search, number=search.number + 1, starts=starts, leg=answer.leg, memory=memory, carried=carried)


def _corrected_sums(context: Context, task: Task, observations: Observations, correction: Correction) -> Memory:
    """What the members carry of a mean belongs to their first state, and moves with it."""
    members, window = correction.prior, task.window
    sums, is_late = carried_sums(window.memory, observations, window.start, members.ordinary)
    if not (rows := has_begun(observations, window.start) & ~is_late).any() or not window.first.ordinary:
        return {name: window.memory[name] for name in window.memory.keys() - without_carried(window.memory)}
    means, sums = observations[rows], sums[rows]
    estimate = carried_sums(window.memory, means, window.start, members.centre)[0].mean(axis=1)
    for some, places in sites_of(context, means).groups:
        centre = estimate[some, None]
        step = correction.increments(Block(places, centre, (sums[some] - centre)[:, None], variable="means"))
        sums[some] += step.members[:, 0]
        estimate[some] = sums[some].mean(axis=1) if step.estimate is None else (centre + step.estimate)[:, 0]
    return as_memory(means, {ESTIMATE: estimate, **dict(zip(members.ordinary.by_name, sums.T, strict=True))})


def kept_for_next_trial(context: Context, task: Task, members: Ensemble) -> Ensemble:
    return copied(context, members, paths_in_next_trial(task, members), task.workers)


def paths_in_next_trial(task: Task, members: Ensemble) -> list[list[Path]]:
    return [
        [task.trial_folder / f"{each.name}-{index}" for index in range(len(each.restart.paths))] for each in members
    ]
