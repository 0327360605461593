"""The errors that readings of one image share: E, with R = a diagonal + E Eᵀ."""

import numpy as np
from scipy import sparse

from dacoupler.analysis.task import Context
from dacoupler.arrays import Floats, Sparse
from dacoupler.covariance.noise import smoothing_kernel
from dacoupler.geometry import Places
from dacoupler.observations.table import Observations, groups_of, row_codes

# A swath's pixels each have their own time. A longer gap than this begins another image.
_SECONDS_BETWEEN_IMAGES = 600


def shared_errors(context: Context, observations: Observations) -> Sparse:
    """In units of each reading's error. It has no columns if no source has a `correlation`."""
    parts = [sparse.csr_array((len(observations), 0))]
    for index, source in enumerate(context.experiment.observations):
        if source.correlation and len(rows := np.flatnonzero(observations.source == index)):
            own, space = observations[rows], context.layout.all[source.variable].grid.space
            positions = np.column_stack([own.position.get(axis, np.full(len(rows), np.nan)) for axis in space.axes])
            levels = [each for axis, each in own.position.items() if axis not in space.axes]
            placed = np.flatnonzero(np.isfinite(positions).all(axis=1))
            for image in groups_of(row_codes([*levels, _images(own.time, context)])[placed]):
                places = Places(space, space.points(positions[placed[image]]))
                root = smoothing_kernel(places, space.measure(source.correlation.length)).tocoo()
                entries = np.sqrt(source.correlation.share) * root.data, (rows[placed[image]][root.row], root.col)
                parts.append(sparse.csr_array(entries, (len(observations), root.shape[1])))
    return sparse.hstack(parts, format="csr")


def _images(times: Floats, context: Context) -> Floats:
    distinct, places = np.unique(times, return_inverse=True)
    begins = np.diff(distinct, prepend=distinct[0]) >= (_SECONDS_BETWEEN_IMAGES if context.clock.calendar else 0)
    return np.asarray(begins.cumsum()[places], float)
