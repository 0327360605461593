"""Whether a change in the state or in a parameter makes any difference."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import IntEnum, auto

import numpy as np

from dacoupler.analysis.noises import build_noises
from dacoupler.arrays import rms
from dacoupler.covariance.noise import NoiseSpec
from dacoupler.errors import RunError, listed
from dacoupler.state.evaluation import Evaluated
from dacoupler.state.restart import Restart
from dacoupler.wizard.check.finding import Finding, Verdict
from dacoupler.wizard.check.trials import Trials

_WHEN_ACTIVE = "Check again with a `time.start` and an initial file at which it is active."


class _Effect(IntEnum):
    """Of a change, after one window."""

    NONE = auto()
    SURVIVES = auto()
    IS_OBSERVED = auto()


def _responds(change: Mapping[str, float], scatter: Mapping[str, float]) -> bool:
    return any(change[name] > 3 * scatter[name] for name in change)


def responses_to_state(trials: Trials, first: Restart, again: Restart) -> Iterator[Finding]:
    """`first` and `again` are two runs from the same files."""
    names = [name for name, each in trials.prepared.experiment.model.state.items() if not each.follows]
    ignored = []
    for name in names:
        try:
            effect = _effect_of_nudges(trials, first, again, name)
        except RunError as error:
            cure = f"Give {name} bounds, with `min` and `max`, or take it out of `state`."
            yield Finding(Verdict.FAILED, f"The model fails after a small change in {name}: {error}", cure)
            continue
        if effect is _Effect.IS_OBSERVED:
            yield Finding(Verdict.OK, f"It responds to a change in {name}.")
        elif effect is _Effect.SURVIVES:
            text = f"A change in {name} survives a window, but has not reached what is observed by then."
            yield Finding(
                Verdict.WARNING, text, "Unless it acts later, or is wanted for itself, take it out of `state`."
            )
        else:
            ignored.append(name)
    idle = [name for name in ignored if _is_idle(trials, first, name)]
    if ignored == names and len(idle) < len(names):
        reads = listed(pair.reads or "`restart` in a template" for pair in trials.prepared.experiment.model.restart)
        yield Finding(
            Verdict.FAILED,
            f"The model ignores its restart file: a change in {listed(names)} makes no difference.",
            f"Switch on its hot start, and see that it reads {reads}.",
        )
        return
    for name in ignored:
        if name in idle:
            text = f"The check cannot tell whether the model responds to {name}, which is idle in the first window."
            yield Finding(Verdict.WARNING, text, _WHEN_ACTIVE)
        else:
            cure = f"It probably computes {name} from other variables. Put those under `state` instead."
            text = f"The model ignores {name} in its restart file, so analyzing it has no effect."
            yield Finding(Verdict.FAILED, text, cure)


def _is_empty(trials: Trials, state: Restart, name: str) -> bool:
    """A state variable or an output."""
    if not (field := trials.prepared.context.layout.fields.get(name)):
        return not trials.written[state][name].any()
    return bool(np.isin(trials.values(state, name), [0, *field.bounds]).all())


def _is_idle(trials: Trials, first: Restart, name: str) -> bool:
    """As snow is on a summer's day, and then its temperature too: the model resets what it is given."""
    empty = [
        each
        for each in trials.prepared.experiment.model.state
        if _is_empty(trials, first, each) and _is_empty(trials, trials.initial, each)
    ]
    # No factor changes a total of zero.
    is_scaled = isinstance(trials.prepared.context.layout.fields[name].computed, Evaluated)
    return (
        name in empty
        or (is_scaled and _is_empty(trials, trials.initial, name))
        or (
            bool(empty)
            and not np.ptp(trials.values(first, name))
            and not trials.differences(trials.initial, first)[name]
        )
    )


def _effect_of_nudges(trials: Trials, first: Restart, again: Restart, name: str) -> _Effect:
    """A model that forgets fast gets a second, larger one. Only the first must be survived."""
    scatter, readings = trials.differences(first, again), trials.readings(first)
    noise = [np.nan_to_num(rms(one - other)) for one, other in zip(readings, trials.readings(again), strict=True)]

    def effect(std: float) -> _Effect:
        nudged = _nudged(trials, name, std)
        ended = trials.run(nudged)
        if not _responds(trials.response((trials.initial, first), (nudged, ended)), scatter):
            return _Effect.NONE
        changes = [rms(one - other) for one, other in zip(readings, trials.readings(ended), strict=True)]
        is_observed = not changes or any(change > 3 * each for change, each in zip(changes, noise, strict=True))
        return _Effect.IS_OBSERVED if is_observed else _Effect.SURVIVES

    values = trials.values(first, name)
    std = max(max(0.01 * float(np.std(values)), 1e-4 * float(np.abs(values).max())) or 1e-3, 30 * scatter[name])
    if (found := effect(std)) is not _Effect.IS_OBSERVED:
        with suppress(RunError):
            return max(found, effect(300 * std))
    return found


def _nudged(trials: Trials, name: str, std: float) -> Restart:
    layout = trials.prepared.context.layout
    # A change smaller than the file's precision or packing would be no change at all.
    for factor in (1, 30, 1e3, 3e4, 1e6):
        nudged = trials.perturbed(trials.initial, build_noises({name: NoiseSpec(std=std * factor)}, layout, {}, None))
        if trials.differences(trials.initial, nudged)[name]:
            break
    return nudged


def responses_to_parameters(trials: Trials, first: Restart, scatter: Mapping[str, float]) -> Iterator[Finding]:
    experiment = trials.prepared.experiment
    for name, parameter in experiment.single_parameters.items():
        guess = experiment.model.settings[name]
        steps = np.array([parameter.std, -parameter.std])
        candidates = np.clip(guess * np.exp(steps) if parameter.log else guess + steps, *parameter.bounds)
        value = float(candidates[0] if candidates[0] != guess else candidates[1])
        try:
            responds = _responds(trials.differences(first, trials.run(trials.initial, settings={name: value})), scatter)
        except RunError as error:
            yield Finding(
                Verdict.FAILED,
                f"The model fails with {name} = {value:g}: {error}",
                "Lower its `std`, or give it bounds.",
            )
            continue
        with suppress(RunError):
            if not responds:  # Friction and diffusion do nothing to a state at rest.
                state = trials.stirred()
                responds = _responds(
                    trials.differences(trials.run(state), trials.run(state, settings={name: value})), scatter
                )
        if responds:
            yield Finding(Verdict.OK, f"It responds to the parameter {name}.")
        elif any(scatter.values()):
            text = f"The model may ignore the parameter {name}: its effect is lost in the differences between runs."
            yield Finding(Verdict.WARNING, text, "Seed the model with {{ seed }}, and check again.")
        elif any(_is_empty(trials, first, each) for each in scatter):
            text = (
                f"The check cannot tell whether the model responds to the parameter {name}: some of the state is idle."
            )
            yield Finding(Verdict.WARNING, text, _WHEN_ACTIVE)
        else:
            yield Finding(
                Verdict.FAILED,
                f"The model ignores the parameter {name}: over the first window, {value:g} acts just like {guess:g}.",
                f"Pass {{{{ settings.{name} }}}} to it in a template or an argument, and see that it uses the value.",
            )
