"""One run, and the covariance of a stored ensemble."""

from pathlib import Path

import numpy as np
import pytest
from linear.problem import DRIFTS, ERROR, JOINT, MEMBERS, STATIONS, linear, reading
from support import kalman, load, raw, run, write_netcdf

from dacoupler.covariance.taper import gaspari_cohn
from dacoupler.errors import InputError

OPERATOR = np.eye(6)[[*STATIONS.values()]]
STORED = np.cov(np.column_stack([MEMBERS, DRIFTS]).T)
DRIFT = {"drift": {"std": 0.3}}


def dense(covariance, end=2):
    state = np.append(MEMBERS.mean(axis=0), 0)
    for time in range(1, end + 1):
        state = JOINT @ state
        departure = [reading(time, name) for name in STATIONS] - OPERATOR @ state
        step, posterior = kalman(covariance, OPERATOR, [ERROR] * 2, departure)
        state = state + step
    return state, np.sqrt(np.diag(posterior))


def found(folder="run"):
    last = load(f"{folder}/analysis.nc").isel(time=-1)
    return np.append(last.h[:5], last.drift), np.append(last.h_spread[:5], last.drift_spread)


@pytest.mark.parametrize("weight", [1, 0.3])
def test_it_gives_the_dense_answer_for_the_state_and_a_parameter(weight):
    result = run(linear({"name": "enoi", "members": "in/m*.nc", "weight": weight}, parameters=DRIFT))
    np.testing.assert_allclose(found(), dense(weight * STORED), atol=1e-12)
    assert result["model_runs"] == 2 * 2
    np.testing.assert_allclose(
        load("run/observations.nc").forecast_spread[:2], np.sqrt(weight * STORED.diagonal()[[1, 3]])
    )


def test_the_model_error_adds_to_the_stored_covariance_and_only_that_is_tapered():
    scheme = {"name": "enoi", "members": "in/m*.nc", "localization": {"radius": 3}}
    run(linear(scheme, model_error={"h": {"std": 0.5}}))
    covariance, cells = np.zeros((6, 6)), np.arange(5.0)
    covariance[:5, :5] = STORED[:5, :5] * gaspari_cohn(np.abs(cells[:, None] - cells), 3) + 0.25 * np.eye(5)
    np.testing.assert_allclose(load("run/analysis.nc").h[-1, :5], dense(covariance)[0][:5], atol=1e-12)


@pytest.mark.parametrize("keeper", ["etkf", "venkf"])
def test_a_run_keeps_its_forecast_anomalies_and_enoi_takes_their_covariance(keeper):
    config = linear(keeper, parameters=DRIFT, output={"keep_anomalies": 2}, end=3)
    run(config, out="kept")
    assert sorted(path.name for path in Path("kept/anomalies").iterdir()) == [
        f"000002-{each:03}.nc" for each in range(7)
    ]
    anomalies = np.array([[*raw(path, "h")[:5, 0], raw(path, "drift")] for path in Path("kept/anomalies").iterdir()])
    covariance = anomalies.T @ anomalies / 7
    second = load("kept/observations.nc").forecast_spread[2:4]
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()[[1, 3]]), second)

    run(config, "scheme={name: enoi, members: kept/anomalies/*.nc}", "output=null", "time.end=2")
    np.testing.assert_allclose(found(), dense(covariance), atol=1e-12)
    for change, words in (
        ("parameters.idle.std=1", "has no idle"),
        ("scheme.members=[kept/anomalies/*.nc, in/m*.nc]", "no kept anomaly"),
    ):
        with pytest.raises(InputError, match=words):
            run(config, "scheme={name: enoi, members: kept/anomalies/*.nc}", "output=null", change, out="other")
    with pytest.raises(InputError, match="would be removed with the old run"):
        run(config, "scheme={name: enoi, members: kept/anomalies/*.nc}", "output=null", out="kept", fresh=True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["scheme.members=in/m000.nc"], "alone has no covariance"),
        (["scheme.members=nowhere/*.nc"], "there is no file"),
        (["scheme.members=short/*.nc"], "in the shape"),
        (["parameters.idle.std=1"], "no number called idle"),
        (["output.keep_anomalies=1"], "no members whose anomalies"),
    ],
)
def test_a_stored_ensemble_that_does_not_fit_is_refused(changes, words):
    for index in range(2):
        write_netcdf(f"short/{index}.nc", {"time": ("", 0.0), "x": ("x", [0.0, 1]), "h": ("x", [1.0, index])})
    with pytest.raises(InputError, match=words):
        run(linear({"name": "enoi", "members": "in/m*.nc"}), *changes)
