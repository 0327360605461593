"""A parameter beside more independent readings than there are members."""

import numpy as np
import pytest
from scipy import sparse
from support import run, toy

from dacoupler.covariance.taper import Sites
from dacoupler.geometry import Places, Space
from dacoupler.schemes import Block, Innovations, Streams, Trial
from dacoupler.schemes.registry import build_scheme

CELLS, MEMBERS, NOISE = 50, 10, 0.1
PLACES = Places(Space(("x",)), np.arange(float(CELLS))[:, None])
SITES = Sites(CELLS, [(np.arange(CELLS), PLACES)])


def estimate(scheme, effect, seed):
    """Each cell gains effect × p and noise in each cycle. The truth is p = 1, and the prior 0 ± 1."""
    random, truth = np.random.default_rng(seed), np.zeros(CELLS)
    cells, p = np.zeros((CELLS, MEMBERS + 1)), np.append(random.standard_normal(MEMBERS), 0)
    for cycle in range(20):
        truth = truth + effect + NOISE * random.standard_normal(CELLS)
        cells = (
            cells + effect * p + np.append(NOISE * random.standard_normal((CELLS, MEMBERS)), np.zeros((CELLS, 1)), 1)
        )
        both = np.vstack([cells, p])
        centre = both[:, -1] if scheme.central else both[:, :-1].mean(axis=1)
        anomalies, departure = (
            both[:, :-1] - centre[:, None],
            truth + NOISE * random.standard_normal(CELLS) - centre[:-1],
        )
        weight, none = 1 / (MEMBERS - (not scheme.central)), sparse.csr_array((CELLS, 0))
        seen = Innovations(departure, anomalies[:-1], weight, np.full(CELLS, NOISE), SITES, none, anomalies[:0])
        apply = scheme.iterate(Trial(0, seen, False, SITES, {}, Streams((seed, cycle)), None, (0, 1), None, None)).apply
        for rows, places, name in ((slice(-1), PLACES, "u"), (slice(-1, None), Places.everywhere(1), None)):
            step = apply(Block(places, centre[rows, None], anomalies[rows, None], None, name, np.arange(len(places))))
            both[rows, :-1] += step.members[:, 0]
            both[rows, -1] += 0 if step.estimate is None else step.estimate[:, 0]
        cells, p = both[:-1], both[-1]
    return (p[-1] if scheme.central else p[:-1].mean()) - 1, p[:-1].std(ddof=1)


@pytest.mark.parametrize("name", ["venkf", "denkf", "etkf"])
def test_it_is_as_sure_as_the_readings_allow(name):
    scheme = build_scheme({"name": name, "localization": {"radius": 0.9}})
    blind, seen = (np.array([estimate(scheme, effect, seed) for seed in range(20)]) for effect in (1e-4, 0.3))
    error = np.sqrt(np.mean(seen[:, 0] ** 2))
    assert np.median(blind[:, 1]) > 0.5
    assert error < 0.15
    assert 0.5 < np.median(seen[:, 1]) / error < 2


@pytest.mark.parametrize("scheme", ["enkf", {"name": "venkf", "localization": {"radius": 1}}])
def test_a_run_leaves_a_parameter_that_the_model_ignores_its_spread(scheme):
    config = toy(
        ensemble={"size": 6, "spread": {"h": {"std": 1}}},
        model_error={"h": {"std": 1}},
        parameters={"pause": {"std": 0.001}},
        twin={"spread": {"h": {"std": 1}}},
        observations=[{"variable": "h", "error": 0.01}],
        scheme=scheme,
    )
    assert run(config, "time.end=1")["parameters"]["pause"]["spread"] > 0.0004


def test_members_that_are_all_pushed_past_a_bound_keep_their_spread():
    config = toy(parameters={"drift": {"std": 0.3, "max": 0.35}}, model_error=None, ensemble={"size": 6, "spread": {}})
    found = run(config, "time.end=1", "scheme=etkf")["parameters"]["drift"]
    assert 0.01 < found["spread"] < 0.3
    assert 0.35 - 3 * found["spread"] < found["estimate"] < 0.35
