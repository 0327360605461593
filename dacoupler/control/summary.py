"""summary.json, and the results that are written when a run stops."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import netCDF4
import numpy as np
import scipy

from dacoupler import __version__
from dacoupler.analysis.task import is_ordinary
from dacoupler.control.advice import advice_from, warnings_from
from dacoupler.control.loop import remaining_edges
from dacoupler.control.preparation import Prepared
from dacoupler.control.resume import all_observations
from dacoupler.control.scores import minimizer, parameter_estimates, scores
from dacoupler.control.skill import skill, with_persistence
from dacoupler.experiment import Experiment
from dacoupler.observations.table import Observations
from dacoupler.store.checkpoints import Checkpoint
from dacoupler.store.folder import RunFolder
from dacoupler.store.tables import write_diagnostics, write_forecasts, write_observations


def timings(seconds: Mapping[str, float]) -> dict[str, float]:
    """Wall time. Of the forecasts', `model` is the time that a slot holds a member, and `launch` the rest."""
    forecast, model = seconds.get("forecast", 0), seconds.get("model", 0)
    return {
        "model": model,
        "launch": max(0, forecast - model),
        **{each: seconds.get(each, 0) for each in ("analysis", "storage")},
    }


def outline(prepared: Prepared, checkpoint: Checkpoint, status: str) -> dict[str, Any]:
    """The part of the summary that costs nothing to work out."""
    clock = prepared.clock
    return {
        "status": status,
        "cycles": {
            "done": checkpoint.cycle,
            "total": checkpoint.cycle + len(remaining_edges(prepared, checkpoint)) - 1,
        },
        "time": {
            "start": clock.show(prepared.edges[0]),
            "reached": clock.show(checkpoint.time),
            "end": clock.show(prepared.edges[-1]),
            "calendar": clock.calendar,
        },
        "members": sum(map(is_ordinary, checkpoint.restarts)),
        "timings": timings(checkpoint.seconds),
        "versions": {
            "dacoupler": __version__,
            "python": platform.python_version(),
            **{module.__name__: module.__version__ for module in (np, scipy, netCDF4)},
        },
        "experiment": prepared.experiment.resolved(),
    }


def findings(
    experiment: Experiment,
    observations: Observations,
    forecasts: Observations,
    cycles: Sequence[Mapping[str, Any]],
    size: int,
) -> dict[str, Any]:
    """The part that comes from the journal."""
    advice = advice_from(experiment, observations, cycles)
    return {
        "observations": observations[~observations.derived].counts(),
        "derived_observations": int(observations.derived.sum()),
        "scores": scores(experiment, observations, cycles),
        "parameters": parameter_estimates(experiment, cycles),
        "forecast_skill": skill(forecasts),
        "minimizer": minimizer(cycles),
        "model_runs": int(sum(cycle.get("model_runs", 0) for cycle in cycles)),
        "advice": list(map(asdict, advice)),
        "warnings": [*warnings_from(experiment, cycles, size), *(f"Warning: {each.text}" for each in advice)],
    }


def conclude(
    folder: RunFolder,
    prepared: Prepared,
    checkpoint: Checkpoint,
    status: str,
    notes: Sequence[str],
    error: str | None = None,
) -> dict[str, Any]:
    clock, layout, lengths = prepared.clock, prepared.context.layout, checkpoint.journal
    cycles = folder.journal.diagnostics(lengths)
    observations = all_observations(prepared, folder.journal.observations(lengths), checkpoint.time)
    write_observations(folder.path / "observations.nc", observations, clock, layout)
    if cycles:
        write_diagnostics(folder.path / "diagnostics.nc", cycles, clock)
    if len(forecasts := folder.journal.forecasts(lengths)):
        forecasts = with_persistence(forecasts, observations)
        write_forecasts(folder.path / "scored_forecasts.nc", forecasts, clock, layout)
    summary = {**outline(prepared, checkpoint, status), "error": error, "notes": list(notes)}
    summary |= findings(prepared.experiment, observations, forecasts, cycles, summary["members"])
    folder.write_summary(summary)
    return summary
