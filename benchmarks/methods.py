"""The bounded, conserving and non-Gaussian updates and the filters' options, each on its own test problem.

Each figure stands beside the limit that it is held to. docs/schemes.md describes the problems.
"""

import argparse
import pickle
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr
import yaml
from jobs import Array, Variable, write_netcdf
from measuring import ROOT

import dacoupler
from dacoupler.cycle.standalone import analyze_files
from dacoupler.experiment import load_experiment

MODELS = str(Path(__file__).with_name("small_models.py"))
Figures = Iterator[tuple[str, float, float | None]]  # what it is, its value, and the most that it may be


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def run(folder: Path, config: str | Mapping[str, Any], changes: Mapping[str, Any]) -> dacoupler.Run:
    """A bundled example, or an experiment's keys."""
    path = ROOT / "configs" / f"{config}.yaml" if isinstance(config, str) else folder / "experiment.yaml"
    if not isinstance(config, str):
        path.write_text(yaml.safe_dump(config))
    return dacoupler.run(dacoupler.load(path, {"output.report": False, **changes}), out=folder / "run", fresh=True)


def table_of(done: dacoupler.Run, name: str) -> xr.Dataset:
    return xr.load_dataset(done.folder / f"{name}.nc")


def write_line(path: Path, values: Array) -> None:
    x, time = Variable(["x"], np.arange(float(len(values)))), Variable([], np.array(0.0))
    write_netcdf(path, {"x": x, "time": time, "c": Variable(["x"], values)})


