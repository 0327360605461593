"""Update: write the members that go on, which are the forecasts with the increments added."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dacoupler.analysis.consistency import Consistency
from dacoupler.analysis.correction import Correction
from dacoupler.analysis.fields import FieldPass, FieldResult, blocks_of, run_passes
from dacoupler.analysis.inflation import Inflation
from dacoupler.analysis.noises import FieldNoise
from dacoupler.analysis.observe import Comparison
from dacoupler.analysis.parameters import correct_parameters
from dacoupler.analysis.revision import Treatment
from dacoupler.analysis.task import Context, Search, States, Task
from dacoupler.analysis.workers import Workers
from dacoupler.arrays import Floats, Ints, distinct
from dacoupler.covariance.noise import Noise
from dacoupler.covariance.streams import Streams
from dacoupler.ensemble.composition import ensemble_size, has_prior_at_start
from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.formats.disk import move_file
from dacoupler.removal import scratch_folder
from dacoupler.schemes import Advance
from dacoupler.schemes.base import add_model_error, unchanged
from dacoupler.state.restart import OpenRestarts, Restart
from dacoupler.state.slopes import is_analyzed_itself
from dacoupler.state.spool import needs_spooling, spool_back, spool_out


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
    ensemble = _successors(
        context, task, forecasts, may_move=task.own_folder is not None and not _reads_again(context, comparison)
    )
    # A member that does not go on is read from its forecast. A passive one that does is left as it is.
    prior = forecasts.updated(each for each in ensemble if each.name in forecasts.by_name).active
    targets = Ensemble(each for each in ensemble if each.name not in forecasts.passive.by_name)

    references = {each.role: state_in(context, each.restart) for each in ensemble.having(Role.FREE, Role.TRUTH)}
    references |= task.window.known
    apply, truth = answer.apply or context.experiment.scheme.unobserved, references.get(Role.TRUTH, {})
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


def _successors(context: Context, task: Task, forecasts: Ensemble, *, may_move: bool) -> Ensemble:
    """With the files and the parameters that each starts out from.

    A forecast's own files are renamed, once the stand-ins have their copies. The last checkpoint is the way back.
    """
    origins = Ensemble(with_origin(each, forecasts) for each in task.successors)
    paths = {each.name: each.restart.paths for each in task.successors}
    moving = {
        each.name: each
        for each in origins
        if may_move and each.name in forecasts.by_name and _lies_in(each.restart, task.own_folder)
    }
    others = [each for each in origins if each.name not in moving]
    copies = copied(context, others, [paths[each.name] for each in others], task.workers)
    moved = [replace(each, restart=each.restart.copied_to(paths[name], move_file)) for name, each in moving.items()]
    return origins.updated([*copies, *moved])


def with_origin(successor: Member, forecasts: Ensemble) -> Member:
    stand_in = forecasts.ordinary if successor.role is Role.ORDINARY else forecasts.centre
    origin = forecasts.by_name.get(successor.name) or stand_in[0]
    return replace(
        successor,
        restart=origin.restart,
        parameters=origin.parameters,
        weight=origin.weight if successor.role is Role.ORDINARY else 1.0,
    )


def _lies_in(restart: Restart, folder: Path | None) -> bool:
    """A model may have linked a folder of its own to another place, and two patterns may match one file."""
    real = {os.path.realpath(each) for each in restart.paths}
    inside = f"{os.path.realpath(folder or '')}{os.sep}"
    return len(real) == len(restart.paths) and all(each.startswith(inside) for each in real)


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


def correct_fields(
    context: Context, correction: Correction, workers: Workers, watched: Mapping[str, Ints] | None = None
) -> dict[str, FieldResult]:
    """Those that are `watched`, or else all."""
    layout, localization = context.layout, context.experiment.localization
    watched = dict.fromkeys(layout.fields, np.zeros(0, np.int64)) if watched is None else watched
    with_depths = bool(localization and localization.vertical)
    consistency = Consistency.before(layout, correction)

    def run(corrections: Mapping[str, Correction], own: Correction = correction) -> dict[str, FieldResult]:
        with _opened(context, own, workers) as files:
            passes = {
                name: FieldPass(
                    layout.fields[name],
                    Treatment.of(context, name),
                    each,
                    files,
                    watched.get(name, np.zeros(0, np.int64)),
                    with_depths,
                )
                for name, each in corrections.items()
            }
            return run_passes(passes, workers)

    results = run({name: correction for name in watched if name not in consistency.followers})
    if consistency.followers:
        results |= run(consistency.of_followers())
    consistency.renew_halos()
    # The results are to show what the files hold, and not what they were meant to.
    partial = [name for name in results if (own := layout.fields[name].computed) and not own.takes_increments_whole]
    if partial and correction.is_written:
        reading = Correction(
            correction.prior, Ensemble(), unchanged, truth=correction.truth, new_weights=correction.new_weights
        )
        for name, found in run(dict.fromkeys(partial, reading), reading).items():
            spread = found.spread if correction.prior.ordinary and results[name].watched_root is None else None
            results[name] = replace(
                results[name],
                estimate=found.estimate,
                watched=found.watched,
                crps=found.crps,
                spread=results[name].spread if spread is None else spread,
            )
    return {name: results[name] for name in layout.fields if name in results}


@contextmanager
def _opened(context: Context, correction: Correction, workers: Workers) -> Iterator[OpenRestarts]:
    layout, edited = context.layout, correction.targets.restarts
    everyone = correction.targets.updated(correction.prior).restarts
    if not is_large(context, len(correction.prior.ordinary)) or not any(
        needs_spooling(each, layout) for each in everyone
    ):
        with OpenRestarts(layout.formats, edited) as files:
            yield files
        return
    # Beside the files, which is where there is room, and where other machines can see them.
    with scratch_folder(".spool", everyone[0].paths[0].parent) as folder:
        parts = workers.map(lambda index: spool_out(everyone[index], layout, folder / str(index)), range(len(everyone)))
        spooled = {key: variable for part in parts for key, variable in part.items()}
        with OpenRestarts(layout.formats, edited, spooled) as files:
            yield files
        list(workers.map(lambda restart: spool_back(restart, layout, spooled), edited))


def is_large(context: Context, members: int) -> bool:
    return any(len(blocks_of(field, members)) > 1 for field in context.layout.fields.values())


def copied(
    context: Context, members: Iterable[Member], targets: Sequence[Sequence[Path]], workers: Workers
) -> Ensemble:
    pairs = list(zip(members, targets, strict=True))
    workers = workers if is_large(context, len(pairs)) else Workers()
    return Ensemble(workers.map(lambda pair: pair[0].copied_to(pair[1]), pairs))


def perturb(
    context: Context, restarts: Sequence[Restart], noises: Mapping[str, Noise], streams: Streams, cores: int = 1
) -> None:
    drawn = {name: FieldNoise(noise, streams.of(name), len(restarts)) for name, noise in noises.items()}
    if (members := Ensemble.of(restarts)) and drawn:
        correction = Correction(members, members, add_model_error, noises=drawn)
        correct_fields(context, correction, Workers(cores), dict.fromkeys(drawn, np.zeros(0, np.int64)))


def set_to_mean(context: Context, members: Sequence[Restart], target: Restart) -> None:
    targets = Ensemble([Member("mean", Role.ESTIMATE, target)])
    correct_fields(context, Correction(Ensemble.of(members), targets, unchanged), Workers())
