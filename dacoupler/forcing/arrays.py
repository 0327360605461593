"""Forcing as named variables with a dimension of time, in NetCDF or any other format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.cf.catalogue import Catalogue
from dacoupler.cf.times import counts_records, record_dimension, time_variable
from dacoupler.clock import Clock
from dacoupler.errors import InputError
from dacoupler.forcing.file import Changes, ForcingFile, patching
from dacoupler.forcing.spec import ForcingSpec
from dacoupler.formats import File, Format
from dacoupler.formats.disk import copy_file
from dacoupler.formats.netcdf import NetCDF
from dacoupler.formats.registry import NETCDF, open_file
from dacoupler.observations.readers.tables.cells import is_gap_code
from dacoupler.state.describing import Label, field_of, labels_of
from dacoupler.state.field import Field
from dacoupler.state.records import Timeline
from dacoupler.state.restart import SlotView
from dacoupler.state.spec import StateSpec, StateVariable, TimeSpec


@dataclass(frozen=True, eq=False)
class ForcingArrays(ForcingFile):
    kind: Format
    dim: str
    aliases: Mapping[str, Sequence[str]]
    missing: Sequence[float] | None
    _described: dict[str, tuple[Field, Mapping[str, Label]]] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path, kind: Format, spec: ForcingSpec, clock: Clock) -> Self:
        if spec.cut and not isinstance(kind, NetCDF):
            raise InputError(
                "only tables and NetCDF can be cut. Without `cut`, the window's records are changed in place."
            )
        if spec.timezone:
            raise InputError("`timezone` applies only to tables. State the zone in the time's unit, as `date_format`.")
        aliases = {name: tuple(map(str, each)) for name, each in spec.columns.items()}
        with open_file(path, kind) as file:
            time = None if spec.step else time_variable(file, next(iter(aliases.pop("time", ())), None))
            sizes = {dim: size for each in file.variables.values() for dim, size in each.sizes.items()}
            dim = record_dimension(time) or next(filter(counts_records, sizes), None)
            found = time and Timeline(clock, TimeSpec(units=spec.date_format)).times_in(time)
            if dim and spec.start and spec.step:
                found = clock.time(spec.start) + float(clock.span(spec.step)) * np.arange(sizes[dim]), 0
            if not dim or not found:
                raise InputError(
                    f"{path} tells no times that can be read. Name their variable under `columns` and their unit as "
                    "`date_format`, or give `start` and `step` for a dimension called time."
                )
            aliases |= {
                name: (name,) for name, each in file.variables.items() if dim in each.sizes and each is not time
            } | aliases
        return cls(path, found[0], kind, dim, aliases, spec.missing)

    @property
    def names(self) -> list[str]:
        return list(self.aliases)

    def field(self, name: str) -> Field | None:
        found = self._describe(self.aliases[name][0])[0]
        return found if found.grid.sizes else None

    def room(self, name: str) -> tuple[float, float] | None:
        with open_file(self.path, self.kind) as file:
            codecs = [file[each].codec for each in self.aliases[name]]
        return next((each.room for each in codecs if each.is_cramped), None)

    def labels(self, name: str) -> Mapping[str, Label]:
        return self._describe(self.aliases[name][0])[1]

    def _describe(self, variable: str) -> tuple[Field, Mapping[str, Label]]:
        if variable not in self._described:
            with open_file(self.path, self.kind) as file:
                catalogue = Catalogue([file], [0], time_dim=self.dim)
                entry = catalogue.in_restart(variable)
                if entry.record_dim is None or not (
                    entry.variable.codec.stored.kind == "f" or entry.variable.codec.is_packed
                ):
                    raise InputError(f"{variable} in {self.path} must hold real numbers, along {self.dim}.")
                found = field_of(
                    variable, entry, StateVariable(), StateSpec.model_validate({"state": variable}), catalogue
                )
                self._described[variable] = found, labels_of(found, entry, catalogue)
        return self._described[variable]

    def values(self, name: str, record: int) -> Floats:
        with open_file(self.path, self.kind) as file:
            variable = file[self.aliases[name][0]]
            return variable.decoded(tuple(record if dim == self.dim else slice(None) for dim in variable.dimensions))

    def write_cut(self, target: Path, records: range, changes: Changes) -> None:
        NETCDF.cut(self.path, target, self.dim, records)
        if changes:
            with open_file(self.path, self.kind) as original, open_file(target, self.kind, writable=True) as copy:
                self._write(original, copy, records, changes, records.start)

    def write_whole(self, target: Path, records: range, changes: Changes) -> None:
        with patching(target) as noted:
            if not noted or noted["names"] != list(changes):
                copy_file(self.path, target)
                noted.clear()
            with open_file(self.path, self.kind) as original, open_file(target, self.kind, writable=True) as copy:
                unchanged = dict.fromkeys(changes, lambda _, values: values)
                self._write(
                    original, copy, [at for at in range(*noted.get("records", [0])) if at not in records], unchanged, 0
                )
                self._write(original, copy, records, changes, 0)
            noted |= {"records": (records.start, records.stop), "names": list(changes)}

    def _write(self, original: File, copy: File, records: Sequence[int], changes: Changes, first: int) -> None:
        """`first` is the original's record that the copy begins with."""
        for variable in dict.fromkeys(each for name in changes for each in self.aliases[name]):
            own = self._describe(variable)[0]
            slot, whole = own.slots[0], slice(0, own.slabs)
            for record in records:
                raw = SlotView(original[slot.path], record, own, slot, whole).raw()
                view = SlotView(copy[slot.path], record - first, own, slot, whole)
                new = values = view.codec.unpack(raw)
                for change in (each for name, each in changes.items() if variable in self.aliases[name]):
                    new = change(float(self.times[record]), new)
                is_changed = np.isfinite(new) & (new != values) & ~is_gap_code(values, self.missing)
                view.raw()
                view.assign(np.where(is_changed, view.codec.pack(np.nan_to_num(new), (-np.inf, np.inf)), raw))
