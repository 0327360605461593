"""Observe: simulate the observations from each member, and work out what a scheme needs to know of the result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dacoupler import weighted
from dacoupler.analysis.biases import Biases
from dacoupler.analysis.drawing import drawn
from dacoupler.analysis.fields import blocks_of
from dacoupler.analysis.noises import FieldNoise
from dacoupler.analysis.shaping import shaped
from dacoupler.analysis.simulated import Simulated, Slope, domain_of, periods_of, simulate, sites_of
from dacoupler.analysis.task import Context, Task
from dacoupler.arrays import Floats, Ints, Sparse, in_steps, renumbered
from dacoupler.covariance.noise import drop_empty_columns
from dacoupler.covariance.product import Product, Root, variances
from dacoupler.covariance.streams import Streams
from dacoupler.ensemble.members import Role
from dacoupler.ensemble.stored import StoredEnsemble
from dacoupler.observations.table import PERIOD, Observations, Status
from dacoupler.schemes import Innovations
from dacoupler.schemes.iterative import Memory
from dacoupler.state.directions import nearest_turn

_DRAWS_WITHOUT_MEMBERS = 32
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Comparison:
    observations: Observations  # with a twin's values drawn, the forecast filled in, and gross errors flagged
    simulated: Simulated
    innovations: Innovations | None  # None if nothing is left to assimilate
    noises: Mapping[str, FieldNoise]
    # Like those of the innovations, for all of the window's observations.
    anomalies: Floats
    noise_root: Root
    noise_draws: Floats
    biases: Biases

    @property
    def weighed_innovations(self) -> Innovations | None:
        """With anomalies whose plain covariance is that of the members as they are weighted."""
        seen, weights = self.innovations, self.simulated.forecasts.weights
        if seen is None or weights is None:
            return seen
        anomalies = seen.anomalies - weighted.mean(seen.anomalies, weights)[:, None]
        return replace(seen, anomalies=anomalies * np.sqrt(len(weights) * weights))


def observe(context: Context, task: Task) -> Comparison | None:
    """None if the trial has failed."""
    scheme, forecasts, cycle = context.experiment.scheme, task.forecasts, task.window.cycle
    if (simulated := simulate(context, task, is_static=scheme.is_static)) is None:
        return None
    periods = periods_of(context, simulated.observations)[:, None]
    background, anomalies = _background_and_anomalies(simulated, periods)
    weight = 1 / max(1, len(forecasts.ordinary) - (not forecasts.central))
    size = len(forecasts.ordinary) if scheme.has_ensemble else _DRAWS_WITHOUT_MEMBERS
    noises, noise_root, draws = _model_error(context, simulated, size, context.streams(cycle, "model error"))

    outcome = dict(zip(forecasts.passive.by_name, simulated.of(forecasts.passive).T, strict=True))
    outcome = {"forecast": background, **outcome}
    stored = _observed_root(context.stored, simulated) if context.stored else None
    if scheme.knows_forecast_spread:
        variance = scheme.has_ensemble * weight * np.einsum("ij,ij->i", anomalies, anomalies)
        variance = variance if forecasts.weights is None else weighted.spread(anomalies, forecasts.weights) ** 2
        variance = variance if stored is None else variance + (stored**2).sum(axis=1)
        outcome["forecast_spread"] = np.sqrt(variance + variances(noise_root))
    observations = simulated.observations.with_outcome(outcome)
    if truth := forecasts.the(Role.TRUTH):
        observations = drawn(context, observations, outcome[truth.name], cycle)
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
        observations = _screened(context, observations, task.window.memory)
        if scheme.has_ensemble:
            observations = _ranked(
                observations,
                weighted.alike(anomalies + noise_root @ draws if len(draws) else anomalies, forecasts.weights),
                context.streams(cycle, "ranks"),
            )

    used, innovations = np.flatnonzero(observations.having(Status.ASSIMILATED)), None
    readings = observations if len(used) == len(observations) else observations[used]
    biases = Biases.of(context, task.window.memory, readings)
    if len(used):
        innovations = Innovations(
            departure=observations.value[used] - background[used],
            anomalies=anomalies if len(used) == len(observations) else anomalies[used],
            weight=weight,
            error=observations.error[used],
            sites=sites_of(context, readings, domain_of(context, task)),
            noise_root=noise_root if len(used) == len(observations) else noise_root[used],
            noise_draws=draws,
            operators={} if scheme.has_ensemble else _matrices(simulated, used),
            stored=None if stored is None else stored[used],
        )
        innovations = shaped(context, readings, innovations, biases, has_central=bool(forecasts.central))
    return Comparison(observations, simulated, innovations, noises, anomalies, noise_root, draws, biases)


def _background_and_anomalies(simulated: Simulated, periods: Floats) -> tuple[Floats, Floats]:
    members = simulated.of(simulated.forecasts.ordinary)
    centre = simulated.of(simulated.forecasts.centre) if simulated.forecasts.central else members
    background = weighted.mean(nearest_turn(centre, centre[:, :1], periods), simulated.forecasts.centre.weights)
    members -= background[:, None]
    return background, nearest_turn(members, 0, periods)


def _model_error(
    context: Context, simulated: Simulated, size: int, streams: Streams
) -> tuple[dict[str, FieldNoise], Root, Floats]:
    """Each variable's noise, H L on the knots that the observations touch, and the draws on those."""
    count, noises, parts, draws = len(simulated.observations), {}, [], [np.zeros((0, size))]
    for name, noise in context.model_error.items():
        slopes, touched = [each for each in simulated.linearized if each.field.name == name], None
        if slopes:
            cells, places = renumbered(np.concatenate([each.cells for each in slopes]))
            values = np.empty(len(cells))
            values[places] = np.nan_to_num(np.concatenate([each.background for each in slopes]))
            across, down = noise.factors(cells, values)
            down, touched = drop_empty_columns(down)
            parts.append(
                (
                    sum(_widened(each, np.searchsorted(cells, each.cells), count, len(cells)) for each in slopes),
                    across,
                    down,
                )
            )
        noises[name] = FieldNoise(noise, streams.of(name), size, touched, sum(map(len, draws)))
        if touched is not None:
            draws.append(np.asarray(noise.draws(touched, streams.of(name), size), float))
    if not parts:
        return noises, sparse.csr_array((count, 0)), draws[0]
    observing, *smoothing = zip(*parts, strict=True)
    factors = (
        parts[0]
        if len(parts) == 1
        else [sparse.hstack(observing, format="csr"), *(sparse.block_diag(each, format="csr") for each in smoothing)]
    )
    return noises, Product(factors), draws[1] if len(parts) == 1 else np.vstack(draws)


