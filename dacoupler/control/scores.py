"""The figures and the warnings that sum up a run."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.experiment import Experiment
from dacoupler.observations.table import COMPARED, Observations, Status, codes_of, groups_of, row_codes

KINDS = ("free", "forecast", "analysis")


def scores(experiment: Experiment, observations: Observations, cycles: Sequence[Mapping[str, float]]) -> dict[str, Any]:
    skipped, scored = cycles[: experiment.output.skip_cycles], cycles[experiment.output.skip_cycles :]
    counted = observations.having(*COMPARED) & ~observations.derived
    real = observations[counted & (observations.time > skipped[-1]["time"]) if skipped else counted]
    withheld = real.having(Status.WITHHELD)
    unnamed_source = np.where(real.station == "", real.source, -1)
    stations = [
        {"station": _label(experiment, real[rows]), **_figures(real[rows])}
        for rows in groups_of(row_codes([codes_of(real.station), unnamed_source, codes_of(real.variable), withheld]))
    ]
    pooled = [_figures(real[rows]) for rows in groups_of(row_codes([codes_of(real.variable), withheld]))]
    truth = {
        name: {kind: _mean(scored, f"{name}_{kind}_rmse") for kind in KINDS}
        | {"spread": _mean(scored, f"{name}_spread")}
        for name in (experiment.model.state if experiment.twin else ())
    }
    return {"stations": stations, "pooled": pooled, "truth": truth}


def _label(experiment: Experiment, observations: Observations) -> str:
    index = int(observations.source[0])
    files = experiment.observations[index].file
    return str(observations.station[0]) or (PurePath(str(files[0])).name if files else f"observations[{index}]")


def _figures(observations: Observations) -> dict[str, Any]:
    errors = {kind: observations.outcome.get(kind, np.nan) - observations.value for kind in KINDS}
    return {
        "variable": str(observations.variable[0]),
        "withheld": bool(observations.status[0] == Status.WITHHELD),
        "count": len(observations),
        **{kind: _root(_finite_mean(error**2)) for kind, error in errors.items()},
    }


def _root(value: float | None) -> float | None:
    return None if value is None else value**0.5


def _finite_mean(values: Floats) -> float | None:
    return float(values[np.isfinite(values)].mean()) if np.isfinite(values).any() else None


def _mean(cycles: Sequence[Mapping[str, float]], name: str) -> float | None:
    return _finite_mean(np.array([cycle.get(name, np.nan) for cycle in cycles], float))


def minimizer(cycles: Sequence[Mapping[str, float]]) -> dict[str, Any]:
    solved = [cycle for cycle in cycles if "gradient_norm" in cycle]
    return {
        name: {"mean": _mean(solved, name), "max": max(cycle[name] for cycle in solved)}
        for name in (("iterations", "gradient_norm") if solved else ())
    }


def warnings_from(experiment: Experiment, cycles: Sequence[Mapping[str, float]], size: int) -> list[str]:
    def total(name: str) -> float:
        return sum(cycle.get(name, 0) for cycle in cycles)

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
    assimilating = [cycle for cycle in cycles if cycle["assimilated"]]
    if assimilating and not assimilating[-1]["forecast_spread"] > 0:
        found.append(
            "Warning: the ensemble has no spread at the observations, so the analysis cannot move it. "
            "Give it `ensemble.spread`, `model_error` or `parameters`."
        )
    return found
