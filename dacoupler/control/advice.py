"""What the diagnostics say is amiss, and which key to change."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dacoupler.errors import listed
from dacoupler.experiment import Experiment
from dacoupler.observations.table import COMPARED, Observations, Status, codes_of, groups_of, row_codes

Cycles = Sequence[Mapping[str, Any]]

_FEWEST_READINGS = 20
# Departures, as a multiple of the size that the spread and the errors let one expect.
_TOO_LARGE, _TOO_SMALL, _ALARMING = 1.7, 0.4, 4.0
_MORE_SPREAD = "Raise `model_error`, or set `scheme.inflation: adaptive`; with few members add `scheme.localization`."


@dataclass(frozen=True)
class Advice:
    kind: str
    key: str
    text: str


class Watch:
    """Says once, while the run goes on, that the filter is losing the observations."""

    def __init__(self, note: Callable[[str], None]) -> None:
        self._note = note
        self._recent: deque[float] | None = deque(maxlen=20)

    def see(self, diagnostics: Mapping[str, Any]) -> None:
        if self._recent is not None and "innovation_ratio" in diagnostics:
            self._recent.append(diagnostics["innovation_ratio"])
            if len(self._recent) == self._recent.maxlen and min(self._recent) > _ALARMING:
                self._note(
                    f"Warning: for {len(self._recent)} cycles the forecast has missed the observations by over "
                    f"{_ALARMING:g} times what the errors allow, so the filter may be diverging. The advice at the "
                    "end, or from `dacoupler report`, tells more."
                )
                self._recent = None


def advice_from(experiment: Experiment, observations: Observations, cycles: Cycles) -> list[Advice]:
    """The first third of the cycles is left out, since the filter may still be finding the truth."""
    if not cycles:
        return []
    real = observations[~observations.derived]
    settled = real.time > cycles[len(cycles) // 3 - 1]["time"] if len(cycles) >= 3 else np.ones(len(real), bool)
    found: list[Advice] = []
    for index in range(len(experiment.observations)):
        own = real.source == index
        found += _rejections(index, real[own])
        if "forecast_spread" in real.outcome:
            found += _consistency(index, real[own & settled & real.having(*COMPARED)])
    return [*found, *_uninformed_parameters(experiment, cycles)]


def _rejections(index: int, own: Observations) -> Iterator[Advice]:
    rejected, judged = (int(own.having(Status.REJECTED, *others).sum()) for others in ((), (Status.ASSIMILATED,)))
    if rejected >= 5 and rejected > 0.1 * judged:
        key = f"observations[{index}].reject"
        yield Advice(
            "rejections",
            key,
            f"{rejected:,} of {judged:,} observations were rejected. Unless they are really faulty, the filter has "
            f"lost them: raise `{key}`, or `model_error`.",
        )


def _consistency(index: int, own: Observations) -> Iterator[Advice]:
    """Noise changes from one reading to the next, while an error of the forecast lasts. That tells them apart."""
    departure, spread = own.value - own.outcome["forecast"], own.outcome["forecast_spread"]
    scaled, used = departure / np.hypot(spread, own.error), ~own.having(Status.WITHHELD)
    if np.count_nonzero(used) < _FEWEST_READINGS or not np.isfinite(scaled).all():
        return
    places = row_codes(own.identity()[2:])
    if biased := _biased_stations(own, scaled):
        offsets = listed((f"{name} by {departure[rows].mean():+.2g}" for name, rows in biased.items()), 5)
        key = f"observations[{index}].withhold"
        yield Advice(
            "bias",
            key,
            f"A station looks biased: the readings differ steadily from the forecast at {offsets}. Check its datum "
            f"and its position, or name it in `{key}`.",
        )
        # One biased station pulls the state, and so the departures of all the others, off their marks.
        counts = np.bincount(places)
        scaled -= np.where(counts > 1, np.bincount(places, scaled) / counts, 0)[places]

    ratio = float(np.sqrt(np.mean(scaled[used] ** 2)))
    order = np.flatnonzero(used)[np.argsort(places[used], kind="stable")]
    pairs = np.column_stack([scaled[order[:-1]], scaled[order[1:]]])[np.diff(places[order]) == 0]
    lasting = np.mean(pairs.prod(axis=1)) / np.mean(pairs**2) if len(pairs) >= _FEWEST_READINGS and ratio else None
    share = float(np.sqrt(np.mean(spread[used] ** 2) / np.mean(own.error[used] ** 2)))
    miss = f"the forecast misses the observations of {own.variable[0]} by {ratio:.2g} times what the errors allow"
    key = f"observations[{index}].error"
    if ratio > _TOO_LARGE and share < 0.1:
        yield Advice(
            "spread",
            "model_error",
            f"The ensemble has collapsed: its spread is {share:.1g} of the observations' error, and {miss}. "
            + _MORE_SPREAD,
        )
    elif ratio > _TOO_LARGE and (lasting > 0.4 if lasting is not None else share < 0.5):
        yield Advice(
            "spread",
            "model_error",
            f"The spread is too small, and the filter may have diverged: {miss}, and the misses last. {_MORE_SPREAD}",
        )
    elif ratio > _TOO_LARGE:
        noise = np.sqrt(np.mean(departure[used] ** 2) / (1 + min(1, share**2)))
        yield Advice(
            "error",
            key,
            f"The observations' error is set too low: {miss}, and the misses look like noise. "
            f"Try `{key}: {noise:.1g}`.",
        )
    elif ratio < _TOO_SMALL and share > 1:
        yield Advice(
            "excess",
            "model_error",
            f"The spread is larger than it need be: {miss}. Lower `model_error` or `scheme.inflation`.",
        )


def _biased_stations(own: Observations, scaled: Any) -> dict[str, Any]:
    """Those whose mean departure is large, steady, and unlike that of most others."""
    stations = {own.station[rows[0]]: rows for rows in groups_of(codes_of(own.station)) if len(rows) >= 10}
    stations.pop("", None)
    if len(stations) < 3:
        return {}
    means = np.array([scaled[rows].mean() for rows in stations.values()])
    scatters = np.array([scaled[rows].std() for rows in stations.values()])
    sizes, counts = np.abs(means), np.array(list(map(len, stations.values())))
    stands_out = (sizes > 1.5 * np.median(sizes)) & (sizes > 0.75 * sizes.max())
    is_biased = stands_out & (sizes > 1) & (sizes > scatters * np.maximum(1, 5 / np.sqrt(counts)))
    return {name: rows for (name, rows), flagged in zip(stations.items(), is_biased, strict=True) if flagged}


def _uninformed_parameters(experiment: Experiment, cycles: Cycles) -> Iterator[Advice]:
    observed = [cycle for cycle in cycles if cycle["assimilated"]]
    for name, spec in experiment.parameters.items() if observed else ():
        last = observed[-1]
        if f"{name}_explained" in last:
            explained, chance = (
                np.array([cycle[key] for cycle in observed]) for key in (f"{name}_explained", "explained_by_chance")
            )
            # With few members, chance alone makes a parameter look related to the observations.
            scatter = np.sqrt(np.cumsum(2 * chance * (1 - chance).clip(0) / (last["members"] + 1)))
            could_tell = len(observed) >= 10 and (np.cumsum(1 - chance) > 6 * scatter).any()
            is_uninformed = explained.sum() < 0.1 or (
                could_tell and (np.cumsum(explained - chance) <= 2.5 * scatter).all()
            )
        elif name in experiment.single_parameters:
            scale = abs(last[f"{name}_estimate"]) if spec.log else 1
            is_uninformed = last[f"{name}_spread"] > 0.95 * spec.std * scale
        else:
            is_uninformed = sum(cycle[f"{name}_increment"] for cycle in observed) < 0.05 * last[f"{name}_spread"]
        if is_uninformed:
            yield Advice(
                "parameter",
                f"parameters.{name}",
                f"The observations say little or nothing about the parameter {name}, so do not trust its estimate. "
                "See with `dacoupler check` that the model responds to it; or add members, or remove it.",
            )


def warnings_from(experiment: Experiment, cycles: Cycles, size: int) -> list[str]:
    """What has happened to the members on the way."""

    def total(name: str) -> float:
        return float(sum(cycle.get(name, 0) for cycle in cycles))

    found = []
    for name in experiment.model.state:
        if clipped := total(f"{name}_clipped_cells"):
            amount = total(f"{name}_clipped_amount")
            found.append(
                f"{name}: {clipped:,.0f} members' values were clipped to the bounds, "
                f"by {amount / clipped:.3g} on average ({amount:.3g} in all)."
            )
        if most := max((cycle[f"{name}_partly_missing"] for cycle in cycles), default=0):
            found.append(
                f"{name}: up to {most:,.0f} cells were missing in some members only, and were left alone in all."
            )
    if lost := size * len(cycles) - total("members"):
        found.append(f"Warning: {lost:,.0f} times a member failed and was drawn anew from the posterior.")
    spreads = [cycle["forecast_spread"] for cycle in cycles if "forecast_spread" in cycle]
    if spreads and not spreads[-1] > 0:
        found.append(
            "Warning: the ensemble has no spread at the observations, so the analysis cannot move it. "
            "Give it `ensemble.spread`, `model_error` or `parameters`."
        )
    return found
