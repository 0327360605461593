"""New settings from the trace of a real run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dacoupler.arrays import rms
from dacoupler.cycle.preparation import Prepared
from dacoupler.tuning.dynamics import Dynamics, Rows
from dacoupler.tuning.knobs import Knob, Knobs, Values, is_driver_size, is_noise_size
from dacoupler.tuning.likelihood import Fit, fit
from dacoupler.tuning.replay import SPREAD, Replay
from dacoupler.tuning.sample import drivers_of
from dacoupler.tuning.surrogate import Surrogate
from dacoupler.tuning.trace import Window

SURROGATE, REPLAY = "surrogate", "replay"
# A model is nearly linear if one matrix predicts its members' anomalies to within this share.
NEARLY_LINEAR = 0.1
# Any other is believed only this far from the settings that it was fitted at, as a factor.
_TRUST = 3.0
_POOR = 0.3
# With fewer readings in a window, a replay cannot tell the model's error from theirs.
_ENOUGH_FOR_REPLAY = 8
_LASTING = 0.2  # a correlation from one departure to the next


@dataclass(frozen=True)
class Proposals:
    prepared: Prepared
    knobs: Knobs
    values: Values  # of the traced run
    windows: Sequence[Window]
    rows: Rows
    skipped: int

    @cached_property
    def surrogate(self) -> Surrogate | None:
        dynamics = Dynamics.of(self.windows, self.rows)
        return Surrogate(dynamics, drivers_of(self.prepared, self.rows), self.skipped) if dynamics else None

    @property
    def is_linear(self) -> bool:
        dynamics = self.surrogate.dynamics if self.surrogate else None
        return bool(dynamics and np.isinf(dynamics.width) and dynamics.miss < NEARLY_LINEAR)

    @property
    def methods(self) -> list[str]:
        """The most promising first."""
        counts = [len(each.readings) for each in self.windows if len(each.readings)]
        if not self.surrogate:
            return [REPLAY]
        if max(counts, default=0) < 2:
            return [SURROGATE]
        return [SURROGATE, REPLAY] if self.is_linear or np.median(counts) < _ENOUGH_FOR_REPLAY else [REPLAY, SURROGATE]

    def by(self, method: str) -> Fit:
        return self._by_surrogate() if method == SURROGATE else self._by_replay

    @cached_property
    def _by_replay(self) -> Fit:
        """The noise that it cannot see grows or shrinks with the spread that the members lack."""
        replay = Replay(self.windows[self.skipped :], self.prepared.context.layout)
        knobs = {key: each for key, each in self.knobs.items() if replay.sees(key)}
        unseen = [key for key in self.knobs if key not in knobs and is_noise_size(key)]
        found = fit(
            replay, knobs | ({SPREAD: Knob(1, 1 / _TRUST, _TRUST)} if unseen else {}), {**self.values, SPREAD: 1}
        )
        values = {key: each for key, each in found.values.items() if key != SPREAD}
        for key in unseen:
            knob = self.knobs[key]
            values[key] = knob.rounded(float(np.clip(values[key] * found.values[SPREAD], knob.low, knob.high)))
        return Fit(values, {key: found.factors[key] for key in knobs})

    def _by_surrogate(self) -> Fit:
        """It has no members to localize, so the radii come from the replay."""
        assert self.surrogate
        knobs = {key: each for key, each in self.knobs.items() if self.surrogate.sees(key)}
        if not self.is_linear:
            knobs = {key: each.near(self.values[key], _TRUST) for key, each in knobs.items()}
        if self.surrogate.dynamics.miss > _POOR:
            # Large drivers would explain the spikes that they themselves cause, on the way through the model.
            knobs |= {key: each.up_to(self.values[key]) for key, each in knobs.items() if is_driver_size(key)}
        found = fit(self.surrogate, knobs, self.values)
        if self.is_linear and self._lasting(found.values) > _LASTING:
            # Then something is at work that no setting stands for, and to follow the readings closely spreads it.
            floors = {key: replace(each, low=each.start / 2) for key, each in knobs.items() if key[0] == "observations"}
            found = fit(self.surrogate, knobs | floors, found.values) if floors else found
        if not (radii := [key for key in self.knobs if key not in knobs]):
            return found
        replayed = self._by_replay
        values, factors = ({key: each[key] for key in radii} for each in (replayed.values, replayed.factors))
        return Fit({**found.values, **values}, found.factors | factors)

    def _lasting(self, values: Values) -> float:
        """A filter with the right settings leaves no correlation between one departure and the next at a place."""
        assert self.surrogate
        series: dict[int, list[float]] = {}
        for step in list(self.surrogate.steps(values))[self.skipped :]:
            for place, each in zip(step.window.places.tolist(), step.departures / np.sqrt(step.variances), strict=True):
                series.setdefault(place, []).append(each)
        own = [np.array(each) for each in series.values() if len(each) > 10]
        excess = [(each[1:] @ each[:-1] / (each @ each)) ** 2 - 1 / len(each) for each in own]
        return float(np.sqrt(max(0, np.mean(excess)))) if own else 0

    def left_out(self, values: Values, most: int = 12) -> dict[int, float]:
        """By source: the surrogate's error at a place whose readings it does not get, pooled over the places."""
        assert self.surrogate
        places = np.unique(np.concatenate([each.places for each in self.windows]))
        misses: dict[int, list[float]] = {}
        for place in places[:, None] if 1 < len(places) <= most else ():
            for step in self.surrogate.steps(values, without=place):
                for row in np.flatnonzero(step.window.places == place):
                    misses.setdefault(int(step.window.readings.source[row]), []).append(step.residuals[row])
        return {source: rms(np.array(each)) for source, each in misses.items()}
