"""A linear stand-in for the model, fitted to how a run's members moved: B ≈ M A, in a few leading patterns.

Its inputs are the patterns' amplitudes at a window's start, the *drivers* during the window, and the forcing's noise
before it. Drivers are the parameters and the forcing's noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dacoupler.arrays import Bools, Floats, Ints, rms
from dacoupler.tuning.cells import Cells
from dacoupler.tuning.trace import Window

_MOST_RANK = 80
# The widths, in windows, over which M may be taken as constant.
_WIDTHS = (np.inf, 8.0, 3.0, 1.0)
# One M serves for all of the run unless changing ones miss by this much less.
_CLEARLY_LESS = 0.8
_NEGLIGIBLE_MISS, _NEGLIGIBLE_REST = 0.01, 1e-4


@dataclass(frozen=True)
class Rows:
    """What the rows of a trace's values are."""

    fields: Mapping[str, tuple[slice, Cells]]
    state: Ints
    drivers: Ints
    is_forcing: Bools  # for each driver

    @classmethod
    def of(cls, sample: Sequence[Cells], forcing: Sequence[str], parameters: int) -> Self:
        ends = np.cumsum([0, *map(len, sample)]).tolist()
        fields = {each.field.name: (slice(*ends[at : at + 2]), each) for at, each in enumerate(sample)}
        is_forcing = np.repeat([each.field.name in forcing for each in sample], list(map(len, sample)))
        drivers = np.concatenate([np.flatnonzero(is_forcing), ends[-1] + np.arange(parameters)])
        return cls(fields, np.flatnonzero(~is_forcing), drivers, drivers < ends[-1])


