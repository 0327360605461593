import errno
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import write_netcdf

from dacoupler.formats import BadFileError
from dacoupler.formats.netcdf import NetCDF
from dacoupler.formats.registry import NETCDF, format_of, open_file
from dacoupler.formats.spec import FileSpec


@pytest.mark.parametrize("file_format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("names", ["a", "ab", "abc", "c"])
def test_a_classic_file_cut_anywhere_in_its_data_is_noticed(file_format, names):
    choices = {
        "a": ("time x", np.ones((3, 5), "i2"), {"note": "odd"}),
        "b": ("time", np.ones(3)),
        "c": ("x", np.ones(5, "f4")),
    }
    path = write_netcdf("f.nc", {name: choices[name] for name in names}, file_format, unlimited=["time"], title="x")
    assert list(open_file(path).variables) == list(names)
    for size in range(path.stat().st_size - 3, 3, -1):
        os.truncate(path, size)
        with pytest.raises(BadFileError, match="truncated"):
            open_file(path)


def test_a_lock_that_hdf5_cannot_take_names_the_cure(monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    path = write_netcdf("f.nc", {"h": ("x", np.ones(3))})
    hold = "import fcntl, sys; f = open('f.nc'); fcntl.flock(f, fcntl.LOCK_EX); print(flush=True); sys.stdin.read()"
    with subprocess.Popen([sys.executable, "-c", hold], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(BadFileError, match="HDF5_USE_FILE_LOCKING"):
            open_file(path)


def test_a_lack_of_file_handles_is_not_blamed_on_the_file(monkeypatch):
    def refuse(*_):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr(NetCDF, "open", refuse)
    with pytest.raises(OSError, match="Too many open files"):
        open_file(write_netcdf("a.nc", {"h": ("x", [1.0])}))


def test_hdf5_names_its_dimensions_by_their_scales_or_labels():
    with h5py.File("plain.h5", "w") as file:
        file["x"], file["h"] = np.arange(3.0), np.zeros((2, 3, 4))
        file["x"].make_scale()
        file["h"].dims[0].label = "layer"
        file["h"].dims[1].attach_scale(file["x"])
    with open_file(Path("plain.h5"), FileSpec(format="hdf5").kind) as file:
        assert (file["x"].dimensions, file["h"].dimensions[:2]) == (("x",), ("layer", "x"))


def test_a_file_of_an_old_library_is_known_by_its_bare_dimensions():
    path = write_netcdf("old.nc", {"h": ("Time x", np.ones((2, 3)))})
    with h5py.File(path) as source, h5py.File("stripped.nc", "w") as old:
        for name, each in source.items():
            old[name] = np.zeros(each.shape)
            if name != "h":
                old[name].make_scale(each.attrs["NAME"].decode())
    assert type(format_of(Path("stripped.nc"))) is type(NETCDF)
