"""A twin's readings: its truth, plus errors of just the kind that their sources state."""

from dataclasses import replace

import numpy as np

from dacoupler.analysis.biases import stations_of
from dacoupler.analysis.correlated import shared_errors
from dacoupler.analysis.task import Context
from dacoupler.arrays import Floats
from dacoupler.covariance.product import variances
from dacoupler.covariance.streams import Streams
from dacoupler.observations.source import RelativeError
from dacoupler.observations.table import Observations, Status
from dacoupler.state.directions import within_turn


def drawn(context: Context, observations: Observations, truth: Floats, cycle: int) -> Observations:
    """An error that is a fraction is that of the truth in the draw, and that of the reading from then on."""
    value, error = observations.value.copy(), observations.error.copy()
    for index, source in enumerate(context.experiment.observations):
        if source.draw:
            rows = (observations.source == index) & ~observations.having(Status.PENDING)
            generator = Streams((context.experiment.twin_seed, "observations", cycle, index)).generator()
            noise = generator.standard_normal(np.count_nonzero(rows)) * source.noise
            if source.correlation and source.noise:
                root = shared_errors(context, observations[rows])
                noise = noise * np.sqrt(1 - variances(root)) + root @ generator.standard_normal(root.shape[1])
            is_relative = isinstance(source.error, RelativeError)
            value[rows] = truth[rows] + (source.errors_of(truth[rows]) if is_relative else error[rows]) * noise
            if source.bias and source.noise:
                streams = Streams((context.experiment.twin_seed, "biases"))
                keys = stations_of(context, observations[rows])[1]
                value[rows] += [source.bias.std * streams.of(key).generator().standard_normal() for key in keys]
            value[rows] = within_turn(value[rows], context.period_of(source))
            error[rows] = source.errors_of(value[rows]) if is_relative else error[rows]
    return replace(observations, value=value, error=error).flagged(np.isnan(value) | (error == 0), Status.MISSING)
