"""The parts of summary.json that come from a run's journal and its clock."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from dacoupler.diagnostics.advice import advice_from
from dacoupler.diagnostics.cautions import impossible_readings, unfitted_readings, warnings_from
from dacoupler.diagnostics.scores import minimizer, parameter_estimates, scores
from dacoupler.diagnostics.skill import skill
from dacoupler.experiment import Experiment
from dacoupler.observations.table import Observations


def timings(seconds: Mapping[str, float]) -> dict[str, float]:
    """Wall time. Of the forecasts', `model` is the time that a slot holds a member, and `launch` the rest."""
    forecast, model = seconds.get("forecast", 0), seconds.get("model", 0)
    return {
        "model": model,
        "launch": max(0, forecast - model),
        **{each: seconds.get(each, 0) for each in ("analysis", "storage")},
    }


def findings(
    experiment: Experiment,
    observations: Observations,
    forecasts: Observations,
    cycles: Sequence[Mapping[str, Any]],
    size: int,
) -> dict[str, Any]:
    advice, on_a_lattice = advice_from(experiment, observations, cycles), sum("lattice" in each for each in cycles)
    return {
        "observations": observations[~observations.derived].counts(),
        "derived_observations": int(observations.derived.sum()),
        "scores": scores(experiment, observations, cycles),
        "parameters": parameter_estimates(experiment, cycles),
        "forecast_skill": skill(forecasts),
        "minimizer": minimizer(cycles),
        "solved": {
            "on_a_lattice": on_a_lattice,
            "exactly": sum(bool(each.get("assimilated")) for each in cycles) - on_a_lattice,
        },
        "model_runs": int(sum(cycle.get("model_runs", 0) for cycle in cycles)),
        "advice": list(map(asdict, advice)),
        "warnings": [
            *(f"Warning: {each.text}" for each in advice),
            *warnings_from(experiment, cycles, size),
            *unfitted_readings(experiment, observations, cycles),
            *impossible_readings(experiment, observations),
        ],
    }
