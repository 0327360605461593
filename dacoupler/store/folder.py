"""The run folder as a whole: whether a folder is one, who holds it, and what in it is ours."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dacoupler.errors import InputError
from dacoupler.removal import contents, remove, tree
from dacoupler.store import FORMAT_VERSION, lock
from dacoupler.store.checkpoints import Checkpoint, Checkpoints
from dacoupler.store.files import sync, sync_name, write_json
from dacoupler.store.journal import Journal
from dacoupler.store.snapshots import Snapshots

_LOCK, _DISCARDED = ".dacoupler.lock", ".cycles.discarded"
_OLD_SETUP, _UNFINISHED_SETUP = ".setup.old", ".setup.unfinished"
# Whatever else a user keeps in the folder is never touched.
_RESULTS = (
    "summary.json",
    "analysis.nc",
    "free.nc",
    "truth.nc",
    "smoothed.nc",
    "observations.nc",
    "scored_forecasts.nc",
    "diagnostics.nc",
    "report.html",
    "latest",
    "anomalies",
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
    _UNFINISHED_SETUP,
    _DISCARDED,
)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.shown = path
        self.path = path.absolute()
        self._is_new, self._is_abandoned = not path.exists(), False
        self.setup, self.members = self.path / "setup", self.path / "members"
        self.initial, self.anomalies = self.path / "initial", self.path / "anomalies"
        self.checkpoints = Checkpoints(self.path / "cycles", self.path / "latest")
        self.searches = Snapshots(self.path / "window")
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
        try:
            with lock.claimed(self.shown / _LOCK, "run", is_ours=self.is_run) as descriptor:
                self.summary()
                self._recover_setup()
                yield descriptor
        finally:
            # Not before the lock is closed: until then, NFS keeps its file in the folder.
            if self._is_new and self._is_abandoned:
                with suppress(OSError):
                    self.path.rmdir()

    @property
    def is_claimed(self) -> bool:
        """Without locks, the summary has to be believed."""
        held = lock.is_claimed(self.path / _LOCK)
        return (self.summary() or {}).get("status") == "running" if held is None else held

    @contextmanager
    def starting_over(self) -> Iterator[None]:
        """Gives the block an empty setup folder. An earlier run is discarded only if the block succeeds."""
        spare = self.path / _OLD_SETUP
        if self.setup.exists():
            self.setup.rename(spare)
        self.setup.mkdir()
        try:
            yield
        except BaseException:
            # The first fault is the one to show, and the next claim tries this again.
            with suppress(OSError):
                self._recover_setup()
            raise
        if (self.path / "cycles").exists():
            remove(self.path / _DISCARDED)
            (self.path / "cycles").rename(self.path / _DISCARDED)
        for name in (*_RESULTS, *_INTERNALS, spare.name):
            remove(self.path / name)

    @property
    def lacks_setup(self) -> bool:
        return not self.setup.exists() or (self.path / _UNFINISHED_SETUP).exists()

    @contextmanager
    def setting_up_again(self) -> Iterator[None]:
        """Gives the block an empty setup folder, which counts only if the block succeeds."""
        (self.path / _UNFINISHED_SETUP).touch()
        remove(self.setup)
        self.setup.mkdir()
        yield
        (self.path / _UNFINISHED_SETUP).unlink()

    def checkpoint_to_resume(self) -> Checkpoint | None:
        """Starting over without one must not cost results. A power cut may cost the first cycle, before its flush."""
        checkpoint, done = self.checkpoints.newest(), (self.summary() or {}).get("cycles", {}).get("done")
        if not checkpoint and (done or self.journal.cycles() > 1) and not (self.path / _DISCARDED).exists():
            raise InputError(
                f"{self.shown} has results, but no checkpoint in {self.shown / 'cycles'} can be read, so it cannot go "
                "on. Nothing was changed. Restore that folder, choose another --out, or use --fresh."
            )
        return checkpoint

    def sync_foundation(self) -> None:
        """Flush what all checkpoints rely on and no cycle changes, and the folders that name the rest."""
        for folder in filter(Path.is_dir, (self.setup, self.initial)):
            sync(*tree(folder), folder)
        sync(self.journal.folder, self.path)
        sync_name(self.path)

    def would_discard(self, path: Path) -> bool:
        names = (*_RESULTS, *_INTERNALS, self.setup.name)
        return any(path.resolve().is_relative_to(self.path.resolve() / name) for name in names)

    def _recover_setup(self) -> None:
        spare = self.path / _OLD_SETUP
        if spare.exists() and (self.path / "cycles").exists():
            remove(self.setup)
            spare.rename(self.setup)
        remove(spare)

    def remove_if_unused(self) -> None:
        """It follows an error, which no failure here may hide."""
        with suppress(OSError):
            if {path.name for path in contents(self.path)} <= {_LOCK, self.setup.name}:
                self._is_abandoned = True
                remove(self.setup)
                remove(self.path / _LOCK)
