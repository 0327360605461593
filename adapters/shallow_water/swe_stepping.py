"""Carries a state through a window of time."""

import math
from itertools import pairwise

import numpy as np
from swe_mesh import Mesh
from swe_scheme import Scheme
from swe_types import Basin, Settings, State


def advance(basin: Basin, state: State, settings: Settings) -> State:
    mesh = Mesh(basin)
    manning = np.full_like(mesh.bed, settings.manning) if state.manning is None else mesh.extended(state.manning)
    scheme = Scheme(mesh, settings, manning)
    depth, velocities = mesh.pack(state)
    for remaining in step_lengths(settings.start, settings.end, settings.dt):
        while remaining > 0:
            depth, velocities, taken = scheme.step(depth, velocities, remaining)
            remaining -= taken
    return mesh.unpack(depth, velocities)._replace(manning=state.manning)


def stops(start: float, end: float, every: float) -> list[float]:
    """The window's ends, and the multiples of `every` between them."""
    inner = range(math.floor(_in_steps(start, every)) + 1, math.ceil(_in_steps(end, every))) if every > 0 else ()
    return [start, *(count * every for count in inner), end]


def step_lengths(start: float, end: float, dt: float) -> list[float]:
    """Cut the window at every multiple of dt, so that the steps do not depend on where a run was restarted."""
    first, last = _in_steps(start, dt), _in_steps(end, dt)
    cuts = [first, *range(math.floor(first) + 1, math.ceil(last)), last]
    return [(later - earlier) * dt for earlier, later in pairwise(cuts)]


def _in_steps(time: float, dt: float) -> float:
    # A decimal such as 0.309 and the product 3 × 0.103 may differ in their last bits, but mean the same instant.
    steps = time / dt
    return round(steps) if math.isclose(steps, round(steps), rel_tol=1e-14, abs_tol=1e-9) else steps
