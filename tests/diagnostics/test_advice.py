"""Runs that are spoiled on purpose get the right advice, and healthy ones get none."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import load, run, toy, write_csv

from dacoupler.diagnostics.advice import advice_from
from dacoupler.diagnostics.cautions import Watch, warnings_from
from dacoupler.experiment import load_experiment
from dacoupler.observations.table import Observations, Status

NOISE = {"h": {"std": 0.04, "length": 6}}
STATIONS = {"A": {"x": 1}, "B": {"x": 3}, "C": {"x": 5}, "D": {"x": 7}}


def twin(*overrides, seed=1, out="run", **sections):
    config = toy(
        time={"end": 24},
        ensemble={"size": 6, "seed": seed, "spread": NOISE},
        model_error=NOISE,
        twin={"model_error": NOISE},
        output={"free_run": False, "report": False},
        **{"observations": [{"variable": "h", "error": 0.1, "stations": STATIONS}], **sections},
    )
    return run(config, *overrides, out=out)["advice"]


def rerun(healthy, change=lambda station, time: 0, *, seed=1, **source):
    """The healthy twin once more, with its own readings changed."""
    table = load(healthy / "observations.nc")
    columns = (table[name].values.tolist() for name in ("time", "station", "x", "value"))
    rows = [
        {"time": time, "station": station, "x": x, "value": value + change(station, time)}
        for time, station, x, value in zip(*columns, strict=True)
    ]
    write_csv(rows, "readings.csv")
    return twin(
        seed=seed, observations=[{"file": "readings.csv", "draw": False, "variable": "h", "error": 0.1, **source}]
    )


def keys(advice):
    return [(each["kind"], each["key"]) for each in advice]


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("healthy"))
        return Path("run").absolute(), twin()


def test_a_healthy_twin_gets_no_advice(healthy):
    assert healthy[1] == []


def test_a_collapsed_ensemble_is_told_to_raise_the_model_error():
    advice = twin("model_error.h.std=1e-5", "ensemble.spread.h.std=1e-5", "twin.model_error.h.std=0.2")
    assert keys(advice) == [("spread", "model_error")]
    assert "collapsed" in advice[0]["text"]


def test_an_error_ten_times_too_small_is_named(healthy):
    assert keys(rerun(healthy[0], error=0.01)) == [("error", "observations[0].error")]


def test_a_biased_station_is_named_and_nothing_else_is_blamed(healthy):
    advice = rerun(healthy[0], lambda station, _: station == "B")
    assert keys(advice) == [("bias", "observations[0].withhold")]
    assert "at B by +" in advice[0]["text"]


def test_only_the_parameter_that_the_model_ignores_is_doubted():
    parameters = {"drift": {"std": 0.3}, "pause": {"std": 0.3}}
    advice = twin("ensemble.size=10", "time.end=16", "twin.settings={drift: 0.3}", parameters=parameters)
    assert keys(advice) == [("parameter", "parameters.pause")]


def filtered(seed, *, error=0.1, model_error=0.04, truth_error=0.04, bias=0.0, reject=np.inf, cycles=90):
    """An exact Kalman filter on five stations that share most of their model error. The noise is always 0.1."""
    random, shape = np.random.default_rng(seed), 0.9 + 0.1 * np.eye(5)
    truth, state, covariance, parts = np.zeros(5), np.zeros(5), np.zeros((5, 5)), []
    for cycle in range(cycles):
        truth = 0.9 * truth + truth_error * np.linalg.cholesky(shape) @ random.normal(size=5)
        state, covariance = 0.9 * state, 0.81 * covariance + model_error**2 * shape
        value, spread = truth + 0.1 * random.normal(size=5) + bias * np.eye(5)[1], np.sqrt(np.diag(covariance))
        used = np.abs(value - state) < reject * np.hypot(spread, error)
        status = np.where(used, Status.ASSIMILATED, Status.REJECTED)
        columns = {"value": value, "error": error, "station": list("ABCDE"), "variable": "h", "status": status}
        outcome = {"forecast": state, "forecast_spread": spread}
        parts.append(Observations.of(np.full(5, cycle + 1), {"x": np.arange(5.0)}, **columns, outcome=outcome))
        gain = covariance[:, used] @ np.linalg.inv(covariance[used][:, used] + error**2 * np.eye(used.sum()))
        state, covariance = state + gain @ (value - state)[used], covariance - gain @ covariance[used]
    return Observations.joined(parts)


def advice_on(observations, experiment=None):
    cycles = [{"time": time, "assimilated": 5} for time in np.unique(observations.time)]
    return advice_from(experiment or load_experiment(toy()), observations, cycles)


@pytest.mark.parametrize(
    ("fault", "kinds"),
    [
        ({}, []),
        ({"reject": 3}, []),
        ({"error": 0.01}, ["error"]),
        ({"error": 1}, ["caution"]),
        ({"model_error": 1e-4, "truth_error": 0.2}, ["spread"]),
        ({"model_error": 0.01, "truth_error": 0.4}, ["spread"]),
        ({"model_error": 2}, ["excess"]),
        ({"bias": 0.4}, ["bias"]),
        ({"bias": -5}, ["bias"]),
        ({"bias": 5, "reject": 3}, ["rejections"]),
    ],
)
def test_each_fault_gets_its_own_advice_whatever_the_seed(fault, kinds):
    experiment = load_experiment(toy())
    found = [[each.kind for each in advice_on(filtered(seed, **fault), experiment)] for seed in range(10)]
    assert found == [kinds] * 10


def test_the_suggested_error_is_near_the_true_one():
    (advice,) = advice_on(filtered(0, error=0.01))
    assert 0.07 <= float(advice.text.partition("error: ")[2].partition("`")[0]) <= 0.13


def test_a_bias_is_found_when_each_station_is_a_source_of_its_own():
    table = filtered(0, bias=0.5)
    experiment = load_experiment(toy(observations=[{"file": "obs.csv", "variable": "h", "error": 0.1}] * 5))
    (advice,) = advice_on(replace(table, source=table.position["x"].astype(int)), experiment)
    assert advice.key == "observations[1].withhold"


def test_readings_that_a_twin_draws_are_never_called_biased():
    experiment = load_experiment(toy(twin={"settings": {"drift": 1}}))
    assert "bias" not in [each.kind for each in advice_on(filtered(0, bias=0.5), experiment)]


def test_a_withheld_station_is_not_told_to_be_withheld():
    table = filtered(0)
    spoiled = replace(table, value=table.value + (table.station == "B")).flagged(table.station == "B", Status.WITHHELD)
    assert [(each.kind, each.key) for each in advice_on(spoiled)] == [("bias", "observations[0].stations")]


def test_a_forecast_that_is_missing_once_does_not_silence_the_advice():
    table = filtered(0, error=0.01)
    table.outcome["forecast"][-1] = np.nan
    assert [each.kind for each in advice_on(table)] == ["error"]


def test_a_few_readings_are_too_little_to_go_on():
    assert advice_on(filtered(0, error=0.01, cycles=3)) == []


def test_divergence_is_announced_once_and_only_if_it_lasts():
    notes = []
    watch = Watch(notes.append)
    for ratio in [9] * 19 + [1] + [9] * 19:
        watch.see({"innovation_ratio": ratio})
    assert not notes
    for _ in range(50):
        watch.see({"innovation_ratio": 9})
    assert len(notes) == 1
    assert "diverging" in notes[0]


@pytest.mark.parametrize(("spreads", "is_warned"), [([1, 1, 0], False), ([0, 0, 0], True)])
def test_no_spread_is_judged_over_the_whole_run(spreads, is_warned):
    cycles = [{"forecast_spread": each, "members": 4, "h_partly_missing": 0} for each in spreads]
    assert any("no spread" in each for each in warnings_from(load_experiment(toy()), cycles, 4)) == is_warned


def test_a_twin_says_when_it_draws_impossible_readings():
    config = toy(model={"state": {"h": {"min": 0}}}, twin=True, observations=[{"variable": "h", "error": 5}])
    warnings = run(config)["warnings"]
    count = int((load("run/observations.nc").value < 0).sum())
    assert any(f"drawn {count} readings of h beyond" in each for each in warnings)
