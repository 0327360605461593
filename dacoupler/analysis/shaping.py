"""From plain innovations to those that a scheme is shown: without the biases, transformed, and with shared errors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from dacoupler.analysis.biases import Biases
from dacoupler.analysis.correlated import shared_errors
from dacoupler.analysis.revision import Treatment
from dacoupler.analysis.task import Context
from dacoupler.arrays import Bools, Floats, scaled_rows
from dacoupler.covariance.product import multiplied_out, rows_scaled, variances
from dacoupler.ensemble.composition import only_weighs_members
from dacoupler.observations.source import RelativeError, Source
from dacoupler.observations.table import Observations
from dacoupler.schemes import Innovations
from dacoupler.state.field import Field
from dacoupler.state.transforms import Logarithm, Transform

_SAMPLES = 129


def shaped(
    context: Context, readings: Observations, seen: Innovations, biases: Biases, *, has_central: bool
) -> Innovations:
    """`readings` are those that `seen` is of."""
    values = readings.value - biases.of_readings @ biases.values
    seen = replace(seen, departure=seen.departure - biases.of_readings @ biases.values) if biases.keys else seen
    if only_weighs_members(context.experiment) and seen.noise_root.shape[1]:
        seen = _with_their_noise(context, readings, values - seen.departure, seen)
    of_biases = biases.root
    if any(each.transform for each in context.layout.fields.values()):
        seen, slopes = _transformed(context, readings, values, seen, variances(of_biases), has_central)
        of_biases = scaled_rows(of_biases, slopes)
    if not any(each.bias or each.correlation for each in context.experiment.observations):
        return seen
    shared = multiplied_out(rows_scaled(shared_errors(context, readings), seen.error))
    root = sparse.hstack([of_biases, shared], format="csr")
    return replace(seen, error=np.sqrt(seen.error**2 + variances(of_biases)), error_root=root if root.nnz else None)


def _of_state(context: Context, readings: Observations) -> Iterator[tuple[Source, Field, Bools]]:
    """The sources that read a state variable itself, each with its rows."""
    for index, source in enumerate(context.experiment.observations):
        field, rows = context.layout.fields.get(source.variable), readings.source == index
        if field and source.quantity == source.variable and rows.any():
            yield source, field, rows


def _with_their_noise(context: Context, readings: Observations, backgrounds: Floats, seen: Innovations) -> Innovations:
    """Each member's model error, as far as the transform and the bounds of the variable that is read let it through."""
    noise = seen.noise_root @ seen.noise_draws
    for _, field, rows in _of_state(context, readings):
        treatment, members = Treatment.of(context, field.name), backgrounds[rows, None] + seen.anomalies[rows]
        steps = noise[rows] * field.transform.slope(backgrounds[rows])[:, None] if field.transform else noise[rows]
        noise[rows] = treatment.constraint.allowed(members, treatment.transform.increment(members, steps), None)
    nothing = sparse.csr_array((len(noise), 0))
    return replace(seen, anomalies=seen.anomalies + noise, noise_root=nothing, noise_draws=seen.noise_draws[:0])


def _transformed(
    context: Context, readings: Observations, values: Floats, seen: Innovations, of_biases: Floats, has_central: bool
) -> tuple[Innovations, Floats]:
    """A reading and its error are carried over along a tangent of the transform, and model error along that at the
    background. For a lognormal error, the tangent is at the reading.

    Also returns the slopes for the biases, whose variances are given. One at the reading would go with its noise.
    """
    departure, anomalies, backgrounds = seen.departure.copy(), seen.anomalies.copy(), values - seen.departure
    (at_readings, at_background, at_biases), of_noise = np.ones((3, len(values))), variances(seen.noise_root)
    for source, field, rows in _of_state(context, readings):
        if not (transform := field.transform):
            continue
        is_lognormal = _is_lognormal(source, transform, values, seen.error)
        if (rows := rows & is_lognormal if only_weighs_members(context.experiment) else rows).any():
            forward, background = Treatment.of(context, field.name).forward, backgrounds[rows]
            members = forward(background[:, None] + anomalies[rows])
            centre = forward(background) if has_central else members.mean(axis=1)
            anomalies[rows], at_background[rows] = members - centre[:, None], transform.slope(background)
            value, error = values[rows], np.sqrt(seen.error[rows] ** 2 + of_biases[rows])
            variance = seen.weight * (anomalies[rows] ** 2).sum(axis=1) + at_background[rows] ** 2 * of_noise[rows]
            point = np.where(is_lognormal[rows], value, _likeliest(transform, centre, variance, value, error))
            at_readings[rows] = transform.slope(point)
            at_biases[rows] = np.where(is_lognormal[rows], at_background[rows], at_readings[rows])
            departure[rows] = forward(point) + at_readings[rows] * (value - point) - centre
    noise_root, error = rows_scaled(seen.noise_root, at_background), seen.error * at_readings
    return replace(seen, departure=departure, anomalies=anomalies, error=error, noise_root=noise_root), at_biases


def _is_lognormal(source: Source, transform: Transform, values: Floats, errors: Floats) -> Bools:
    """Where the logarithm is taken of a reading whose error is mostly in proportion to it."""
    if not isinstance(source.error, RelativeError) or not isinstance(transform, Logarithm):
        return np.zeros(len(values), bool)
    is_clear = transform.clear_of_limits(values, errors) == values
    is_the_sources = errors <= 2 * source.errors_of(values)  # A row may state one of its own.
    return np.asarray(is_clear & is_the_sources & (source.error.fraction * values >= source.error.std))


def _likeliest(transform: Transform, centre: Floats, variance: Floats, value: Floats, error: Floats) -> Floats:
    """The value that the forecast and each reading alone make most probable, by bisection.

    The tangent at a reading near a limit is so steep that the reading would count for nothing.
    """
    near, far = centre, transform.forward(transform.clear_of_limits(value, 1e-6 * error))
    # The cost may have a minimum near each end. The bisection is kept around the lowest of some samples.
    ways = near + np.linspace(0, 1, _SAMPLES)[:, None] * (far - near)
    best = ((ways - centre) ** 2 + variance * ((value - transform.backward(ways)) / error) ** 2).argmin(axis=0)
    near, far = (ways[(best + step).clip(0, _SAMPLES - 1), np.arange(len(best))] for step in (-1, 1))
    towards = ways[-1] - centre
    for _ in range(40):
        point = transform.backward(middle := (near + far) / 2)
        pull = variance * (value - point) / (error**2 * transform.slope(point)) - (middle - centre)
        is_short = pull * towards > 0
        near, far = np.where(is_short, middle, near), np.where(is_short, far, middle)
    return transform.backward(far)
