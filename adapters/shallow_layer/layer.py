"""h_t + (h u)_x = 0 and u_t + (u²/2 + g' (h + z))_x = 0, for a subcritical flow.

The scheme upwinds the differences of these two fluxes. Both are constant in a steady flow, which so stays exact.
"""

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
GRAVITY = 4.905
X = np.linspace(0, 2500, 101)
GROUND = 50 * np.exp(-(((X - 1450) / 450) ** 2))
LONGEST_STEP = 0.5


class ChokedError(ValueError):
    """The flow is not subcritical everywhere."""


def steady(inflow: float, outflow_depth: float) -> Values:
    """h and u from Bernoulli's equation, by Newton's method from above."""
    h = outflow_depth + GROUND[-1] - GROUND
    for _ in range(100):
        discharge = inflow * h[0]
        head = outflow_depth + GROUND[-1] + (discharge / outflow_depth) ** 2 / (2 * GRAVITY)
        froude_squared = discharge**2 / (GRAVITY * h**3)
        if not 0 <= froude_squared.min() <= froude_squared.max() < 1:
            break
        correction = (h * (1 + froude_squared / 2) + GROUND - head) / (1 - froude_squared)
        h = h - correction
        if np.abs(correction).max() < 1e-12:
            return np.array([h, inflow * h[0] / h])
    raise ChokedError(f"an inflow of {inflow} m/s has no subcritical steady state")


def step(state: Values, dt: float) -> Values:
    """u stays as it is at the first node, and h at the last. Going back in time, it is the other way round."""
    h, u = state
    speeds = np.sqrt(GRAVITY * np.maximum(h, 0))
    if not (np.abs(u) < speeds).all() or (np.abs(u) + speeds).max() * abs(dt) > X[1] - X[0]:
        raise ChokedError("the flow has become critical, or too fast for the time step")
    ratio = np.sqrt((h[1:] + h[:-1]) / (2 * GRAVITY))  # of h to u, in a wave that runs downstream
    mass, energy = np.diff([h * u, u**2 / 2 + GRAVITY * (h + GROUND)]) * (-dt / (X[1] - X[0]))
    down, up = (energy + mass / ratio) / 2, (energy - mass / ratio) / 2
    waves = [np.array([ratio * down, down]), np.array([-ratio * up, up])]
    to_right, to_left = waves if dt > 0 else waves[::-1]
    change = np.zeros_like(state)
    change[:, 1:] += to_right
    change[:, :-1] += to_left
    # At each end, a reflected wave undoes the change of the value that is held.
    held_u, held_h = (0, -1) if dt > 0 else (-1, 0)
    change[:, held_u] = 2 * change[0, held_u], 0
    change[:, held_h] = 0, 2 * change[1, held_h]
    return np.asarray(state + change)
