"""Writing files so that a crash leaves either the old content or the new."""

import errno
import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import netCDF4

from dacoupler import __version__

Dataset = netCDF4.Dataset
NETCDF_VERSION = netCDF4.__version__

_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS)


def symlink(link: Path, target: Path) -> bool:
    """False on a file system without links."""
    try:
        link.symlink_to(target)
    except OSError as error:
        if error.errno not in (errno.EPERM, *_UNSUPPORTED):
            raise
        return False
    return True


def sync(*paths: Path) -> None:
    """Flush files and folders of one file system, as far as that can."""
    for path in paths:
        try:
            _sync(path, os.O_RDONLY, is_last=path is paths[-1])
        except OSError as error:
            # Some systems flush only what is open for writing, which a folder cannot be.
            if error.errno != errno.EBADF:
                raise
            if not path.is_dir():
                _sync(path, os.O_WRONLY, is_last=path is paths[-1])


def _sync(path: Path, mode: int, *, is_last: bool) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    else:
        # On macOS the data is only in the drive's cache by now. This empties all of that, and is slow.
        if is_last and (full := getattr(fcntl, "F_FULLFSYNC", None)):
            with suppress(OSError):  # Network and external drives decline it, with no one error number.
                fcntl.fcntl(descriptor, full)
    finally:
        os.close(descriptor)


def sync_name(path: Path) -> None:
    """A name is part of its folder, which the user may be allowed to write to but not to open."""
    with suppress(PermissionError):
        sync(path.parent)


def replace_file(path: Path, content: bytes | memoryview) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(content)
        sync(partial)
        partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise
    sync_name(path)


def write_json(path: Path, content: Any) -> None:
    replace_file(
        path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False).encode(errors="replace") + b"\n"
    )


@contextmanager
def new_netcdf(path: Path, title: str, *, is_huge: bool = False) -> Iterator[Dataset]:
    """Built in memory, because the library does not recover from a full disk. Classic files need no lock to be read."""
    dataset = netCDF4.Dataset(
        path.name, "w", format="NETCDF3_64BIT_DATA" if is_huge else "NETCDF3_64BIT_OFFSET", memory=1
    )
    try:
        dataset.setncatts({"Conventions": "CF-1.8", "title": title, "source": f"dacoupler {__version__}"})
        dataset.history = "Written by dacoupler"
        yield dataset
    finally:
        content = dataset.close()
    replace_file(path, content)
