"""Experiments on the linear model, and their exact answers from dense formulas."""

from pathlib import Path

import numpy as np
from support import kalman, write_csv, write_netcdf, write_yaml

MATRIX = 0.7 * np.eye(5) + 0.25 * np.roll(np.eye(5), 1, axis=0)
# Of the state with the drift as its sixth value.
JOINT = np.block([[MATRIX, np.ones((5, 1))], [np.zeros((1, 5)), 1]])
LAND, ERROR = -999.0, 0.2
STATIONS = {"A": 1, "B": 3}
MEMBERS = 1 + np.random.default_rng(0).standard_normal((7, 5))
# Only a stored ensemble takes a parameter from its files.
DRIFTS = 0.3 * np.random.default_rng(1).standard_normal(7)


def reading(time, station):
    return 1.5 + np.sin(time + STATIONS[station])


def linear(scheme, *, end=2, every=1, times=None, members=MEMBERS, **sections):
    for index, values in enumerate(members):
        h = ("x", [*values, LAND], {"_FillValue": LAND})
        variables = {"time": ("", 0.0), "x": ("x", np.arange(6.0)), "h": h, "drift": ("", DRIFTS[index % len(DRIFTS)])}
        write_netcdf(f"in/m{index:03}.nc", variables, "NETCDF3_CLASSIC")
    times = times or range(1, end + 1)
    write_csv([{"time": t, "station": s, "x": x, "value": reading(t, s)} for t in times for s, x in STATIONS.items()])
    content = {
        "model": {"adapter": str(Path(__file__).parent)},
        "time": {"start": 0, "end": end, "every": every},
        "ensemble": {"initial": "in/m*.nc", "seed": 1},
        "observations": [{"file": "obs.csv", "variable": "h", "error": ERROR}],
        "scheme": scheme,
    }
    return write_yaml(content | {name: content.get(name, {}) | keys for name, keys in sections.items()})


def exact_filter(mean, covariance, end, noise=0.0):
    """The mean and the covariance after the last analysis. With six values, the last is the drift."""
    size = len(mean)
    matrix, operator = JOINT[:size, :size], np.eye(size)[[*STATIONS.values()]]
    for time in range(1, end + 1):
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + noise**2 * np.diag(np.arange(size) < 5)
        values = np.array([reading(time, name) for name in STATIONS])
        step, covariance = kalman(covariance, operator, [ERROR] * 2, values - operator @ mean)
        mean = mean + step
    return mean, covariance


def exact_smoother(mean, covariance, end):
    """The same at time 0."""
    size, times = len(mean), range(1, end + 1)
    operator = np.vstack([np.linalg.matrix_power(JOINT[:size, :size], t)[[*STATIONS.values()]] for t in times])
    values = np.array([reading(time, name) for time in times for name in STATIONS])
    step, covariance = kalman(covariance, operator, [ERROR] * len(values), values - operator @ mean)
    return mean + step, covariance
