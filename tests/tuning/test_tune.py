"""`tune` on a twin whose errors are known, and on a model that is not linear."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from advice import FAULTS, write_twin
from linear.problem import JOINT, linear
from support import cli, kalman, load, run, write_csv

import dacoupler
from dacoupler.errors import InputError, RunError
from dacoupler.progress import Progress

CYCLES, ERROR, NOISE, DRIFT, TIMESCALE = 120, 0.1, 0.3, 0.2, 10
KEPT = np.exp(-1 / TIMESCALE)
UNTUNED = {"parameters": {"drift": {}}, "ensemble": {"size": 8}, "members": np.zeros((1, 5))}


def write_case(spoil=0.0, cycles=CYCLES):
    """Cells 0, 1 and 3 are assimilated, and cell 4 is withheld. Returns the truth."""
    random, states = np.random.default_rng(5), [np.zeros(6)]
    for _ in range(cycles):
        drift = KEPT * states[-1][5] + DRIFT * np.sqrt(1 - KEPT**2) * random.normal()
        states.append(JOINT @ np.append(states[-1][:5], drift) + np.append(NOISE * random.normal(size=5), 0))
    config = linear("venkf", end=cycles, **UNTUNED)
    write_csv(
        [
            {"time": time, "station": f"S{x}", "x": x, "value": state[x] + ERROR * random.normal() + spoil * (x == 4)}
            for time, state in enumerate(states[1:], 1)
            for x in (0, 1, 3, 4)
        ]
    )
    keys = yaml.safe_load(config.read_text())
    keys["observations"] = [{"file": "obs.csv", "variable": "h", "withhold": ["S4"]}]
    config.write_text(yaml.safe_dump(keys))
    return np.array(states[1:])


def best_possible(without=None):
    """The exact filter with the true settings: its forecasts' error, or its analysis's at a cell that is left out."""
    table = np.loadtxt("obs.csv", delimiter=",", skiprows=1, usecols=3).reshape(-1, 4)
    cells, moves = [0, 1, 3], JOINT @ np.diag([1] * 5 + [KEPT])
    used = [at for at, cell in enumerate(cells) if cell != without]
    noise = np.diag([NOISE**2] * 5 + [0]) + DRIFT**2 * (1 - KEPT**2) * np.outer(JOINT[:, 5], JOINT[:, 5])
    state, covariance, misses = np.zeros(6), np.diag([0] * 5 + [DRIFT**2]), []
    for values in table[:, :3]:
        state, covariance = moves @ state, moves @ covariance @ moves.T + noise
        departure = values - state[cells]
        step, covariance = kalman(covariance, np.eye(6)[cells][used], [ERROR] * len(used), departure[used])
        state = state + step
        misses.append(departure if without is None else values[cells.index(without)] - state[without])
    return np.sqrt(np.mean(np.square(misses)))


def tune(out="tuned", changes=None, **options):
    return dacoupler.tune("experiment.yaml", out, changes, jobs=1, progress=Progress(), **options)


def settings_in(account):
    return {each["key"]: each["value"] for each in account["settings"]}


def test_a_linear_model_is_tuned_on_its_surrogate_to_the_skill_of_the_true_settings():
    write_case()
    account = tune()
    assert account["surrogate"]["miss"] < 1e-3
    assert [each["label"] for each in account["runs"]] == ["free run", "pilot", "enoi from the surrogate"]
    assert account["model_runs"] == CYCLES * (1 + 9 + 1)
    found = settings_in(account)
    assert found["model_error.h.std"] == pytest.approx(NOISE, rel=0.25)
    assert found["parameters.drift.std"] == pytest.approx(DRIFT, rel=0.6)
    assert found["model_error.h.length"] < 1
    exact = np.sqrt(np.mean([best_possible(cell) ** 2 for cell in (0, 1, 3)]))
    assert account["sources"]["0"]["left_out"] == pytest.approx(exact, rel=0.1)

    # It is ready to run from anywhere, and needs none of the search's runs.
    Path("tuned/search").rename("gone")
    Path("elsewhere").mkdir()
    done = cli("run", "../tuned/experiment.yaml", "--out", "run", cwd="elsewhere")
    assert done.returncode == 0, done.stderr
    used = json.loads(Path("elsewhere/run/summary.json").read_text())["scores"]["pooled"][0]
    assert used["forecast"] == pytest.approx(account["runs"][2]["sources"]["0"]["rmse"])
    assert used["forecast"] == pytest.approx(best_possible(), rel=0.05)
    assert "from the readings, to within a factor" in Path("tuned/experiment.yaml").read_text()
    assert "enoi from the surrogate (chosen)" in Path("tuned/report.html").read_text()


class Interrupting(Progress):
    def advance(self, done, reached):
        self.calls = getattr(self, "calls", 0) + 1
        if self.calls == 20:
            raise KeyboardInterrupt


def test_withheld_readings_and_an_interruption_change_nothing_and_pins_and_the_budget_hold():
    changes = {"observations[0].error": 0.123, "scheme": "denkf", "ensemble.size": 6}
    options = {"pin": ["observations[0].error", "scheme.name"], "budget": 14 * (1 + 2 * 7)}
    write_case(cycles=14)
    account = tune("whole", changes, **options)
    write_case(spoil=100, cycles=14)
    with pytest.raises(KeyboardInterrupt):
        dacoupler.tune("experiment.yaml", "tuned", changes, progress=Interrupting(), **options)
    tune("tuned", changes, **options)
    assert Path("tuned/experiment.yaml").read_text() == Path("whole/experiment.yaml").read_text()
    keys = yaml.safe_load(Path("tuned/experiment.yaml").read_text())
    assert (keys["observations"][0]["error"], keys["scheme"]["name"]) == (0.123, "denkf")
    assert (len(account["runs"]), account["model_runs"] <= options["budget"]) == (3, True)

    Path("tuned/experiment.yaml").write_text("# my notes")
    tune("tuned", changes, **options)
    assert Path("tuned/experiment-1.yaml").read_text() == "# my notes"


def test_the_users_own_settings_stay_if_they_do_best():
    write_case(cycles=14)
    own = {"observations[0].error": ERROR, "model_error.h.std": NOISE, "scheme": "ekf"}
    own |= {"parameters.drift": {"std": DRIFT, "timescale": TIMESCALE}, "ensemble.size": 2}
    account = tune(changes=own, budget=14 * 20)
    assert account["runs"][account["best"]]["label"] == "your own settings"
    assert yaml.safe_load(Path("tuned/experiment.yaml").read_text())["model_error"] == {"h": {"std": NOISE}}


def test_readings_at_the_surface_are_not_let_deep():
    truth = write_twin(Path(), FAULTS["reach"], 3, seed=3)
    account = tune(changes={"model_error": None, "observations[0].error": None, "time.end": 10}, budget=10 * 20)
    vague = {each["key"] for each in account["settings"] if not each["is_determined"]}
    assert "scheme.localization.vertical" in vague
    run("tuned/experiment.yaml")
    analysis, free = (
        np.abs(load(f"run/{name}.nc").temp[-1].values - truth[9].values).mean(axis=(1, 2))
        for name in ("analysis", "free")
    )
    assert analysis[0] < free[0] / 3
    assert analysis[-1] < free[-1] + 0.01


@pytest.mark.parametrize(
    ("changes", "options", "error", "words"),
    [
        ({}, {"budget": 100}, InputError, "the pilot alone take 140 model runs"),
        ({}, {"pin": "model_eror"}, InputError, "does not change model_eror"),
        ({}, {"pin": "parameters"}, InputError, "pinned, so give its value"),
        ({"scheme": "ienks"}, {"pin": "scheme"}, InputError, "only the settings of an ensemble filter"),
        ({"time.end": 3}, {}, InputError, "at least 20 readings in 5 windows"),
        ({}, {"out": "."}, InputError, "would be replaced"),
        ({"model.settings.fails_above": -1}, {}, RunError, "fails without any assimilation"),
    ],
)
def test_what_cannot_be_tuned_is_refused(changes, options, error, words):
    write_case(cycles=14)
    with pytest.raises(error, match=words):
        tune(changes=changes, **options)


def test_run_names_tune_for_a_size_that_is_left_out():
    write_case(cycles=14)
    with pytest.raises(InputError, match=r"parameters.drift.std.*dacoupler tune"):
        run("experiment.yaml")


def test_nothing_stated_is_lost_in_silence_and_errors_in_the_file_stay():
    write_twin(Path(), FAULTS["none"], 1, seed=4)
    first = load("first.nc")
    first.assign(still=0 * first.temp).to_netcdf("first.nc")
    header, *rows = Path("readings.csv").read_text().splitlines()
    Path("other.csv").write_text("\n".join([f"{header},error", *(f"{row},0.1" for row in rows)]))
    Path("project").mkdir()
    for name in ("experiment.yaml", "first.nc"):
        Path(name).rename(f"project/{name}")
    changes = ["observations[0].file=other.csv", "model.state=[temp, still]", "model_error.still.std=0.02"]
    changes += ["scheme.inflation=1.1", "time.end=6"]
    done = cli(
        "tune", "project/experiment.yaml", "--out", "tuned", "--budget", 60, *(f"--set={each}" for each in changes)
    )
    assert "does without your scheme.inflation" in done.stdout, done.stderr
    found = settings_in(json.loads(Path("tuned/tuning.json").read_text()))
    assert (found["model_error.still.std"], "observations[0].error" in found) == (0.02, False)
    assert dacoupler.load("tuned/experiment.yaml").observations[0].file[0].resolve({}).samefile("other.csv")
