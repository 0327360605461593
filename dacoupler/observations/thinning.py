"""Makes dense readings sparse: one for each box of space and time, picked or averaged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dacoupler.arrays import Bools, Floats, Ints
from dacoupler.covariance.lattice import lattice_over
from dacoupler.geometry import Space
from dacoupler.observations.source import RelativeError, Source
from dacoupler.observations.table import Observations, Status, codes_of, row_codes
from dacoupler.state.directions import nearest_turn, within_turn
from dacoupler.state.field import Field


def thinned(
    observations: Observations, source: Source, field: Field, slots: Floats, is_wet: Callable[[Observations], Bools]
) -> Observations:
    """`slots` is equal for readings that are close enough in time. Their order decides between equally near ones."""
    used = np.flatnonzero(observations.having(Status.ASSIMILATED))
    if not source.thin or not len(used) or not len(used := used[is_wet(observations[used])]):
        return observations
    boxes = _Boxes.of(observations[used], source, field, slots[used])
    period = field.period if source.quantity == source.variable else 0
    if source.thin.average and source.reject and (is_gross := boxes.outliers(source.reject, period)).any():
        observations, used = (
            observations.flagged(_among(observations, used[is_gross]), Status.REJECTED),
            used[~is_gross],
        )
        boxes = _Boxes.of(observations[used], source, field, slots[used])
    means, nearest = boxes.means(period)
    # A reading that is alone in its box stays itself. So does the nearest one, where the middle of a box is dry.
    is_mean = (np.bincount(boxes.of_reading) > 1) & is_wet(means) if source.thin.average else np.zeros(len(means), bool)
    is_replaced = _among(observations, used) & ~_among(observations, used[nearest[~is_mean]])
    return Observations.joined([observations.flagged(is_replaced, Status.REPLACED), means[is_mean]])


def _among(observations: Observations, rows: Ints) -> Bools:
    return np.bincount(rows, minlength=len(observations)) > 0


@dataclass(frozen=True)
class _Boxes:
    readings: Observations
    space: Space  # without axes, if only readings at one place share a box
    positions: Floats
    first: Ints  # of each box's readings
    of_reading: Ints
    weights: Floats

    @classmethod
    def of(cls, readings: Observations, source: Source, field: Field, slots: Floats) -> Self:
        spec = source.thin
        assert spec
        space = field.grid.space if spec.length and set(field.grid.space.axes) <= readings.position.keys() else Space()
        positions = np.array([readings.position[axis] for axis in space.axes]).reshape(-1, len(readings)).T
        keys = [each for axis, each in readings.position.items() if axis not in space.axes]
        keys += [readings.span, np.where(readings.span > 0, readings.time, slots)]
        if spec.length and space.axes:
            lattice = lattice_over(space, space.measure(spec.length))
            across = list(lattice.corners(space.points(np.nan_to_num(positions)))[0][:, 0].T)
        else:
            across = [codes_of(readings.station)]
        _, first, of_reading = np.unique(row_codes([*keys, *across]), return_index=True, return_inverse=True)
        # An error that follows the reading would give the low ones more weight, and so bias the mean.
        is_fixed = not isinstance(source.error, RelativeError)
        return cls(
            readings,
            space,
            positions,
            first,
            of_reading,
            np.nan_to_num(readings.error**-2.0, nan=1) if is_fixed else np.ones(len(readings)),
        )

    def outliers(self, limit: float, period: float) -> Bools:
        """By the median and the scatter of each box, since no forecast is known yet."""
        values = self._values(period)
        misses = np.abs(values - self._medians(values))
        is_judged = np.bincount(self.of_reading)[self.of_reading] > 2
        return np.asarray(is_judged & (misses > limit * np.maximum(self.readings.error, 1.48 * self._medians(misses))))

    def means(self, period: float) -> tuple[Observations, Ints]:
        """And for each box the reading that lies nearest to its mean."""
        readings, first, box = self.readings, self.first, self.of_reading
        offsets, delays = (
            self.space.offsets(self.positions, self.positions[first][box]),
            readings.time - readings.time[first][box],
        )
        middles = np.array([self._mean(each) for each in offsets.T]).reshape(-1, len(first)).T
        distances = np.linalg.norm(offsets - middles[box], axis=1)
        order = np.lexsort([np.abs(delays - self._mean(delays)[box]), distances, box])
        nearest = order[np.flatnonzero(np.diff(box[order], prepend=-1))]
        position = dict(zip(self.space.axes, (self.positions[first] + middles).T, strict=True))
        means = replace(
            readings[nearest],
            time=readings.time[first] + self._mean(delays),
            value=within_turn(self._mean(self._values(period)), period),
            error=np.sqrt(self._mean(self.weights * readings.error**2) / np.bincount(box, self.weights)),
            derived=np.ones(len(first), bool),
            position={**readings[nearest].position, **position},
        )
        return means, nearest

    def _values(self, period: float) -> Floats:
        return nearest_turn(self.readings.value, self.readings.value[self.first][self.of_reading], period)

    def _mean(self, values: Floats) -> Floats:
        return np.asarray(
            np.bincount(self.of_reading, self.weights * values) / np.bincount(self.of_reading, self.weights)
        )

    def _medians(self, values: Floats) -> Floats:
        """That of its box, for each reading."""
        counts, ordered = np.bincount(self.of_reading), values[np.lexsort([values, self.of_reading])]
        return np.asarray(ordered[counts.cumsum() - counts + counts // 2][self.of_reading])
