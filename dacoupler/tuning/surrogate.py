"""An exact Kalman filter on the linear stand-in, with any settings. It takes milliseconds, and no run of the model.

Its state is the patterns' amplitudes, counted from those of the traced run's own centre, and then the drivers.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from dacoupler.arrays import Floats, Ints
from dacoupler.errors import Key
from dacoupler.tuning.dynamics import Dynamics
from dacoupler.tuning.knobs import Values
from dacoupler.tuning.likelihood import whitened
from dacoupler.tuning.trace import Window

# Noise in proportion to a large state follows it in so many steps, since projecting it is the dearest part.
_EPOCHS, _FEW_VALUES = 12, 60


@dataclass(frozen=True)
class Driver:
    key: Key  # of its section in the experiment
    rows: slice  # among the drivers
    setting: float  # that it drifts about
    field: str | None = None  # of a forcing's noise


@dataclass(frozen=True)
class Step:
    window: Window
    departures: Floats  # made independent
    variances: Floats
    residuals: Floats  # all readings, less the analysis
    covariance: Floats  # of the forecast, before this window's model error


@dataclass(frozen=True)
class Surrogate:
    dynamics: Dynamics
    drivers: Sequence[Driver]
    skipped: int  # windows at the start, in which the filter is still finding its way

    def sees(self, key: Key) -> bool:
        return key[0] != "scheme"

    def __call__(self, values: Values) -> tuple[Floats, Floats]:
        parts = [(each.departures, each.variances) for each in self.steps(values)][self.skipped :]
        departures, variances = map(np.concatenate, zip(*parts, strict=True))
        return departures, variances

    def steps(self, values: Values, without: Ints | None = None) -> Iterator[Step]:
        """`without` are places whose readings are withheld."""
        dynamics, rank, is_forcing = self.dynamics, self.dynamics.rank, self.dynamics.rows.is_forcing
        settings, rates, stationary = self._drift(values)
        first = dynamics.windows[0]
        start = dynamics.projection @ first.first_anomalies
        state, covariance = (
            np.append(np.zeros(rank), settings),
            linalg.block_diag(first.weight * start @ start.T, stationary),
        )
        order = np.concatenate([np.arange(len(state)), rank + np.flatnonzero(is_forcing)])
        own = slice(rank, len(state))
        for index, (window, noise) in enumerate(zip(dynamics.windows, self._noises(values), strict=True)):
            (move, observed), slope = dynamics.matrices[index], dynamics.slopes[index]
            # The inputs: the state after the drivers' step, and the forcing's noise before it.
            kept = np.ones(len(order))
            kept[own] = np.exp(-window.elapsed * rates)
            inputs = state[order]
            inputs[own] = settings + kept[own] * (inputs[own] - settings)
            among = kept[:, None] * (covariance[np.ix_(order, order)] if is_forcing.any() else covariance) * kept
            among[own, own] += stationary * (1 - np.outer(kept[own], kept[own]))

            changes = inputs - self._references[index]
            through = np.vstack([move, np.eye(len(order))[own], observed])
            joint = through @ among @ through.T
            forecast, size = joint[: len(state), : len(state)], len(state)
            state, covariance = np.concatenate([move @ changes, inputs[own]]), forecast.copy()
            covariance[:rank, :rank] += noise.projected
            crossed, innovation = joint[size:, :size], window.departure - observed @ changes
            crossed[:, :rank] += slope @ noise.crossed
            spread = joint[size:, size:] + noise.at(slope)
            used = slice(None) if without is None else np.flatnonzero(~np.isin(window.places, without))
            departures: Floats = np.zeros(0)
            variances: Floats = np.zeros(0)
            if len(errors := window.errors(values)[used]):
                departures, variances, factor = whitened(spread[used][:, used] + np.diag(errors**2), innovation[used])
                solved = linalg.solve_triangular(
                    factor, np.hstack([crossed[used], spread[used]]), lower=True, check_finite=False
                )
                shift = (departures / np.sqrt(variances)) @ solved
                state, innovation = state + shift[:size], innovation - shift[size:]
                covariance -= solved[:, :size].T @ solved[:, :size]
            covariance = (covariance + covariance.T) / 2
            state[:rank] -= self._increments[index]
            yield Step(window, departures, variances, innovation, forecast)

    @cached_property
    def _references(self) -> list[Floats]:
        """The inputs of the traced run's centre."""
        found = [
            self.dynamics.inputs(np.nan_to_num(each.first), np.nan_to_num(each.last)) for each in self.dynamics.windows
        ]
        return [np.where(np.arange(len(each)) < self.dynamics.rank, 0, each) for each in found]

    @cached_property
    def _increments(self) -> list[Floats]:
        """That the traced run's analyses gave its centre."""
        windows = self.dynamics.windows
        starts = [*(each.first for each in windows[1:]), windows[-1].last]
        return [
            self.dynamics.projection @ np.nan_to_num(start - each.last)
            for each, start in zip(windows, starts, strict=True)
        ]

    def _drift(self, values: Values) -> tuple[Floats, Floats, Floats]:
        """The drivers' settings, the rates at which they return there, and their covariance."""
        count = len(self.dynamics.rows.drivers)
        settings, rates, covariance = np.zeros(count), np.zeros(count), np.zeros((count, count))
        for each in self.drivers:
            settings[each.rows], rates[each.rows] = each.setting, 1 / values.get((*each.key, "timescale"), np.inf)
            pattern = self.dynamics.rows.fields[each.field][1].correlation(values, each.key) if each.field else 1
            covariance[each.rows, each.rows] = values.get((*each.key, "std"), 0) ** 2 * pattern
        return settings, rates, covariance

    def _noises(self, values: Values) -> Iterator["_Noise"]:
        windows, fields = self.dynamics.windows, self.dynamics.rows.fields
        patterns = {name: cells.correlation(values, ("model_error", name)) for name, (_, cells) in fields.items()}
        varies = any(key[0] == "model_error" and key[-1] == "fraction" for key in values)
        epochs = 1 if not varies else len(windows) if len(windows[0].last) <= _FEW_VALUES else _EPOCHS
        for some in np.array_split(np.arange(len(windows)), min(epochs, len(windows))):
            typical = np.sqrt(np.mean([np.nan_to_num(windows[each].last) ** 2 for each in some], axis=0))
            yield from [self._noise(values, patterns, typical)] * len(some)

    def _noise(self, values: Values, patterns: Mapping[str, Floats], state: Floats) -> "_Noise":
        covariance = np.zeros((len(state), len(state)))
        for name, (span, cells) in self.dynamics.rows.fields.items():
            if (std := cells.model_error(values, state[span])) is not None:
                covariance[span, span] = std[:, None] * patterns[name] * std
        crossed = covariance @ self.dynamics.projection.T
        return _Noise(covariance, crossed, self.dynamics.projection @ crossed)


@dataclass(frozen=True)
class _Noise:
    """Q on a trace's values, between those and the amplitudes, and on the amplitudes."""

    whole: Floats
    crossed: Floats
    projected: Floats

    def at(self, slope: Floats) -> Floats:
        touched = np.flatnonzero(slope.any(axis=0))
        return np.asarray(slope[:, touched] @ self.whole[np.ix_(touched, touched)] @ slope[:, touched].T)
