"""Finds out whether restart files hold a whole, finite state for the right time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from dacoupler.arrays import Bools
from dacoupler.cf.times import LAST_RECORD
from dacoupler.formats import BadFileError, File
from dacoupler.formats.codec import ABSURD
from dacoupler.formats.registry import open_file
from dacoupler.state.directions import nearest_turn
from dacoupler.state.field import Field
from dacoupler.state.layout import Layout
from dacoupler.state.records import Timeline
from dacoupler.state.restart import Formats, Restart, SlotView, format_beside_state, formats_of
from dacoupler.state.spoilage import Spoilage

_CELLS_AT_ONCE = 500_000
_CELLS_THAT_TELL = 16


def locate_records(
    paths: Sequence[Path], timeline: Timeline, time: float, window: float, stated: Formats = ()
) -> Restart:
    """For files whose layout is not known yet. A lone record is taken, whatever its time."""
    records = [LAST_RECORD] * len(paths)
    for index, kind in enumerate(formats_of(paths, stated, timeline.state)):
        if kind:
            with open_file(paths[index], kind) as file:
                records[index] = timeline.record(file, time, window, lone_record_will_do=True)
    return Restart(tuple(paths), tuple(records))


@dataclass(frozen=True)
class Inspector:
    layout: Layout
    timeline: Timeline
    # By field, the cells that may hold NaN: those that were missing from the start. Without an entry, any may.
    excused: Mapping[str, Bools] = field(default_factory=dict)
    checks_order: bool = True
    spoilage: Spoilage | None = None  # for what a member writes

    def inspect(self, paths: Sequence[Path], time: float, window: float, *, any_time: bool = False) -> Restart:
        """Raises BadFileError. Files without state variables may be of any format."""
        records = []
        for index, (path, kind) in enumerate(zip(paths, self.layout.formats, strict=True)):
            is_own = index >= len(paths) - self.layout.own_files
            if is_own or (not kind and path.stat().st_size and not format_beside_state(path)):
                records.append(LAST_RECORD)
                continue
            with open_file(path, kind) as file:
                try:
                    records.append(self.timeline.record(file, time, window, lone_record_will_do=any_time))
                    for each in (each for each in self.layout.stored.values() if each.file == index):
                        check_shape(file, each)
                        if self.checks_order:
                            _check_order(file, each)
                        _check_place(file, records[-1], each, only_in_time=not self.checks_order)
                        self._check_values(file, records[-1], each)
                except (RuntimeError, OSError, IndexError) as error:
                    raise BadFileError(f"{path} is damaged ({error}).") from error
        return Restart(tuple(paths), tuple(records))

    def _check_values(self, file: File, record: int, field: Field) -> None:
        path = file.path
        broken = present = expected = 0
        step = max(1, _CELLS_AT_ONCE * field.slabs // (field.shape[0] * field.shape[1]))
        for first in range(0, field.slabs, step):
            slabs = slice(first, min(first + step, field.slabs))
            view = SlotView(file[field.slots[0].path], record, field, field.slots[0], slabs)
            raw, active = view.raw().astype(view.codec.stored), field.active[field.columns_in(slabs)]
            present += int(np.count_nonzero(np.isfinite(view.codec.unpack(raw, single=True)) & active))
            wrong = np.isinf(raw)
            if field.name in self.excused:
                needed = ~self.excused[field.name][field.columns_in(slabs)] & active
                wrong |= view.codec.blown_up(raw) & needed
                expected += int(np.count_nonzero(needed))
            broken += int(np.count_nonzero(wrong & active))
        if broken:
            raise BadFileError(
                f"{path} holds NaN or infinity in {broken:,} cells of {field.name}, or values over {ABSURD:g}."
            )
        if not present:
            raise BadFileError(f"{path} holds only NaN or fill values for {field.name}.")
        if 2 * present <= expected:
            raise BadFileError(
                f"{path} has a value in only {present:,} of the {expected:,} cells of {field.name}. If the others have "
                "fallen dry, say `nan_is_dry`."
            )


def _check_order(file: File, field: Field) -> None:
    """Files are combined cell by cell, so one with the same positions in another order would be mixed up."""
    known = {each.name: each.values for each in field.grid.coordinates}
    known |= {field.vertical.name: field.vertical.levels.values} if field.vertical and not field.vertical.marks else {}
    for name, values in known.items():
        variable = file.variables.get(name)
        if variable and variable.is_numeric and values.ndim == 1 and variable.values.shape == values.shape:
            own, alike = variable.decoded(), partial(np.allclose, rtol=1e-6, atol=0, equal_nan=True)
            if not alike(own, values) and alike(np.sort(own), np.sort(values)):
                raise BadFileError(f"{file.path} has {name} in another order than the first initial file.")


def _check_place(file: File, record: int, field: Field, *, only_in_time: bool) -> None:
    """A nest that moves would be observed where it was at first. The first cells of each coordinate tell."""
    for each in field.grid.coordinates:
        variable = file.variables.get(each.name)
        if not variable or (only_in_time and len(variable.dimensions) == len(each.dims)):
            continue
        if not each.dims or not variable.is_numeric or variable.text("units") != each.units:
            continue
        if tuple(variable.sizes.get(dim) for dim in each.dims) != each.values.shape:
            continue
        corner = dict.fromkeys(each.dims, slice(0, _CELLS_THAT_TELL))
        index = tuple(corner.get(dim, record if size > 1 else 0) for dim, size in variable.sizes.items())
        own, known = variable.decoded(index), each.values[tuple(corner.values())]
        if own.shape != known.shape or np.array_equal(own, known) or not np.ptp(np.nan_to_num(own)):
            continue
        turn = field.grid.space.period(each.axis)
        step = max(
            np.fmax.reduce(np.abs(nearest_turn(np.diff(known, axis=at), 0, turn)), None, initial=0)
            for at in range(known.ndim)
        )
        if step and (np.abs(nearest_turn(own - known, 0, turn)) > step / 2).any():
            raise BadFileError(
                f"{file.path} has other values of {each.name} than the first initial file. The grid must stay in "
                f"place. If that is no position of {field.name}, name the right one under `coordinates`."
            )


def check_shape(file: File, field: Field) -> None:
    path = file.path
    for slot in field.slots:
        if slot.path not in file.variables:
            raise BadFileError(f"{path} lacks the state variable {slot.path}.")
        sizes = file[slot.path].sizes
        if 0 in sizes.values():
            raise BadFileError(f"{path} has no records of {slot.path}.")
        others = sizes.keys() - field.sizes.keys() - {slot.level_dim}
        if len(others) > 1 or any(sizes.get(dim) != size for dim, size in field.sizes.items()):
            raise BadFileError(f"{path} has {slot.path} in the shape {sizes}, where {dict(field.sizes)} was expected.")
