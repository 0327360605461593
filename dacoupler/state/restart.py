"""Reads and edits the state in a member's restart files, in place."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np

from dacoupler.arrays import Array, Floats, Ints
from dacoupler.cf.roles import last_name
from dacoupler.formats import BadFileError, File, Format, Variable
from dacoupler.formats.codec import Codec
from dacoupler.formats.disk import copy_file
from dacoupler.formats.registry import NETCDF, format_of, is_incidental, open_file
from dacoupler.state.directions import wrapped_like
from dacoupler.state.field import Field, Slot
from dacoupler.state.transforms import Transform
from dacoupler.state.vertical import Profile

# Well below the 256 descriptors that some systems allow a process.
_MOST_OPEN_FILES = 128

Spooled: TypeAlias = Mapping[tuple[Path, str], Variable]
# For each of the model's restart files. Where it is None or left out, the content tells.
Formats: TypeAlias = Sequence[Format | None]


@dataclass(frozen=True)
class Restart:
    """One member's state at one time: its files, and the record in each."""

    paths: tuple[Path, ...]
    records: tuple[int, ...]

    def copied_to(self, targets: Sequence[Path], transfer: Callable[[Path, Path], None] = copy_file) -> "Restart":
        for source, target in zip(self.paths, targets, strict=True) if self.paths != tuple(targets) else ():
            try:
                transfer(source, target)
            except FileNotFoundError:
                target.parent.mkdir(parents=True, exist_ok=True)
                transfer(source, target)
        return Restart(tuple(targets), self.records)


def formats_of(paths: Sequence[Path], stated: Formats, state: Collection[str] = ()) -> list[Format | None]:
    """None for a file that is only handed on. A lone file must hold the state, so NetCDF gets to say what it lacks."""

    def by_content(path: Path) -> Format | None:
        kind = format_of(path)
        if kind and is_incidental(kind) and len(paths) > 1:
            with suppress(BadFileError), open_file(path, kind) as file:
                names = {name.lower() for each in file.variables for name in (each, last_name(each))}
                return kind if names & {name.lower() for name in state} else None
            return None
        return kind

    try:
        found = [kind or by_content(path) for path, kind in zip_longest(paths, stated[: len(paths)])]
    except OSError as error:
        raise BadFileError(f"{error.filename} cannot be read ({error.strerror}).") from error
    return found if any(found) or not state else [format_of(paths[0]) or NETCDF, *found[1:]]


def format_beside_state(path: Path) -> Format | None:
    """Of a restart file without state, if that is one whose time and values are checked all the same."""
    kind = format_of(path) if path.stat().st_size else None
    return None if kind is None or is_incidental(kind) else kind


def number_in(restart: Restart, name: str, formats: Formats) -> float:
    """A single number of that name in any of the files, or else NaN."""
    for path, record, kind in zip(restart.paths, restart.records, formats, strict=False):
        if kind or format_beside_state(path):
            with open_file(path, kind) as file:
                variable = file.variables.get(name)
                if variable and len(variable.dimensions) < 2:
                    value = float(variable.decoded(record if variable.dimensions else ...))
                    if np.isfinite(value):
                        return value
    return np.nan


