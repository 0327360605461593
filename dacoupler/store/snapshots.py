"""Numbered states of an ensemble on the disk. Each is built in a staging folder, and one rename commits it."""

import json
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.arrays import Array
from dacoupler.ensemble.members import Ensemble
from dacoupler.formats.disk import dated_back
from dacoupler.removal import empty, remove, sweep, tree
from dacoupler.store.boot import boot_id
from dacoupler.store.files import symlink, sync
from dacoupler.store.members import ENSEMBLE, as_stored, ensemble_in

_STATE, _MEMORY, _SYNCED = "checkpoint.json", "memory.npz", "synced"
_LENT = "lent.json"
# Flushing to the disk can take longer than a fast model needs for a cycle. So it is done this often, and the
# last flushed snapshot is kept to fall back on after a power cut.
_SECONDS_BETWEEN_SYNCS = 5.0


@dataclass(frozen=True)
class Snapshot:
    number: int
    ensemble: Ensemble
    arrays: Mapping[str, Array]
    facts: Mapping[str, Any]  # plain data


class Snapshots:
    def __init__(self, folder: Path, latest: Path | None = None) -> None:
        """`latest` is kept as a link to the newest ensemble."""
        self._folder, self._latest = folder, latest
        self.staging = self._folder / "next"
        self._boot = boot_id()
        self._synced_at = -float("inf")
        self._removable: list[int] = []
        self._spare, self._has_spare = folder / "old", False

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:06}"

    def _numbers(self) -> list[int]:
        names = os.listdir(self._folder) if self._folder.is_dir() else []  # noqa: PTH208
        return sorted(int(name) for name in names if name.isdecimal())

    def read_newest(self) -> Snapshot | None:
        """The newest that is known to be whole: it was flushed, or the machine has not restarted since."""
        for number in reversed(self._numbers()):
            folder, arrays = self._path(number), {}
            try:
                stored = json.loads((folder / _STATE).read_bytes())
                boot = stored["boot"]
                if not (folder / _SYNCED).exists() and not (boot and boot == self._boot):
                    continue
                if _is_spoiled(folder):
                    continue
                if stored["memory"]:
                    with np.load(folder / _MEMORY) as file:
                        arrays = dict(file)
            except (OSError, ValueError):
                continue
            return Snapshot(number, ensemble_in(stored, folder), arrays, stored)
        return None

    def rewind(self, last: int) -> None:
        self._removable = [number for number in self._numbers() if number <= last]
        for number in self._numbers():
            if number > last:
                self._discard(number)
        self._point_latest_at(last)

    def recall(self) -> None:
        """No member runs any more, so nothing is lent."""
        for number in self._numbers():
            (self._path(number) / _LENT).unlink(missing_ok=True)

    def tidy(self) -> None:
        remove(self._spare)
        sweep(self._folder)
        self._has_spare = False

    def clear(self) -> None:
        remove(self._folder)
        self._removable, self._has_spare = [], False

    def begin(self) -> Path:
        remove(self.staging)
        if self._has_spare:
            self._spare.rename(self.staging)
        else:
            self.staging.mkdir(parents=True)
        self._has_spare = False
        return self.staging

    def write(self, snapshot: Snapshot, *, lent: bool = False) -> Ensemble:
        """Takes members whose files are in the staging folder, and returns them with their final paths.

        Files that are `lent` will be linked into the members' folders. If one of them changes, the snapshot is void.
        """
        if lent:
            paths = [path for each in snapshot.ensemble.restarts for path in each.paths]
            stamps = {str(path.relative_to(self.staging)): [path.stat().st_ino, dated_back(path)] for path in paths}
            (self.staging / _LENT).write_text(json.dumps(stamps))
        if snapshot.arrays:
            np.savez(self.staging / _MEMORY, allow_pickle=False, **snapshot.arrays)
        members = as_stored(snapshot.ensemble, self.staging)
        stored = {**snapshot.facts, **members, "memory": list(snapshot.arrays), "boot": self._boot}
        (self.staging / _STATE).write_text(json.dumps(stored))
        folder = self.staging.rename(self._path(snapshot.number))
        self._point_latest_at(snapshot.number)
        self._removable.append(snapshot.number)
        return ensemble_in(members, folder)

    @property
    def must_flush_each(self) -> bool:
        """Without a boot id, only one that is flushed is known to be whole."""
        return not self._boot

    @property
    def sync_is_due(self) -> bool:
        return self.must_flush_each or time.monotonic() - self._synced_at >= _SECONDS_BETWEEN_SYNCS

    def sync(self, number: int) -> None:
        folder = self._path(number)
        if not (folder / _SYNCED).exists():
            sync(*tree(folder), folder, self._folder)
            (folder / _SYNCED).touch()
            sync(folder)
        self._synced_at = time.monotonic()

    def remove_old(self) -> None:
        """All but the newest, the newest that was flushed, and the one to fall back on while the newest is lent."""
        flushed = [number for number in self._removable if (self._path(number) / _SYNCED).exists()]
        is_lent = self._removable and (self._path(self._removable[-1]) / _LENT).exists()
        kept = sorted({*flushed[-1:], *self._removable[-2 if is_lent else -1 :]})
        for number in set(self._removable) - set(kept):
            self._discard(number)
        self._removable = kept

    def _discard(self, number: int) -> None:
        """Renamed first, so that no half-removed snapshot passes for a whole one.

        The members' folders are emptied and used again, since removing one takes as long as a small model runs.
        """
        remove(self._spare)
        self._path(number).rename(self._spare)
        for entry in os.scandir(self._spare):
            if entry.name != ENSEMBLE:
                remove(Path(entry))
                continue
            for member in os.scandir(entry):
                if member.is_dir():
                    empty(member.path)
        self._has_spare = True

    def _point_latest_at(self, number: int) -> None:
        link, latest = self._folder / "latest", self._latest
        if latest is None:
            return
        link.unlink(missing_ok=True)
        if not symlink(link, Path(self._folder.name) / self._path(number).name / ENSEMBLE):
            remove(latest)  # What a copy of the run made of the link would pass for the newest ensemble.
            return
        if latest.is_dir() and not latest.is_symlink():  # A copy of the run has followed the link.
            remove(latest)
        link.replace(latest)


def _is_spoiled(folder: Path) -> bool:
    """A copy of the run has other files, whose times say nothing."""
    if not (folder / _LENT).exists():
        return False
    stamps = [((folder / name).stat(), *each) for name, each in json.loads((folder / _LENT).read_bytes()).items()]
    return any(now.st_ino == inode and now.st_mtime_ns != written for now, inode, written in stamps)
