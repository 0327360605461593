"""summary.json, and the results that are written when a run stops."""

import platform
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from dacoupler import __version__
from dacoupler.analysis import biases
from dacoupler.cycle.preparation import Prepared
from dacoupler.cycle.resume import all_observations
from dacoupler.diagnostics.skill import with_persistence
from dacoupler.diagnostics.summary import findings, timings
from dacoupler.store.checkpoints import Checkpoint
from dacoupler.store.files import NETCDF_VERSION
from dacoupler.store.folder import RunFolder
from dacoupler.store.tables import write_diagnostics, write_forecasts, write_observations


def outline(prepared: Prepared, checkpoint: Checkpoint, status: str) -> dict[str, Any]:
    """The part of the summary that costs nothing to work out."""
    clock = prepared.clock
    return {
        "status": status,
        "cycles": {
            "done": checkpoint.cycle,
            "total": checkpoint.cycle + len(prepared.edges_from(checkpoint.time)) - 1,
        },
        "time": {
            "start": clock.show(prepared.edges[0]),
            "reached": clock.show(checkpoint.time),
            "end": clock.show(prepared.edges[-1]),
            "calendar": clock.calendar,
        },
        "members": len(checkpoint.ensemble.ordinary),
        "timings": timings(checkpoint.seconds),
        "versions": {
            "dacoupler": __version__,
            "python": platform.python_version(),
            **{module.__name__: module.__version__ for module in (np, scipy)},
            "netCDF4": NETCDF_VERSION,
        },
        "experiment": prepared.experiment.resolved(),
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
    sources = prepared.experiment.observations
    cycles = folder.journal.diagnostics(lengths)
    observations = all_observations(prepared, folder.journal.observations(lengths), checkpoint.time)
    write_observations(folder.path / "observations.nc", observations, sources, clock, layout)
    if cycles:
        write_diagnostics(folder.path / "diagnostics.nc", cycles, clock)
    if len(forecasts := folder.journal.forecasts(lengths)):
        forecasts = with_persistence(forecasts, observations)
        write_forecasts(folder.path / "scored_forecasts.nc", forecasts, sources, clock, layout)
    summary = {**outline(prepared, checkpoint, status), "error": error, "notes": list(notes)}
    summary |= findings(prepared.experiment, observations, forecasts, cycles, summary["members"])
    summary["biases"] = biases.described(checkpoint.memory)
    folder.write_summary(summary)
    return summary
