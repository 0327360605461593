"""Particles, esmda, vkf and the filters' options, against the dense Kalman filter and smoother."""

import json
import pickle
from pathlib import Path

import methods
import numpy as np
import pytest
from linear.problem import ERROR, MATRIX, MEMBERS, STATIONS, exact_filter, exact_smoother, linear, reading
from scipy.linalg import block_diag
from scipy.stats import norm
from support import analyze, load, raw, run, toy, write_csv, write_yaml

import dacoupler
from dacoupler.covariance.noise import smoothing_kernel
from dacoupler.covariance.taper import Sites
from dacoupler.geometry import Places, Space
from dacoupler.schemes import Block, Innovations, Streams, Trial
from dacoupler.schemes.ekf import Joint
from dacoupler.schemes.iterative import Again, Population
from dacoupler.schemes.registry import build_scheme
from dacoupler.schemes.vkf import VKF
from dacoupler.wizard.check import Verdict, check_experiment

MEAN, COVARIANCE, OPERATOR = MEMBERS.mean(axis=0), np.cov(MEMBERS.T), np.eye(5)[[*STATIONS.values()]]


def dense(mean, covariance, operator, errors, values):
    gain = covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + errors)
    return mean + gain @ (values - operator @ mean), covariance - gain @ operator @ covariance


def posterior_by(scheme, size, seed, values):
    """Of a state that stands still, without files."""
    states = np.random.default_rng(seed).multivariate_normal(MEAN, COVARIANCE, size).T
    population = Population(np.ones(size) / size, 0, True, 5)
    for number in range(9):
        centre = states.mean(axis=1, keepdims=True)
        anomalies, sites = states - centre, Sites(2, [])
        seen = Innovations.of_ensemble(OPERATOR @ anomalies, np.full(2, 0.7), sites, values - OPERATOR @ centre[:, 0])
        answer = scheme.iterate(Trial(number, seen, False, sites, {}, Streams((seed,)), *[None] * 4, population))
        if answer.apply:
            states = states + answer.apply(Block(Places.everywhere(5), centre, anomalies[:, None])).members[:, 0]
        if not isinstance(answer, Again):
            return np.average(states, 1, answer.weights), np.cov(states, aweights=answer.weights)
    raise AssertionError("the scheme does not end")


@pytest.mark.parametrize("scheme", ["particles", "esmda", {"solver": "cg"}], ids=str)
def test_it_approaches_the_kalman_filter_as_the_ensemble_grows(scheme):
    values = np.array([0.2, 1.9])
    exact = dense(MEAN, COVARIANCE, OPERATOR, 0.49 * np.eye(2), values)

    def error(size, seed):
        found = posterior_by(build_scheme(scheme), size, seed, values)
        return sum(np.abs(one - other).max() for one, other in zip(found, exact, strict=True))

    small, large = (np.mean([error(size, seed) for seed in range(6)]) for size in (20, 720))
    # 36 times the members should leave a sixth of the error.
    assert large < small / 3.5


def test_esmda_approaches_the_smoother_through_the_model():
    members = np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 80)
    run(linear("esmda", every=2, members=members, model={"history": "history.nc"}))
    mean, covariance = exact_smoother(members.mean(axis=0), np.cov(members.T), 2)
    smoothed, std = load("run/smoothed.nc").isel(time=0), np.sqrt(np.diag(covariance))
    assert smoothed.h.values[:5] == pytest.approx(mean, abs=0.35 * std.max())
    assert smoothed.h_spread.values[:5] == pytest.approx(std, rel=0.25)


def test_vkf_is_the_kalman_filter_with_enough_steps_and_not_with_one():
    mean, covariance = exact_filter(MEAN, COVARIANCE, 3, noise=0.3)
    config = linear("vkf", end=3, model_error={"h": {"std": 0.3}})
    run(config)
    last = load("run/analysis.nc").isel(time=-1)
    assert last.h.values[:5] == pytest.approx(mean, abs=1e-6)
    assert last.h_spread.values[:5] == pytest.approx(np.sqrt(np.diag(covariance)), abs=1e-6)
    run(config, "scheme={name: vkf, steps: 1}", fresh=True)
    assert load("run/analysis.nc").h.values[-1, :5] != pytest.approx(mean, abs=1e-3)


