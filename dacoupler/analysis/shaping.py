"""From plain innovations to those that a scheme is shown: without the biases, transformed, and with shared errors."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dacoupler.analysis.biases import Biases
from dacoupler.analysis.correlated import shared_errors
from dacoupler.analysis.revision import Treatment
from dacoupler.analysis.task import Context
from dacoupler.arrays import Floats
from dacoupler.covariance.product import multiplied_out, rows_scaled, variances
from dacoupler.observations.table import Observations
from dacoupler.schemes import Innovations


def shaped(
    context: Context, readings: Observations, seen: Innovations, biases: Biases, *, has_central: bool
) -> Innovations:
    """`readings` are those that `seen` is of."""
    values = readings.value
    if any(each.bias or each.correlation for each in context.experiment.observations):
        offsets, of_biases = biases.of_readings @ biases.values, biases.root
        root = sparse.hstack(
            [of_biases, multiplied_out(rows_scaled(shared_errors(context, readings), seen.error))], format="csr"
        )
        values, error = values - offsets, np.sqrt(seen.error**2 + variances(of_biases))
        seen = replace(seen, departure=seen.departure - offsets, error=error, error_root=root if root.nnz else None)
    if any(each.transform for each in context.layout.fields.values()):
        return _transformed(context, readings, values, seen, has_central)
    return seen


def _transformed(
    context: Context, readings: Observations, values: Floats, seen: Innovations, has_central: bool
) -> Innovations:
    """An error is carried over by the transform's slope at its reading, and model error by that at the background."""
    departure, anomalies, backgrounds = seen.departure.copy(), seen.anomalies.copy(), values - seen.departure
    at_readings, at_background = np.ones((2, len(values)))
    for index, source in enumerate(context.experiment.observations):
        field, rows = context.layout.fields.get(source.variable), readings.source == index
        if field and (transform := field.transform) and source.quantity == source.variable and rows.any():
            forward, background = Treatment.of(context, field.name).forward, backgrounds[rows]
            members = forward(background[:, None] + anomalies[rows])
            centre = forward(background) if has_central else members.mean(axis=1)
            inside = transform.clear_of_limits(values[rows], seen.error[rows])
            departure[rows], anomalies[rows] = forward(inside) - centre, members - centre[:, None]
            at_readings[rows], at_background[rows] = transform.slope(inside), transform.slope(background)
    return replace(
        seen,
        departure=departure,
        anomalies=anomalies,
        error=seen.error * at_readings,
        noise_root=rows_scaled(seen.noise_root, at_background),
        error_root=None if seen.error_root is None else multiplied_out(rows_scaled(seen.error_root, at_readings)),
    )
