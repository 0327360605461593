import csv
import json
from pathlib import Path

import numpy as np
import pytest
from linear.problem import MEMBERS, linear
from scipy import integrate, stats
from scipy.special import ndtr
from support import cli, install_plugins, load, raw, run, toy, write_netcdf

import dacoupler
from dacoupler.bench import bench_experiment
from dacoupler.crps import gaussian_crps, members_crps, noisy_members_crps
from dacoupler.errors import InputError

TWIN = {"twin": {"settings": {"drift": 0.5}}, "time": {"end": 3}}
PLUG_IN = """
from dataclasses import dataclass

from dacoupler.observations.readers import Readings
from dacoupler.schemes import Filter, Gain
import numpy as np


@dataclass(frozen=True, kw_only=True)
class Shift(Filter):
    share: float = 1.0

    def solve(self, seen, streams):
        return Gain(seen).update(self.share * seen.departure[:, None] + 0 * seen.anomalies)


def read_levels(path, request):
    values = np.loadtxt(path)
    return Readings(np.arange(1.0, len(values) + 1), values, {"x": np.full(len(values), 2.0)})
"""


def by_label(results):
    return {entry["label"]: entry for entry in results["entries"]}


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_entries_share_one_truth_score_like_runs_of_their_own_and_resume():
    Path("trace").mkdir()
    bench = {"schemes": ["etkf", {"name": "3dvar", "label": "=1+1"}], "sweep": {"ensemble.size": [3]}, "seeds": 2}
    config = toy(**TWIN, bench=bench, model={"settings": {"trace": str(Path("trace").absolute())}})
    entries = by_label(bench_experiment(config, "out"))
    launches = [json.loads(path.read_text())["member"] for path in Path("trace").iterdir()]
    assert (launches.count("truth"), launches.count("free"), len(launches)) == (3, 0, 3 * (2 + 2 * 3 + 1))
    assert by_label(bench_experiment(config, "out")) == entries
    assert len(list(Path("trace").iterdir())) == len(launches)

    alone = []
    for seed in (1, 2):
        changes = ("scheme=etkf", "ensemble.size=3", f"ensemble.seed={seed}", "twin.seed=1")
        alone.append(run(config, *changes, fresh=True)["scores"]["truth"]["h"])
    entry = entries["etkf, 3 members"]
    for kind in ("analysis", "forecast", "free", "spread"):
        assert entry[kind if kind == "spread" else f"{kind}_rmse"] == pytest.approx(
            np.mean([each[kind] for each in alone])
        )
    assert entry["analysis_rmse_uncertainty"] == pytest.approx(abs(alone[0]["analysis"] - alone[1]["analysis"]) / 2)
    last = next(row for row in rows_of("out/runs.csv") if row["seed"] == "2")
    assert float(last["bias"]) == pytest.approx((load("run/analysis.nc").h - load("run/truth.nc").h).mean())

    table = load("out/bench.nc")
    assert table.label.values.tolist() == list(entries)
    assert table.analysis_rmse.values.tolist() == sorted(each["analysis_rmse"] for each in entries.values())
    assert {row["label"] for row in rows_of("out/bench.csv")} == {"etkf, 3 members", "'=1+1"}


def test_without_a_truth_each_station_is_withheld_in_turn():
    config = toy(bench={"withhold": "each"}, time={"end": 2})
    (entry,) = dacoupler.run_bench(config, "out", {"ensemble.seed": 1})["entries"]
    assert Path("out/report.html").exists()
    errors = []
    for name in "AB":
        pooled = run(config, f"observations[0].withhold=[{name}]", fresh=True)["scores"]["pooled"]
        errors += [row["analysis"] for row in pooled if row["withheld"]]
    assert entry["analysis_rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))


def test_an_entry_that_fails_or_diverges_is_recorded_and_the_others_go_on():
    schemes = [
        {"name": "ekf", "most_values": 1, "label": "refused"},
        {"name": "etkf", "label": "collapsed", "set": {"ensemble.spread": {}, "model_error": {}}},
        {"name": "etkf", "label": "crashing", "set": {"model.settings.fault": "crash"}},
        "etkf",
    ]
    done = cli(
        "bench", toy(**TWIN, bench={"schemes": schemes}), "--set", "observations[0].withhold=[B]", "--out", "out"
    )
    assert done.returncode == 0, done.stderr
    entries = by_label(json.loads(Path("out/bench.json").read_text()))
    statuses = {label: entry["status"] for label, entry in entries.items()}
    assert statuses == {"etkf": "finished", "collapsed": "diverged", "refused": "failed", "crashing": "failed"}
    assert "member 001, cycle 2" in entries["crashing"]["note"]
    assert all(Path("out", name).exists() for name in ("report.html", "error-over-time.png", "error-by-size.png"))


def test_a_scheme_and_a_reader_from_another_package_are_benchmarked(monkeypatch):
    install_plugins(monkeypatch, {"schemes": {"shift": "outside:Shift"}, "readers": {"levels": "outside:read_levels"}})
    Path("site/outside.py").write_text(PLUG_IN)
    Path("levels.txt").write_text("1\n2\n3\n")
    source = {"file": "levels.txt", "format": "levels", "variable": "h", "error": 0.1}
    bench = {"schemes": [{"name": "shift", "sweep": {"scheme.share": [0, 1]}}]}
    config = toy(**TWIN, bench=bench, observations=[source])
    done = cli("bench", config, "--out", "out")
    assert done.returncode == 0, done.stderr
    better, idle = rows_of("out/bench.csv")
    assert (better["label"], idle["label"]) == ("shift, share 1", "shift, share 0")
    assert float(better["analysis_rmse"]) < float(idle["analysis_rmse"]) == pytest.approx(float(idle["forecast_rmse"]))


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"bench": {"seeds": 2}}, "nothing can judge the schemes"),
        ({"bench": {"withhold": ["C"]}}, "'C' is not a station"),
        ({**TWIN, "bench": {"sweep": {"ensemble.sise": [3]}}}, r"experiment.yaml:\d+: ensemble.sise.*Did you mean"),
        ({**TWIN, "bench": {"schemes": [{"name": name, "label": "x"} for name in ("enkf", "etkf")]}}, "own `label`"),
    ],
)
def test_a_mistake_is_refused_before_any_entry_runs(sections, words):
    with pytest.raises(InputError, match=words):
        bench_experiment(toy(**sections), "out")
    assert not Path("out/runs").exists()


