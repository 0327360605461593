"""The result files against the IOOS compliance checker, which works offline with its own table of standard names."""

from pathlib import Path

import numpy as np
import pytest
from compliance_checker.cf.cf import CF1_8Check
from compliance_checker.suite import CheckSuite
from support import ROOT, analyze, run

import dacoupler
from dacoupler.bench import bench_experiment

# CF has no form for a time that counts from no date, and the checker expects one of any coordinate called time.
UNDATED = "Coordinate variable 'time' should have standard_name='time', found: 'None'"


def failures(results):
    for result in results:
        if result.value[0] < result.value[1]:
            yield from result.msgs
            yield from failures(result.children or ())


def findings(folder):
    """By file, all that the checker objects to, recommendations included."""
    suite = CheckSuite()
    suite.checkers = {"cf": CF1_8Check}
    found = {}
    for path in Path(folder).glob("*.nc"):
        with suite.load_dataset(str(path)) as dataset:
            results, crashes = suite.run_all(dataset, ["cf"])["cf"]
        found[path.stem] = {*failures(results), *crashes}
    return found


def run_briefly(example, *overrides):
    run(ROOT / "configs" / f"{example}.yaml", "ensemble.size=3", "output.report=false", *overrides, jobs=1)
    return findings("run")


def test_every_result_of_a_dated_model_passes():
    found = run_briefly(
        "estuary-twin",
        "time.end=2020-01-01T00:40Z",
        "scheme={name: ienks, iterations: 1}",
        "forecasts={every_cycles: 1, leads: 20min}",
    )
    names = ("analysis", "free", "truth", "smoothed", "observations", "diagnostics", "scored_forecasts")
    assert found == {name: set() for name in names}
    dacoupler.open_run("run").forecast("20min")
    assert findings("run-forecast") == {"forecast": set(), "stations": set()}


def test_the_table_of_a_bench_passes():
    bench_experiment(
        ROOT / "configs/estuary-twin.yaml", "out", ["time.end=2020-01-01T00:20Z", "scheme=nudging", "parameters={}"]
    )
    assert findings("out") == {"bench": set()}


@pytest.mark.parametrize(("example", "end"), [("lorenz95", 0.05), ("dam-break-twin", 1.1)])
def test_a_model_without_dates_lacks_only_a_time_axis(example, end):
    found = run_briefly(example, f"time.end={end}")
    assert found.pop("observations") == set()
    assert found == {name: {UNDATED} for name in ("analysis", "free", "truth", "diagnostics")}


def test_an_analysis_on_a_geographic_grid_with_depths_passes():
    rng = np.random.default_rng(1)
    grid = {
        "time": ("time", [1.0], {"units": "days since 2020-01-01", "calendar": "noleap"}),
        "depth": ("depth", [1.0, 5.0], {"standard_name": "depth", "units": "m", "positive": "down", "axis": "Z"}),
        "lat": ("lat", [50.0, 51, 52], {"standard_name": "latitude", "units": "degrees_north"}),
        "lon": ("lon", [1.0, 2, 3], {"standard_name": "longitude", "units": "degrees_east"}),
    }
    described = {"standard_name": "sea_water_temperature", "units": "degC"}
    members = [grid | {"temp": ("time depth lat lon", rng.normal(size=(1, 2, 3, 3)), described)} for _ in range(3)]
    rows = [{"time": "2020-01-02", "station": "Å", "lon": 2, "lat": 51, "depth": 2, "value": 1}]
    analyze(members, {"state": ["temp"]}, rows, time="2020-01-02")
    found = findings("out")
    assert (found["analysis"], found["observations"]) == (set(), set())