def test_the_lag_gives_the_kalman_smoother_of_so_many_later_readings():
    run(linear({"name": "etkf", "lag": 2}, end=4))
    smoothed = load("run/smoothed.nc")
    assert smoothed.time.values.tolist() == [1, 2, 3, 4]
    for time in range(1, 5):
        mean, covariance = exact_smoother(MEAN, COVARIANCE, min(4, time + 2))
        ahead, found = np.linalg.matrix_power(MATRIX, time), smoothed.sel(time=time)
        assert found.h.values[:5] == pytest.approx(ahead @ mean)
        assert found.h_spread.values[:5] ** 2 == pytest.approx(np.diag(ahead @ covariance @ ahead.T))


def test_the_parts_add_a_share_of_the_increment_after_each_leg():
    config = linear("etkf", end=3, every=3, times=[3])
    run(config, out="plain")
    run(config, "scheme={name: etkf, parts: 3}")
    plain, found = load("plain/analysis.nc").isel(time=0), load("run/analysis.nc").isel(time=0)
    step = (np.eye(5) + MATRIX + MATRIX @ MATRIX) @ plain.h_increment.values[:5] / 3
    assert found.h_increment.values[:5] == pytest.approx(step)
    assert found.h.values[:5] == pytest.approx((plain.h - plain.h_increment).values[:5] + step)
    assert np.mean([raw(path, "h") for path in Path("run/latest").glob("*/in.nc")], axis=0)[:5] == pytest.approx(
        found.h[:5]
    )
    assert load("run/observations.nc").analysis.values == pytest.approx(found.h.values[[*STATIONS.values()]])


@pytest.mark.parametrize("scheme", ["enkf", "denkf", "etkf", "venkf", {"solver": "lbfgs"}, {"solver": "cg"}], ids=str)
def test_correlated_errors_enter_r(scheme):
    x, values = np.arange(5.0), np.array([0.3, 2, 1.1, 0.4])
    rows = [{"time": 1, "x": at, "value": value} for at, value in enumerate(values)]
    source = {"error": 0.5, "correlation": {"length": 2, "share": 0.8}}
    analyze(
        [{"x": ("x", x), "h": ("x", each)} for each in MEMBERS], {"state": ["h"]}, rows, source=source, scheme=scheme
    )
    root = smoothing_kernel(Places(Space(("x",)), x[:4, None]), 2).toarray()
    mean = dense(MEAN, COVARIANCE, np.eye(5)[:4], 0.25 * (0.2 * np.eye(4) + 0.8 * root @ root.T), values)[0]
    assert load("out/analysis.nc").h.values[0] == pytest.approx(mean, abs=1e-7)


@pytest.mark.parametrize("name", ["etkf", "denkf", "3dvar", "hybrid"])
def test_a_first_bias_is_that_of_the_filter_with_the_biases_in_its_state(name):
    config = linear(name, end=1, model_error={"h": {"std": 0.4 * (name in ("3dvar", "hybrid"))}})
    biases = run(config, "observations[0].bias.std=0.5")["biases"]
    of_members, static = MATRIX @ COVARIANCE @ MATRIX.T, 0.16 * np.eye(5)
    forecast = {"3dvar": static, "hybrid": (of_members * 6 / 7 + static) / 2}.get(name, of_members)
    joint = np.append(MATRIX @ MEAN, [0, 0]), block_diag(forecast, 0.25 * np.eye(2)), np.hstack([OPERATOR, np.eye(2)])
    mean, covariance = dense(*joint, ERROR**2 * np.eye(2), [reading(1, each) for each in STATIONS])
    assert load("run/analysis.nc").h.values[0, :5] == pytest.approx(mean[:5], abs=1e-7)
    assert [each["bias"] for each in biases] == pytest.approx(mean[5:])
    assert [each["spread"] ** 2 for each in biases] == pytest.approx(np.diag(covariance)[5:])


