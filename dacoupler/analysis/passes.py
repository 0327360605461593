"""A correction of all the fields: their passes, and what must go along with them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dacoupler.analysis.consistency import Consistency
from dacoupler.analysis.correction import Correction
from dacoupler.analysis.fields import FieldPass, FieldResult, run_passes
from dacoupler.analysis.noises import FieldNoise
from dacoupler.analysis.revision import Treatment
from dacoupler.analysis.successors import is_large
from dacoupler.analysis.task import Context
from dacoupler.analysis.workers import Workers
from dacoupler.arrays import Ints
from dacoupler.covariance.noise import Noise
from dacoupler.covariance.streams import Streams
from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.removal import scratch_folder
from dacoupler.schemes.base import add_model_error, unchanged
from dacoupler.state.restart import OpenRestarts, Restart
from dacoupler.state.spool import needs_spooling, spool_back, spool_out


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
    consistency.restore_totals()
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


def perturb(
    context: Context, restarts: Sequence[Restart], noises: Mapping[str, Noise], streams: Streams, cores: int = 1
) -> dict[str, FieldResult]:
    drawn = {name: FieldNoise(noise, streams.of(name), len(restarts)) for name, noise in noises.items()}
    if not (members := Ensemble.of(restarts)) or not drawn:
        return {}
    correction = Correction(members, members, add_model_error, noises=drawn)
    return correct_fields(context, correction, Workers(cores), dict.fromkeys(drawn, np.zeros(0, np.int64)))


def set_to_mean(context: Context, members: Sequence[Restart], target: Restart) -> None:
    targets = Ensemble([Member("mean", Role.ESTIMATE, target)])
    correct_fields(context, Correction(Ensemble.of(members), targets, unchanged), Workers())
