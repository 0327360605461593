"""Reads and edits the state in a member's restart files, in place."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np

from dacoupler.arrays import Array, Floats, Ints
from dacoupler.state.classic import ClassicFile, ClassicVariable
from dacoupler.state.disk import copy_file
from dacoupler.state.field import Field, Slot
from dacoupler.state.netcdf import Codec, Dataset, Variable, decoded, open_raw
from dacoupler.state.vertical import Profile

# Well below the 256 descriptors that some systems allow a process.
_MOST_OPEN_FILES = 128

Spooled: TypeAlias = Mapping[tuple[Path, str], ClassicVariable]


@dataclass(frozen=True)
class Restart:
    """One member's state at one time: its files, and the record in each."""

    paths: tuple[Path, ...]
    records: tuple[int, ...]

    def copied_to(self, targets: Sequence[Path]) -> "Restart":
        for source, target in zip(self.paths, targets, strict=True):
            try:
                copy_file(source, target)
            except FileNotFoundError:
                target.parent.mkdir(parents=True, exist_ok=True)
                copy_file(source, target)
        return Restart(tuple(targets), self.records)


class SlotView:
    """A view of some slabs of one slot in an open file, as a matrix of columns by layers."""

    def __init__(
        self,
        variable: "Variable | ClassicVariable",
        record: int,
        field: Field,
        slot: Slot,
        slabs: slice,
        layers: slice = slice(None),
    ) -> None:
        self._variable = variable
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

    def add(self, increment: Floats, bounds: tuple[float, float]) -> None:
        """Cells that are missing, or whose increment is zero, keep their bits."""
        raw = self.raw()
        new = self.codec.unpack(raw, single=increment.dtype == "f4")
        new += increment
        changed = (increment != 0) & np.isfinite(new)
        if changed.all():
            raw = self.codec.pack(new, bounds)
        elif changed.any():
            raw = np.where(changed, self.codec.pack(np.where(changed, new, 0), bounds), raw)
        else:
            return
        back = [self._order.index(axis) for axis in range(len(self._order))]
        self._variable[self._index] = raw.reshape(self._shape).transpose(back)


class OpenRestarts:
    """Some NetCDF-4 files stay open for speed. The rest are opened as needed, so that handles never run out.

    `spooled` names variables, by file and path, that are to be found elsewhere for now.
    """

    def __init__(self, *, writable: Iterable[Restart] = (), spooled: Spooled | None = None) -> None:
        self._writable, self._spooled = {path for each in writable for path in each.paths}, spooled or {}
        self._classic: dict[Path, ClassicFile | None] = {}
        self._open: dict[Path, Dataset] = {}

    def __reduce__(self) -> tuple[Callable[[], "OpenRestarts"], tuple[()]]:
        """Another machine gets the right to read, and none of the handles."""
        return partial(OpenRestarts, spooled=self._spooled), ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._open:
            self._open.popitem()[1].close()

    @contextmanager
    def variable(self, path: Path, name: str) -> Iterator["Variable | ClassicVariable"]:
        if path not in self._classic:
            self._classic[path] = ClassicFile.open(path)
        if classic := self._classic[path]:
            yield classic[name]
        elif (path, name) in self._spooled:
            yield self._spooled[path, name]
        elif path in self._open or len(self._open) < _MOST_OPEN_FILES:
            if path not in self._open:
                self._open[path] = open_raw(path, writable=path in self._writable)
            yield self._open[path][name]
        else:
            with open_raw(path, writable=path in self._writable) as dataset:
                yield dataset[name]

    def read(
        self,
        restart: Restart,
        field: Field,
        slabs: slice | None = None,
        layers: slice = slice(None),
        *,
        single: bool = False,
    ) -> Floats:
        """(columns, layers), with NaN for what the file marks as missing. `layers` cuts the first layer dimension."""
        slabs = slabs or slice(0, field.slabs)
        with self.variable(restart.paths[field.file], field.slots[0].path) as variable:
            view = SlotView(variable, restart.records[field.file], field, field.slots[0], slabs, layers)
            return view.codec.unpack(view.raw(), single=single)

    def codec(self, restart: Restart, field: Field) -> Codec:
        with self.variable(restart.paths[field.file], field.slots[0].path) as variable:
            return Codec.of(variable)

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
            values[:, index] = self.read(restart, field, slabs, depths, single=True)[within]
        return values

    def read_profile(self, restart: Restart, field: Field, profile: Profile) -> Floats:
        values = profile.values
        if profile.file is not None:
            with self.variable(restart.paths[profile.file], profile.path) as variable:
                record = restart.records[profile.file]
                index = tuple(
                    slice(None) if dim in profile.own_dims else record if size > 1 else 0
                    for dim, size in zip(variable.dimensions, variable.shape, strict=True)
                )
                values = decoded(variable, index)
        return field.as_matrix(values, profile.dims)

    def add(self, restart: Restart, field: Field, slabs: slice, increment: Floats) -> None:
        """Every time level gets the increment."""
        for slot in field.slots:
            with self.variable(restart.paths[field.file], slot.path) as variable:
                SlotView(variable, restart.records[field.file], field, slot, slabs).add(increment, field.bounds)