def test_weights_are_carried_through_windows_and_into_a_forecast():
    config = linear({"name": "particles", "resample_below": 0}, end=2)
    run(config, "observations[0].error=1")
    states = [MEMBERS @ np.linalg.matrix_power(MATRIX, time).T for time in range(4)]
    misses = [states[time] @ OPERATOR.T - [reading(time, each) for each in STATIONS] for time in (1, 2)]
    weights = np.exp(-np.square(misses).sum(axis=(0, 2)) / 2)
    assert load("run/analysis.nc").h.values[-1, :5] == pytest.approx(np.average(states[2], 0, weights))
    assert dacoupler.open_run("run").forecast(1).fields.h.values[0, :5] == pytest.approx(
        np.average(states[3], 0, weights)
    )


def test_a_copy_takes_its_parents_opaque_restart_and_parameters():
    experiment = methods.snow_experiment(Path(), 12) | {"scheme": {"name": "particles", "jitter": 0}}
    result = run(write_yaml(experiment), "time={start: 0, end: 90, every: 90}", "observations[0].error=2")
    assert any("few members carried the weight" in each for each in result["warnings"])
    parameters = json.loads(Path("run/cycles/000001/checkpoint.json").read_text())["parameters"]
    members = {
        (pickle.loads(path.read_bytes())[1], *parameters[path.parent.name].values())
        for path in Path("run/latest").glob("*/in.bin")
    }
    assert len(members) == len({each[0] for each in members}) == len({each[1:] for each in members}) < 6


def test_particles_improve_on_the_free_run_of_a_model_with_an_opaque_restart():
    config, misses = write_yaml(methods.snow_experiment(Path(), 30)), []
    for seed in range(3):
        run(config, "time.every=45", f"ensemble.seed={seed}", fresh=True)
        table = load("run/observations.nc")
        misses.append([methods.rms(table[kind] - table.truth) for kind in ("analysis", "free")])
    assert np.divide(*np.mean(misses, axis=0)) < 0.5


def test_a_model_without_a_state_is_checked_and_can_have_noise_on_its_forcing():
    Path("weather.csv").write_text("time,rain\n0,1\n90,2\n180,1\n")
    experiment = methods.snow_experiment(Path(), 6) | {"forcing_error": {"rain": {"std": 0.3, "timescale": 50}}}
    experiment["model"]["forcing"] = {"weather.csv": "weather.csv"}
    config = write_yaml(experiment)
    assert run(config, "time.every=90")["status"] == "finished"
    findings = list(check_experiment(dacoupler.load(config, {"time.every": 90})))
    assert [each.text for each in findings if each.verdict is Verdict.FAILED] == []
    assert sum("responds" in each.text for each in findings) == 2


@pytest.mark.parametrize("scheme", ["particles", {"name": "etkf", "lag": 2}], ids=str)
def test_a_lost_member_is_replaced(scheme):
    config = toy(scheme=scheme, ensemble={"minimum": 3}, model={"settings": {"fault": "crash"}, "retries": 0})
    result = run(config, "observations[0].error=1")
    assert len({raw(path, "h").tobytes() for path in Path("run/latest").glob("*/in.nc")}) > 1
    assert result["members"] == 4
    assert load("run/diagnostics.nc").members.values.tolist() == [4, 3, 4, 4]


@pytest.mark.parametrize(
    ("case", "options"), [("parts", {}), ("location", {"seeds": [0]}), ("tracer", {"seeds": [0], "cycles": 4})]
)
def test_short_versions_of_the_test_problems(case, options):
    limited = [
        (value, limit)
        for label, value, limit in methods.CASES[case](Path.cwd(), **options)
        if limit and "`conserve`" not in label
    ]
    assert limited
    assert [(value, limit) for value, limit in limited if value > limit] == []


