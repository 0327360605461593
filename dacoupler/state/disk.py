"""An array in a file, read and written with plain system calls. Processes may write different slices at once."""

import itertools
import math
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.arrays import Array

# Reading past a gap of fewer bytes is cheaper than another system call.
_WORTH_SKIPPING = 4096
_SMALL_FILE = 200_000


def copy_file(source: Path, target: Path) -> None:
    """For a small file, shutil's precautions take several times as long as the copy."""
    with source.open("rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        if size > _SMALL_FILE:
            shutil.copyfile(source, target)
        else:
            target.write_bytes(file.readall())


def dense_strides(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    return tuple(itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@dataclass(frozen=True)
class DiskArray:
    """It is indexed by integers, slices without a step, and the ellipsis."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, index: Any) -> Array:
        box = _Box(self, index, exact=False)
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            return np.asarray(box.read(descriptor)[box.wanted])
        finally:
            os.close(descriptor)

    def __setitem__(self, index: Any, values: Array) -> None:
        box = _Box(self, index, exact=True)
        descriptor = os.open(self.path, os.O_RDWR)
        try:
            content = np.empty(box.shape, self.dtype) if math.prod(box.shape) == values.size else box.read(descriptor)
            content[box.wanted] = values
            for position, run in box.runs(content):
                while len(run):
                    done = os.pwrite(descriptor, run, position)
                    position, run = position + done, run[done:]
        finally:
            os.close(descriptor)


class _Box:
    """A box around an index that consists of few, long runs of bytes. If `exact`, it reaches past no slice."""

    def __init__(self, array: DiskArray, index: Any, *, exact: bool) -> None:
        self._array = array
        given = () if index is ... else index if isinstance(index, tuple) else (index,)
        cuts = [*given, *[slice(None)] * (len(array.shape) - len(given))]
        picked = [range(size)[cut] for cut, size in zip(cuts, array.shape, strict=True)]
        spans = [each if isinstance(each, range) else range(each, each + 1) for each in picked]

        # A run covers part of the axis `split`, and all of the later ones.
        split, dense = 0, dense_strides(array.shape, array.dtype.itemsize)
        for axis, (size, stride) in enumerate(zip(array.shape, array.strides, strict=True)):
            skipped = (size - len(spans[axis])) * stride
            if stride != dense[axis]:
                split = axis + 1
            elif skipped >= _WORTH_SKIPPING or (skipped and exact and isinstance(picked[axis], range)):
                split = axis
        self._split = split
        self._spans = [*spans[: split + 1], *map(range, array.shape[split + 1 :])]
        self.shape = tuple(map(len, self._spans))
        self.wanted = tuple(
            slice(each.start - span.start, each.stop - span.start) if isinstance(each, range) else each - span.start
            for each, span in zip(picked, self._spans, strict=True)
        )

    def runs(self, content: Array) -> Iterator[tuple[int, memoryview]]:
        """Each run's position in the file, and its part of an array of the box's shape."""
        if not content.size:
            return
        split, strides = self._split, self._array.strides
        first = self._array.offset + (self._spans[split].start * strides[split] if split < len(strides) else 0)
        flat, length = content.reshape(-1).view(np.uint8).data, content.itemsize * math.prod(self.shape[split:])
        for number, outer in enumerate(itertools.product(*self._spans[:split])):
            yield first + sum(map(int.__mul__, outer, strides)), flat[number * length : (number + 1) * length]

    def read(self, descriptor: int) -> Array:
        content = np.empty(self.shape, self._array.dtype)
        for position, run in self.runs(content):
            while len(run):
                if not (done := os.preadv(descriptor, [run], position)):
                    raise OSError(0, "the file ends too early", str(self._array.path))
                position, run = position + done, run[done:]
        return content
