"""Makes dense readings sparse: one for each box of space and time, picked or averaged."""

from dataclasses import replace

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.covariance.lattice import lattice_over
from dacoupler.observations.source import Thinning
from dacoupler.observations.table import Observations, Status, codes_of, row_codes
from dacoupler.state.directions import nearest_turn, within_turn
from dacoupler.state.field import Field


def thinned(observations: Observations, spec: Thinning, field: Field, slots: Floats, period: float) -> Observations:
    """`slots` is equal for readings that are close enough in time. `period` is that of a direction."""
    used = np.flatnonzero(observations.having(Status.ASSIMILATED))
    if not len(used):
        return observations
    # The order of a file's rows must not decide between readings that are equally near.
    used = used[observations[used].order()]
    readings, space = observations[used], field.grid.space
    axes = space.axes if spec.length and set(space.axes) <= readings.position.keys() else ()
    positions = np.array([readings.position[axis] for axis in axes]).reshape(-1, len(used)).T
    others = [each for axis, each in readings.position.items() if axis not in axes]
    keys = [*others, readings.span, np.where(readings.span > 0, readings.time, slots[used])]
    if spec.length and axes:
        corners = lattice_over(space, space.measure(spec.length)).corners(space.points(np.nan_to_num(positions)))[0]
        keys += list(corners[:, 0].T)
    boxes = np.unique(
        row_codes([*keys, *([] if axes else [codes_of(readings.station)])]), return_index=True, return_inverse=True
    )
    first, box = boxes[1:]
    weights = np.nan_to_num(readings.error**-2.0, nan=1)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.bincount(box, weights * values) / np.bincount(box, weights))

    offsets = space.offsets(positions, positions[first][box]) if axes else positions
    middles, delays = (
        np.array([mean(each) for each in offsets.T]).reshape(-1, len(first)).T,
        readings.time - readings.time[first][box],
    )
    nearest = _least_of_each(box, np.linalg.norm(offsets - middles[box], axis=1), np.abs(delays - mean(delays)[box]))
    # A reading that is alone in its box stays itself.
    is_mean = (np.bincount(box) > 1) & spec.average
    is_replaced = np.zeros(len(observations), bool)
    is_replaced[used], is_replaced[used[nearest[~is_mean]]] = True, False
    means = replace(
        readings[nearest],
        time=readings.time[first] + mean(delays),
        value=within_turn(mean(nearest_turn(readings.value, readings.value[first][box], period)), period),
        error=np.bincount(box, readings.error**-2.0) ** -0.5,
        derived=np.ones(len(first), bool),
        position={**readings[nearest].position, **dict(zip(axes, (positions[first] + middles).T, strict=True))},
    )
    return Observations.joined([observations.flagged(is_replaced, Status.REPLACED), means[is_mean]])


def _least_of_each(box: Ints, distance: Floats, delay: Floats) -> Ints:
    order = np.lexsort([delay, distance, box])
    return order[np.flatnonzero(np.diff(box[order], prepend=-1))]