def test_vkf_is_the_kalman_filter_for_a_smooth_prior_too():
    x, cells = np.arange(12.0), [1, 3, 8]
    prior = np.exp(-((x[:, None] - x) ** 2) / 8)
    total, departure = prior[np.ix_(cells, cells)] + 0.2 * np.eye(3), np.array([1, 0.2, -0.5])
    joint = Joint(prior, prior[:, cells], total, departure)
    increment, covariance = VKF()._analysis(joint, Streams((0,)))
    gain = prior[:, cells] @ np.linalg.inv(total)
    assert increment == pytest.approx(gain @ departure, abs=1e-4)
    assert covariance == pytest.approx(prior - gain @ prior[cells], abs=1e-4)


def test_probes_are_not_scored_as_members():
    run(
        toy(
            scheme="ekf",
            twin={},
            observations=[{"variable": "h", "error": 0.1, "cells": "all", "withhold": {"time": [3, 4]}}],
        )
    )
    assert "h_crps" not in load("run/diagnostics.nc")
    assert "crps" not in load("run/observations.nc")


@pytest.mark.parametrize("treatment", [{"min": 0}, {"transform": "log"}])
def test_particles_are_weighed_as_they_are_written(treatment):
    sections = {"scheme": {"name": "particles", "resample_below": 0}, "model_error": {"h": {"std": 2}}}
    write_csv([{"time": 1, "x": 2, "value": 0.3}], "one.csv")
    sections |= {"observations": [{"file": "one.csv", "variable": "h", "error": 0.3}], "time": {"end": 1}}
    run(toy(model={"state": {"h": treatment}}, ensemble={"size": 12}, **sections))
    members = np.array([raw(path, "h")[-1, 2] for path in sorted(Path("run/latest").glob("0*/*.nc"))])
    expected = np.average(members, weights=np.exp(-(((members - 0.3) / 0.3) ** 2) / 2))
    assert load("run/analysis.nc").h.values[0, 2] == pytest.approx(expected)


def test_particles_learn_a_bias_from_their_weighted_spread():
    write_csv([{"time": 1, "x": 2, "value": 1.2}], "good.csv")
    write_csv([{"time": 2, "x": 2, "value": 1.6}], "biased.csv")
    sources = [{"file": "good.csv", "error": 0.2}, {"file": "biased.csv", "error": 0.1, "bias": {"std": 0.5}}]
    sections = {"scheme": {"name": "particles", "resample_below": 0}, "time": {"end": 2}, "model_error": None}
    config = toy(observations=[each | {"variable": "h"} for each in sources], ensemble={"size": 12}, **sections)
    (bias,) = run(config)["biases"]
    last = load("run/observations.nc").isel(obs=1)
    gain = 0.25 / (0.25 + 0.01 + last.forecast_spread**2)
    assert bias["bias"] == pytest.approx(float(gain * (last.value - last.forecast)))


@pytest.mark.parametrize(("iterations", "is_warned"), [(1, True), (20, False)])
def test_a_minimizer_that_stops_short_is_warned_of(iterations, is_warned):
    found = run(toy(scheme={"name": "venkf", "solver": "cg", "iterations": iterations}, time={"end": 2}))
    assert any("Raise `scheme.iterations`" in each for each in found["warnings"]) == is_warned


def test_lognormal_scatter_is_not_taken_for_a_bias():
    factors = np.exp(0.4 * norm.ppf((np.arange(40) + 0.5) / 40))
    write_csv([{"time": 1, "x": 2, "station": "A", "value": each} for each in factors], "scattered.csv")
    source = {"file": "scattered.csv", "variable": "h", "error": {"fraction": 0.4}, "bias": {"std": 0.5}}
    sections = {"observations": [source], "time": {"end": 1}, "model_error": None, "scheme": "etkf"}
    config = toy(model={"state": {"h": {"transform": "log"}}}, ensemble={"spread": {"h": {"std": 1e-3}}}, **sections)
    (bias,) = run(config)["biases"]
    assert bias["bias"] == pytest.approx(1 - load("run/observations.nc").forecast.values[0], abs=0.02)
