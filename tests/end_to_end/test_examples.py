"""Short runs of the bundled examples. docs/examples.md has their figures at full length."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, cli, load, raw, real_data, run

from dacoupler.experiment.bundled import bundled_adapters, examples

needs_fortran = pytest.mark.skipif(
    not (shutil.which("gfortran") and shutil.which("nf-config")), reason="apt-get install gfortran libnetcdff-dev"
)


def by_station(result, kind):
    return {row["station"]: row[kind] for row in result["scores"]["stations"]}


def test_the_storm_beats_the_published_enkf_and_its_free_run_matches_the_reference():
    result = run(examples()["scheldt-storm"], "ensemble.size=5", "forecasts=null", data=real_data("scheldt"))
    gauges = ("Vlissingen", "Terneuzen", "Hansweert", "Bath")
    assert [by_station(result, "free")[name] for name in gauges] == pytest.approx(
        [1.1912, 1.3992, 1.4728, 1.4444], abs=2e-3
    )
    assert (np.array([by_station(result, "analysis")[name] for name in gauges]) < [0.124, 0.220, 0.253, 0.262]).all()


def test_the_estuary_twin_is_corrected_at_its_withheld_gauge():
    result = run(examples()["estuary-twin"], "time.end=2020-01-01T08:00Z", "ensemble.size=10")
    assert by_station(result, "analysis")["Narrows"] < by_station(result, "free")["Narrows"] / 2


def test_lorenz_is_tracked_below_the_observations_error():
    scores = run(examples()["lorenz95"], "time.end=4", "output.skip_cycles=60")["scores"]["truth"]["u"]
    assert scores["analysis"] < 0.546 < scores["free"]


def test_the_dam_break_follows_its_real_gauges():
    result = run(examples()["dam-break-gauges"], "time.end=3", "ensemble.size=6", data=real_data("bellos"))
    (pooled,) = result["scores"]["pooled"]
    assert pooled["analysis"] < pooled["free"] / 2
    assert np.nanmin(load("run/analysis.nc").h) >= 0


def test_the_published_recipe_is_scored_on_the_original_readings_only():
    result = run(examples()["dam-break-paper"], "time.end=0.515", "ensemble.size=6", data=real_data("bellos"))
    assert result["scores"]["pooled"][0]["count"] == result["observations"]["replaced"] == 7
    assert result["derived_observations"] > 1000
    assert 0 < load("run/diagnostics.nc").iterations.min() <= result["minimizer"]["iterations"]["max"] <= 25


@needs_fortran
@pytest.mark.parametrize("solver", ["direct", "lbfgs"])
def test_the_lake_follows_its_truth_and_its_land_is_untouched(solver):
    overrides = ("time.end=2009-05-17T00:00Z", "ensemble.size=5", "output.skip_cycles=3", f"scheme.solver={solver}")
    scores = run(examples()["lake-temperature"], *overrides)["scores"]["truth"]["temp"]
    assert scores["analysis"] < scores["free"] / 2
    land = raw("run/setup/grid.nc", "wet") == 0
    assert not raw("run/latest/003/lake.phsics.nc", "temp")[..., land].any()
    assert Path("run/latest/003/lake.sedics.nc").read_bytes() != Path("run/members/003/lake.sedics.nc").read_bytes()


@pytest.mark.parametrize(("name", "tolerance"), [("ienks", 0.01), ("4dvar", 0.01), ("bfn", 0.1)])
def test_the_inflow_is_found_from_two_anemometers(name, tolerance):
    limit = {"ienks": 4, "bfn": 15}.get(name, 30)
    result = run(examples()["boundary-inflow"], f"scheme={{name: {name}, iterations: {limit}}}")
    assert result["parameters"]["inflow"]["estimate"] == pytest.approx(5.5, abs=tolerance)


def test_calibration_finds_the_least_squares_depth_and_friction():
    found = run(examples()["scheldt-calibration"], data=real_data("scheldt"))["parameters"]
    assert [found[name]["estimate"] for name in ("depth", "friction_days")] == pytest.approx([38.31, 0.0374], rel=0.03)


@pytest.mark.parametrize("update", ["transform", "perturbed"])
def test_images_of_the_tank_correct_its_surface_and_its_unseen_velocity(update):
    scores = run(examples()["tank-images"], f"scheme.update={update}")["scores"]["truth"]
    assert scores["h"]["analysis"] < min(scores["h"]["free"] / 20, 0.00098)
    assert scores["u"]["analysis"] < scores["u"]["free"] / 10
    assert (np.diff(load("run/diagnostics.nc").cost.values[0]) < 0).tolist() == [True, True]


def test_the_map_of_friction_is_found():
    scores = run(examples()["friction-map"], "time.end=1.5")["scores"]["truth"]["manning"]
    assert scores["analysis"] < scores["free"] / 2


def test_a_lake_without_a_compiler_says_what_to_install():
    done = cli("run", examples()["lake-temperature"], env={"PATH": "."})
    assert (done.returncode, "gfortran libnetcdff-dev" in done.stderr) == (2, True)


def test_the_package_knows_no_model_and_no_model_knows_the_package():
    names = [rf"\b{name}" for name in bundled_adapters()]
    models = re.compile("|".join([*names, "cifmod", "manning", "phsics"]), re.IGNORECASE)
    for path in (ROOT / "dacoupler").rglob("*.py"):
        # The help text names example experiments.
        assert not models.search(re.sub(r"dacoupler init \S+", "", path.read_text())), path
    for path in (ROOT / "adapters").rglob("*.py"):
        assert "dacoupler" not in path.read_text(), path


def test_a_wheel_works_outside_the_checkout():
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", Path("dist").absolute()], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(Path("dist").iterdir())) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist() if ".dist-info" not in name} == {"dacoupler"}
        wheel.extractall("site")
    installed = {"env": {"PYTHONPATH": str(Path("site").absolute())}}
    assert cli("init", "lorenz95", "mine", **installed).returncode == 0
    assert cli("init", "lorenz95", "mine", **installed).returncode == 2
    Path("site/dacoupler/adapters/lorenz95/model.py").write_text(
        "print('installed')\n" + (ROOT / "adapters/lorenz95/model.py").read_text()
    )
    done = cli("run", "mine/experiment.yaml", "--set", "time.end=0.1", **installed)
    assert done.returncode == 0, done.stderr
    assert Path("runs/experiment/members/000/model.log").read_text() == "installed\n"
