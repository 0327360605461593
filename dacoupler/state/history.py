"""A model's history file: fields or station series at the times inside a window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.errors import not_among
from dacoupler.state.field import Field, Slot
from dacoupler.state.inspection import check_shape
from dacoupler.state.netcdf import BadFileError, Dataset, Variable, all_variables, decoded, open_checked, text_attribute
from dacoupler.state.records import Timeline, record_dimension, time_variable
from dacoupler.state.restart import OpenRestarts, Restart
from dacoupler.state.spec import HistorySpec
from dacoupler.text import simplified


@dataclass(frozen=True)
class History:
    """Its methods raise BadFileError."""

    spec: HistorySpec
    timeline: Timeline

    def holds(self, field: Field) -> bool:
        return self.spec.variables is None or field.name in self.spec.variables

    def records(self, path: Path, start: float, end: float) -> tuple[Ints, Floats]:
        """The records that lie in a window, in the order of their times, and those times."""
        with open_checked(path, quick=True) as dataset:
            own = self.timeline.spec.model_copy(
                update={"variable": self._time(dataset), "attribute": None, "check": True}
            )
            found = replace(self.timeline, spec=own).times(dataset)
        if found is None:
            raise BadFileError(f"{path} tells no times that can be read. Name their variable with `history.time`.")
        times, slack = found[0], max(found[1], 1e-9 * (end - start))
        inside = np.flatnonzero((times >= start - slack) & (times <= end + slack))
        if not (times[inside] > start + slack).any():
            show = self.timeline.clock.show
            raise BadFileError(f"{path} has no record between {show(start)} and {show(end)}.")
        snapped = np.select([times <= start + slack, times >= end - slack], [start, end], times)
        distinct, first = np.unique(snapped[inside], return_index=True)
        return inside[first], distinct

    def at_cells(self, path: Path, records: Ints, field: Field, cells: Ints) -> Floats:
        """(cells, records)."""
        there = replace(field, file=0, slots=(Slot(self._name(field)),))
        with open_checked(path, quick=True) as dataset:
            check_shape(dataset, there, path)
        with OpenRestarts() as files:
            return files.read_cells([Restart((path,), (record,)) for record in records.tolist()], there, cells)

    def at_stations(self, path: Path, records: Ints, field: Field, stations: Sequence[str]) -> Floats:
        """(stations, records)."""
        with open_checked(path, quick=True) as dataset:
            names = _texts(_required(dataset, str(self.spec.stations)))
            variable = _required(dataset, self._name(field))
            time_dim = record_dimension(time_variable(dataset, self._time(dataset)))
            if variable.ndim != 2 or time_dim not in variable.dimensions:
                raise BadFileError(f"{path} must have {variable.name} on time and station, not {variable.dimensions}.")
            values = np.moveaxis(decoded(variable), variable.dimensions.index(time_dim), 1)
        rows = {simplified(name): row for row, name in enumerate(names)}
        for name in dict.fromkeys(stations):
            if simplified(name) not in rows:
                raise BadFileError(f"{path}: {not_among(name, names, 'among its stations')}")
        return np.asarray(values[[rows[simplified(name)] for name in stations]][:, records])

    def units(self, path: Path, field: Field) -> str:
        with open_checked(path, quick=True) as dataset:
            return text_attribute(_required(dataset, self._name(field)), "units")

    def _name(self, field: Field) -> str:
        return self.spec.variables[field.name] if self.spec.variables else field.name

    def _time(self, dataset: Dataset) -> str | None:
        of_restart = self.timeline.spec.variable
        return self.spec.time or (of_restart if of_restart in all_variables(dataset) else None)


def _required(dataset: Dataset, name: str) -> Variable:
    variables = all_variables(dataset)
    if name not in variables:
        raise BadFileError(f"{dataset.filepath()}: {not_among(name, variables, 'in the file')}")
    return variables[name]


def _texts(variable: Variable) -> list[str]:
    if variable.dtype == "S1":
        return [row.tobytes().decode(errors="replace").strip("\0 ") for row in np.atleast_2d(variable[...])]
    return [str(each).strip() for each in np.atleast_1d(variable[...])]