def test_a_folder_that_is_no_bench_is_left_alone():
    with pytest.raises(InputError, match="not a bench folder"):
        bench_experiment(toy(**TWIN), ".", fresh=True)
    assert Path("obs.csv").exists()


@pytest.mark.parametrize(("error", "spread"), [(0.0, 1.0), (-1.3, 0.4), (2.0, 3.0)])
def test_the_crps_is_its_defining_integral(error, spread):
    below = integrate.quad(lambda x: stats.norm.cdf(x, error, spread) ** 2, -50, 0)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x, error, spread) ** 2, 0, 50)[0]
    assert gaussian_crps(np.array([error, error]), np.array([spread, 0])) == pytest.approx([below + above, abs(error)])


def test_a_changed_input_is_run_anew_and_a_harmless_key_is_not():
    config = linear("etkf", end=1, bench={"withhold": ["A"]})
    first = bench_experiment(config, "out")["entries"][0]["analysis_rmse"]
    bench_experiment(config, "out", ["model.timeout=1h", "output.keep_cycles=true"])
    assert len(list(Path("out/runs").iterdir())) == 1
    linear("etkf", end=1, bench={"withhold": ["A"]}, members=MEMBERS + 1)
    second = bench_experiment(config, "out")["entries"][0]["analysis_rmse"]
    Path("obs.csv").write_text(Path("obs.csv").read_text() + "0.5,A,1,40\n")
    assert first != second < 20 < bench_experiment(config, "out")["entries"][0]["analysis_rmse"]


def test_a_sweep_over_the_model_keeps_the_truth_and_survives_a_setting_that_fails():
    sweep = {"model.settings.drift": [0, 1, 3], "ensemble.size": [3], "inflation": [1.1]}
    config = linear("etkf", end=1, twin={}, model={"settings": {"fails_above": 2}}, bench={"sweep": sweep})
    right, wrong, failed = bench_experiment(config, "out")["entries"]
    assert (right["label"], right["members"]) == ("etkf, drift 0, inflation 1.1, 3 members", 3)
    assert (right["free_rmse"], wrong["free_rmse"]) == pytest.approx((0, 1))
    assert "its free run failed" in failed["note"]


def test_a_file_that_the_model_writes_is_no_input_but_a_map_of_its_error_is():
    Path("count").write_text("0 1000")
    model, noise = (
        {"settings": {"stop_at": str(Path("count").absolute())}},
        {"field": {"file": "q.nc", "variable": "q"}},
    )
    config = linear("etkf", end=1, model=model, model_error={"h": noise}, bench={"withhold": ["A"]})
    counts = []
    for std in (0.1, 0.1, 5.0):
        write_netcdf("q.nc", {"q": ("x", np.full(6, std))}, "NETCDF3_CLASSIC")
        bench_experiment(config, "out", jobs=1)
        counts.append(int(Path("count").read_text().split()[1]))
    assert counts[0] == counts[1] > counts[2]


def test_starting_afresh_keeps_the_old_results_if_the_setup_fails():
    config = linear("etkf", end=1, bench={"withhold": ["A"]})
    bench_experiment(config, "out")
    with pytest.raises(InputError, match="exited with 1"):
        bench_experiment(config, "out", ["model.setup=[['false']]"], fresh=True)
    (old,) = Path("out/runs").iterdir()
    assert Path("out/bench.csv").exists()
    bench_experiment(config, "out", ["model.settings.drift=1"], fresh=True)
    assert (old.exists(), len(list(Path("out/references").iterdir()))) == (False, 1)


@pytest.mark.parametrize("noise", [0, 0.4])
def test_the_members_crps_is_its_defining_integral(noise):
    errors, x = np.array([[0.3, -1.2, 2.0, 0.4]]), np.linspace(-6, 6, 240_001)
    below = ndtr((x[:, None] - errors) / (noise or 1e-12)).mean(axis=1)
    expected = np.sum((below - (x >= 0)) ** 2) * (x[1] - x[0])
    found = noisy_members_crps(errors, np.array([noise])) if noise else members_crps(errors)
    assert found == pytest.approx([expected], rel=1e-3)


def test_a_twin_scores_its_members_against_the_truth():
    run(toy(twin={"spread": {"h": {"std": 1}}}, observations=[{"variable": "h", "error": 0.1}], time={"end": 1}))
    errors = (
        np.array([raw(path, "h")[-1] for path in Path("run/latest").glob("0*/*.nc")])
        - load("run/truth.nc").h[-1].values
    )
    expected = np.abs(errors).mean() - np.abs(errors[:, None] - errors).mean() / 2
    assert load("run/diagnostics.nc").h_crps.item() == pytest.approx(expected)
