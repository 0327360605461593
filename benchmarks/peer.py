"""Has EnKF-C analyze a job: at stride 3, on two MPI ranks, with all of the readings and without model error."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import yaml
from jobs import Variable, write_netcdf
from measuring import Measurement, measure

_MPI = ["env", "OPENBLAS_NUM_THREADS=1", "mpirun", "--oversubscribe", "-np", "2"]
_DAYS = "days since 2020-01-01"


@dataclass(frozen=True)
class Peer:
    programs: Path  # the folder that holds enkf_prep, enkf_calc and enkf_update

    def analyze(self, job: Path, scheme: str, radius: float, *, memory: bool = False) -> Measurement:
        """The radius is in kilometres, or on a plane in the unit of the coordinates."""
        folder = job / "peer"
        if not folder.exists():
            _translate(job, folder)
        keys = {"TIME": f"1 {_DAYS}", "MODE": "ENKF", "SCHEME": "ETKF" if scheme == "etkf" else "DENKF"}
        keys |= {name.upper(): f"{name}.prm" for name in ("model", "grid", "obstypes", "obs")}
        keys |= {"ENSDIR": "members", "LOCRAD": str(radius), "STRIDE": "3"}
        # Only its update can write classic files.
        (folder / "main.prm").write_text(_block(keys))
        (folder / "update.prm").write_text(_block(keys | {"NCFORMAT": "64BIT"}))
        mpi = [*_MPI, *["--allow-run-as-root"] * (os.getuid() == 0)]
        commands: list[list[object]] = [
            [self.programs / "enkf_prep", "--no-superobing", "--no-thinning", "main.prm"],
            [*mpi, self.programs / "enkf_calc", "main.prm"],
            [*mpi, self.programs / "enkf_update", "update.prm"],
        ]
        for old in [*folder.glob("transforms*"), *folder.glob("observations*"), *folder.glob("members/*.analysis")]:
            old.unlink()
        steps = [measure(command, memory=memory, folder=folder) for command in commands]
        return Measurement(sum(each.seconds for each in steps), max(each.megabytes for each in steps))

    def surface(self, job: Path) -> Any:
        """The mean of the analyzed temperatures there."""
        fields = []
        for path in (job / "peer" / "members").glob("*_temp.nc.analysis"):
            with netCDF4.Dataset(path) as file:
                fields.append(file["temp"][0, 0])
        with netCDF4.Dataset(job / "grid.nc") as grid:
            return np.where(grid["levels_t"][:] > 0, np.mean(fields, axis=0), np.nan)


def _block(keys: dict[str, str]) -> str:
    return "".join(f"{key} = {value}\n" for key, value in keys.items())


def _translate(job: Path, folder: Path) -> None:
    experiment = yaml.safe_load((job / "experiment.yaml").read_text())
    state, members = experiment["model"]["state"], sorted((job / "members").iterdir())
    (folder / "members").mkdir(parents=True)
    for number, member in enumerate(members, 1):
        for name in state:
            (folder / "members" / f"mem{number:03}_{name}.nc").symlink_to(member.absolute())
    if "grid" in experiment["model"]:
        shutil.copy(job / "grid.nc", folder)
        places = {name: each["coordinates"][0].removeprefix("lon_") for name, each in state.items()}
        keys = ("XVARNAME", "lon"), ("YVARNAME", "lat"), ("DEPTHVARNAME", "h"), ("NUMLEVELSVARNAME", "levels")
        grids = {at: {key: f"{name}_{at}" for key, name in keys} for at in dict.fromkeys(places.values())}
    else:
        with netCDF4.Dataset(members[0]) as file:
            axes = {name: Variable([name], np.asarray(file[name][:], float)) for name in ("x", "y", "depth")}
        shape = len(axes["y"].values), len(axes["x"].values)
        axes["depth"] = Variable(["depth"], axes["depth"].values + 0.5)
        axes |= {"h": Variable("yx", np.full(shape, 20.0)), "levels": Variable("yx", np.full(shape, 20, "i4"))}
        write_netcdf(folder / "grid.nc", axes)
        places = dict.fromkeys(state, "t")
        grids = {"t": {"XVARNAME": "x", "YVARNAME": "y", "DEPTHVARNAME": "h", "NUMLEVELSVARNAME": "levels"}}
        grids["t"]["GEOGRAPHIC"] = "0"
    layers = {"DATA": "grid.nc", "VTYPE": "z", "ZVARNAME": "depth"}
    (folder / "grid.prm").write_text("".join(_block({"NAME": at, **layers, **own}) for at, own in grids.items()))
    variables = (_block({"VAR": name, "GRID": at}) for name, at in places.items())
    (folder / "model.prm").write_text("NAME = job\n" + "".join(variables))

    kinds, products = "", ""
    for source in experiment["observations"]:
        name, table = Path(source["file"]).stem, np.genfromtxt(job / source["file"], delimiter=",", names=True)
        headers = {"x": "lon", "y": "lat"}
        columns = {headers.get(each, each): Variable(["n"], table[each]) for each in table.dtype.names or ()}
        write_netcdf(folder / f"{name}.nc", columns | {"time": Variable(["n"], np.ones(len(table)), {"units": _DAYS})})
        kinds += _block({"NAME": name, "ISSURFACE": "yes" if "depth" in source else "no", "VAR": "temp"})
        keys_of_source = {"PRODUCT": name, "TYPE": name, "READER": "scattered", "PARAMETER VARNAME": "value"}
        keys_of_source |= {"PARAMETER ZVALUE": "0"} if "depth" in source else {}
        products += _block(keys_of_source | {"FILE": f"{name}.nc", "ERROR_STD": str(source["error"])})
    (folder / "obstypes.prm").write_text(kinds)
    (folder / "obs.prm").write_text(products)
