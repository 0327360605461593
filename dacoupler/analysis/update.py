"""Update: write the members that go on, which are the forecasts with the increments added."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dacoupler.analysis.correction import Correction
from dacoupler.analysis.fields import FieldResult
from dacoupler.analysis.inflation import Inflation
from dacoupler.analysis.observe import Comparison
from dacoupler.analysis.parameters import correct_parameters
from dacoupler.analysis.passes import correct_fields
from dacoupler.analysis.successors import successors_of
from dacoupler.analysis.task import Context, Search, States, Task
from dacoupler.arrays import Floats, Ints, distinct
from dacoupler.ensemble.composition import ensemble_size, has_prior_at_start
from dacoupler.ensemble.members import Ensemble, Role
from dacoupler.schemes import Advance
from dacoupler.state.restart import OpenRestarts, Restart
from dacoupler.state.slopes import is_analyzed_itself


@dataclass(frozen=True)
class Posterior:
    ensemble: Ensemble
    fields: Mapping[str, FieldResult]
    watched: Mapping[str, Ints]  # by field, the cells that the observations touch
    parameters: Mapping[str, tuple[float, float]]  # each one's estimate and spread
    correction: Correction
    references: Mapping[Role, States]  # the free run and the truth


def state_in(context: Context, restart: Restart) -> States:
    with OpenRestarts(context.layout.formats) as files:
        fields = context.layout.fields
        return {name: np.where(field.active, files.read(restart, field), np.nan) for name, field in fields.items()}


def update(context: Context, task: Task, search: Search, comparison: Comparison | None, answer: Advance) -> Posterior:
    """Without a comparison the increments are added as they are: with no model error, inflation or damping."""
    forecasts, watched = task.forecasts.updated(search.carried.passive), _watched(context, comparison)
    ensemble = successors_of(
        context, task, forecasts, may_move=task.own_folder is not None and not _reads_again(context, comparison)
    )
    # A member that does not go on is read from its forecast. A passive one that does is left as it is.
    prior = forecasts.updated(each for each in ensemble if each.name in forecasts.by_name).active
    targets = Ensemble(each for each in ensemble if each.name not in forecasts.passive.by_name)

    references = {each.role: state_in(context, each.restart) for each in ensemble.having(Role.FREE, Role.TRUTH)}
    references |= task.window.known
    apply, truth = answer.apply or context.experiment.scheme.unobserved, references.get(Role.TRUTH, {})
    truth = truth if ensemble_size(context.experiment) else {}  # Probes are no sample to be scored.
    correction = Correction(prior, targets, apply, stored=context.stored, truth=truth, new_weights=answer.weights)
    if comparison:
        inflation = _inflation(context, task, search, comparison, len(correction.redrawn))
        correction = replace(
            correction, inflation=inflation, noises=comparison.noises, anchor=_anchor(context, task, prior)
        )
    fields = correct_fields(context, correction, task.workers, watched)
    targets, estimates = correct_parameters(context, correction)
    return Posterior(
        _weighed(ensemble.updated(targets), prior, answer.weights), fields, watched, estimates, correction, references
    )


def _weighed(ensemble: Ensemble, prior: Ensemble, weights: Floats | None) -> Ensemble:
    if weights is None:
        return ensemble
    own = dict(zip(prior.ordinary.by_name, (len(weights) * weights).tolist(), strict=True))
    return ensemble.updated(replace(each, weight=own.get(each.name, 0.0)) for each in ensemble.ordinary)


def _reads_again(context: Context, comparison: Comparison | None) -> bool:
    """Without members, the spread of a derived quantity comes from its slopes at the forecast."""
    samplings = (each for source in (comparison.simulated.sources if comparison else ()) for each in source.samplings)
    return not ensemble_size(context.experiment) and not all(
        is_analyzed_itself(each.field, context.layout) for each in samplings
    )


def _anchor(context: Context, task: Task, prior: Ensemble) -> Ensemble:
    """The members before any correction: for a smoother, at the window's start. Probes were the central one."""
    if not task.search.number and not has_prior_at_start(context.experiment):
        return prior
    first = task.window.first
    return Ensemble(replace(first.by_name.get(each.name) or first.centre[0], role=each.role) for each in prior)


def _inflation(context: Context, task: Task, search: Search, comparison: Comparison, lost: int) -> Inflation:
    scheme, size, redraws = context.experiment.scheme, len(task.forecasts.ordinary), None
    if lost:
        generator = context.streams(task.window.cycle, "refill").generator()
        redraws = generator.standard_normal((size, lost)) / np.sqrt(size - 1)
    if not comparison.innovations:
        return Inflation(bool(task.forecasts.central), redraws=redraws)
    factor = search.diagnostics.get("inflation", scheme.inflation)
    return Inflation(bool(task.forecasts.central), factor, scheme.relaxation, redraws)


def _watched(context: Context, comparison: Comparison | None) -> dict[str, Ints]:
    if not comparison:
        return dict.fromkeys(context.layout.fields, np.zeros(0, np.int64))
    cells: dict[str, list[Ints]] = {name: [np.zeros(0, np.int64)] for name in context.layout.fields}
    simulated = comparison.simulated
    samplings = [each for source in simulated.sources for each in source.samplings]
    slopes = simulated.linearized if _reads_again(context, comparison) else ()
    for name, own in [(each.field.name, each.cells) for each in samplings] + [
        (each.field.name, each.cells) for each in slopes
    ]:
        cells.get(name, []).append(own)
    return {name: distinct(np.concatenate(each)) for name, each in cells.items()}
