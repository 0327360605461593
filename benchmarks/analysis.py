"""The large job through `dacoupler analyze`, whole process, beside a plain copy of the files and beside EnKF-C.

The job has one single-precision variable of 20 × 200 × 250 cells, 40 members, 10,000 surface observations with an
error of 0.5, and a radius of 10 cells. The members are smooth, with a variance of 1.
"""

import argparse
import shutil
import time
import timeit
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Literal

import netCDF4
import numpy as np
from measuring import COUPLER, cores, measure
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits

# EnKF-C 2.47 on two cores, on a machine where the yardstick takes 0.46 s.
ENKF_C = {"denkf": 3.5, "venkf": 3.5, "etkf": 6.9}
YARDSTICK_THERE = 0.46
EXPERIMENT = """
model: {state: [temp]}
observations: [{file: observations.csv, variable: temp, error: 0.5, depth: surface}]
scheme: {name: denkf, localization: {radius: 10}}
"""


def yardstick() -> float:
    """The best of five times for 8,000 products and solves of 40 × 60 matrices, on one thread."""
    stack = np.random.default_rng(0).standard_normal((2000, 40, 60))

    def work() -> None:
        for _ in range(4):
            np.linalg.solve(stack @ stack.mT, stack)

    with threadpool_limits(1):
        return min(timeit.repeat(work, number=1, repeat=5))


def write_job(folder: Path, rows: int, columns: int, members: int, *, compressed: bool = False) -> None:
    generator = np.random.default_rng(1)
    (folder / "members").mkdir(parents=True)
    for member in range(members):
        field = gaussian_filter(generator.standard_normal((20, rows, columns), np.float32), (1, 3, 3), truncate=2)
        kind: Literal["NETCDF4", "NETCDF3_64BIT_OFFSET"] = "NETCDF4" if compressed else "NETCDF3_64BIT_OFFSET"
        with netCDF4.Dataset(folder / "members" / f"{member:04}.nc", "w", format=kind) as file:
            for name, size in zip(("depth", "y", "x"), field.shape, strict=True):
                file.createDimension(name, size)
                file.createVariable(name, "f4", (name,))[:] = np.arange(size)
            # A chunk for each layer lies across every block that the analysis reads.
            chunks = (1, rows, columns) if compressed else None
            variable = file.createVariable(
                "temp", "f4", ("depth", "y", "x"), zlib=compressed, complevel=1, chunksizes=chunks
            )
            variable[:] = 10 + field / field.std()
    count = rows * columns // 5
    table = [np.ones(count), generator.uniform(0, columns - 1, count), generator.uniform(0, rows - 1, count)]
    table.append(10 + generator.standard_normal(count))
    np.savetxt(folder / "observations.csv", np.transpose(table), "%.4f", ",", header="time,x,y,value", comments="")
    (folder / "experiment.yaml").write_text(EXPERIMENT)


def copy_seconds(folder: Path) -> float:
    began = time.perf_counter()
    shutil.copytree(folder / "members", folder / "copy")
    seconds = time.perf_counter() - began
    shutil.rmtree(folder / "copy")
    return seconds


def repack_seconds(folder: Path) -> float:
    """What any program pays on one core to read each compressed member and write it back."""
    shutil.copytree(folder / "members", folder / "copy")
    began = time.perf_counter()
    for path in (folder / "copy").iterdir():
        with netCDF4.Dataset(path, "r+") as file:
            file["temp"][:] = file["temp"][:]
    return time.perf_counter() - began


def analyze(folder: Path, scheme: str, rounds: int) -> tuple[float, float]:
    """The median of the seconds, and the megabytes of one more run."""
    command = [*COUPLER, "analyze", folder / "experiment.yaml", "--time", 1, "--members", folder / "members" / "*.nc"]
    found = []
    for memory in [True, *[False] * rounds]:
        found.append(measure([*command, "--out", folder / "out", "--set", f"scheme.name={scheme}"], memory=memory))
        shutil.rmtree(folder / "out")
    return median(each.seconds for each in found[1:]), found[0].megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--also", nargs="*", default=[], choices=["compressed", "tenfold", "thousand"])
    options = parser.parse_args()
    scale = yardstick() / YARDSTICK_THERE
    print(f"{cores()} cores. The yardstick takes {scale * YARDSTICK_THERE:.2f} s.")
    with TemporaryDirectory() as scratch:
        write_job(folder := Path(scratch, "large"), 200, 250, 40)
        print(f"The large job. A plain copy takes {copy_seconds(folder):.2f} s.")
        large = {}
        for scheme, peer in ENKF_C.items():
            large[scheme], megabytes = analyze(folder, scheme, options.rounds)
            print(f"  {scheme}: {large[scheme]:.2f} s, {megabytes:.0f} MB. EnKF-C, scaled: {peer * scale:.2f} s.")
        if "compressed" in options.also:
            write_job(folder := Path(scratch, "compressed"), 200, 250, 40, compressed=True)
            print(
                f"Compressed NetCDF-4. Unpacking and repacking alone take {repack_seconds(folder):.2f} s of one core."
            )
            print("  denkf: {:.2f} s, {:.0f} MB.".format(*analyze(folder, "denkf", 1)))
        if "tenfold" in options.also:
            write_job(folder := Path(scratch, "tenfold"), 632, 791, 40)
            print(f"Ten times the area and the observations. A plain copy takes {copy_seconds(folder):.2f} s.")
            for scheme in ENKF_C:
                seconds, megabytes = analyze(folder, scheme, 1)
                print(f"  {scheme}: {seconds:.1f} s, {seconds / large[scheme]:.1f} times as long, {megabytes:.0f} MB.")
        if "thousand" in options.also:
            write_job(folder := Path(scratch, "thousand"), 40, 50, 1000)
            print(f"1,000 members of 20 × 40 × 50 cells. A plain copy takes {copy_seconds(folder):.2f} s.")
            print("  denkf: {:.2f} s, {:.0f} MB.".format(*analyze(folder, "denkf", 1)))


if __name__ == "__main__":
    main()
