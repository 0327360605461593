"""The filters against the dense formulas."""

from pathlib import Path

import numpy as np
import pytest
from linear.problem import MEMBERS, exact_filter, linear
from scipy import sparse
from scipy.linalg import sqrtm
from support import analyze, kalman, load, members_of, raw, run, write_csv

from dacoupler.analysis import fields
from dacoupler.covariance.taper import Sites, gaspari_cohn
from dacoupler.errors import InputError, RunError
from dacoupler.geometry import Places
from dacoupler.schemes import Block, Innovations, Streams, systems
from dacoupler.schemes.registry import build_scheme
from dacoupler.schemes.tuning import adapted_inflation

X, CELLS, VALUES = np.arange(12.0), [1, 4, 10], np.array([1.5, -0.5, 2.0])
OPERATOR = np.eye(12)[CELLS]
ROWS = [{"time": 1, "x": x, "value": value} for x, value in zip(CELLS, VALUES, strict=True)]
STATES = np.cumsum(np.random.default_rng(0).standard_normal((6, 12)), axis=1) / 2
MEAN, COVARIANCE = STATES.mean(axis=0), np.cov(STATES.T)
DEPARTURE = VALUES - OPERATOR @ MEAN
NOISE = {"h": {"std": 0.3}}


def analyzed(scheme, states=STATES, **sections):
    analyze([{"x": ("x", X), "h": ("x", each)} for each in states], {"state": ["h"]}, ROWS, scheme=scheme, **sections)
    return load("out/analysis.nc").h.values[0], members_of("out", "h")


@pytest.mark.parametrize("name", ["enkf", "denkf", "etkf"])
def test_the_mean_is_the_kalman_one(name):
    estimate, members = analyzed(name)
    assert estimate == pytest.approx(MEAN + kalman(COVARIANCE, OPERATOR, [0.1] * 3, DEPARTURE)[0])
    assert members.mean(axis=0) == pytest.approx(estimate)


def test_without_model_error_the_deterministic_venkf_gives_the_members_half_the_gain():
    estimate, members = analyzed({"name": "venkf", "update": "deterministic"})
    gain = kalman(COVARIANCE, OPERATOR, [0.1] * 3, np.eye(3))[0]
    assert estimate == pytest.approx(MEAN + gain @ DEPARTURE)
    assert members - estimate == pytest.approx((STATES - MEAN) @ (np.eye(12) - gain @ OPERATOR / 2).T)


def test_etkf_gives_the_kalman_covariance():
    posterior = kalman(COVARIANCE, OPERATOR, [0.1] * 3, DEPARTURE)[1]
    assert np.cov(analyzed("etkf")[1].T) == pytest.approx(posterior, abs=1e-10)


def test_denkf_moves_the_anomalies_by_half_the_gain():
    gain = COVARIANCE @ OPERATOR.T @ np.linalg.inv(OPERATOR @ COVARIANCE @ OPERATOR.T + 0.01 * np.eye(3))
    estimate, members = analyzed("denkf")
    assert members - estimate == pytest.approx((STATES - MEAN) @ (np.eye(12) - gain @ OPERATOR / 2).T)


def test_the_letkf_is_an_etkf_in_each_column_with_tapered_precisions():
    anomalies, expected = (STATES - MEAN).T / np.sqrt(5), []
    for x, row in zip(X, anomalies, strict=True):
        weighted = (OPERATOR @ anomalies).T * gaspari_cohn(np.abs(X[CELLS] - x), 5) / 0.01
        inverse = np.linalg.inv(np.eye(6) + weighted @ OPERATOR @ anomalies)
        expected.append(row @ inverse @ weighted @ DEPARTURE + np.sqrt(5) * row @ sqrtm(inverse))
    members = analyzed({"name": "etkf", "localization": {"radius": 5}})[1]
    assert members == pytest.approx(MEAN + np.transpose(expected), abs=1e-8)


@pytest.mark.parametrize(
    ("scheme", "ensemble", "static"),
    [
        ({"name": "3dvar", "static_weight": 2}, 0, 2),
        ({"name": "hybrid", "ensemble_weight": 0.3, "static_weight": 0.7}, 0.3, 0.7),
    ],
)
def test_the_static_covariance_enters_with_its_weight(scheme, ensemble, static):
    covariance = ensemble * COVARIANCE + static * 0.09 * np.eye(12)
    step = kalman(covariance, OPERATOR, [0.1] * 3, DEPARTURE)[0]
    assert analyzed(scheme, model_error=NOISE)[0] == pytest.approx(MEAN + step)


def test_nudging_removes_its_share_of_the_departure():
    assert analyzed({"name": "nudging", "gain": 0.25})[0] == pytest.approx(MEAN + 0.25 * OPERATOR.T @ DEPARTURE)


