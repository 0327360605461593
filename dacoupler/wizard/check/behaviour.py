"""Whether the model behaves as assimilation needs it to."""

from collections.abc import Iterator, Mapping

import numpy as np

from dacoupler.errors import RunError
from dacoupler.state.restart import Restart
from dacoupler.wizard.check.finding import Finding, Verdict
from dacoupler.wizard.check.responses import responses_to_parameters, responses_to_state
from dacoupler.wizard.check.trials import Trials

# As fractions of a variable's size.
_ROUND_OFF, _SINGLE_PRECISION = 1e-12, 1e-6
# As a fraction of its change.
_NEGLIGIBLE = 1e-4


def behaviour(trials: Trials, first: Restart) -> Iterator[Finding]:
    try:
        again = trials.run(trials.initial)
        by_seed = trials.differences(first, trials.run(trials.initial, seed=2))
    except RunError as error:
        yield Finding(
            Verdict.FAILED,
            f"The model fails on a window that it has just run: {error}",
            "Find out why it is unreliable.",
        )
        return
    scatter = trials.differences(first, again)
    if any(scatter.values()):
        yield Finding(
            Verdict.WARNING,
            "Two runs from the same files differ. No run can be repeated exactly, and these checks are less sharp.",
            "If the model draws random numbers, seed it with {{ seed }}.",
        )
    if not trials.prepared.experiment.model.state:
        yield from responses_to_parameters(trials, first, scatter)
        text = "Without a `state`, it cannot be tested whether the model goes on from its restart files."
        yield Finding(Verdict.WARNING, text, "Compare its outputs after two half windows with those after a whole one.")
        return
    yield from responses_to_state(trials, first, again)
    yield from responses_to_parameters(trials, first, scatter)
    yield _restart(trials, first, by_seed)
    yield _robustness(trials)


def _restart(trials: Trials, first: Restart, by_seed: Mapping[str, float]) -> Finding:
    start, *inner, end = trials.edges
    middle = inner[0] if inner else (start + end) / 2
    try:
        # A state at rest restarts exactly, whatever the file lacks.
        state = trials.initial if any(trials.differences(trials.initial, first).values()) else trials.stirred()
        half = first if inner and state is trials.initial else trials.run(state, (start, middle))
        in_two, in_one = trials.run(half, (middle, end)), trials.run(state, (start, end))
    except RunError as error:
        text = f"It could not be tested whether two half windows equal a whole one: {error}"
        return Finding(Verdict.WARNING, text, "See that the model runs from `start` to `end`, whatever they are.")
    gaps, changes = trials.differences(in_two, in_one), trials.differences(state, in_one)
    sizes = {name: float(np.abs(trials.values(in_one, name)).max()) or 1.0 for name in gaps}
    name = max(gaps, key=lambda name: gaps[name] / sizes[name])
    if gaps[name] <= _ROUND_OFF * sizes[name]:
        return Finding(Verdict.OK, f"Two half windows equal a whole one{', to round-off' if gaps[name] else ''}.")
    text = (
        f"The model restarts inexactly: after two half windows, {name} differs from one whole window's by "
        f"{gaps[name]:.2g}, where it changed by {changes[name]:.2g} (root mean squares)."
    )
    period = trials.prepared.experiment.time
    if all(gaps[each] <= 5 * by_seed[each] + _ROUND_OFF * sizes[each] for each in gaps):
        return Finding(Verdict.WARNING, text, "The model's own random numbers can explain that.")
    is_single = trials.prepared.context.layout.has_single_precision
    of_change, of_size = (10 * _NEGLIGIBLE, _SINGLE_PRECISION) if is_single else (_NEGLIGIBLE, _ROUND_OFF)
    if all(gaps[each] <= max(of_change * changes[each], of_size * sizes[each]) for each in gaps):
        return Finding(Verdict.WARNING, text, "Single precision or adaptive steps can explain that. It does no harm.")
    if period and isinstance(period.every, str) and all(gaps[each] <= 0.25 * changes[each] for each in gaps):
        return Finding(
            Verdict.WARNING, text, "That is to be expected where the observations' times cut the model's steps."
        )
    cure = (
        "Make the window a whole number of the model's steps. If it is, the restart lacks part of the state or rounds "
        "it: list every file under `restart`, and see that the forcing follows the absolute time."
    )
    return Finding(Verdict.FAILED, text, cure)


def _robustness(trials: Trials) -> Finding:
    if not trials.start.can_move:
        cure = "Let `dacoupler tune` find the errors, or give it `ensemble.spread`, `model_error` or `parameters`."
        return Finding(Verdict.WARNING, "The ensemble has no spread, so no analysis can move it.", cure)
    try:
        state = trials.run(trials.perturbed(trials.initial, trials.start.spread))
        if len(trials.edges) > 2:
            trials.run(trials.perturbed(state, trials.prepared.context.model_error), (trials.edges[1], trials.edges[2]))
    except RunError as error:
        cure = "Lower the `std` of `spread` and `model_error`, give them a `length`, or give the variables bounds."
        return Finding(Verdict.FAILED, f"The model does not survive a perturbed state: {error}", cure)
    return Finding(Verdict.OK, "It survives a state perturbed by the experiment's spread and model error.")
