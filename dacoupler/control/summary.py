"""summary.json, and the results that are written when a run stops."""

import platform
from collections.abc import Sequence
from typing import Any

import netCDF4
import numpy as np
import scipy

from dacoupler import __version__
from dacoupler.analysis.task import SPECIAL
from dacoupler.control.loop import remaining_edges
from dacoupler.control.preparation import Prepared
from dacoupler.control.resume import all_observations
from dacoupler.control.scores import minimizer, scores, warnings_from
from dacoupler.store.checkpoints import Checkpoint
from dacoupler.store.folder import RunFolder
from dacoupler.store.tables import write_diagnostics, write_observations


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
        "members": sum(name not in SPECIAL for name in checkpoint.restarts),
        "timings": dict(checkpoint.seconds),
        "versions": {
            "dacoupler": __version__,
            "python": platform.python_version(),
            **{module.__name__: module.__version__ for module in (np, scipy, netCDF4)},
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
    cycles = folder.journal.diagnostics(checkpoint.journal)
    observations = all_observations(prepared, folder.journal.observations(checkpoint.journal), checkpoint.time)
    write_observations(folder.path / "observations.nc", observations, prepared.clock, prepared.context.layout)
    if cycles:
        write_diagnostics(folder.path / "diagnostics.nc", cycles, prepared.clock)
    summary = outline(prepared, checkpoint, status)
    summary |= {
        "error": error,
        "observations": observations[~observations.derived].counts(),
        "derived_observations": int(observations.derived.sum()),
        "scores": scores(prepared.experiment, observations, cycles),
        "minimizer": minimizer(cycles),
        "model_runs": int(sum(cycle["model_runs"] for cycle in cycles)),
        "notes": list(notes),
        "warnings": warnings_from(prepared.experiment, cycles, summary["members"]),
    }
    folder.write_summary(summary)
    return summary
