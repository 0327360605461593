"""The bytes that the coupler moves for each member and cycle, with restarts of 100 MB of which a tenth is state.

The model is `cp`, which is also the baseline. Linux counts what all processes read and write, and the model's share
is taken off. The figures are those of the cycles that a longer run has more than a shorter one.
"""

import argparse
import shutil
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import yaml
from jobs import Variable, write_netcdf
from measuring import COUPLER, measure

MEMBERS, SHORT = 6, 2


def write_experiment(folder: Path, side: int = 500) -> Path:
    generator, axes = np.random.default_rng(0), {name: Variable([name], np.arange(float(side))) for name in "yx"}
    axes["depth"] = Variable(["depth"], np.arange(10.0))
    names = ["temp", *(f"other{number}" for number in range(9))]
    fields = {name: Variable(["depth", "y", "x"], generator.random((10, side, side), np.float32)) for name in names}
    write_netcdf(folder / "initial.nc", axes | fields)
    spots = generator.uniform(0, side - 1, (100, 2))
    rows = [f"{cycle},{x},{y},0.5" for cycle in range(1, 100) for x, y in spots]
    (folder / "sst.csv").write_text("\n".join(["time,x,y,value", *rows]))
    experiment = {
        "model": {
            "command": ["cp", "in.nc", "out.nc"],
            "restart": {"reads": "in.nc", "writes": "out.nc"},
            "state": ["temp"],
        },
        "time": {"start": 0, "end": 6, "every": 1},
        "ensemble": {"size": MEMBERS, "initial": "initial.nc", "spread": {"temp": {"std": 1, "length": 20}}},
        "observations": [{"file": "sst.csv", "variable": "temp", "error": 0.5, "depth": "surface"}],
        "scheme": {"name": "denkf", "localization": {"radius": 50}},
        "output": {"free_run": False, "report": False},
    }
    (config := folder / "experiment.yaml").write_text(yaml.safe_dump(experiment))
    return config


def moved() -> np.ndarray:
    """Read and written, by this process and the children that it has waited for."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return np.array([int(counts[each]) / 1e6 for each in ("rchar", "wchar")])


def cost(config: Path, cycles: int, read_only: bool) -> np.ndarray:
    """Megabytes read, megabytes written, and seconds."""
    shutil.rmtree(out := config.with_name("run"), ignore_errors=True)
    before, changes = moved(), [f"--set=time.end={cycles}", f"--set=model.restart.read_only={read_only}"]
    seconds = measure([*COUPLER, "run", config, "--out", out, *changes]).seconds
    return np.array([*(moved() - before), seconds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=4, help="that are counted")
    cycles = parser.parse_args().cycles
    with TemporaryDirectory() as scratch:
        config, before, began = write_experiment(Path(scratch)), moved(), time.perf_counter()
        for member in range(MEMBERS):
            measure(["cp", config.with_name("initial.nc"), config.with_name(f"copy{member}.nc")])
        model = np.array([*(moved() - before), time.perf_counter() - began]) / MEMBERS
        print(f"{'For a member and a cycle':28}{'MB read':>10}{'written':>10}{'seconds':>10}")
        print("{:28}{:10.0f}{:10.0f}{:10.2f}".format("The model", *model))
        for label, read_only in (("The coupler", False), ("The same with `read_only`", True)):
            each = (cost(config, SHORT + cycles, read_only) - cost(config, SHORT, read_only)) / (MEMBERS * cycles)
            print("{:28}{:10.0f}{:10.0f}{:10.2f}".format(label, *(each[:2] - model[:2]), each[2]), flush=True)


if __name__ == "__main__":
    main()
