"""What has happened on the way that a user should know, whatever the settings."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dacoupler.arrays import rms
from dacoupler.diagnostics.advice.base import ALARMING, Cycles
from dacoupler.errors import listed
from dacoupler.experiment import Experiment
from dacoupler.observations.table import Observations, Status

MOST_CLIPPED, _WORST_FIT, _UNFINISHED = 0.03, 2, 0.01


class Watch:
    """Says once, while the run goes on, that the filter is losing the observations."""

    def __init__(self, note: Callable[[str], None]) -> None:
        self._note = note
        self._recent: deque[float] | None = deque(maxlen=20)

    def see(self, diagnostics: Mapping[str, Any]) -> None:
        if self._recent is not None and "innovation_ratio" in diagnostics:
            self._recent.append(diagnostics["innovation_ratio"])
            if len(self._recent) == self._recent.maxlen and min(self._recent) > ALARMING:
                self._note(
                    f"Warning: for {len(self._recent)} cycles the forecast has missed the observations by over "
                    f"{ALARMING:g} times the expected size, so the filter may be diverging. The advice at the "
                    "end, or from `dacoupler report`, tells more."
                )
                self._recent = None


def warnings_from(experiment: Experiment, cycles: Cycles, size: int) -> list[str]:
    """What has happened to the members on the way."""

    def total(name: str) -> float:
        return float(sum(cycle.get(name, 0) for cycle in cycles))

    found = []
    if (left := max((cycle.get("gradient_norm", 0) for cycle in cycles), default=0)) > _UNFINISHED:
        found.append(
            f"Warning: the minimizer stopped with up to {left:.2g} of its first gradient left, so the estimate may be "
            "far from the minimum. Raise `scheme.iterations`."
        )
    for name in experiment.model.state:
        if clipped := total(f"{name}_clipped_cells"):
            amount = total(f"{name}_clipped_amount")
            found.append(
                f"{name}: {clipped:,.0f} members' values were clipped to the bounds, "
                f"by {amount / clipped:.3g} on average ({amount:.3g} in all)."
            )
        largest = max((cycle.get(f"{name}_total", 0) for cycle in cycles), default=0)
        if abs(added := total(f"{name}_clipping_added")) > MOST_CLIPPED * largest > 0:
            found.append(
                f"Warning: in all, clipping has {'added' if added > 0 else 'removed'} {abs(added) / largest:.0%} of "
                f"the largest total of {name}. If the analysis should keep that total, set "
                f"`model.state.{name}.conserve`. If the readings should change it, try `transform`."
            )
        if most := max((cycle[f"{name}_partly_missing"] for cycle in cycles), default=0):
            found.append(
                f"{name}: up to {most:,.0f} cells were missing in some members only, and were left alone in all."
            )
    for name, spec in experiment.single_parameters.items():
        bounds = [each for each in spec.bounds if np.isfinite(each) and (each > 0 or not spec.log)]
        for bound in bounds if cycles and f"{name}_estimate" in cycles[0] else ():
            if count := sum(abs(each[f"{name}_estimate"] - bound) <= each[f"{name}_spread"] + 1e-12 for each in cycles):
                found.append(
                    f"Warning: in {count:,} of {len(cycles):,} cycles {name} was at its bound, {bound:g}. "
                    f"That distorts its estimate and spread. Widen the bound{'' if spec.log else ', or use `log`'}."
                )
    effective = [each["effective_members"] for each in cycles if "effective_members" in each]
    few = [each for each in effective if each < max(2, size / 10)]
    if few and (len(few) >= len(effective) / 10 or min(few) < 2):
        found.append(
            f"Warning: in {len(few):,} of {len(effective):,} analyses few members carried the weight, down to "
            f"{min(few):.1f} of {size}. The estimate and its spread then rest on those few. Use more members, shorter "
            "windows or larger errors, or `esmda`."
        )
    if lost := size * len(cycles) - total("members"):
        found.append(f"Warning: {lost:,.0f} times a member failed and was drawn anew from the posterior.")
    spreads = [cycle["forecast_spread"] for cycle in cycles if "forecast_spread" in cycle]
    if spreads and not any(each > 0 for each in spreads):
        may_be_flat = not all(source.operator.is_linear for source in experiment.observations)
        sources: dict[str, object] = {
            "ensemble.spread": experiment.ensemble.spread,
            "model_error": experiment.model_error,
        }
        sources |= {"parameters": experiment.parameters, "forcing_error": experiment.forcing_error}
        given = listed(f"`{key}`" for key, each in sources.items() if each)
        found.append(
            "Warning: the ensemble has no spread at the observations, so the analysis cannot move it. "
            + (
                f"The noise in {given} does not reach them: `dacoupler check` tells what does."
                if given
                else "Give it `ensemble.spread`, `model_error` or `parameters`."
            )
            + " Or else the operator is flat there, as a weir's flow is below its crest." * may_be_flat
        )
    return found


def unfitted_readings(experiment: Experiment, observations: Observations, cycles: Cycles) -> Iterator[str]:
    """At one node, N members can fit only N patterns. The exact solution has no such limit."""
    if any("lattice" in each for each in cycles):
        unbiased = [index for index, each in enumerate(experiment.observations) if not each.bias]
        used = observations.having(Status.ASSIMILATED) & np.isin(observations.source, unbiased)
        misses = (observations.outcome["analysis"] - observations.value)[used] / observations.error[used]
        if (ratio := rms(misses)) > _WORST_FIT:
            yield (
                f"Warning: on the lattice, the analysis misses the readings by {ratio:.2g} times their error, so its "
                "spread is too small. Either they show more detail within a radius than the members can follow, or "
                "their `error` is too small. Try a smaller radius, more members, or `localization.method: exact`."
            )


def impossible_readings(experiment: Experiment, observations: Observations) -> Iterator[str]:
    """A twin's noise is Gaussian whatever the bounds. To clip it would bias the readings."""
    for index, source in enumerate(experiment.observations if experiment.twin else ()):
        low, high = experiment.model.variable(source.variable).bounds
        values = observations.value[observations.source == index]
        if source.draw and source.quantity == source.variable and (count := ((values < low) | (values > high)).sum()):
            yield (
                f"Warning: the twin has drawn {count:,} readings of {source.variable} beyond its `min` or `max`, as no "
                f"instrument would give them. They are used all the same. To avoid them, lower "
                f"`observations[{index}].error`."
            )
