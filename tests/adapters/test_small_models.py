"""The heat equation and the shallow layer, against analytic solutions."""

import runpy

import numpy as np
import pytest
from support import ROOT

HEAT = runpy.run_path(ROOT / "adapters/heat/model.py")
LAYER = runpy.run_path(ROOT / "adapters/shallow_layer/layer.py")


def test_the_gravest_mode_of_heat_decays_at_its_rate():
    axis = np.arange(1, 33) / 33
    mode = np.outer(np.sin(np.pi * axis), np.sin(np.pi * axis))
    decay = np.exp(-2 * np.pi**2 * 200 * (1 / 33) ** 2 / 5)
    assert HEAT["advance"](mode, axis, 200, 0) == pytest.approx(decay * mode, rel=2e-3)


@pytest.mark.parametrize("dt", [0.5, -0.5])
def test_bernoullis_flow_over_the_hill_stays_steady(dt):
    h, u = state = LAYER["steady"](5.5, 154)
    assert (u[0], h[-1]) == pytest.approx((5.5, 154))
    assert np.ptp(h * u) + np.ptp(h + u**2 / 9.81 + LAYER["GROUND"]) < 1e-9
    for _ in range(100):
        state = LAYER["step"](state, dt)
    assert state == pytest.approx(np.array([h, u]), abs=1e-9)


@pytest.mark.parametrize("dt", [0.5, -0.5])
def test_a_small_wave_in_the_layer_travels_at_its_characteristic_speed(dt):
    steady, x = LAYER["steady"](5.5, 154), LAYER["X"]
    bump = 0.01 * np.exp(-(((x - 400) / 60) ** 2))
    state = steady + np.array([bump, bump * np.sqrt(4.905 / 154)])
    for _ in range(10):
        state = LAYER["step"](state, dt)
    moved = np.average(x, weights=(state - steady)[0]) - 400
    assert moved == pytest.approx(10 * dt * (5.5 + np.sqrt(4.905 * 154)), rel=0.02)