@dataclass(frozen=True)
class Dynamics:
    windows: Sequence[Window]
    rows: Rows
    projection: Floats  # (rank, values): from a trace's values to the amplitudes
    patterns: Floats  # (values, rank): and back
    width: float = np.inf
    miss: float = np.nan  # at the readings, as a share of the anomalies of members that the fit has not seen

    @classmethod
    def of(cls, windows: Sequence[Window], rows: Rows) -> Self | None:
        """None if the members differ in nothing, or the readings touch cells that were not traced."""
        if not all(
            np.isin(slope.cells, rows.fields[name][1].cells).all()
            for each in windows
            for name, slope in each.slopes.items()
        ):
            return None
        members = min(len(each.members) for each in windows)
        rank = min(_MOST_RANK, members * len(windows) // 8)
        projection, patterns = _leading_patterns(windows, rows, rank)
        if not len(projection) or members < 4:
            return None
        misses = {np.inf: cls(windows, rows, projection, patterns)._miss()}
        for width in _WIDTHS[1:] if misses[np.inf] > _NEGLIGIBLE_MISS else ():
            misses[width] = cls(windows, rows, projection, patterns, width)._miss()
        width = min(misses, key=lambda each: misses[each] * (_CLEARLY_LESS if np.isinf(each) else 1))
        return cls(windows, rows, projection, patterns, width, misses[width]) if np.isfinite(misses[width]) else None

    @property
    def rank(self) -> int:
        return len(self.projection)

    @property
    def captured(self) -> float:
        """The share of the members' variance that the patterns hold, in the variable where that is least."""
        whole = rest = np.zeros(len(self.patterns))
        for each in (window.last_anomalies for window in self.windows):
            whole = whole + (each**2).sum(axis=1)
            rest = rest + ((each - self.patterns @ (self.projection @ each)) ** 2).sum(axis=1)
        whole[self.rows.drivers] = 0
        spans = [span for span, _ in self.rows.fields.values() if whole[span].any()]
        return 1 - max(float(rest[span].sum() / whole[span].sum()) for span in spans)

    def inputs(self, first: Floats, last: Floats) -> Floats:
        drivers = self.rows.drivers
        return np.concatenate([self.projection @ first, last[drivers], first[drivers[self.rows.is_forcing]]])

    @cached_property
    def slopes(self) -> list[Floats]:
        """By window: H, on all of a trace's values."""
        matrices: list[Floats] = [np.zeros((len(each.readings), len(self.patterns))) for each in self.windows]
        for window, matrix in zip(self.windows, matrices, strict=True):
            for name, slope in window.slopes.items():
                span, cells = self.rows.fields[name]
                matrix[:, span.start + np.searchsorted(cells.cells, slope.cells)] = slope.matrix
        return matrices

    @cached_property
    def matrices(self) -> list[tuple[Floats, Floats]]:
        """By window: from the inputs to the amplitudes at its end, and to its readings."""
        return self._fitted(slice(None))

    def _fitted(self, members: slice | Bools) -> list[tuple[Floats, Floats]]:
        inputs = [self.inputs(each.first_anomalies, each.last_anomalies)[:, members] for each in self.windows]
        outputs = [self.projection @ each.last_anomalies[:, members] for each in self.windows]
        times, of_patterns = np.arange(len(self.windows)), [each @ self.patterns for each in self.slopes]
        moves = _regressions(inputs, outputs, times, self.width)
        observed = [slope @ move for slope, move in zip(of_patterns, moves, strict=True)]
        # What the last state does not tell of a reading, as of an output, is fitted place by place.
        visits: dict[int, list[tuple[int, int]]] = {}
        for time, window in enumerate(self.windows):
            for row, place in enumerate(window.places.tolist()):
                visits.setdefault(place, []).append((time, row))
        for own in (each for each in visits.values() if len(each) * inputs[0].shape[1] >= 3 * len(inputs[0])):
            rests = [
                (self.windows[time].anomalies[row, members] - of_patterns[time][row] @ outputs[time])[None]
                for time, row in own
            ]
            if rms(np.hstack(rests)) <= _NEGLIGIBLE_REST * rms(
                np.hstack([self.windows[t].anomalies[r] for t, r in own])
            ):
                continue
            at = np.array([time for time, _ in own])
            for (time, row), each in zip(
                own, _regressions([inputs[t] for t in at], rests, at, self.width), strict=True
            ):
                observed[time][row] += each[0]
        return list(zip(moves, observed, strict=True))

    def _miss(self) -> float:
        fewest = min(len(each.members) for each in self.windows)
        held, misses = max(1, fewest // 6), []
        for window, (_, observed) in zip(self.windows, self._fitted(slice(held, None)), strict=True):
            if (size := np.linalg.norm(window.anomalies[:, :held])) > 0:
                inputs = self.inputs(window.first_anomalies, window.last_anomalies)[:, :held]
                misses.append(np.linalg.norm(window.anomalies[:, :held] - observed @ inputs) / size)
        return float(np.quantile(misses, 0.75)) if misses else np.nan


def _leading_patterns(windows: Sequence[Window], rows: Rows, rank: int) -> tuple[Floats, Floats]:
    """Of the forecasts' anomalies, with each variable scaled by its own size."""
    covariance = sum(each.last_anomalies.astype(float) @ each.last_anomalies.T for each in windows)
    assert isinstance(covariance, np.ndarray)
    scale = np.zeros(len(covariance))
    for span, _ in rows.fields.values():
        scale[span] = np.sqrt(covariance.diagonal()[span].mean()) if span.stop > span.start else 0
    scale[rows.drivers] = 0
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    strengths, directions = np.linalg.eigh(inverse[:, None] * covariance * inverse)
    directions = directions[:, strengths > 1e-10 * strengths[-1]][:, ::-1][:, :rank]
    return directions.T * inverse, directions * scale[:, None]


def _regressions(inputs: Sequence[Floats], outputs: Sequence[Floats], times: Ints, width: float) -> list[Floats]:
    """For each time, the least-squares fit to the windows around it. Where those tell nothing, the others do."""
    scale = np.sqrt(sum((each**2).sum(axis=1) for each in inputs))
    scale = np.where(scale > 0, scale, 1)[:, None]
    scaled = [each / scale for each in inputs]
    sizes = [1 / max(float((each**2).sum()), 1e-6 / len(inputs)) for each in scaled]
    grams = np.array([size * each @ each.T for each, size in zip(scaled, sizes, strict=True)])
    crossed = np.array([size * each @ out.T for each, out, size in zip(scaled, outputs, sizes, strict=True)])
    weights = np.ones((1, len(times)))
    if np.isfinite(width):
        weights = np.exp(-((np.subtract.outer(times, times) / width) ** 2) / 2) + 0.01 / len(times)
    grams, crossed = np.tensordot(weights, grams, 1), np.tensordot(weights, crossed, 1)
    ridge = 1e-8 * np.einsum("tii->t", grams)[:, None, None] / len(scale) + 1e-300
    fits = list((np.linalg.solve(grams + ridge * np.eye(len(scale)), crossed) / scale).mT)
    return fits * len(times) if np.isinf(width) else fits