def tracer(folder: Path, seeds: Sequence[int] = range(20), cycles: int = 30) -> Figures:
    model = {"script": MODELS, "args": ["tracer", "{{ seed }}"], "restart": {"reads": "in.nc", "writes": "out.nc"}}
    experiment = {
        "model": model | {"state": {"c": {"min": 0}}, "periodic": {"x": 200}},
        "time": {"start": 0, "end": cycles, "every": 1},
        "ensemble": {"initial": "member*.nc"},
        "twin": {"initial": "truth.nc"},
        "observations": [{"variable": "c", "error": 0.05, "cells": {"x": {"step": 8}}}],
        "scheme": {"name": "enkf", "localization": {"radius": 40}},
        "output": {"skip_cycles": cycles // 3, "free_run": False},
    }
    errors, drifts = np.zeros((2, 2, len(seeds)))
    for column, seed in enumerate(seeds):
        names = ["truth", *(f"member{each:02}" for each in range(20))]
        for name, middle in zip(names, np.random.default_rng(seed).normal(50, 5, 21), strict=True):
            write_line(folder / f"{name}.nc", np.maximum(0, 1 - np.abs(np.arange(200) - middle) / 10))
        for row, conserve in enumerate((False, True)):
            done = run(folder, experiment, {"ensemble.seed": seed, "model.state.c.conserve": conserve})
            errors[row, column] = done.summary["scores"]["truth"]["c"]["analysis"]
            drifts[row, column] = np.abs(table_of(done, "analysis").c.sum("x") / 10 - 1).max()
    yield "RMSE with clipping", errors[0].mean(), None
    yield "  its mass is off by", drifts[0].mean(), None
    yield "RMSE with `conserve`, to that", errors[1].mean() / errors[0].mean(), 0.95
    yield "  its mass is off by", drifts[1].max(), 1e-12


def plankton(folder: Path, seeds: Sequence[int] = range(200)) -> Figures:
    x = np.arange(100.0)
    values, vectors = np.linalg.eigh(np.exp(-((x[:, None] - x) ** 2) / (2 * 8**2)))
    experiment = {
        "model": {"state": {"c": {"min": 0}}},
        "observations": [{"file": "readings.csv", "variable": "c", "error": {"fraction": 0.3}}],
        "scheme": {"name": "enkf", "localization": {"radius": 40}},
    }
    (config := folder / "experiment.yaml").write_text(yaml.safe_dump(experiment))
    errors = np.zeros((2, len(seeds)))
    for column, seed in enumerate(seeds):
        generator = np.random.default_rng(seed)
        truth, *members = np.exp(generator.standard_normal((31, 100)) @ (vectors * values.clip(min=0) ** 0.5).T)
        for number, member in enumerate(members):
            write_line(folder / f"member{number:02}.nc", member)
        readings = np.column_stack([0 * x, x, truth * np.exp(0.3 * generator.standard_normal(100))])[::5]
        np.savetxt(folder / "readings.csv", readings, "%.9g", ",", header="time,x,value", comments="")
        for row, changes in enumerate(([], ["model.state.c.transform=log"])):
            shutil.rmtree(folder / "out", ignore_errors=True)
            loaded = load_experiment(config, [*changes, f"ensemble.seed={seed}"], runnable=False)
            analyze_files(loaded, "0", [str(folder / "member*.nc")], folder / "out")
            errors[row, column] = rms(xr.load_dataset(folder / "out" / "analysis.nc").c[0] - truth)
    yield "RMSE with clipping", rms(errors[0]), None
    yield "RMSE with `log`, to that", rms(errors[1]) / rms(errors[0]), 0.6


def snow_experiment(folder: Path, size: int) -> dict[str, Any]:
    (folder / "start.bin").write_bytes(pickle.dumps((0, 0.0)))
    return {
        "model": {
            "script": MODELS,
            "args": ["snow", "{{ end }}", "{{ settings.a }}", "{{ settings.b }}"],
            "restart": {"reads": "in.bin", "writes": "out.bin"},
            "outputs": {"depth": {"file": "depth.csv", "columns": {"value": "depth"}}},
            "settings": {"a": 0, "b": 0},
        },
        "time": {"start": 0, "end": 180, "every": 180},
        "ensemble": {"size": size, "initial": "start.bin"},
        "parameters": {"a": {"std": 0.4}, "b": {"std": 1}},
        "twin": {"parameters": {"a": {"std": 0.4}, "b": {"std": 1}}},
        "observations": [
            {"variable": "depth", "station": "read", "error": 20, "times": list(range(29, 181, 15))},
            {"variable": "depth", "station": "daily", "error": 20, "every": 1, "withhold": True},
        ],
        "scheme": "particles",
    }


def snow(folder: Path, seeds: Sequence[int] = range(40), size: int = 100) -> Figures:
    errors: dict[str, list[float]] = {"free": [], "esmda": [], "particles": []}
    for scheme, seed in ((scheme, seed) for seed in seeds for scheme in ("esmda", "particles")):
        table = table_of(
            run(folder, snow_experiment(folder, size), {"scheme": scheme, "ensemble.seed": seed}), "observations"
        )
        daily = table.where(table.source == 1, drop=True)
        errors[scheme].append(rms(daily.analysis - daily.truth))
        errors["free"].append(rms(daily.free - daily.truth))
    yield "RMSE of the free run, pooled", rms(errors["free"]), None
    yield "  the median", float(np.median(errors["free"])), None
    yield "RMSE of `esmda`, pooled", rms(errors["esmda"]), 10
    yield "RMSE of `particles`, pooled", rms(errors["particles"]), None
    yield "  the median", float(np.median(errors["particles"])), 10


def twin_error(folder: Path, example: str, seed: int, changes: Mapping[str, Any], result: str = "analysis") -> float:
    """The mean over the cycles that count of the RMSE against the truth."""
    done = run(folder, example, {"ensemble.seed": seed, "output.free_run": False, **changes})
    misses = table_of(done, result).u - table_of(done, "truth").u
    return float(np.sqrt((misses**2).mean("x"))[changes["output.skip_cycles"] :].mean())


def lorenz63(folder: Path, seeds: Sequence[int] = range(1, 6), cycles: int = 1000) -> Figures:
    errors = []
    for seed in seeds:
        errors.append(twin_error(folder, "lorenz63", seed, {"time.end": cycles / 4, "output.skip_cycles": 64}))
        yield f"RMSE of `particles`, seed {seed}", errors[-1], None
    yield "  the median", float(np.median(errors)), 0.42


def on_lorenz95(label: str, limit: float, changes: Mapping[str, Any], *, is_noisy: bool) -> Callable[..., Figures]:
    """Where `is_noisy`, the truth has model error too, of length 2, and the filter has a radius of 10."""
    noise = {"u": {"std": 0.18205, "length": 2}}
    twin = {"model_error": noise, "twin.model_error": noise, "scheme.localization.radius": 10} if is_noisy else {}

    def case(
        folder: Path, seeds: Sequence[int] = range(1, 3 + is_noisy), cycles: int = 400 + 100 * is_noisy
    ) -> Figures:
        own = {
            "ensemble.size": 20,
            "time.end": cycles / 20,
            "output.skip_cycles": min(100, cycles // 2),
            **twin,
            **changes,
        }
        result = "smoothed" if "scheme.lag" in changes else "analysis"
        yield (
            f"RMSE {label}",
            float(np.mean([twin_error(folder, "lorenz95", seed, own, result) for seed in seeds])),
            limit,
        )

    return case


def location(folder: Path, seeds: Sequence[int] = range(3)) -> Figures:
    variances, ratios, misses = [], [], []
    for seed in seeds:
        own = {"ensemble.seed": seed, "model.settings.surface": seed}
        done = run(folder, "location-uncertainty", own)
        table = table_of(done, "observations")
        variances.append(done.summary["parameters"]["variance"]["estimate"])
        ratios.append(rms(table.analysis - table.truth) / rms(table.free - table.truth))
        done = run(folder, "location-uncertainty", {**own, "twin.settings": {"variance": 1e6, "refine": False}})
        misses.append(abs(done.summary["parameters"]["variance"]["estimate"] / 1e6 - 1))
    yield "The variance from a fine truth", float(np.mean(variances)), None
    yield "RMSE, to that of the first guess", float(np.mean(ratios)), 0.88
    yield "An identical twin misses its variance by", max(misses), 0.1


def parts(folder: Path) -> Figures:
    """One reading in the middle of the still estuary, and a covariance that makes a bump of it."""
    (folder / "reading.csv").write_text("time,x,value\n2020-01-01T01:00Z,49751,0.5\n")
    experiment = {
        "model": {"adapter": "estuary", "settings": {"amplitude": 0}},
        "time": {"start": "2020-01-01T00:00Z", "end": "2020-01-01T01:00Z", "every": "1h"},
        "model_error": {"h": {"std": 1, "length": "5km"}},
        "observations": [{"file": "reading.csv", "variable": "h", "error": 0.001, "units": "m"}],
        "scheme": {"name": "3dvar"},
    }
    changes = []
    for count in (1, 6):
        done = run(folder, experiment, {"scheme.parts": count})
        shutil.copy(next((done.folder / "latest" / "central").iterdir()), folder / "bump.nc")
        after = {"start": "2020-01-01T01:00Z", "end": "2020-01-01T06:00Z", "every": "10min"}
        free = {"model": experiment["model"], "time": after, "ensemble": {"initial": "bump.nc"}, "scheme": "free"}
        changes.append(rms(table_of(run(folder, free, {}), "analysis").h.diff("time")))
    yield "Change of h in a step after one jump, m", changes[0], None
    yield "The same after six parts, to that", changes[1] / changes[0], 1 / 3


CASES: dict[str, Callable[..., Figures]] = {
    "tracer": tracer,
    "plankton": plankton,
    "snow": snow,
    "location": location,
    "parts": parts,
    "cg": on_lorenz95(
        "of `solver: cg`", 0.40, {"scheme": {"name": "venkf", "solver": "cg", "iterations": 20}}, is_noisy=False
    ),
    "vkf": on_lorenz95("of `vkf`", 0.29, {"scheme": {"name": "vkf", "steps": 20}}, is_noisy=False),
    "lag": on_lorenz95("with `lag: 4`", 0.31, {"scheme.lag": 4}, is_noisy=True),
    "correlation": on_lorenz95(
        "with `correlation`", 0.36, {"observations[0].correlation": {"length": 3, "share": 0.8}}, is_noisy=True
    ),
    "bias": on_lorenz95("with `bias`", 0.44, {"observations[0].bias": {"std": 0.5}}, is_noisy=True),
    "lorenz63": lorenz63,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    for name in parser.parse_args().cases:
        with TemporaryDirectory() as scratch:
            for label, value, limit in CASES[name](Path(scratch)):
                verdict = "" if limit is None else f"{'within' if value <= limit else 'BEYOND'} {limit:.3g}"
                print(f"{name:13}{label:44}{value:<12.4g}{verdict}", flush=True)


if __name__ == "__main__":
    main()
