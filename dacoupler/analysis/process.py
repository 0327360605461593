"""The analysis as a process of its own. It talks to the control program through files in its working folder."""

import pickle
import sys
from functools import cache
from pathlib import Path

from dacoupler.analysis.step import analyze
from dacoupler.analysis.task import Context
from dacoupler.analysis.workers import reuse_memory
from dacoupler.errors import CouplerError
from dacoupler.observations.locators import locator_for

CONTEXT, TASK, OUTCOME = "context.pickle", "task.pickle", "outcome.pickle"


@cache
def load_context(folder: str) -> Context:
    """The warm server calls this once, so that every analysis forks with the geometry already built."""
    context: Context = pickle.loads((Path(folder) / CONTEXT).read_bytes())
    for source in context.experiment.observations:
        locator_for(context.layout.fields[source.variable].grid)
    reuse_memory()
    return context


def main(folder: str) -> None:
    try:
        outcome = analyze(load_context(folder), pickle.loads((Path(folder) / TASK).read_bytes()))
        (Path(folder) / OUTCOME).write_bytes(pickle.dumps(outcome, pickle.HIGHEST_PROTOCOL))
    except (CouplerError, OSError, MemoryError) as error:
        sys.exit(str(error) or "there is not enough memory.")
