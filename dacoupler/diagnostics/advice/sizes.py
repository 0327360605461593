"""Errors that are set too small or too large for the departures that a run has met."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dacoupler.arrays import rms
from dacoupler.diagnostics.advice.base import (
    ALARMING,
    COLLAPSED,
    LASTING,
    Advice,
    neighbours,
    persistence,
    rounded,
    scaled_departures,
    spread_share,
    trying,
)
from dacoupler.experiment import Experiment
from dacoupler.observations.source import RelativeError
from dacoupler.observations.table import Observations, Status
from dacoupler.schemes.registry import scheme_name

# Departures, as a multiple of the size that the spread and the errors let one expect.
_TOO_LARGE, _TOO_SMALL = 2.0, 0.4
_OR_TUNE = "Or let `dacoupler tune` find all of the errors."


def rejections(experiment: Experiment, own: Observations) -> Iterator[Advice]:
    rejected, judged = (int(own.having(Status.REJECTED, *others).sum()) for others in ((), (Status.ASSIMILATED,)))
    if rejected >= 5 and rejected > 0.1 * judged:
        key = f"observations[{own.source[0]}].reject"
        yield Advice(
            "rejections",
            key,
            f"{rejected:,} of {judged:,} observations were rejected. Unless they are really faulty, the filter has "
            f"lost them: run without `{key}` until the errors are right. {_OR_TUNE}",
            {key: None},
        )


def overshoot(experiment: Experiment, own: Observations) -> Iterator[Advice]:
    """A linear analysis comes closer to its readings. Through a curved operator, one step can land farther off."""
    own = own[own.having(Status.ASSIMILATED)]
    if not len(own) or experiment.observations[own.source[0]].operator.is_linear:
        return
    before, after = (np.abs(own.value - own.outcome[kind]) / own.error for kind in ("forecast", "analysis"))
    if (count := int(np.count_nonzero(after > before + ALARMING))) > 0.05 * len(own):
        iterations = experiment.scheme.most_iterations if scheme_name(experiment.scheme) == "ienks" else 0
        changes = (
            {"scheme.iterations": 3 * iterations} if iterations else {"scheme": {"name": "ienks", "iterations": 30}}
        )
        yield Advice(
            "overshoot",
            "scheme",
            f"The analysis is far worse than the forecast at {count:,} of {len(own):,} readings of {own.variable[0]} "
            "that it has used. The operator is too curved for so large a step. "
            f"It takes iterations. {trying(changes)}",
            changes,
        )


def consistency(experiment: Experiment, own: Observations) -> Iterator[Advice]:
    scaled, source = scaled_departures(own), experiment.observations[own.source[0]]
    lasting, ratio, share = persistence(neighbours(own, scaled)), rms(scaled), spread_share(own)
    chance = 1 / np.sqrt(len(own))
    miss = f"the forecast misses the observations of {own.variable[0]} by {rounded(ratio):g} times the expected size"
    # Where the error is slight beside the spread, the model's own faults are all that is left, and they last a little.
    lasts = share < 0.5 if np.isnan(lasting) else lasting > (LASTING if share < 5 else 0.7)
    if share < COLLAPSED and ratio > 1.2 + 3 * chance and not lasting < 0.15:
        size = f"{share:.0%}" if share >= 0.01 else "under 1%"
        yield _on_spread(
            "spread",
            experiment,
            own,
            f"The spread has collapsed: it spans {size} of the observations' error, and {miss}.",
        )
    elif ratio > _TOO_LARGE and lasts:
        yield _on_spread(
            "spread", experiment, own, f"The spread is too small, and the filter may have diverged: {miss}."
        )
    elif ratio > _TOO_LARGE:
        text = f"The observations' error is set too low: {miss}, and the misses do not last."
        yield from _on_error("error", experiment, own, text)
    elif ratio > 1.1 and share > 3 and lasting < -max(0.1, 3.5 * chance):
        text = "The observations' error is set too low: the analysis follows their noise, and then has to turn back."
        yield from _on_error("error", experiment, own, text)
    elif ratio < _TOO_SMALL and share > 1:
        yield _on_spread("excess", experiment, own, f"The spread is larger than it need be: {miss}.")
    elif ratio < _TOO_SMALL and source.noise and not source.interpolate:
        yield from _on_error(
            "caution", experiment, own, f"The observations' error is set higher than it need be: {miss}."
        )


def _on_error(kind: str, experiment: Experiment, own: Observations, text: str) -> Iterator[Advice]:
    """A twin draws its noise with this very error, so that cannot be at fault."""
    key, source = f"observations[{own.source[0]}].error", experiment.observations[own.source[0]]
    if experiment.twin and source.draw and source.noise:
        return
    noise = rms(own.value - own.outcome["forecast"]) / np.hypot(1, min(1, spread_share(own)))
    changes: dict[str, Any] = {key: rounded(noise, 1)}
    if isinstance(source.error, RelativeError):
        changes[key] = {part: rounded(size * noise / rms(own.error)) for part, size in source.error if size}
    in_file = " Leave the errors in the file out, since they come first." * (source.error is None)
    yield Advice(kind, key, f"{text} {trying(changes)}{in_file} {_OR_TUNE}", changes)


def _on_spread(kind: str, experiment: Experiment, own: Observations, text: str) -> Advice:
    changes = _more_noise(experiment, own) if kind == "spread" else _less_noise(experiment, own)
    return Advice(
        kind,
        "model_error",
        f"{text} {trying(changes)} {_OR_TUNE}" if changes else f"{text} Try `dacoupler tune`.",
        changes,
    )


def _more_noise(experiment: Experiment, own: Observations) -> dict[str, Any]:
    """A departure changes from one reading to the next by the model's error, and by twice the readings' noise."""
    departure, name = own.value - own.outcome["forecast"], experiment.observations[own.source[0]].variable
    steps = np.diff(neighbours(own, departure), axis=1)
    wanted = max(np.sqrt(max(0, np.nan_to_num(rms(steps)) ** 2 - 2 * rms(own.error) ** 2)), rms(departure) / 4)
    spread, noise = rms(own.outcome["forecast_spread"]), experiment.model_error.get(name)
    if name == own.variable[0] and name in experiment.model.state and not experiment.model.state[name].follows:
        return {f"model_error.{name}.std": rounded(max(wanted, 2 * noise.std if noise else 0))}
    return _scaled_noise(experiment, float(np.clip(wanted / (spread or np.nan), 2, 10))) if spread else {}


def _less_noise(experiment: Experiment, own: Observations) -> dict[str, Any]:
    inflation = experiment.scheme.inflation
    changes = _scaled_noise(experiment, rms(scaled_departures(own)) / 2)
    return changes | ({"scheme.inflation": 1} if not isinstance(inflation, str) and inflation > 1 else {})


def _scaled_noise(experiment: Experiment, factor: float) -> dict[str, Any]:
    sizes = {
        f"model_error.{name}.{part}": getattr(noise, part)
        for name, noise in experiment.model_error.items()
        for part in ("std", "fraction")
    } | {f"forcing_error.{name}.std": noise.std for name, noise in experiment.forcing_error.items()}
    return {key: rounded(factor * size) for key, size in sizes.items() if size}
