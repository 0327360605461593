"""Keeps each trial of an iterative scheme, so that a run resumes in the middle of a window."""

import hashlib
from dataclasses import replace
from pathlib import Path

from dacoupler import __version__
from dacoupler.analysis.task import Search, Task
from dacoupler.observations.table import Observations
from dacoupler.store.checkpoints import Checkpoint, Checkpoints

_CARRIED, _OBSERVATIONS = "carried ", "the forecast's observations"


class Searches:
    """A trial that does not fit the window exactly is dropped. Running the window again gives the same result."""

    def __init__(self, checkpoints: Checkpoints, task: Task) -> None:
        self._checkpoints = checkpoints
        digest = hashlib.sha256(task.observations.as_records().tobytes()).hexdigest()
        self._window = [__version__, task.cycle, task.end, digest]

    def resumed(self) -> tuple[Search | None, int]:
        """Also returns the model runs that it has taken."""
        kept = self._checkpoints.newest()
        if kept is None or kept.experiment["window"] != self._window:
            self._checkpoints.clear()
            return None, 0
        self._checkpoints.rewind(kept)
        memory, leg = dict(kept.memory), kept.experiment["leg"]
        observations = Observations.from_records(memory.pop(_OBSERVATIONS))
        search = Search(
            kept.cycle,
            {},
            kept.parameters,
            leg and tuple(leg),
            memory,
            observations,
            {},
            kept.experiment["diagnostics"],
        )
        return _with_files(search, kept), kept.experiment["model_runs"]

    def begin(self) -> Path:
        return self._checkpoints.begin()

    def keep(self, search: Search, model_runs: int) -> Search:
        restarts = {**search.starts, **{_CARRIED + name: restart for name, restart in search.carried.items()}}
        facts = {"window": self._window, "leg": search.leg, "diagnostics": search.diagnostics, "model_runs": model_runs}
        memory = {**search.memory, _OBSERVATIONS: search.observations.as_records()}
        kept = self._checkpoints.commit(Checkpoint(search.number, 0, restarts, search.parameters, facts, memory))
        if self._checkpoints.sync_is_due:
            self._checkpoints.sync(kept.cycle)
        self._checkpoints.remove_old()
        return _with_files(search, kept)

    def end(self) -> None:
        self._checkpoints.clear()


def _with_files(search: Search, kept: Checkpoint) -> Search:
    return replace(
        search,
        starts={name: each for name, each in kept.restarts.items() if not name.startswith(_CARRIED)},
        carried={
            name.removeprefix(_CARRIED): each for name, each in kept.restarts.items() if name.startswith(_CARRIED)
        },
    )
