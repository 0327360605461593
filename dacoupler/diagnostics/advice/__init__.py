"""What the diagnostics say is amiss, and which key to change. benchmarks/advice.py follows each rule on twins."""

from collections.abc import Iterator

import numpy as np

from dacoupler.diagnostics.advice.base import FEWEST, Advice, Cycles, scaled_departures
from dacoupler.diagnostics.advice.bias import bias, biased_stations
from dacoupler.diagnostics.advice.harm import Harm
from dacoupler.diagnostics.advice.offsets import offset
from dacoupler.diagnostics.advice.parameters import doubtful_parameters
from dacoupler.diagnostics.advice.sizes import consistency, overshoot, rejections
from dacoupler.experiment import Experiment
from dacoupler.observations.table import COMPARED, Observations, Status, codes_of, groups_of

__all__ = ["Advice", "advice_from"]


def advice_from(experiment: Experiment, observations: Observations, cycles: Cycles) -> list[Advice]:
    """Harm comes first. One fault shows in several figures, so only the likeliest cause is named."""
    if not cycles:
        return []
    real, found = observations[~observations.derived], []
    # The filter may still be finding the truth in the first third.
    settled = cycles[len(cycles) // 3 - 1]["time"] if len(cycles) >= 3 else -np.inf
    for rows in groups_of(codes_of(real.variable)):
        found += _on_variable(experiment, real[rows], settled)
    return [*sorted(found, key=lambda each: each.kind != "harm"), *doubtful_parameters(experiment, cycles)]


def _on_variable(experiment: Experiment, own: Observations, settled: float) -> list[Advice]:
    harm, sources = Harm.of(own), [own[rows] for rows in groups_of(own.source)]
    causes = [advice for each in sources if (advice := offset(experiment, each))]
    if not causes:
        causes = [advice for each in sources for rule in (rejections, overshoot) for advice in rule(experiment, each)]
        if "forecast_spread" in own.outcome:
            is_judged = (own.time > settled) & own.having(*COMPARED) & np.isfinite(scaled_departures(own))
            # A withheld station that the filter has spoiled is not biased.
            causes += _on_departures(experiment, own[is_judged & ~harm.rows if harm else is_judged])
    return [harm.advice(experiment, causes), *causes] if harm else causes


def _on_departures(experiment: Experiment, own: Observations) -> Iterator[Advice]:
    (biased, is_lost), used = biased_stations(experiment, own), ~own.having(Status.WITHHELD)
    if biased:
        yield bias(experiment, own, biased)
    # A biased station that is used pulls the state, and so the departures of all the others, off their marks.
    if is_lost or not any(used[rows].any() for rows in biased):
        for rows in groups_of(own.source[used]):
            if len(rows) >= FEWEST:
                yield from consistency(experiment, own[np.flatnonzero(used)[rows]])
