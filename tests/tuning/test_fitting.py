"""The pieces of the search, against answers that are known."""

import numpy as np
import pytest
from support import setting_for

from dacoupler.analysis.noises import build_noises
from dacoupler.covariance.noise import NoiseSpec
from dacoupler.tuning.cells import Cells
from dacoupler.tuning.knobs import Knob
from dacoupler.tuning.likelihood import fit

SIZE, IDLE = ("size",), ("idle",)


def fitted(departures, start):
    knobs = {SIZE: Knob(start, 1e-4, 1e4), IDLE: Knob(7, 1e-4, 1e4)}
    return fit(
        lambda values: (departures, np.full(len(departures), values[SIZE] ** 2)), knobs, {SIZE: start, IDLE: 0.1}
    )


@pytest.mark.parametrize("start", [0.05, 100])
def test_scoring_finds_a_standard_deviation_and_its_uncertainty_and_leaves_the_rest_at_the_start(start):
    departures = np.random.default_rng(0).uniform(-3, 3, 200)
    found = fitted(departures, start)
    assert found.values == {SIZE: pytest.approx(np.sqrt(np.mean(departures**2)), rel=0.04), IDLE: 7}
    assert found.factors == {SIZE: pytest.approx(np.exp(400**-0.5), rel=0.01), IDLE: np.inf}


def test_one_spike_does_not_set_the_error():
    assert fitted(np.append(np.random.default_rng(0).standard_normal(200), 1000), 5).values[SIZE] < 1.15


@pytest.mark.parametrize("keys", [{}, {"length": 2}, {"length": 2, "layers": 1.5}, {"layers": 1.5}])
def test_the_covariance_that_is_searched_is_that_which_a_run_gets(keys):
    depth = ("z", np.arange(4.0), {"units": "m", "positive": "down"})
    layout = setting_for({"x": ("x", np.arange(7.0)), "z": depth, "h": ("z x", np.ones((4, 7)))}, dated=False).layout
    root = build_noises({"h": NoiseSpec(std=1, **keys)}, layout, {}, None)["h"].rows(np.arange(28), np.ones(28))
    values = {("model_error", "h", key): each for key, each in keys.items()}
    searched = Cells(layout.fields["h"], np.arange(28)).correlation(values, ("model_error", "h"))
    np.testing.assert_allclose(searched, (root @ root.T).toarray(), atol=0.03)
