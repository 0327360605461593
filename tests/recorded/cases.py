"""Short runs that reach every scheme and every branch of the analysis.

They use released names alone, so any revision can run them: `python cases.py FOLDER [CASE...]`.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import yaml

import dacoupler

GAUGES = {"A": (1.2, 0.3), "B": (2, 1), "C": (0.6, 1.9)}
LOCAL = {"radius": 3}
NOISE = {"level": {"std": 0.1, "length": 1.5}, "tracer": {"std": 0.02, "fraction": 0.05, "length": 1, "layers": 1}}
SINGLES = {"inflow": {"std": 0.1, "timescale": 4, "max": 0.25}, "decay": {"std": 0.3, "log": True}}
DAMPED = {
    "inflow": {"std": 0.1, "relaxation": 0.7},
    "decay": {"std": 0.3, "log": True, "relaxation": 0.5},
    "drag": {"std": 0.2, "log": True, "length": 2, "relaxation": 0.6},
}
TWIN = {
    "settings": {"decay": 0.2},
    "spread": {"level": {"std": 0.2}},
    "model_error": {"level": {"std": 0.05}},
    "parameters": {"inflow": {"std": 0.1, "timescale": 3}},
}
FIELDS = {"file": "history.nc", "variables": {"level": "level"}}
STATIONS = {"file": "history.nc", "variables": {"level": "gauged"}, "stations": "name"}
SCORED = {"every_cycles": 1, "leads": [1, 2]}


def write_restart(path, seed, *, time=0, kind="NETCDF3_CLASSIC", shape=(3, 4), precision="f8"):
    """One corner is land by a fill value, and another by the mask. The tracer is packed in NetCDF-4 files."""
    generator = np.random.default_rng(seed)
    Path(path).parent.mkdir(exist_ok=True)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, values in {"depth": [1, 4, 9], "y": range(shape[0]), "x": range(shape[1])}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = np.array(values)
        file.createVariable("time", "f8")[...], file.createVariable("inflow", "f8")[...] = time, 0
        water = np.arange(np.prod(shape)).reshape(shape)
        file.createVariable("water", "i1", ("y", "x"))[:] = water != water.max()
        level = 1 + 0.3 * generator.standard_normal(shape)
        file.createVariable("level", precision, ("y", "x"), fill_value=-99)[:] = np.where(water, level, -99)
        file.createVariable("drag", "f8", ("y", "x"))[:] = 0.1
        is_packed = kind == "NETCDF4"
        tracer = file.createVariable("tracer", "i2" if is_packed else precision, ("depth", "y", "x"), zlib=is_packed)
        tracer.setncatts({"scale_factor": 1e-4} if is_packed else {})
        tracer[:] = generator.uniform(0, 0.4, (3, *shape))


def write_experiment(scheme, *, model=None, source=None, times=(0.5, 1, 2.5, 3), **sections):
    """The second window has no readings. One reading is gross, and one gauge is withheld."""
    levels = [
        f"{time},{name},{x},{y},{40 if source and (time, name) == (3, 'A') else 1 + np.sin(time + x) / 2:.4f}"
        for time in times
        for name, (x, y) in GAUGES.items()
    ]
    Path("levels.csv").write_text("\n".join(["time,station,x,y,value", *levels]))
    tracers = [f"{time},1.5,1,{depth},{0.01 * depth}" for time in times for depth in (1, 6)]
    Path("tracers.csv").write_text("\n".join(["time,x,y,depth,value", *tracers]))
    content = {
        "model": {
            "script": str(Path(__file__).resolve().with_name("model.py")),
            "args": [
                *("{{ start }}", "{{ end }}", "{{ settings.inflow }}", "{{ settings.decay }}"),
                *("{{ member }}@{{ cycle }}", "{{ settings.lose }}"),
            ],
            "restart": {"reads": "in.nc", "writes": "out.nc"},
            "state": {"level": {"max": 1.6}, "tracer": {"min": 0}},
            "mask": "water",
            "settings": {"inflow": 0.1, "decay": 0.1, "lose": ""},
            "retries": 0,
            **(model or {}),
        },
        "time": {"start": 0, "end": 3, "every": 1},
        "ensemble": {"size": 4, "seed": 3, "initial": "initial/0.nc", "spread": NOISE},
        "model_error": NOISE,
        "observations": [
            {"file": "levels.csv", "variable": "level", "error": 0.1, "withhold": ["C"], **(source or {})},
            {"file": "tracers.csv", "variable": "tracer", "error": 0.03},
        ],
        "scheme": scheme,
        "output": {"report": False},
    }
    if "drag" in sections.get("parameters", ()):
        content["model"]["state"]["drag"] = {}
    Path("experiment.yaml").write_text(yaml.safe_dump(content | sections, sort_keys=False))


def run(scheme, *, kind="NETCDF3_CLASSIC", ahead=False, **options):
    for index in range(5):
        write_restart(f"initial/{index}.nc", index, kind=kind)
    write_experiment(scheme, **options)
    done = dacoupler.run("experiment.yaml", "out", progress=dacoupler.Progress())
    if ahead:
        done.forecast(2, out="out-ahead")


def analyze(scheme, *flags, members=5, files=None, **options):
    for index in range(members):
        write_restart(f"forecast/m{index}.nc", index, time=1, **(files or {}))
        if "--previous" in flags:
            write_restart(f"previous/m{index}.nc", 10 + index)
    if "--central" in flags:
        write_restart("central.nc", 20, time=1)
    values = {f"m{index}.nc": {"inflow": index / 20, "decay": 0.1 + index**2 / 100} for index in range(members)}
    Path("values.json").write_text(json.dumps(values | {"central.nc": {"inflow": 0.1, "decay": 0.15}}))
    write_experiment(scheme, **options)
    command = ["analyze", "experiment.yaml", "--time", "1", "--members", "forecast/*.nc", "--out", "out", *flags]
    subprocess.run([sys.executable, "-m", "dacoupler", *command], check=True, stdout=subprocess.DEVNULL)


def lost(*members):
    return {"settings": {"inflow": 0.1, "decay": 0.1, "lose": " ".join(members)}}


FROM_FILES = {"seed": 3, "initial": "initial/*.nc"}
LARGE = {"shape": (260, 260), "precision": "f4"}
CASES = {
    "venkf": partial(run, {"localization": LOCAL}, parameters=DAMPED, forecasts=SCORED, twin=TWIN, ahead=True),
    "venkf-lbfgs": partial(run, {"solver": "lbfgs", "iterations": 3}, parameters=SINGLES, model={"history": FIELDS}),
    "venkf-lost": partial(
        run, {"inflation": 1.1}, parameters=DAMPED, model=lost("000@1", "003@2"), ensemble=FROM_FILES | {"minimum": 3}
    ),
    "enkf": partial(run, {"name": "enkf", "relaxation": 0.5}, source={"reject": 5}, model={"history": STATIONS}),
    "denkf": partial(
        run,
        {"name": "denkf", "inflation": "adaptive", "localization": LOCAL | {"vertical": 5}},
        parameters=SINGLES,
        forecasts=SCORED,
        kind="NETCDF4",
    ),
    "etkf-lost": partial(
        run,
        {"name": "etkf", "localization": LOCAL},
        parameters=DAMPED,
        model=lost("000@1", "002@3") | {"history": FIELDS},
        ensemble=FROM_FILES | {"minimum": 3},
        kind="NETCDF4",
    ),
    "hybrid": partial(run, "hybrid", parameters=SINGLES),
    "3dvar": partial(run, "3dvar", ensemble=FROM_FILES, forecasts=SCORED, ahead=True),
    "enoi": partial(
        run,
        {"name": "enoi", "members": FROM_FILES["initial"], "weight": 0.5, "localization": LOCAL},
        ensemble=FROM_FILES,
        ahead=True,
    ),
    "nudging": partial(run, {"name": "nudging", "localization": LOCAL}, model={"history": FIELDS}),
    "free": partial(run, "free", twin=TWIN),
    "ekf": partial(
        run,
        {"name": "ekf", "linear": True},
        model={"state": {"level": {"max": 1.6}}},
        parameters=SINGLES,
        model_error={"level": NOISE["level"]},
        ensemble=FROM_FILES,
        observations=[{"file": "levels.csv", "variable": "level", "error": 0.1}],
        times=(0.5, 1, 3),
    ),
    "vkf": partial(
        run,
        {"name": "vkf", "steps": 4},
        model={"state": {"level": {"max": 1.6}}},
        model_error={"level": NOISE["level"]},
        ensemble=FROM_FILES,
        observations=[{"file": "levels.csv", "variable": "level", "error": 0.1}],
    ),
    "particles": partial(
        run, {"name": "particles", "resample_below": 0.8}, parameters=SINGLES, forecasts=SCORED, ahead=True
    ),
    "esmda": partial(run, {"name": "esmda", "iterations": 2, "localization": LOCAL}, parameters=DAMPED),
    "venkf-lattice": partial(
        run,
        {"lag": 2, "localization": LOCAL | {"vertical": 5, "method": "lattice"}},
        model={"state": {"level": {"transform": "log"}, "tracer": {"min": 0, "conserve": True}}},
        source={"bias": {"std": 0.1}, "correlation": {"length": 1, "share": 0.5}, "reject": 5},
    ),
    "ienks": partial(
        run, {"name": "ienks", "iterations": 2, "inflation": 1.05}, parameters=DAMPED, twin=TWIN, forecasts=SCORED
    ),
    "ienks-moving-field": partial(
        run,
        {"name": "ienks", "iterations": 1},
        parameters={"tracer": {"std": 0.02, "length": 1, "relaxation": 0.5}},
        ensemble={"size": 4, "seed": 3, "initial": "initial/0.nc"},
        observations=[{"file": "levels.csv", "variable": "level", "error": 0.1}],
        model_error={"level": NOISE["level"]},
    ),
    "4denvar": partial(
        run, {"name": "4denvar", "localization": LOCAL}, parameters=DAMPED, model={"history": FIELDS}, ahead=True
    ),
    "4dvar": partial(run, {"name": "4dvar", "iterations": 2}, parameters=SINGLES, forecasts=SCORED),
    "bfn": partial(
        run,
        {"name": "bfn", "iterations": 1},
        parameters={"inflow": {"std": 0.1}},
        model={"backward": {"inflow": "inflow"}},
    ),
    "analyze-central": partial(
        analyze, "venkf", "--central", "central.nc", "--parameters", "values.json", parameters=SINGLES
    ),
    "analyze-follower": partial(
        analyze, "etkf", "--central", "central.nc", "--parameters", "values.json", parameters=DAMPED
    ),
    "analyze-previous": partial(analyze, "3dvar", "--previous", "previous/*.nc"),
    "analyze-blocks": partial(analyze, {"name": "denkf", "localization": LOCAL}, members=3, files=LARGE),
    "analyze-spooled": partial(analyze, "venkf", members=3, files=LARGE | {"kind": "NETCDF4"}),
}


def as_in_format_1(scores):
    """It lacks these, and they follow from observations.nc."""
    return {key: each for key, each in scores.items() if key not in ("depths", "efficiency", "against_persistence")}


def results_in(folder):
    """Every number that a case has left, by file and then by variable."""
    found = {}
    patterns = ("out*/*.nc", "out/latest/*/*.nc")
    for path in sorted(path for pattern in patterns for path in Path(folder).glob(pattern)):
        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            found[str(path.relative_to(folder))] = {name: each[...] for name, each in file.variables.items()}
    for name, keys in (("summary", ("scores", "parameters", "forecast_skill", "minimizer")), ("parameters", None)):
        if (path := Path(folder, "out", f"{name}.json")).exists():
            content, numbers = json.loads(path.read_bytes(), object_hook=as_in_format_1), []
            json.loads(json.dumps([content[key] for key in keys or content]), parse_float=numbers.append)
            found[f"out/{path.name}"] = {"numbers": np.array(numbers, float)}
    return found


def fingerprints(folder):
    """For each file one number, which moves if any of its values does, or changes its place."""
    found = {}
    for file, variables in results_in(folder).items():
        numeric = [each.ravel().astype(float) for _, each in sorted(variables.items()) if each.dtype.kind != "S"]
        values = np.arcsinh(np.nan_to_num(np.concatenate(numeric), nan=-7))
        found[file] = float(values @ (2 + np.sin(np.arange(len(values)))) / np.sqrt(len(values)))
    return found


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        (folder := Path(sys.argv[1], name)).mkdir(parents=True)
        os.chdir(folder)
        CASES[name]()