@pytest.mark.parametrize("name", ["enkf", "venkf"])
def test_a_stochastic_filter_approaches_the_kalman_one_as_the_ensemble_grows(name):
    step, posterior = kalman(COVARIANCE, OPERATOR, [0.5] * 3, DEPARTURE)

    def error(size, seed):
        states = np.random.default_rng(seed).multivariate_normal(MEAN, COVARIANCE, size).T
        centre, anomalies = states.mean(axis=1), states - states.mean(axis=1, keepdims=True)
        seen = Innovations.of_ensemble(anomalies[CELLS], np.full(3, 0.5), Sites(3, []), VALUES - centre[CELLS])
        block = Block(Places.everywhere(12), centre[:, None], anomalies[:, None])
        members = states + build_scheme(name).solve(seen, Streams((seed,))).apply(block).members[:, 0]
        return np.abs(members.mean(axis=1) - MEAN - step).max() + np.abs(np.cov(members) - posterior).max()

    small, large = (np.mean([error(size, seed) for seed in range(8)]) for size in (50, 5000))
    # A hundred times the members should leave a tenth of the error.
    assert large < small / 5


@pytest.mark.parametrize("scheme", [{"name": "ekf"}, {"name": "ekf", "linear": True}])
def test_ekf_is_the_kalman_filter_with_model_error_and_a_parameter(scheme):
    run(linear(scheme, end=3, model_error=NOISE, parameters={"drift": {"std": 0.5}}))
    prior = np.pad(np.cov(MEMBERS.T), (0, 1)) + np.diag([0] * 5 + [0.25])
    mean, covariance = exact_filter(np.append(MEMBERS.mean(axis=0), 0), prior, 3, noise=0.3)
    last = load("run/analysis.nc").isel(time=-1)
    assert [*last.h.values[:5], last.drift] == pytest.approx(mean, abs=1e-8)
    assert [*last.h_spread.values[:5], last.drift_spread] == pytest.approx(np.sqrt(np.diag(covariance)), abs=1e-8)


def test_ekf_refuses_a_model_that_is_too_large():
    with pytest.raises(InputError, match="too large for ekf: its 6 values"):
        run(linear({"name": "ekf", "most_values": 4}))


def test_etkf_follows_the_kalman_filter_over_cycles():
    run(linear("etkf", end=3))
    mean, covariance = exact_filter(MEMBERS.mean(axis=0), np.cov(MEMBERS.T), 3)
    last = load("run/analysis.nc").isel(time=-1, x=slice(5))
    assert (last.h.values, last.h_spread.values**2) == (pytest.approx(mean), pytest.approx(np.diag(covariance)))


def test_relaxation_gives_back_its_share_of_the_spread():
    before, after = STATES.std(axis=0), analyzed("etkf")[1].std(axis=0)
    assert analyzed({"name": "etkf", "relaxation": 0.6})[1].std(axis=0) == pytest.approx(0.6 * before + 0.4 * after)


def test_adaptive_inflation_rises_when_the_departures_exceed_the_spread_and_falls_when_they_do_not():
    anomalies = np.random.default_rng(0).standard_normal((400, 20))

    def adapted(size):
        return adapted_inflation(
            1.1, Innovations.of_ensemble(anomalies, np.ones(400), Sites(400, []), np.full(400, size))
        )

    assert adapted(1.0) < 1.09 < adapted(2**0.5) < 1.11 < adapted(2.0)


@pytest.mark.parametrize("name", ["denkf", "etkf"])
def test_vertical_localization_stops_the_increment_at_its_reach(name):
    column = np.random.default_rng(0).standard_normal((5, 1, 1)) * np.ones((6, 4))
    depths = ("depth", 2.0 * np.arange(6), {"units": "m", "positive": "down"})
    files = [{"depth": depths, "x": ("x", np.arange(4.0)), "h": ("depth x", each)} for each in column]
    rows = [{"time": 1, "x": 1, "depth": 0, "value": 3}]
    analyze(files, {"state": ["h"]}, rows, scheme={"name": name, "localization": {"vertical": 6}})
    mean, variance, taper = column.mean(), column[:, 0, 0].var(ddof=1), gaspari_cohn(depths[1], 6)
    gain = taper * variance / ((taper if name == "etkf" else 1) * variance + 0.01)
    assert load("out/analysis.nc").h.values[0, :, 2] == pytest.approx(mean + gain * (3 - mean))


def test_conjugate_gradients_agree_with_a_dense_solve(monkeypatch):
    monkeypatch.setattr(systems, "MANY", 700)
    points, generator = np.arange(900.0), np.random.default_rng(0)
    matrix = 4 * gaspari_cohn(np.abs(points[:, None] - points), 12) + 0.25 * np.eye(900)
    tall, right = generator.standard_normal((900, 3)), generator.standard_normal((900, 30))
    error = systems.solver_for(sparse.csr_array(matrix), tall)(right) - np.linalg.solve(matrix + tall @ tall.T, right)
    # An error of zero would mean that the factorization has done the work.
    assert 1e-9 < np.abs(error).max() < 1e-3


