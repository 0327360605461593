"""Settings that are estimated: their first draw, their drift between cycles, and their analysis."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from dacoupler.analysis.ensemble import Rule
from dacoupler.analysis.task import CENTRAL, Task
from dacoupler.covariance.streams import Streams
from dacoupler.experiment.sections import Parameter
from dacoupler.geometry import Places
from dacoupler.schemes import Block

Values: TypeAlias = dict[str, dict[str, float]]  # by member, then by parameter


def first_values(
    specs: Mapping[str, Parameter], settings: Mapping[str, Any], members: Sequence[str], streams: Streams
) -> Values:
    at_setting = {member: {name: float(settings[name]) for name in specs} for member in members}
    return _step(at_setting, specs, settings, dict.fromkeys(specs, 0.0), streams)


def drifted(
    values: Mapping[str, Mapping[str, float]],
    specs: Mapping[str, Parameter],
    settings: Mapping[str, Any],
    elapsed: float,
    streams: Streams,
) -> Values:
    """One AR(1) step about the setting, for the parameters that have a timescale."""
    memory = {name: math.exp(-elapsed / float(spec.timescale)) for name, spec in specs.items() if spec.timescale}
    return _step(values, specs, settings, memory, streams)


def _step(
    values: Mapping[str, Mapping[str, float]],
    specs: Mapping[str, Parameter],
    settings: Mapping[str, Any],
    memory: Mapping[str, float],
    streams: Streams,
) -> Values:
    """p ← αp + σ√(1 - α²) w, with no noise for the central forecast."""
    stepped = {member: dict(own) for member, own in values.items()}
    noisy = [member for member in values if member != CENTRAL]
    for name, alpha in memory.items():
        spec, mean = specs[name], float(settings[name])
        draws = dict(zip(noisy, streams.of(name).normal(1, len(noisy))[0].tolist(), strict=True))
        for member, own in stepped.items():
            value = mean + alpha * (own[name] - mean) + spec.std * math.sqrt(1 - alpha**2) * draws.get(member, 0)
            own[name] = min(max(value, spec.bounds[0]), spec.bounds[1])
    return stepped


def analyze_parameters(
    specs: Mapping[str, Parameter], task: Task, rule: Rule
) -> tuple[Values, dict[str, tuple[float, float]]]:
    """The members' new values, and each parameter's estimate and spread."""
    values = {member: dict(own) for member, own in task.parameters.items()}
    if not specs or not values:
        return values, {}
    members = np.array([[values[member][name] for member in task.members] for name in specs])
    centre = np.array([values[CENTRAL][name] for name in specs]) if CENTRAL in task.forecasts else members.mean(axis=1)
    step = rule(Block(Places.everywhere(len(specs)), centre[:, None], (members - centre[:, None])[:, None]))
    low, high = np.array([spec.bounds for spec in specs.values()]).T
    starts = np.hstack([members, *[members[:, :1]] * len(task.lost)])
    analyzed = np.clip(starts + step.members[:, 0], low[:, None], high[:, None])
    survivors = analyzed[:, : len(task.members)]
    estimate = survivors.mean(axis=1) if step.estimate is None else np.clip(centre + step.estimate[:, 0], low, high)
    for member, column in zip([*task.members, *task.lost, CENTRAL], [*analyzed.T, estimate], strict=True):
        if member in values:
            values[member] = dict(zip(specs, column.tolist(), strict=True))
    return values, dict(
        zip(specs, zip(estimate.tolist(), survivors.std(axis=1, ddof=1).tolist(), strict=True), strict=True)
    )
