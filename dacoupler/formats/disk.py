"""An array in a file, read and written with plain system calls. Processes may write different slices at once."""

import fcntl
import itertools
import math
import os
import shutil
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.arrays import Array

# Reading past a gap of fewer bytes is cheaper than another system call.
_WORTH_SKIPPING = 4096
_SMALL_FILE = 200_000
_FICLONE = 0x40049409


def copy_file(source: Path, target: Path) -> None:
    """For a small file, shutil's precautions take several times as long as the copy."""
    with source.open("rb", buffering=0) as file:
        if os.fstat(file.fileno()).st_size <= _SMALL_FILE:
            target.write_bytes(file.readall())
        elif not _cloned(file.fileno(), target):
            shutil.copyfile(source, target)


def _cloned(source: int, target: Path) -> bool:
    """On Btrfs, XFS and ZFS two files can share their blocks until one of them is written to."""
    if sys.platform != "linux" or target.exists():
        return False
    with target.open("wb") as clone, suppress(OSError):
        fcntl.ioctl(clone, _FICLONE, source)
        return True
    return False


def move_file(source: Path, target: Path) -> None:
    """What has other names too, or is someone else's, must not be changed under its new name. That is copied."""
    status = source.lstat()
    if (
        stat.S_ISREG(status.st_mode)
        and status.st_mode & stat.S_IWUSR
        and status.st_nlink == 1
        and status.st_uid == os.geteuid()
    ):
        with suppress(OSError):  # It may lie on another file system.
            source.replace(target)
            return
    copy_file(source, target)


def link_file(source: Path, target: Path) -> None:
    """A second name for the same content, or a copy where there are no such links."""
    try:
        target.hardlink_to(source)
    except OSError:
        copy_file(source, target)


def dated_back(path: Path) -> int:
    """So that a write shows even on a file system with a coarse clock. Returns the new time."""
    before = time.time() - 10
    os.utime(path, (before, before))
    return path.stat().st_mtime_ns


def _read_into(run: memoryview, descriptor: int, position: int) -> int:
    if hasattr(os, "preadv"):  # macOS has it since version 11.
        return os.preadv(descriptor, [run], position)
    os.lseek(descriptor, position, os.SEEK_SET)
    return os.readv(descriptor, [run])


def dense_strides(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    return tuple(itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@dataclass(frozen=True)
class _InFile:
    path: Path
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype[Any]


class DiskArray(_InFile):
    """It is indexed by integers, slices without a step, and the ellipsis."""

    def __getitem__(self, index: Any) -> Array:
        box = _box(self.shape, self.strides, self.dtype, _hashable(index), False)
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            return np.asarray(self._read(box, descriptor)[box.wanted])
        finally:
            os.close(descriptor)

    def __setitem__(self, index: Any, values: Array) -> None:
        box = _box(self.shape, self.strides, self.dtype, _hashable(index), True)
        descriptor = os.open(self.path, os.O_RDWR)
        try:
            content = (
                np.empty(box.shape, self.dtype) if math.prod(box.shape) == values.size else self._read(box, descriptor)
            )
            content[box.wanted] = values
            for position, run in self._runs(box, content):
                while len(run):
                    done = os.pwrite(descriptor, run, position)
                    position, run = position + done, run[done:]
        finally:
            os.close(descriptor)

    def _runs(self, box: "_Box", content: Array) -> Iterator[tuple[int, memoryview]]:
        """Each run's position in the file, and its part of an array of the box's shape."""
        flat = content.reshape(-1).view(np.uint8).data
        length = len(flat) // max(1, len(box.positions))
        for number, position in enumerate(box.positions):
            yield self.offset + position, flat[number * length : (number + 1) * length]

    def _read(self, box: "_Box", descriptor: int) -> Array:
        content = np.empty(box.shape, self.dtype)
        for position, run in self._runs(box, content):
            while len(run):
                if not (done := _read_into(run, descriptor, position)):
                    raise OSError(0, "the file ends too early", str(self.path))
                position, run = position + done, run[done:]
        return content


class ScatteredArray(_InFile):
    """One whose values lie apart or out of order, and would each take a system call."""

    def __getitem__(self, index: Any) -> Array:
        return np.array(self._over(np.memmap(self.path, mode="r"))[index])

    def __setitem__(self, index: Any, values: Array) -> None:
        self._over(content := np.memmap(self.path, mode="r+"))[index] = values
        content.flush()

    def _over(self, content: Array) -> Array:
        return np.ndarray(self.shape, self.dtype, content, self.offset, self.strides)


def array_on_disk(
    path: Path, offset: int, shape: tuple[int, ...], kind: np.dtype[Any], strides: tuple[int, ...] | None = None
) -> DiskArray | ScatteredArray:
    dense = dense_strides(shape, kind.itemsize)
    return (DiskArray if strides in (None, dense) else ScatteredArray)(path, offset, shape, strides or dense, kind)


@dataclass(frozen=True)
class _Box:
    """A box around an index that consists of few, long runs of bytes."""

    shape: tuple[int, ...]
    positions: list[int]  # of the runs
    wanted: tuple[int | slice, ...]  # the index, within the box


_Cut = int | tuple[int | None, int | None]


def _hashable(index: Any) -> tuple[_Cut, ...]:
    cuts = () if index is ... else index if isinstance(index, tuple) else (index,)
    return tuple((cut.start, cut.stop) if isinstance(cut, slice) else cut for cut in cuts)


@lru_cache(maxsize=64)
def _box(
    shape: tuple[int, ...], strides: tuple[int, ...], kind: np.dtype[Any], cuts: tuple[_Cut, ...], exact: bool
) -> _Box:
    """If `exact`, it reaches past no slice."""
    cuts += ((None, None),) * (len(shape) - len(cuts))
    picked = [
        range(size)[slice(*cut)] if isinstance(cut, tuple) else range(size)[cut]
        for cut, size in zip(cuts, shape, strict=True)
    ]
    spans = [each if isinstance(each, range) else range(each, each + 1) for each in picked]

    # A run covers part of the axis `split`, and all of the later ones.
    split, dense = 0, dense_strides(shape, kind.itemsize)
    for axis, (size, stride) in enumerate(zip(shape, strides, strict=True)):
        skipped = (size - len(spans[axis])) * stride
        if stride != dense[axis]:
            split = axis + 1
        elif skipped >= _WORTH_SKIPPING or (skipped and exact and isinstance(picked[axis], range)):
            split = axis
    spans[split + 1 :] = map(range, shape[split + 1 :])
    corners = itertools.product(*spans[:split], *(span[:1] for span in spans[split : split + 1]))
    wanted = tuple(
        slice(each.start - span.start, each.stop - span.start) if isinstance(each, range) else each - span.start
        for each, span in zip(picked, spans, strict=True)
    )
    return _Box(tuple(map(len, spans)), [sum(map(int.__mul__, corner, strides)) for corner in corners], wanted)