@pytest.mark.parametrize("name", ["denkf", "etkf", "venkf"])
@pytest.mark.parametrize("storage", [{}, {"zlib": True, "chunksizes": (1, 20, 16)}])
def test_single_precision_blocks_side_by_side_agree_with_one_block_in_double(name, storage, monkeypatch):
    generator = np.random.default_rng(0)
    states = (10 + generator.standard_normal((8, 3, 20, 16))).astype("f4")
    rows = [{"time": 1, "x": x, "y": y, "z": 0, "value": 11} for x, y in generator.uniform(0, 15, (40, 2))]
    arguments = ([{"h": ("z y x", each, storage)} for each in states], {"state": ["h"]}, rows)
    options = {"scheme": {"name": name, "localization": {"radius": 5}}, "source": {"error": 0.5}}
    options["file_format"] = "NETCDF4" if storage else "NETCDF3_CLASSIC"
    analyze(*arguments, **options)
    whole = members_of("out", "h")
    monkeypatch.setattr(fields, "BLOCK_VALUES", 2000)
    analyze(*arguments, **options)
    assert np.abs(whole - states).max() > 0.5
    assert members_of("out", "h") == pytest.approx(whole, abs=1e-4)


def test_lbfgs_refuses_what_will_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr("dacoupler.memory.physical_memory", lambda: 1000)
    with pytest.raises(RunError, match="would need about"):
        analyzed({"solver": "lbfgs"})


@pytest.mark.parametrize("name", ["venkf", "enkf", "denkf", "etkf"])
@pytest.mark.parametrize(("dim", "localization"), [("x", {"radius": 1}), ("depth", {"vertical": 1})])
def test_what_has_no_place_gets_one_correction_and_not_one_from_each_region(name, dim, localization):
    files = [{dim: (dim, X), "h": (dim, np.full(12, each)), "level": ("", each)} for each in (-1.0, 0.0, 1.0)]
    rows = [{"time": 1, dim: place, "value": 1} for place in X]
    analyze(files, {"state": ["h", "level"]}, rows, scheme={"name": name, "localization": localization})
    assert load("out/analysis.nc").level.item() == pytest.approx(12 / 12.01)


@pytest.mark.parametrize("std", [0.099, 0.101])
@pytest.mark.parametrize(("dim", "localization"), [("x", {"radius": 1}), ("depth", {"vertical": 1})])
def test_an_observation_without_a_place_leaves_the_taper_a_correlation(std, dim, localization):
    """With a weight of 1 on each of four independent readings, S would be singular at a spread of 0.1."""
    files = [{dim: (dim, X), "h": (dim, np.full(12, each)), "level": ("", each)} for each in (-std, 0.0, std)]
    write_csv([{"time": 1, "value": 0.1}], "level.csv")
    sources = [
        {"file": f"{file}.csv", "variable": name, "error": 0.1} for file, name in (("obs", "h"), ("level", "level"))
    ]
    rows, scheme = (
        [{"time": 1, dim: place, "value": 0.1} for place in X[1:5]],
        {"name": "denkf", "localization": localization},
    )
    analyze(files, {"state": ["h", "level"]}, rows, scheme=scheme, observations=sources)
    assert load("out/analysis.nc").h.values[0, 1:5] == pytest.approx([0.1 * std**2 / (std**2 + 0.01)] * 4)


@pytest.mark.parametrize(("scheme", "gain"), [("3dvar", 1 / 1.04), ({"name": "nudging", "gain": 1}, 1)])
def test_a_static_scheme_does_not_extrapolate_a_reading_early_in_the_window(scheme, gain):
    config = linear(scheme, end=5, every=5, members=np.zeros((1, 5)), model_error={"h": {"std": 1}})
    write_csv([{"time": 1, "x": 2, "value": 1}])
    run(config)
    assert load("run/analysis.nc").h.values[0, 2] == pytest.approx(gain)


def test_nudging_removes_its_share_of_the_departure_between_cells_too():
    files = [{"x": ("x", X), "h": ("x", 0 * X)}]
    analyze(files, {"state": ["h"]}, [{"time": 1, "x": 2.5, "value": 1}], scheme={"name": "nudging", "gain": 0.8})
    assert load("out/observations.nc").analysis.item() == pytest.approx(0.8)


def test_without_observations_the_estimate_is_the_mean_of_the_clipped_members():
    model = {"state": {"h": {"min": 0}}}
    run(
        linear("etkf", times=[2], members=np.zeros((7, 5)), model=model, model_error={"h": {"std": 1}}),
        "output.keep_cycles=true",
    )
    members = [raw(path, "h")[:5] for path in Path("run/cycles/000001/ensemble").glob("*/in.nc")]
    assert np.min(members) == 0 < np.mean(members)
    assert load("run/analysis.nc").h.values[0, :5] == pytest.approx(np.mean(members, axis=0))


def test_correlated_noise_moves_a_column_together_and_its_species_apart():
    files = [{"x": ("x", X), "c": ("species z x", np.zeros((2, 3, 12)))}] * 2
    rows = [{"time": 1, "x": 4, "z": 0, "species": 1, "value": 1}]
    analyze(files, {"state": ["c"]}, rows, model_error={"c": {"std": 1, "length": 2}})
    assert load("out/analysis.nc").c.values[0, :, :, 4] == pytest.approx(np.array([[0] * 3, [1 / 1.01] * 3]))
