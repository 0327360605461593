"""analysis.nc, free.nc and their kin: a record per cycle.

A record is written past the end that the header declares, where no reader looks. Publishing it changes only the
header's count of records. So these files are whole at every moment, and a cycle's cost does not grow with the run.
"""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.clock import Clock
from dacoupler.errors import InputError
from dacoupler.formats.classic import Header, TruncatedError, read_header
from dacoupler.formats.registry import open_file
from dacoupler.state.field import Field, result_name
from dacoupler.state.layout import Layout
from dacoupler.store.files import Dataset, new_netcdf
from dacoupler.units import metres_in

_RECORD_COUNT_AT = 4
# For one variable at one time. Beyond it the file is CDF-5, which some older programs cannot read.
_MOST_BYTES_OF_CDF2 = 2**32 - 4


class Series:
    def __init__(self, path: Path, layout: Layout, parameters: Sequence[str], *, increments: bool = False) -> None:
        self.path, self._layout, self._parameters = path, layout, parameters
        self._parts = ("", "_spread", "_increment") if increments else ("", "_spread")
        self._header: Header | None = None  # Only its count of records ever changes.

    def create(self, title: str, clock: Clock, attributes: Mapping[str, float] | None = None) -> None:
        largest = max(
            (math.prod(each.shape) * each.precision.itemsize for each in self._layout.fields.values()), default=0
        )
        with new_netcdf(self.path, title, is_huge=largest > _MOST_BYTES_OF_CDF2) as dataset:
            dataset.setncatts(dict(attributes or {}))
            dataset.createDimension("time", None)
            # CF has no time axis without a date to count from.
            axis = {"axis": "T"} if clock.calendar else {}
            dataset.createVariable("time", "f8", ("time",)).setncatts(clock.cf_attributes | axis)
            for field in self._layout.fields.values():
                self._define_field(dataset, field)
            for name in self._parameters:
                _define(dataset, name, self._parts[:2], np.dtype("f8"), (), {"long_name": name})

    def _define_field(self, dataset: Dataset, field: Field) -> None:
        dims = {dim: _dimension(dataset, dim, size) for dim, size in field.sizes.items()}
        auxiliary = []
        for name, label in self._layout.labels[field.name].items():
            own_dims = tuple(dims[dim] for dim in label.dims)
            name = dims[name] if label.dims == (name,) else name
            if name not in dataset.variables and name not in self._layout.fields:
                variable = dataset.createVariable(name, label.values.dtype, own_dims)
                variable.setncatts(_coordinate_attributes(name, label.attributes))
                variable[...] = label.values
            if own_dims != (name,) and name in dataset.variables and dataset[name].dimensions == own_dims:
                auxiliary.append(name)
        attributes = {"long_name": field.name, **field.attributes}
        attributes |= {"coordinates": " ".join(auxiliary)} if auxiliary else {}
        _define(dataset, result_name(field.name), self._parts, field.precision, tuple(dims.values()), attributes)

    def write(self, record: int, time: float, values: Mapping[str, tuple[Floats | float, ...]]) -> None:
        """`values` holds the parts of each field, as (columns, layers), and of each parameter."""
        parts = [(np.array(time), np.dtype(float))]
        for name, field in self._layout.fields.items():
            for matrix in values[name][: len(self._parts)]:
                parts.append((field.on_own_dims(np.broadcast_to(matrix, field.shape)), field.precision))
        parts += [(np.array(values[name]), np.dtype(float)) for name in self._parameters]
        with self.path.open("r+b") as file:
            header = self._header = self._header or read_header(file)
            if header is None or header.record_bytes != sum(part.size * kind.itemsize for part, kind in parts):
                raise InputError(f"{self.path} does not fit this experiment. Use --fresh to start again.")
            file.seek(header.first_record + record * header.record_bytes)
            for part, kind in parts:
                file.write(np.ascontiguousarray(part, kind.newbyteorder(">")).data)

    def read(self, record: int) -> dict[str, Floats]:
        """The estimate of each field, as (columns, layers)."""
        with open_file(self.path) as file:
            return {
                name: field.as_matrix(file[result_name(name)].decoded(record), list(field.sizes))
                for name, field in self._layout.fields.items()
            }


def publish(path: Path, records: int) -> None:
    with path.open("r+b", buffering=0) as file:
        os.pwrite(file.fileno(), records.to_bytes(8 if file.read(4) == b"CDF\x05" else 4), _RECORD_COUNT_AT)


def rewind(path: Path, records: int) -> None:
    """Make the file hold exactly the committed records."""
    try:
        with path.open("rb") as file:
            header = read_header(file)
    except (OSError, TruncatedError):
        header = None
    if header is None or path.stat().st_size < (size := header.first_record + records * header.record_bytes):
        raise InputError(f"{path} has been removed or changed, so the run cannot go on. Restore it, or use --fresh.")
    publish(path, records)
    os.truncate(path, size)


def _coordinate_attributes(name: str, stated: Mapping[str, str]) -> dict[str, str]:
    attributes = {"long_name": name, **stated}
    # Readers take a bare X or Y axis for longitude or latitude.
    if stated.get("axis") in ("X", "Y") and metres_in(stated.get("units", "")):
        attributes.setdefault("standard_name", f"projection_{stated['axis'].lower()}_coordinate")
    return attributes


def _dimension(dataset: Dataset, name: str, size: int) -> str:
    """Two restart files or groups may use one name for different lengths."""
    if name == "time" or (name in dataset.dimensions and len(dataset.dimensions[name]) != size):
        name = f"{name}_{size}"
    if name not in dataset.dimensions:
        dataset.createDimension(name, size)
    return name


def _define(
    dataset: Dataset,
    name: str,
    parts: Sequence[str],
    kind: np.dtype,
    dims: tuple[str, ...],
    attributes: Mapping[str, str],
) -> None:
    shared = {key: value for key, value in attributes.items() if key in ("units", "coordinates")}
    described = {
        "": attributes,
        "_spread": {**shared, "long_name": f"standard deviation of {attributes['long_name']}"},
        "_increment": {**shared, "long_name": f"analysis less forecast of {attributes['long_name']}"},
    }
    for part in parts:
        if name + part in dataset.variables:
            raise InputError(f"the results would have two variables called {name + part!r}. Rename one in the model.")
        dataset.createVariable(name + part, kind, ("time", *dims), fill_value=np.nan).setncatts(described[part])
