"""What the lattice costs in accuracy: a cycled twin in two dimensions, solved exactly and on the lattice.

A tracer on 64 × 64 cells drifts and fades, and the truth gets noise of length 4 in every cycle. Every second cell is
read with an error of 0.5. There are 20 members and a radius of 16. The figures are RMSE against the truth.
"""

import argparse
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

import numpy as np
import yaml
from jobs import Variable, write_netcdf

import dacoupler

MODEL = """
import shutil, netCDF4, numpy as np
with netCDF4.Dataset(shutil.copyfile("in.nc", "out.nc"), "r+") as restart:
    c = restart["c"][:]
    restart["c"][:] = 0.97 * (0.7 * np.roll(c, 2, axis=1) + 0.3 * np.roll(c, (1, 2), axis=(0, 1)))
    restart["time"][...] += 1
"""
NOISE, SPREAD = {"c": {"std": 0.2, "length": 4}}, {"c": {"std": 1, "length": 4}}
EXPERIMENT = {
    "model": {
        "script": "model.py",
        "restart": {"reads": "in.nc", "writes": "out.nc"},
        "state": ["c"],
        "periodic": {"x": 64, "y": 64},
    },
    "time": {"start": 0, "end": 30, "every": 1},
    "ensemble": {"size": 20, "initial": "initial.nc", "spread": SPREAD},
    "model_error": NOISE,
    "twin": {"spread": SPREAD, "model_error": NOISE},
    "observations": [{"variable": "c", "error": 0.5, "cells": {"x": {"step": 2}, "y": {"step": 2}}}],
    "scheme": {"name": "venkf", "localization": {"radius": 16}},
    "output": {"skip_cycles": 10, "report": False, "free_run": False},
}


def error_of(config: Path, scheme: str, method: str, seed: int) -> float:
    changes = {"scheme.name": scheme, "scheme.localization.method": method, "ensemble.seed": seed}
    run = dacoupler.run(dacoupler.load(config, changes), out=config.with_name("run"), fresh=True)
    return float(run.summary["scores"]["truth"]["c"]["analysis"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(1, parser.parse_args().seeds + 1)
    with TemporaryDirectory() as scratch:
        axes = {name: Variable([name], np.arange(64.0)) for name in "yx"}
        write_netcdf(
            Path(scratch, "initial.nc"),
            axes | {"time": Variable([], np.array(0.0)), "c": Variable("yx", np.zeros((64, 64)))},
        )
        Path(scratch, "model.py").write_text(MODEL)
        (config := Path(scratch, "twin.yaml")).write_text(yaml.safe_dump(EXPERIMENT))
        print(f"{'':8}{'exact':>9}{'lattice':>9}{'ratio':>9}")
        for scheme in ("venkf", "denkf", "etkf"):
            exact, lattice = (
                mean(error_of(config, scheme, method, seed) for seed in seeds) for method in ("exact", "lattice")
            )
            print(f"{scheme:8}{exact:9.4f}{lattice:9.4f}{lattice / exact:9.3f}", flush=True)


if __name__ == "__main__":
    main()
