"""Plain HDF5. The NetCDF library reads much of it, but would spoil it by writing."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.formats.base import BadFileError, File, Format, OnDemand, Variable
from dacoupler.formats.declaration import dimensions_by_size
from dacoupler.formats.disk import array_on_disk

MAGIC = b"\x89HDF\r\n\x1a\n"
_USER_BLOCKS = (0, 512, 1024, 2048)  # MATLAB's files start with one.
_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")
_BARE_DIMENSION = "This is a netCDF dimension"
_HEAD = 16_384


class HDF5(Format):
    def recognizes(self, path: Path) -> bool:
        with path.open("rb", buffering=0) as file:
            head = file.read(_HEAD)
        # Most NetCDF files say so at their start, and are spared the import.
        if not any(head.startswith(MAGIC, at) for at in _USER_BLOCKS) or any(m.encode() in head for m in _NETCDF_MARKS):
            return False
        try:
            with _opened(path, "r") as file:
                return not any(map(_is_netcdfs, (file, *_datasets(file).values())))
        except (OSError, RuntimeError, KeyError, ValueError):
            return False

    def open(self, path: Path, writable: bool) -> File:
        try:
            file = _opened(path, "r+" if writable else "r")
        except OSError as error:
            raise BadFileError(f"{path} cannot be read as HDF5: {error}.") from error
        try:
            found = _datasets(file)
        except BaseException:
            file.close()
            raise
        return File(path, OnDemand(found, lambda name: _variable(path, found[name])), _attributes(file), file.close)


def _is_netcdfs(item: Any) -> bool:
    """Old versions of that library left no other mark than the name of a dimension without a variable."""
    is_scale = "CLASS" in item.attrs and "NAME" in item.attrs
    return any(mark in item.attrs for mark in _NETCDF_MARKS) or (
        is_scale and _BARE_DIMENSION in str(item.attrs["NAME"])
    )


def _opened(path: Path, mode: str) -> Any:
    import h5py  # It is slow to import, and most models have no need of it.

    # Nobody else writes a member's file, and network file systems refuse the lock.
    return h5py.File(path, mode, locking=False)


def _datasets(file: Any) -> dict[str, Any]:
    """Without those whose values lie in other files, which a member's copy would share with all the others."""
    found: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        if getattr(item, "shape", None) is not None and not item.is_virtual and not item.external:
            found[name] = item

    file.visititems(note)
    return found


def _variable(path: Path, dataset: Any) -> Variable:
    offset, dims = dataset.id.get_offset(), _dimensions(dataset)
    is_plain = offset is not None and dataset.dtype.kind in "fiu" and dataset.id.get_storage_size() == dataset.nbytes
    values = array_on_disk(path, offset, dataset.shape, dataset.dtype) if is_plain else dataset
    if dataset.dtype.kind == "b":  # A mask.
        values = np.asarray(dataset[()], "i1")
    return Variable(dims, values, _attributes(dataset), dataset.maxshape[:1] == (None,), dataset.chunks)


def _dimensions(dataset: Any) -> tuple[str, ...]:
    """From the attributes, since h5py's calls for scales can land in the other HDF5 library that netCDF4 brings."""
    if dataset.ndim == 1 and _attributes(dataset).get("CLASS") == "DIMENSION_SCALE":
        return (dataset.name.rpartition("/")[2],)
    names = list(dimensions_by_size(dataset.shape))
    for axis, label in enumerate(dataset.attrs.get("DIMENSION_LABELS", ())):
        names[axis] = (label.decode(errors="replace") if isinstance(label, bytes) else label) or names[axis]
    for axis, scales in enumerate(dataset.attrs.get("DIMENSION_LIST", ())):
        names[axis] = dataset.file[scales[0]].name.rpartition("/")[2] if len(scales) else names[axis]
    return tuple(names)


def _attributes(owner: Any) -> Mapping[str, Any]:
    def plain(name: str) -> Any:
        value = owner.attrs[name]
        value = value.ravel()[0] if isinstance(value, np.ndarray) and value.size == 1 else value
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    return OnDemand(list(owner.attrs), plain)
