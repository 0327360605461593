"""Writing files so that a crash leaves either the old content or the new."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4

from dacoupler import __version__
from dacoupler.state.netcdf import Dataset


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace_file(path: Path, content: bytes | memoryview) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(content)
        sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    replace_file(
        path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False).encode(errors="replace") + b"\n"
    )


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def new_netcdf(path: Path, title: str) -> Iterator[Dataset]:
    """Built in memory, because the library does not recover from a full disk. Classic files need no lock to be read."""
    dataset = netCDF4.Dataset(path.name, "w", format="NETCDF3_64BIT_OFFSET", memory=1)
    try:
        dataset.setncatts({"Conventions": "CF-1.8", "title": title, "source": f"dacoupler {__version__}"})
        dataset.history = "Written by dacoupler"
        yield dataset
    finally:
        content = dataset.close()
    replace_file(path, content)