@lru_cache(maxsize=256)
def _arrangement(
    dims: tuple[str, ...], across: tuple[str, ...], layered: tuple[str, ...], level_dim: str | None
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The part that each of a variable's dimensions plays, and the order that puts columns before layers."""
    parts: dict[str | None, str] = {**dict.fromkeys((*across, *layered), "whole"), level_dim: "level"}
    parts |= {**dict.fromkeys(across[:1], "slabs"), **dict.fromkeys(layered[:1], "layers")}
    kept = [dim for dim in dims if dim in (*across, *layered)]
    return tuple(parts.get(dim, "record") for dim in dims), tuple(map(kept.index, (*across, *layered)))


class SlotView:
    """A view of some slabs of one slot in an open file, as a matrix of columns by layers."""

    def __init__(
        self,
        variable: Variable,
        record: int,
        field: Field,
        slot: Slot,
        slabs: slice,
        layers: slice = slice(None),
    ) -> None:
        self._variable = variable
        self.codec = variable.codec
        parts, self._order = _arrangement(
            variable.dimensions, tuple(field.grid.sizes), tuple(field.layer_sizes), slot.level_dim
        )
        cuts = {"slabs": slabs, "layers": layers, "level": slot.level, "whole": slice(None), "record": record}
        self._index = tuple(map(cuts.get, parts))
        columns = field.columns_in(slabs)
        self._columns = columns.stop - columns.start
        self._shape: tuple[int, ...] = ()

    def raw(self) -> Array:
        ordered = self._variable.stored(self._index).transpose(self._order)
        self._shape = ordered.shape
        return ordered.reshape(self._columns, -1)

    def unpacked(self, *, single: bool) -> tuple[Array, Floats]:
        """Both what is stored and what it stands for."""
        raw = self.raw().astype(self.codec.stored, copy=False)
        return raw, self.codec.unpack(raw, single=single)

    def add(self, old: tuple[Array, Floats], increment: Floats, bounds: tuple[float, float], period: float = 0) -> None:
        """To what was `unpacked`. Cells that are missing, or whose increment is zero, keep their bits."""
        raw, values = old
        new = (
            wrapped_like(values, values + increment, period)
            if period
            else (values + increment).astype(values.dtype, copy=False)
        )
        changed = (increment != 0) & np.isfinite(new)
        if changed.all():
            raw = self.codec.pack(new, bounds)
        elif changed.any():
            np.copyto(new, 0, where=(kept := ~changed))
            raw, stored = self.codec.pack(new, bounds), raw
            np.copyto(raw, stored, where=kept)
        else:
            return
        self.assign(raw)

    def assign(self, raw: Array) -> None:
        """After `raw`, in its shape."""
        back = [self._order.index(axis) for axis in range(len(self._order))]
        self._variable.values[self._index] = raw.reshape(self._shape).transpose(back)


class Box:
    """The smallest box of slabs and layers around some cells, which is all that is read for them."""

    def __init__(self, field: Field, cells: Ints) -> None:
        columns, layers = np.divmod(cells, field.shape[1])
        per_slab = field.shape[0] // field.slabs
        per_layer = field.shape[1] // next(iter(field.layer_sizes.values()), 1)
        self._field = field
        self.slabs = slice(int(columns.min()) // per_slab, int(columns.max()) // per_slab + 1)
        self._layers = slice(int(layers.min()) // per_layer, int(layers.max()) // per_layer + 1)
        self._within = (columns - self.slabs.start * per_slab, layers - self._layers.start * per_layer)

    def read(self, variable: Variable, record: int) -> Floats:
        view = SlotView(variable, record, self._field, self._field.slots[0], self.slabs, self._layers)
        return view.codec.unpack(view.raw()[self._within])


@contextmanager
def _closed_after(file: File, name: str) -> Iterator[Variable]:
    with file:
        yield file[name]


class OpenRestarts:
    """Some files stay open for speed. The rest are opened as needed, so that handles never run out.

    `spooled` names variables, by file and path, that are to be found elsewhere for now.
    """

    def __init__(self, formats: Formats = (), writable: Iterable[Restart] = (), spooled: Spooled | None = None) -> None:
        self._formats, self._spooled = formats, spooled or {}
        self._writable = {path for each in writable for path in each.paths}
        self._open: dict[Path, File] = {}
        self._handles, self._count = ExitStack(), 0
        self._remembered: dict[tuple[object, ...], tuple[SlotView, tuple[Array, Floats]]] | None = None

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        """Another machine gets the right to read, and none of the handles."""
        return type(self), (self._formats, (), self._spooled)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._handles.close()

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """Meanwhile what is read and then added to is not read a second time. Readers must leave it as it is."""
        self._remembered = {}
        try:
            yield
        finally:
            self._remembered = None

    def variable(self, restart: Restart, file: int, name: str) -> AbstractContextManager[Variable]:
        path = restart.paths[file]
        if self._spooled and (path, name) in self._spooled:
            return nullcontext(self._spooled[path, name])
        if not (opened := self._open.get(path)):
            opened = open_file(path, self._formats[file] if self._formats else None, writable=path in self._writable)
            if opened.close and self._count == _MOST_OPEN_FILES:
                return _closed_after(opened, name)
            if opened.close:
                self._handles.enter_context(opened)
                self._count += 1
            self._open[path] = opened
        return nullcontext(opened[name])

    def read(self, restart: Restart, field: Field, slabs: slice | None = None, *, single: bool = False) -> Floats:
        """(columns, layers), with NaN for what the file marks as missing."""
        if field.computed:
            return field.computed.read(field, MemberFiles(self, restart), slabs or slice(0, field.slabs))
        with self.variable(restart, field.file, field.slots[0].path) as variable:
            view = SlotView(
                variable, restart.records[field.file], field, field.slots[0], slabs or slice(0, field.slabs)
            )
            found = view.unpacked(single=single)
        if self._remembered is not None and single and restart.paths[field.file] in self._open:
            self._remembered[_key(restart, field, field.slots[0], slabs)] = view, found
        return found[1]

    def codec(self, restart: Restart, field: Field) -> Codec:
        if field.computed:
            return Codec.described_by(np.dtype(float), {})
        with self.variable(restart, field.file, field.slots[0].path) as variable:
            return variable.codec

    def read_cells(self, restarts: Sequence[Restart], field: Field, cells: Ints) -> Floats:
        """(cells, restarts)."""
        values = np.empty((len(cells), len(restarts)))
        if len(cells) and field.computed:
            slabs = Box(field, cells).slabs
            within = cells - field.columns_in(slabs).start * field.shape[1]
            for column, restart in enumerate(restarts):
                values[:, column] = self.read(restart, field, slabs).ravel()[within]
        elif len(cells):
            box = Box(field, cells)
            for column, restart in enumerate(restarts):
                with self.variable(restart, field.file, field.slots[0].path) as variable:
                    values[:, column] = box.read(variable, restart.records[field.file])
        return values

    def read_profile(self, restart: Restart, field: Field, profile: Profile) -> Floats:
        values = profile.values
        if (file := profile.home if profile.file is None else profile.file) is not None:
            with self.variable(restart, file, profile.path) as variable:
                values = profile.read(variable, restart.records[file])
            if values.shape != profile.values.shape:
                raise BadFileError(f"{restart.paths[file]} has {profile.path} in another shape than the first file.")
        return field.down(profile, values)

    def add(self, restart: Restart, field: Field, slabs: slice, increment: Floats) -> None:
        """Every time level gets the increment."""
        if field.computed:
            field.computed.add(field, MemberFiles(self, restart), slabs, increment)
            return
        if field.transform and len(field.slots) > 1:
            self._add_transformed(restart, field, field.transform, slabs, increment)
            return
        for slot in field.slots:
            if self._remembered and (known := self._remembered.pop(_key(restart, field, slot, slabs), None)):
                known[0].add(known[1], increment, field.bounds, field.period)
                continue
            with self.variable(restart, field.file, slot.path) as variable:
                view = SlotView(variable, restart.records[field.file], field, slot, slabs)
                view.add(view.unpacked(single=increment.dtype == "f4"), increment, field.bounds, field.period)

    def _add_transformed(
        self, restart: Restart, field: Field, transform: Transform, slabs: slice, increment: Floats
    ) -> None:
        """All time levels take the same step in the transformed space, and so stay within its range."""
        levels = [replace(field, slots=(slot,), transform=None) for slot in field.slots]
        values = [np.nan_to_num(self.read(restart, each, slabs), nan=1) for each in levels]
        step = np.zeros(increment.shape)
        moved = np.nonzero(increment)
        step[moved] = transform.forward((values[0] + increment)[moved]) - transform.forward(values[0][moved])
        for level, own in zip(levels, values, strict=True):
            self.add(restart, level, slabs, increment if level is levels[0] else transform.increment(own, step))


def _key(restart: Restart, field: Field, slot: Slot, slabs: slice | None) -> tuple[object, ...]:
    return restart.paths[field.file], slot, slabs and (slabs.start, slabs.stop)


@dataclass(frozen=True)
class MemberFiles:
    """The `Access` to one of them."""

    files: OpenRestarts
    restart: Restart

    def read(self, field: Field, slabs: slice | None = None) -> Floats:
        return self.files.read(self.restart, field, slabs)

    def profile(self, field: Field, profile: Profile) -> Floats:
        return self.files.read_profile(self.restart, field, profile)

    def add(self, field: Field, slabs: slice, increment: Floats) -> None:
        self.files.add(self.restart, field, slabs, increment)
