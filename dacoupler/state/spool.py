"""Large NetCDF-4 variables are edited in plain scratch files.

Each chunk is then unpacked once and packed once, however it lies across the blocks, and several processes can work
on one variable.
"""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.state.classic import ClassicFile, ClassicVariable, Declaration
from dacoupler.state.disk import dense_strides
from dacoupler.state.field import Field
from dacoupler.state.netcdf import Variable, attributes_of, open_raw
from dacoupler.state.restart import Restart, Spooled

_BYTES_AT_ONCE = 16_000_000


def spool_out(restart: Restart, fields: Mapping[str, Field], prefix: Path) -> Spooled:
    """Copy the state out to files whose names start with `prefix`."""
    spooled: dict[tuple[Path, str], ClassicVariable] = {}
    for field, path, name in _variables(restart, fields):
        with open_raw(path) as dataset:
            variable, scratch = dataset[name], Path(f"{prefix}-{len(spooled)}")
            scratch.touch()
            spooled[path, name] = ClassicVariable(scratch, _declared(variable, field))
            for index in _pieces(variable, field, restart.records[field.file]):
                spooled[path, name][index] = np.asarray(variable[index])
    return spooled


def spool_back(restart: Restart, fields: Mapping[str, Field], spooled: Spooled) -> None:
    for field, path, name in _variables(restart, fields):
        with open_raw(path, writable=True) as dataset:
            for index in _pieces(dataset[name], field, restart.records[field.file]):
                dataset[name][index] = spooled[path, name][index]


def _variables(restart: Restart, fields: Mapping[str, Field]) -> Iterator[tuple[Field, Path, str]]:
    for field in fields.values():
        if not ClassicFile.open(restart.paths[field.file]):
            for name in dict.fromkeys(slot.path for slot in field.slots):
                yield field, restart.paths[field.file], name


def _is_record(dim: str, field: Field) -> bool:
    return dim not in field.sizes and dim != field.slots[0].level_dim


def _declared(variable: Variable, field: Field) -> Declaration:
    """Only one record is kept, so the stride between records is 0."""
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    kept = tuple(1 if _is_record(dim, field) else size for dim, size in sizes.items())
    dense = dense_strides(kept, variable.dtype.itemsize)
    strides = tuple(stride if size == sizes[dim] else 0 for dim, size, stride in zip(sizes, kept, dense, strict=True))
    return Declaration(
        variable.name, variable.dimensions, variable.shape, variable.dtype, attributes_of(variable), 0, strides
    )


def _pieces(variable: Variable, field: Field, record: int) -> Iterator[tuple[Any, ...]]:
    """One record, cut along its first long axis between the chunks."""
    index: list[Any] = [record if _is_record(dim, field) else slice(None) for dim in variable.dimensions]
    sizes = {axis: size for axis, size in enumerate(variable.shape) if isinstance(index[axis], slice)}
    axis = next((axis for axis, size in sizes.items() if size > 1), None)
    if axis is None:
        yield tuple(index)
        return
    chunking = variable.chunking()
    chunk = chunking[axis] if isinstance(chunking, list) else 1
    chunk_bytes = chunk * variable.dtype.itemsize * math.prod(sizes.values()) // sizes[axis]
    step = chunk * max(1, _BYTES_AT_ONCE // chunk_bytes)
    for first in range(0, sizes[axis], step):
        yield (*index[:axis], slice(first, min(first + step, sizes[axis])), *index[axis + 1 :])
