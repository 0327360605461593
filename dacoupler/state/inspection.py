"""Finds out whether restart files hold a whole, finite state for the right time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from dacoupler.arrays import Bools
from dacoupler.state.field import Field
from dacoupler.state.layout import Layout
from dacoupler.state.netcdf import BadFileError, Dataset, all_variables, decoded, is_netcdf, is_numeric, open_checked
from dacoupler.state.records import LAST_RECORD, Timeline
from dacoupler.state.restart import Restart, SlotView

_CELLS_AT_ONCE = 500_000
# A model gets there by blowing up, or by computing with a fill value.
ABSURD = 1e30


def locate_records(paths: Sequence[Path], timeline: Timeline, time: float, window: float) -> Restart:
    """For files whose layout is not known yet. A lone record is taken, whatever its time."""
    records = []
    for path in paths:
        if len(paths) > 1 and not is_netcdf(path):
            records.append(LAST_RECORD)
            continue
        with open_checked(path) as dataset:
            records.append(timeline.record(dataset, time, window, lone_record_will_do=True))
    return Restart(tuple(paths), tuple(records))


@dataclass(frozen=True)
class Inspector:
    layout: Layout
    timeline: Timeline
    # By field, the cells that may hold NaN: those that were missing from the start. Without an entry, any may.
    excused: Mapping[str, Bools] = field(default_factory=dict)
    checks_order: bool = True

    def inspect(self, paths: Sequence[Path], time: float, window: float, *, any_time: bool = False) -> Restart:
        """Raises BadFileError. Files without state variables may be of any format."""
        records = []
        for file, path in enumerate(paths):
            fields = [each for each in self.layout.fields.values() if each.file == file]
            if not fields and path.stat().st_size and not is_netcdf(path):
                records.append(LAST_RECORD)
                continue
            with open_checked(path, quick=True) as dataset:
                try:
                    records.append(self.timeline.record(dataset, time, window, lone_record_will_do=any_time))
                    for each in fields:
                        check_shape(dataset, each, path)
                        if self.checks_order:
                            _check_order(dataset, each, path)
                        self._check_values(dataset, records[-1], each, path)
                except (RuntimeError, OSError, IndexError) as error:
                    raise BadFileError(f"{path} is damaged ({error}).") from error
        return Restart(tuple(paths), tuple(records))

    def _check_values(self, dataset: Dataset, record: int, field: Field, path: Path) -> None:
        broken = present = expected = 0
        step = max(1, _CELLS_AT_ONCE * field.slabs // (field.shape[0] * field.shape[1]))
        for first in range(0, field.slabs, step):
            slabs = slice(first, min(first + step, field.slabs))
            view = SlotView(dataset[field.slots[0].path], record, field, field.slots[0], slabs)
            raw, active = view.raw().astype(view.codec.stored), field.active[field.columns_in(slabs)]
            sizes = np.abs(view.codec.unpack(raw, single=True))
            present += int(np.count_nonzero((sizes >= 0) & active))
            wrong = np.isinf(raw)
            if field.name in self.excused:
                needed = ~self.excused[field.name][field.columns_in(slabs)] & active
                wrong |= (np.isnan(raw) | (sizes > ABSURD)) & needed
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


def _check_order(dataset: Dataset, field: Field, path: Path) -> None:
    """Files are combined cell by cell, so one with the same positions in another order would be mixed up."""
    variables, known = all_variables(dataset), {each.name: each.values for each in field.grid.coordinates}
    known |= {field.vertical.name: field.vertical.levels.values} if field.vertical else {}
    for name, values in known.items():
        if (
            name in variables
            and is_numeric(variables[name])
            and values.ndim == 1
            and variables[name].shape == values.shape
        ):
            own, alike = decoded(variables[name]), partial(np.allclose, rtol=1e-6, atol=0, equal_nan=True)
            if not alike(own, values) and alike(np.sort(own), np.sort(values)):
                raise BadFileError(f"{path} has {name} in another order than the first initial file.")


def check_shape(dataset: Dataset, field: Field, path: Path) -> None:
    variables = all_variables(dataset)
    for slot in field.slots:
        if slot.path not in variables:
            raise BadFileError(f"{path} lacks the state variable {slot.path}.")
        sizes = dict(zip(variables[slot.path].dimensions, variables[slot.path].shape, strict=True))
        if 0 in sizes.values():
            raise BadFileError(f"{path} has no records of {slot.path}.")
        others = sizes.keys() - field.sizes.keys() - {slot.level_dim}
        if len(others) > 1 or any(sizes.get(dim) != size for dim, size in field.sizes.items()):
            raise BadFileError(f"{path} has {slot.path} in the shape {sizes}, where {dict(field.sizes)} was expected.")
