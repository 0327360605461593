"""The run folder as a whole: whether a folder is one, who holds it, and what in it is ours."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dacoupler.errors import InputError
from dacoupler.store import FORMAT_VERSION, lock
from dacoupler.store.checkpoints import Checkpoints
from dacoupler.store.files import remove, write_json
from dacoupler.store.journal import Journal

_LOCK = ".dacoupler.lock"
# Whatever else a user keeps in the folder is never touched.
_RESULTS = (
    "summary.json",
    "analysis.nc",
    "free.nc",
    "truth.nc",
    "smoothed.nc",
    "observations.nc",
    "forecasts.nc",
    "diagnostics.nc",
    "report.html",
    "latest",
)
_INTERNALS = (
    "cycles",
    "journal",
    "members",
    "initial",
    "analysis.log",
    "launcher",
    "window",
    "experiment.json",
    "discarded",
)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.shown = path
        self.path = path.absolute()
        self.setup, self.members = self.path / "setup", self.path / "members"
        self.initial = self.path / "initial"
        self.checkpoints = Checkpoints(self.path / "cycles", self.path / "latest")
        self.trials = Checkpoints(self.path / "window")
        self.journal = Journal(self.path / "journal")

    @property
    def is_run(self) -> bool:
        return (self.path / _LOCK).is_file() or self.summary() is not None

    def summary(self) -> dict[str, Any] | None:
        try:
            summary = json.loads((self.path / "summary.json").read_bytes())
        except (OSError, ValueError):
            return None
        if not isinstance(summary, dict) or summary.get("program") != "dacoupler":
            return None
        if summary["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.shown} has format {summary['format_version']}, "
                f"and this dacoupler reads up to {FORMAT_VERSION}. Upgrade it."
            )
        return summary

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_json(self.path / "summary.json", {"program": "dacoupler", "format_version": FORMAT_VERSION, **summary})

    @contextmanager
    def claimed(self) -> Iterator[int]:
        """Yields the lock's descriptor."""
        with lock.claimed(self.shown / _LOCK, "run", is_ours=self.is_run) as descriptor:
            self.summary()
            self._recover_setup()
            yield descriptor

    @property
    def is_claimed(self) -> bool:
        return lock.is_claimed(self.path / _LOCK)

    @contextmanager
    def starting_over(self) -> Iterator[None]:
        """Gives the block an empty setup folder. An earlier run is discarded only if the block succeeds."""
        spare = self.path / "setup.old"
        if self.setup.exists():
            self.setup.rename(spare)
        self.setup.mkdir()
        try:
            yield
        except BaseException:
            self._recover_setup()
            raise
        if (self.path / "cycles").exists():
            remove(self.path / "discarded")
            (self.path / "cycles").rename(self.path / "discarded")
        for name in (*_RESULTS, *_INTERNALS, spare.name):
            remove(self.path / name)

    def would_discard(self, path: Path) -> bool:
        return any(path.resolve().is_relative_to(self.path.resolve() / name) for name in (*_RESULTS, *_INTERNALS))

    def _recover_setup(self) -> None:
        spare = self.path / "setup.old"
        if spare.exists() and (self.path / "cycles").exists():
            remove(self.setup)
            spare.rename(self.setup)
        remove(spare)

    def remove_if_unused(self) -> None:
        if {path.name for path in self.path.iterdir()} <= {_LOCK, self.setup.name}:
            remove(self.path)