def _observed_root(stored: StoredEnsemble, simulated: Simulated) -> Floats:
    root = np.zeros((len(simulated.observations), len(stored.members)))
    for each in simulated.linearized:
        blocks = blocks_of(each.field, len(stored.members))
        root[each.rows] += each.matrix @ stored.of_cells(each.field, each.cells, blocks)
    return root


def _widened(slope: Slope, columns: Ints, count: int, width: int) -> Sparse:
    """H among all of the window's observations, with its cells in these columns."""
    matrix, lengths = slope.matrix, np.zeros(count + 1, np.int64)
    lengths[slope.rows + 1] = np.diff(matrix.indptr)
    return sparse.csr_array((matrix.data, columns[matrix.indices], np.cumsum(lengths)), (count, width))


def _matrices(simulated: Simulated, used: Ints) -> dict[str, Sparse]:
    """By variable: H, on all of its cells."""
    matrices: dict[str, Sparse] = {}
    for each in simulated.linearized:
        name, part = (
            each.field.name,
            _widened(each, each.cells, len(simulated.observations), each.field.active.size)[used],
        )
        matrices[name] = matrices[name] + part if name in matrices else part
    return matrices


def _screened(context: Context, observations: Observations, memory: Memory) -> Observations:
    limits = np.array([source.reject or np.inf for source in context.experiment.observations])[observations.source]
    if np.isinf(limits).all():
        return observations
    expected = np.hypot(observations.outcome["forecast_spread"], observations.error)
    biases = Biases.of(context, memory, observations)
    departure = observations.value - biases.of_readings @ biases.values - observations.outcome["forecast"]
    gross = np.abs(departure) > limits * np.sqrt(expected**2 + biases.of_readings @ biases.variances)
    return observations.flagged(gross & observations.having(Status.ASSIMILATED), Status.REJECTED)


def _ranked(observations: Observations, anomalies: Floats, streams: Streams) -> Observations:
    """Among members that have an observation's error too, every rank is equally likely if the spread is right."""
    departure = observations.value - observations.outcome["forecast"]
    generator, below = streams.generator(), np.empty(len(departure))
    for some in in_steps(len(departure), _ROWS_AT_ONCE):
        noisy = anomalies[some] + observations.error[some, None] * generator.standard_normal(anomalies[some].shape)
        below[some] = np.count_nonzero(noisy < departure[some, None], axis=1)
    return observations.with_outcome({"rank": np.where(np.isfinite(departure), below, np.nan)})
