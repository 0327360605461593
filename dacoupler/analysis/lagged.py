"""The fixed-lag smoother: a window's update also goes to the last analyses, by their covariance with its readings.

The window's model error came after them, and has no part in that.
"""

from collections.abc import Iterator
from dataclasses import replace

from dacoupler.analysis.correction import Correction
from dacoupler.analysis.parameters import correct_parameters
from dacoupler.analysis.passes import correct_fields
from dacoupler.analysis.record import estimates_of
from dacoupler.analysis.successors import copied, with_origin
from dacoupler.analysis.task import Context, Outcome, Record, Task
from dacoupler.analysis.workers import Workers
from dacoupler.ensemble.members import Ensemble, Past
from dacoupler.schemes.base import unchanged


def with_smoothed_past(context: Context, task: Task, correction: Correction, outcome: Outcome) -> Outcome:
    """The oldest has now seen all the readings that it is to see. It goes on record, and the others are kept."""
    window, series, kept = task.window, dict(outcome.series), []
    inflation = correction.inflation and replace(correction.inflation, factor=1, relaxation=0)
    for place, (time, members) in enumerate(window.past):
        prior = Ensemble(members.by_name[each.name] for each in correction.prior)
        if not place and len(window.past) == context.experiment.lag:
            own = Correction(prior, Ensemble(), correction.apply, inflation and replace(inflation, redraws=None))
            series["smoothed"] = _record_of(context, own, task.workers)
            continue
        folder = task.past_folder / f"{window.cycle - len(window.past) + place:06}"
        paths = [
            [folder / each.name / str(index) / path.name for index, path in enumerate(each.restart.paths)]
            for each in members
        ]
        targets = copied(context, [with_origin(each, prior) for each in members], paths, task.workers)
        own = Correction(Ensemble(targets.by_name[each.name] for each in prior), targets, correction.apply, inflation)
        correct_fields(context, own, task.workers)
        kept.append((time, correct_parameters(context, own)[0]))
    return replace(outcome, series=series, past=kept)


def as_far_as_smoothed(context: Context, past: Past) -> Iterator[tuple[float, Record]]:
    """For a run that stops: the last analyses, with the readings that they have seen so far."""
    for time, members in past:
        yield time, _record_of(context, Correction(members, Ensemble(), unchanged), Workers())


def _record_of(context: Context, correction: Correction, workers: Workers) -> Record:
    return {
        **estimates_of(context, correct_fields(context, correction, workers)),
        **correct_parameters(context, correction)[1],
    }
