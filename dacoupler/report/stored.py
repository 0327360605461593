"""Reads chosen cells and cycles of the state from analysis.nc and its kin."""

import mmap
from pathlib import Path

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.formats.classic import Declaration, TruncatedError, read_header
from dacoupler.report.record import Record
from dacoupler.state.field import Field, result_name

# Each part of a variable: the file that holds it, and the ending of its variable's name.
_PARTS = {
    "estimate": ("analysis.nc", ""),
    "increment": ("analysis.nc", "_increment"),
    "spread": ("analysis.nc", "_spread"),
    "free": ("free.nc", ""),
    "truth": ("truth.nc", ""),
}


def stored_parts(record: Record, name: str) -> dict[str, tuple[Path, Declaration]]:
    found = {}
    for part, (file_name, ending) in _PARTS.items():
        path = record.folder / file_name
        try:
            with path.open("rb") as file:
                header = read_header(file)
        except (OSError, TruncatedError):
            continue
        declared = header.variables.get(result_name(name) + ending) if header else None
        fits = declared and declared.shape[1:] == tuple(record.fields[name].sizes.values())
        if declared and fits and declared.shape[0] and declared.end <= path.stat().st_size:
            found[part] = path, declared
    return found if "estimate" in found else {}


def read_cells(path: Path, declared: Declaration, field: Field, columns: Ints, layers: Ints, cycles: Ints) -> Floats:
    """(cycles, cells). Only these are read, since one cycle of one field may not fit in memory."""
    sizes = {**field.grid.sizes, **field.layer_sizes}
    cells = columns * field.shape[1] + layers
    indices = dict(zip(sizes, np.unravel_index(cells, tuple(sizes.values())), strict=True)) if sizes else {}
    values = np.full((len(cycles), len(cells)), np.nan)
    with path.open("rb") as file:
        # A cycle is committed a moment before its record is published.
        for row, cycle in enumerate(cycles[cycles < declared.shape[0]]):
            with mmap.mmap(file.fileno(), declared.end, access=mmap.ACCESS_READ) as memory:
                whole = np.ndarray(declared.shape, declared.dtype, memory, declared.offset, declared.strides)
                values[row] = whole[(cycle, *(indices[dim] for dim in field.sizes))]
                del whole
    return np.where(field.active[columns, layers], values, np.nan)
