"""Reads and edits the state in a member's restart files, in place."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from dacoupler.arrays import Array, Floats, Ints
from dacoupler.state.field import Field, Slot
from dacoupler.state.netcdf import Codec, Dataset, decoded, open_raw
from dacoupler.state.vertical import Profile

# Well below the 256 descriptors that some systems allow a process.
_MOST_OPEN_FILES = 128


@dataclass(frozen=True)
class Restart:
    """One member's state at one time: its files, and the record in each."""

    paths: tuple[Path, ...]
    records: tuple[int, ...]

    def copied_to(self, targets: Sequence[Path]) -> "Restart":
        for source, target in zip(self.paths, targets, strict=True):
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)
        return Restart(tuple(targets), self.records)


class SlotView:
    """A view of some slabs of one slot in an open file, as a matrix of columns by layers."""

    def __init__(
        self, dataset: Dataset, record: int, field: Field, slot: Slot, slabs: slice, layers: slice = slice(None)
    ) -> None:
        self._variable = dataset[slot.path]
        self.codec = Codec.of(self._variable)
        cuts: dict[str | None, Any] = dict.fromkeys(field.sizes, slice(None))
        cuts[slot.level_dim] = slot.level
        cuts[next(iter(field.grid.sizes), None)] = slabs
        cuts[next(iter(field.layer_sizes), None)] = layers
        dims = self._variable.dimensions
        self._index = tuple(cuts.get(dim, record) for dim in dims)
        kept = [dim for dim in dims if dim in field.sizes]
        self._order = [kept.index(dim) for dim in (*field.grid.sizes, *field.layer_sizes)]
        columns = field.columns_in(slabs)
        self._columns = columns.stop - columns.start
        self._shape: tuple[int, ...] = ()

    def raw(self) -> Array:
        ordered = np.asarray(self._variable[self._index]).transpose(self._order)
        self._shape = ordered.shape
        return ordered.reshape(self._columns, -1)

    def values(self) -> Floats:
        return self.codec.unpack(self.raw())

    def add(self, increment: Floats, bounds: tuple[float, float]) -> None:
        """Cells that are missing, or whose increment is zero, keep their bits."""
        raw = np.array(self.raw())
        new = self.codec.unpack(raw) + increment
        changed = (increment != 0) & np.isfinite(new)
        if changed.any():
            raw[changed] = self.codec.pack(new[changed], bounds)
            self._variable[self._index] = raw.reshape(self._shape).transpose(np.argsort(self._order))


class OpenRestarts:
    """Some files stay open for speed. The rest are opened as needed, so that handles never run out."""

    def __init__(self, *, writable: bool = False) -> None:
        self._writable = writable
        self._open: dict[Path, Dataset] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._open:
            self._open.popitem()[1].close()

    @contextmanager
    def _dataset(self, path: Path) -> Iterator[Dataset]:
        if path not in self._open and len(self._open) < _MOST_OPEN_FILES:
            self._open[path] = open_raw(path, writable=self._writable)
        if path in self._open:
            yield self._open[path]
        else:
            with open_raw(path, writable=self._writable) as dataset:
                yield dataset

    def read(self, restart: Restart, field: Field, slabs: slice | None = None, layers: slice = slice(None)) -> Floats:
        """(columns, layers), with NaN for what the file marks as missing. `layers` cuts the first layer dimension."""
        slabs = slabs or slice(0, field.slabs)
        with self._dataset(restart.paths[field.file]) as dataset:
            return SlotView(dataset, restart.records[field.file], field, field.slots[0], slabs, layers).values()

    def read_cells(self, restarts: Sequence[Restart], field: Field, cells: Ints) -> Floats:
        """(cells, restarts), read from the smallest box around the cells."""
        values = np.empty((len(cells), len(restarts)))
        if not len(cells):
            return values
        columns, layers = np.divmod(cells, field.shape[1])
        per_slab = field.shape[0] // field.slabs
        per_layer = field.shape[1] // next(iter(field.layer_sizes.values()), 1)
        slabs = slice(int(columns.min()) // per_slab, int(columns.max()) // per_slab + 1)
        depths = slice(int(layers.min()) // per_layer, int(layers.max()) // per_layer + 1)
        within = (columns - slabs.start * per_slab, layers - depths.start * per_layer)
        for index, restart in enumerate(restarts):
            values[:, index] = self.read(restart, field, slabs, depths)[within]
        return values

    def read_profile(self, restart: Restart, field: Field, profile: Profile) -> Floats:
        values = profile.values
        if profile.file is not None:
            with self._dataset(restart.paths[profile.file]) as dataset:
                variable, record = dataset[profile.path], restart.records[profile.file]
                index = tuple(
                    slice(None) if dim in profile.own_dims else record if size > 1 else 0
                    for dim, size in zip(variable.dimensions, variable.shape, strict=True)
                )
                values = decoded(variable, index)
        return field.as_matrix(values, profile.dims)

    def add(self, restart: Restart, field: Field, slabs: slice, increment: Floats) -> None:
        """Every time level gets the increment."""
        with self._dataset(restart.paths[field.file]) as dataset:
            for slot in field.slots:
                SlotView(dataset, restart.records[field.file], field, slot, slabs).add(increment, field.bounds)
