"""Settings that are estimated: the members' first draw of them, and their drift between cycles."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.streams import Streams
from dacoupler.ensemble.composition import has_exact_first_draw
from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.experiment.sections import Experiment, Parameter
from dacoupler.schemes.base import centred
from dacoupler.schemes.local import symmetric_power

Specs = Mapping[str, Parameter]
# The others stand for an estimate, and get no noise.
_RANDOM = (Role.ORDINARY, Role.TRUTH)


def with_first_parameters(ensemble: Ensemble, experiment: Experiment) -> Ensemble:
    streams, exact = Streams((experiment.ensemble.seed, 0, "parameters")), has_exact_first_draw(experiment)
    members = drawn(ensemble.active, experiment.single_parameters, experiment.model.settings, streams, exact=exact)
    specs = experiment.twin.parameters if experiment.twin else {}
    streams = Streams((experiment.twin_seed, 0, "truth", "parameters"))
    truth = drawn(ensemble.having(Role.TRUTH), specs, experiment.settings_of(True), streams)
    return ensemble.updated([*members, *truth])


def with_drift(ensemble: Ensemble, experiment: Experiment, cycle: int, elapsed: float) -> Ensemble:
    estimated = ensemble.having(Role.ORDINARY, Role.CENTRAL, Role.SCORED)
    streams = Streams((experiment.ensemble.seed, cycle, "parameters"))
    members = drifted(estimated, experiment.single_parameters, experiment.model.settings, elapsed, streams)
    specs = experiment.twin.parameters if experiment.twin else {}
    streams = Streams((experiment.twin_seed, cycle, "truth", "parameters"))
    truth = drifted(ensemble.having(Role.TRUTH), specs, experiment.settings_of(True), elapsed, streams)
    return ensemble.updated([*members, *truth])


def drawn(
    members: Ensemble, specs: Specs, settings: Mapping[str, Any], streams: Streams, *, exact: bool = False
) -> Ensemble:
    """With `exact`, the members have just the mean and the covariance that are stated, as far as they are enough."""
    members = Ensemble(replace(each, parameters={name: float(settings[name]) for name in specs}) for each in members)
    draws = _draws(specs, members, streams)
    count, size = draws.shape
    if exact and size > 1 and count:
        draws = centred(draws)
        covariance = draws @ draws.T / (size - 1)
        draws = symmetric_power(covariance if size > count else np.diag(np.diag(covariance)), -0.5) @ draws
    return _stepped(members, specs, settings, dict.fromkeys(specs, 0.0), draws)


def drifted(members: Ensemble, specs: Specs, settings: Mapping[str, Any], elapsed: float, streams: Streams) -> Ensemble:
    """One AR(1) step about the setting, for the parameters that have a timescale."""
    drifting = {name: spec for name, spec in specs.items() if spec.timescale}
    memory = {name: persistence(spec, elapsed) for name, spec in drifting.items()}
    return _stepped(members, drifting, settings, memory, _draws(drifting, members, streams)) if drifting else members


def persistence(spec: Parameter, elapsed: float) -> float:
    return math.exp(-elapsed / float(spec.timescale)) if spec.timescale else 1.0


def _draws(specs: Specs, members: Ensemble, streams: Streams) -> Floats:
    size = len(members.having(*_RANDOM))
    return np.array([streams.of(name).normal(1, size)[0] for name in specs]).reshape(len(specs), size)


def _stepped(
    members: Ensemble, specs: Specs, settings: Mapping[str, Any], memory: Mapping[str, float], draws: Floats
) -> Ensemble:
    """p ← αp + σ√(1 - α²) w."""
    noise = dict(zip(members.having(*_RANDOM).by_name, draws.T.tolist(), strict=True))

    def stepped(member: Member) -> Member:
        own = dict(member.parameters)
        for (name, spec), draw in zip(specs.items(), noise.get(member.name, [0] * len(specs)), strict=True):
            alpha, setting = memory[name], float(settings[name])
            old = math.log(own[name] / setting) if spec.log else own[name] - setting
            new = alpha * old + spec.std * math.sqrt(1 - alpha**2) * draw
            own[name] = spec.nearest(setting * math.exp(new) if spec.log else setting + new)
        return replace(member, parameters=own)

    return Ensemble(map(stepped, members))
