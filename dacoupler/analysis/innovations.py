"""Compares the forecast with the observations, and prepares what a scheme needs to know of that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dacoupler.analysis.noises import FieldNoise
from dacoupler.analysis.observe import SITE_DEPTH, View
from dacoupler.analysis.task import TRUTH, Context, Task, is_bystander
from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.covariance.noise import drop_empty_columns
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Sites
from dacoupler.geometry import Places
from dacoupler.observations.table import Observations, Status
from dacoupler.schemes import Innovations

_DRAWS_WITHOUT_MEMBERS = 32


@dataclass(frozen=True)
class Comparison:
    observations: Observations  # with a twin's values drawn, the forecast filled in, and gross errors flagged
    views: Sequence[View]
    seen: Innovations | None  # None if nothing is left to assimilate
    noises: Mapping[str, FieldNoise]
    # Like those of `seen`, for all of the window's observations.
    anomalies: Floats
    noise_root: Sparse
    noise_draws: Floats


def compare(
    context: Context, task: Task, views: Sequence[View], observations: Observations, streams: Streams
) -> Comparison:
    count, members = len(observations), task.members

    def seen_in(names: Sequence[str]) -> Floats:
        values = np.full((count, len(names)), np.nan)
        for view in views:
            values[view.rows] = view.seen(names)
        return values

    centre = seen_in(task.centre).mean(axis=1)
    anomalies, weight = seen_in(members) - centre[:, None], 1 / max(1, len(members) - (not task.has_central))
    noises, noise_root, draws = _model_error(context, task, views, count, streams.of("model error"))
    bystanders = list(filter(is_bystander, task.forecasts))
    outcome = {"forecast": centre, **dict(zip(bystanders, seen_in(bystanders).T, strict=True))}
    if context.experiment.scheme.knows_forecast_spread:
        variance = context.experiment.scheme.has_ensemble * weight * (anomalies**2).sum(axis=1)
        variance += noise_root.power(2).sum(axis=1) if noises else 0
        outcome["forecast_spread"] = np.sqrt(variance)
    observations = observations.with_outcome(outcome)
    if TRUTH in task.forecasts:
        observations = _drawn_from_truth(context, task, observations)
    if not task.search:
        observations = _screened(context, observations)
        if context.experiment.scheme.has_ensemble:
            observations = _ranked(observations, anomalies + noise_root @ draws, streams.of("ranks"))

    used = np.flatnonzero(observations.having(Status.ASSIMILATED))
    seen = None
    if len(used):
        seen = Innovations(
            departure=observations.value[used] - centre[used],
            anomalies=anomalies[used],
            weight=weight,
            error=observations.error[used],
            sites=sites_of(context, observations[used]),
            noise_root=noise_root if len(used) == count else noise_root[used],
            noise_draws=draws,
            operators={} if context.experiment.scheme.has_ensemble else _operators(views, used, count),
        )
    return Comparison(observations, views, seen, noises, anomalies, noise_root, draws)


def _model_error(
    context: Context, task: Task, views: Sequence[View], count: int, streams: Streams
) -> tuple[dict[str, FieldNoise], Sparse, Floats]:
    """Each variable's noise, H L on the knots that the observations touch, and the draws on those."""
    size = len(task.members) if context.experiment.scheme.has_ensemble else _DRAWS_WITHOUT_MEMBERS
    noises, parts, draws = {}, [], [np.zeros((0, size))]
    for name, noise in context.model_error.items():
        pieces = []
        for view in views:
            if view.field.name == name:
                centre = np.nan_to_num(view.of(task.centre).mean(axis=1))
                pieces.append(_placed(view.operator @ noise.rows(view.cells, centre), view.rows, count))
        root, touched = drop_empty_columns(sum(pieces[1:], pieces[0])) if pieces else (None, None)
        noises[name] = FieldNoise(noise, streams.of(name), size, touched, sum(map(len, draws)))
        if touched is not None:
            parts.append(root)
            draws.append(np.asarray(noise.draws(touched, streams.of(name), size), float))
    whole = (
        parts[0] if len(parts) == 1 else sparse.hstack(parts, format="csr") if parts else sparse.csr_array((count, 0))
    )
    return noises, whole, np.vstack(draws)


def _placed(matrix: Sparse, rows: Ints, count: int) -> Sparse:
    """A CSR matrix as these rows, in ascending order, of a taller one."""
    lengths = np.zeros(count + 1, np.int64)
    lengths[rows + 1] = np.diff(matrix.indptr)
    return sparse.csr_array((matrix.data, matrix.indices, np.cumsum(lengths)), (count, matrix.shape[1]))


def _operators(views: Sequence[View], used: Ints, count: int) -> dict[str, Sparse]:
    operators: dict[str, Sparse] = {}
    for view in views:
        own, name = view.operator, view.field.name
        wide = sparse.csr_array(
            (own.data, view.cells[own.indices], own.indptr), (len(view.rows), view.field.active.size)
        )
        part = _placed(wide, view.rows, count)[used]
        operators[name] = operators[name] + part if name in operators else part
    return operators


def _drawn_from_truth(context: Context, task: Task, observations: Observations) -> Observations:
    value = observations.value.copy()
    for index, source in enumerate(context.experiment.observations):
        if source.draw:
            rows = observations.source == index
            streams = Streams((context.experiment.twin_seed, "observations", task.cycle, index))
            noise = streams.generator().standard_normal(np.count_nonzero(rows)) if source.noise else 0
            value[rows] = observations.outcome[TRUTH][rows] + observations.error[rows] * noise
    return replace(observations, value=value).flagged(np.isnan(value), Status.MISSING)


def _screened(context: Context, observations: Observations) -> Observations:
    limits = np.array([source.reject or np.inf for source in context.experiment.observations])[observations.source]
    if np.isinf(limits).all():
        return observations
    expected = np.hypot(observations.outcome["forecast_spread"], observations.error)
    gross = np.abs(observations.value - observations.outcome["forecast"]) > limits * expected
    return observations.flagged(gross & observations.having(Status.ASSIMILATED), Status.REJECTED)


def _ranked(observations: Observations, anomalies: Floats, streams: Streams) -> Observations:
    """Among members that have an observation's error too, every rank is equally likely if the spread is right."""
    departure = observations.value - observations.outcome["forecast"]
    noisy = anomalies + observations.error[:, None] * streams.generator().standard_normal(anomalies.shape)
    below = np.count_nonzero(noisy < departure[:, None], axis=1)
    return observations.with_outcome({"rank": np.where(np.isfinite(departure), below, np.nan)})


def sites_of(context: Context, observations: Observations) -> Sites:
    spaces = [context.layout.fields[source.variable].grid.space for source in context.experiment.observations]
    depths = observations.outcome.get(SITE_DEPTH)
    groups = []
    for space in dict.fromkeys(spaces):
        rows = np.flatnonzero(np.array([each == space for each in spaces])[observations.source])
        if len(rows):
            positions = np.array([observations.position[axis][rows] for axis in space.axes]).reshape(-1, len(rows)).T
            groups.append(
                (rows, Places(space, space.points(positions), None if depths is None else depths[rows, None]))
            )
    return Sites(len(observations), groups)
