"""Observe: simulate the observations from each member, and work out what a scheme needs to know of the result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dacoupler.analysis.fields import blocks_of
from dacoupler.analysis.noises import FieldNoise
from dacoupler.analysis.simulated import Simulated, periods_of, simulate, sites_of
from dacoupler.analysis.task import Context, Task
from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.covariance.noise import drop_empty_columns
from dacoupler.covariance.streams import Streams
from dacoupler.ensemble.members import Role
from dacoupler.ensemble.stored import StoredEnsemble
from dacoupler.observations.source import RelativeError
from dacoupler.observations.table import PERIOD, Observations, Status
from dacoupler.schemes import Innovations
from dacoupler.state.directions import nearest_turn, within_turn

_DRAWS_WITHOUT_MEMBERS = 32


@dataclass(frozen=True)
class Comparison:
    observations: Observations  # with a twin's values drawn, the forecast filled in, and gross errors flagged
    simulated: Simulated
    innovations: Innovations | None  # None if nothing is left to assimilate
    noises: Mapping[str, FieldNoise]
    # Like those of the innovations, for all of the window's observations.
    anomalies: Floats
    noise_root: Sparse
    noise_draws: Floats


def observe(context: Context, task: Task) -> Comparison | None:
    """None if the trial has failed."""
    scheme, forecasts, cycle = context.experiment.scheme, task.forecasts, task.window.cycle
    if (simulated := simulate(context, task, is_static=scheme.is_static)) is None:
        return None
    periods, centre = periods_of(context, simulated.observations)[:, None], simulated.of(forecasts.centre)
    background = nearest_turn(centre, centre[:, :1], periods).mean(axis=1)
    anomalies = nearest_turn(simulated.of(forecasts.ordinary) - background[:, None], 0, periods)
    weight = 1 / max(1, len(forecasts.ordinary) - (not forecasts.central))
    size = len(forecasts.ordinary) if scheme.has_ensemble else _DRAWS_WITHOUT_MEMBERS
    noises, noise_root, draws = _model_error(context, simulated, size, context.streams(cycle, "model error"))

    outcome = dict(zip(forecasts.passive.by_name, simulated.of(forecasts.passive).T, strict=True))
    outcome = {"forecast": background, **outcome}
    stored = _observed_root(context.stored, simulated) if context.stored else None
    if scheme.knows_forecast_spread:
        variance = scheme.has_ensemble * weight * (anomalies**2).sum(axis=1)
        variance = variance if stored is None else variance + (stored**2).sum(axis=1)
        outcome["forecast_spread"] = np.sqrt(variance + (noise_root.power(2).sum(axis=1) if noises else 0))
    observations = simulated.observations.with_outcome(outcome)
    if truth := forecasts.the(Role.TRUTH):
        observations = _drawn(context, observations, outcome[truth.name], cycle)
    if periods.any():
        # Each direction is kept within half a turn of its reading, so that their plain difference means something.
        periods = periods[:, 0] * ~observations.having(Status.PENDING)
        turned = {
            name: nearest_turn(each, observations.value, periods)
            for name, each in outcome.items()
            if name != "forecast_spread"
        }
        observations, background = observations.with_outcome(turned | {PERIOD: periods}), turned["forecast"]
    if not task.search.number:
        observations = _screened(context, observations)
        if scheme.has_ensemble:
            observations = _ranked(observations, anomalies + noise_root @ draws, context.streams(cycle, "ranks"))

    used, innovations = np.flatnonzero(observations.having(Status.ASSIMILATED)), None
    if len(used):
        innovations = Innovations(
            departure=observations.value[used] - background[used],
            anomalies=anomalies[used],
            weight=weight,
            error=observations.error[used],
            sites=sites_of(context, observations[used]),
            noise_root=noise_root if len(used) == len(observations) else noise_root[used],
            noise_draws=draws,
            operators={} if scheme.has_ensemble else _matrices(simulated, used),
            stored=None if stored is None else stored[used],
        )
    return Comparison(observations, simulated, innovations, noises, anomalies, noise_root, draws)


def _model_error(
    context: Context, simulated: Simulated, size: int, streams: Streams
) -> tuple[dict[str, FieldNoise], Sparse, Floats]:
    """Each variable's noise, H L on the knots that the observations touch, and the draws on those."""
    count, noises, parts, draws = len(simulated.observations), {}, [], [np.zeros((0, size))]
    for name, noise in context.model_error.items():
        pieces = [
            _placed(each.matrix @ noise.rows(each.cells, np.nan_to_num(each.background)), each.rows, count)
            for each in simulated.linearized
            if each.field.name == name
        ]
        root, touched = drop_empty_columns(sum(pieces[1:], pieces[0])) if pieces else (None, None)
        noises[name] = FieldNoise(noise, streams.of(name), size, touched, sum(map(len, draws)))
        if touched is not None:
            parts.append(root)
            draws.append(np.asarray(noise.draws(touched, streams.of(name), size), float))
    parts = parts or [sparse.csr_array((count, 0))]
    return noises, parts[0] if len(parts) == 1 else sparse.hstack(parts, format="csr"), np.vstack(draws)


def _observed_root(stored: StoredEnsemble, simulated: Simulated) -> Floats:
    root = np.zeros((len(simulated.observations), len(stored.members)))
    for each in simulated.linearized:
        blocks = blocks_of(each.field, len(stored.members))
        root[each.rows] += each.matrix @ stored.of_cells(each.field, each.cells, blocks)
    return root


def _placed(matrix: Sparse, rows: Ints, count: int) -> Sparse:
    """A CSR matrix as these rows, in ascending order, of a taller one."""
    lengths = np.zeros(count + 1, np.int64)
    lengths[rows + 1] = np.diff(matrix.indptr)
    return sparse.csr_array((matrix.data, matrix.indices, np.cumsum(lengths)), (count, matrix.shape[1]))


def _matrices(simulated: Simulated, used: Ints) -> dict[str, Sparse]:
    """By variable: H, on all of its cells."""
    matrices: dict[str, Sparse] = {}
    for each in simulated.linearized:
        name, matrix, shape = each.field.name, each.matrix, (len(each.rows), each.field.active.size)
        wide = sparse.csr_array((matrix.data, each.cells[matrix.indices], matrix.indptr), shape)
        part = _placed(wide, each.rows, len(simulated.observations))[used]
        matrices[name] = matrices[name] + part if name in matrices else part
    return matrices


def _drawn(context: Context, observations: Observations, truth: Floats, cycle: int) -> Observations:
    """An error that is a fraction is that of the truth in the draw, and that of the reading from then on."""
    value, error = observations.value.copy(), observations.error.copy()
    for index, source in enumerate(context.experiment.observations):
        if source.draw:
            rows = (observations.source == index) & ~observations.having(Status.PENDING)
            streams = Streams((context.experiment.twin_seed, "observations", cycle, index))
            noise = streams.generator().standard_normal(np.count_nonzero(rows)) if source.noise else 0
            is_relative = isinstance(source.error, RelativeError)
            value[rows] = truth[rows] + (source.errors_of(truth[rows]) if is_relative else error[rows]) * noise
            value[rows] = within_turn(value[rows], context.period_of(source))
            error[rows] = source.errors_of(value[rows]) if is_relative else error[rows]
    return replace(observations, value=value, error=error).flagged(np.isnan(value) | (error == 0), Status.MISSING)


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
