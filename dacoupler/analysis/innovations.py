"""Compares the forecast with the observations, and prepares what a scheme needs to know of that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dacoupler.analysis.observe import View
from dacoupler.analysis.task import CENTRAL, FREE, TRUTH, Context, Task
from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.covariance.noise import drop_empty_columns
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Sites
from dacoupler.geometry import Places
from dacoupler.observations.table import Observations, Status
from dacoupler.schemes import Innovations


@dataclass(frozen=True)
class Comparison:
    observations: Observations  # with a twin's values drawn, the forecast filled in, and gross errors flagged
    seen: Innovations | None  # None if nothing is left to assimilate
    knots: Mapping[str, tuple[Ints, int]]  # by variable: the knots that are touched, and where they start among all


def compare(
    context: Context, task: Task, views: Sequence[View], observations: Observations, noise: Streams
) -> Comparison:
    count, members = len(observations), task.members

    def seen_in(names: Sequence[str]) -> Floats:
        values = np.full((count, len(names)), np.nan)
        for view in views:
            values[view.rows] = view.seen(names)
        return values

    ensemble = seen_in(members)
    has_central = CENTRAL in task.forecasts
    centre = seen_in([CENTRAL])[:, 0] if has_central else ensemble.mean(axis=1)
    anomalies, weight = ensemble - centre[:, None], 1 / (len(members) - (not has_central))
    roots = _noise_roots(context, task, views, count)
    variance = weight * (anomalies**2).sum(axis=1) + sum(root.power(2).sum(axis=1) for root in roots.values())
    outcome = {"forecast": centre, "forecast_spread": np.sqrt(variance)}
    outcome |= {name: seen_in([name])[:, 0] for name in (FREE, TRUTH) if name in task.forecasts}
    observations = replace(observations, outcome=outcome)
    if TRUTH in task.forecasts:
        observations = _drawn_from_truth(context, task, observations)
    observations = _screened(context, observations)

    used = np.flatnonzero(observations.having(Status.ASSIMILATED))
    knots, parts = {}, [sparse.csr_array((len(used), 0))]
    draws: list[Floats] = [np.zeros((0, len(members)))]
    for name, root in roots.items():
        part, touched = drop_empty_columns(root[used])
        knots[name] = touched, sum(map(len, draws))
        parts.append(part)
        draws.append(context.model_error[name].draws(touched, noise.of(name), len(members)))
    if not len(used):
        return Comparison(observations, None, knots)
    seen = Innovations(
        departure=observations.value[used] - centre[used],
        anomalies=anomalies[used],
        weight=weight,
        error=observations.error[used],
        sites=_sites(context, observations[used]),
        noise_root=sparse.hstack(parts, format="csr"),
        noise_draws=np.vstack(draws),
    )
    return Comparison(observations, seen, knots)


def _noise_roots(context: Context, task: Task, views: Sequence[View], count: int) -> dict[str, Sparse]:
    """H L for each variable with model error, on all of the window's observations."""
    roots: dict[str, Sparse] = {}
    for view in views:
        if noise := context.model_error.get(view.field.name):
            names = [CENTRAL] if CENTRAL in task.forecasts else task.members
            centre = np.nan_to_num(np.mean([view.values[name] for name in names], axis=0))
            part = (view.operator @ noise.rows(view.cells, centre)).tocoo()
            placed = sparse.csr_array((part.data, (view.rows[part.row], part.col)), (count, noise.knot_count))
            roots[view.field.name] = placed + roots[view.field.name] if view.field.name in roots else placed
    return roots


def _drawn_from_truth(context: Context, task: Task, observations: Observations) -> Observations:
    value = observations.value.copy()
    for index, source in enumerate(context.experiment.observations):
        if source.draw:
            rows = observations.source == index
            streams = Streams((context.experiment.twin_seed, "observations", task.cycle, index))
            noise = streams.generator().standard_normal(np.count_nonzero(rows))
            value[rows] = observations.outcome[TRUTH][rows] + observations.error[rows] * noise
    return replace(observations, value=value).flagged(np.isnan(value), Status.MISSING)


def _screened(context: Context, observations: Observations) -> Observations:
    limits = np.array([source.reject or np.inf for source in context.experiment.observations])[observations.source]
    expected = np.hypot(observations.outcome["forecast_spread"], observations.error)
    gross = np.abs(observations.value - observations.outcome["forecast"]) > limits * expected
    return observations.flagged(gross & observations.having(Status.ASSIMILATED), Status.REJECTED)


def _sites(context: Context, observations: Observations) -> Sites:
    spaces = [context.layout.fields[source.variable].grid.space for source in context.experiment.observations]
    groups = []
    for space in dict.fromkeys(spaces):
        rows = np.flatnonzero(np.array([each == space for each in spaces])[observations.source])
        if len(rows):
            positions = np.array([observations.position[axis][rows] for axis in space.axes]).reshape(-1, len(rows)).T
            groups.append((rows, Places(space, space.points(positions))))
    return Sites(len(observations), groups)
