"""Settings that are estimated: their first draw, their drift between cycles, and their analysis."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dacoupler.analysis.editing import limits_of
from dacoupler.analysis.revision import Sample, revise
from dacoupler.analysis.task import CENTRAL, TRUTH, Context, Values, is_ordinary
from dacoupler.arrays import Floats
from dacoupler.covariance.streams import Streams
from dacoupler.experiment.sections import Parameter
from dacoupler.geometry import Places
from dacoupler.schemes.base import Apply, Block, Increments, Innovations, centred
from dacoupler.schemes.iterative import Prior
from dacoupler.schemes.transform import symmetric_power

_COARSE_STEP = 0.1


def first_values(
    specs: Mapping[str, Parameter],
    settings: Mapping[str, Any],
    members: Sequence[str],
    streams: Streams,
    *,
    exact: bool = False,
) -> Values:
    """With `exact`, the members have just the mean and the covariance that are stated, as far as they are enough."""
    at_setting = {member: {name: float(settings[name]) for name in specs} for member in members}
    draws = _draws(specs, at_setting, streams)
    count, size = draws.shape
    if exact and size > 1 and count:
        draws = centred(draws)
        covariance = draws @ draws.T / (size - 1)
        draws = symmetric_power(covariance if size > count else np.diag(np.diag(covariance)), -0.5) @ draws
    return _step(at_setting, specs, settings, dict.fromkeys(specs, 0.0), draws)


def drifted(
    values: Values, specs: Mapping[str, Parameter], settings: Mapping[str, Any], elapsed: float, streams: Streams
) -> Values:
    """One AR(1) step about the setting, for the parameters that have a timescale."""
    drifting = {name: spec for name, spec in specs.items() if spec.timescale}
    memory = {name: _persistence(spec, elapsed) for name, spec in drifting.items()}
    return _step(values, drifting, settings, memory, _draws(drifting, values, streams))


def _persistence(spec: Parameter, elapsed: float) -> float:
    return math.exp(-elapsed / float(spec.timescale)) if spec.timescale else 1.0


def _is_random(member: str) -> bool:
    return is_ordinary(member) or member == TRUTH


def _draws(specs: Mapping[str, Parameter], values: Values, streams: Streams) -> Floats:
    size = sum(map(_is_random, values))
    return np.array([streams.of(name).normal(1, size)[0] for name in specs]).reshape(len(specs), size)


def _step(
    values: Values,
    specs: Mapping[str, Parameter],
    settings: Mapping[str, Any],
    memory: Mapping[str, float],
    draws: Floats,
) -> Values:
    """p ← αp + σ√(1 - α²) w, with no noise for the members that stand for the estimate."""
    stepped = {member: dict(own) for member, own in values.items()}
    for (name, spec), row in zip(specs.items(), draws.tolist(), strict=True):
        alpha, setting = memory[name], float(settings[name])
        noise = dict(zip(filter(_is_random, values), row, strict=True))
        for member, own in stepped.items():
            old = math.log(own[name] / setting) if spec.log else own[name] - setting
            new = alpha * old + spec.std * math.sqrt(1 - alpha**2) * noise.get(member, 0)
            own[name] = min(max(setting * math.exp(new) if spec.log else setting + new, spec.bounds[0]), spec.bounds[1])
    return stepped


def as_controls(specs: Mapping[str, Parameter], values: Values, members: Sequence[str]) -> Floats:
    """(parameters, members), as logarithms where they are estimated so."""
    rows = [
        [math.log(v) if spec.log else v for v in (values[each][name] for each in members)]
        for name, spec in specs.items()
    ]
    return np.array(rows).reshape(len(specs), len(members))


def prior_of(context: Context, values: Values, centre: Sequence[str], elapsed: float) -> Prior:
    specs = context.experiment.single_parameters
    controls = as_controls(specs, values, centre)
    bounds = np.array([spec.bounds for spec in specs.values()]).reshape(-1, 2)
    logs = np.array([spec.log for spec in specs.values()], bool)
    with np.errstate(divide="ignore"):
        bounds[logs] = np.log(np.maximum(bounds[logs], 0))
    return Prior(
        controls.mean(axis=1),
        np.array([spec.std for spec in specs.values()]),
        bounds[:, 0],
        bounds[:, 1],
        np.array([_persistence(spec, elapsed) for spec in specs.values()]),
        centred(controls),
        _COARSE_STEP if context.layout.has_single_precision else 0,
    )


@dataclass(frozen=True)
class Cast:
    """Like a Team, by name."""

    members: Sequence[str]
    has_central: bool
    lost: Sequence[str] = ()
    followers: Sequence[str] = ()


def revise_parameters(
    context: Context, values: Values, cast: Cast, rule: Apply, *, relax_towards: Values | None = None
) -> tuple[Values, dict[str, tuple[float, float]]]:
    """The members' new values, and each parameter's estimate and spread."""
    specs = context.experiment.single_parameters
    revised, estimates = {member: dict(own) for member, own in values.items()}, {}
    if not specs or not values:
        return revised, {}

    def sample(source: Values, name: str) -> Sample:
        # Probes are not there at the window's start.
        members = np.array([source.get(each, source.get(CENTRAL, {}))[name] for each in cast.members], float)
        return Sample(
            members[None, None],
            np.array([[source[CENTRAL][name]]]) if cast.has_central else None,
            np.ones((1, 1), bool),
        )

    centre = as_controls(specs, values, [CENTRAL] if cast.has_central else cast.members).mean(axis=1)
    anomalies = as_controls(specs, values, cast.members) - centre[:, None]
    step = rule(
        Block(Places.everywhere(len(specs)), centre[:, None], anomalies[:, None], columns=np.arange(len(specs)))
    )
    for index, name in enumerate(specs):
        limits = limits_of(context, name, relax=relax_towards is not None)
        revision = revise(
            sample(values, name), partial(_row_of, step, index), limits, sample(relax_towards or values, name)
        )
        estimate = min(max(revision.estimate.item(), limits.bounds[0]), limits.bounds[1])
        starts = [values[each][name] for each in (*cast.members, *[*cast.members[:1]] * len(cast.lost))]
        new = dict(
            zip(
                [*cast.members, *cast.lost],
                np.clip(starts + revision.increments[0, 0], *limits.bounds).tolist(),
                strict=True,
            )
        )
        for member, value in (new | dict.fromkeys([*[CENTRAL] * cast.has_central, *cast.followers], estimate)).items():
            revised.setdefault(member, {})[name] = value
        estimates[name] = estimate, revision.spread.item()
    return revised, estimates


def _row_of(step: Increments, index: int, *_: Floats) -> Increments:
    row = slice(index, index + 1)
    estimate, root = (None if each is None else each[row] for each in (step.estimate, step.root))
    return Increments(step.members[row], estimate, root)


def information(
    specs: Mapping[str, Parameter], values: Values, members: Sequence[str], seen: Innovations
) -> dict[str, float]:
    """The share of each parameter's variance that the observations explain, and the share that chance would."""
    scaled = centred(seen.anomalies) / seen.error[:, None] / np.sqrt(len(members) - 1)
    strengths, directions = np.linalg.eigh(scaled.T @ scaled)
    shares = strengths / (1 + strengths)
    figures = {"explained_by_chance": float(shares.sum() / (len(members) - 1))}
    for name, anomalies in zip(specs, centred(as_controls(specs, values, members)), strict=True):
        figures[f"{name}_explained"] = float(shares @ (anomalies @ directions) ** 2 / (anomalies @ anomalies or 1))
    return figures
