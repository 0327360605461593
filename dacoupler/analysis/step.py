"""One analysis, from the members' forecasts to the files that the next run starts from."""

from dataclasses import replace

from dacoupler.analysis.lagged import with_smoothed_past
from dacoupler.analysis.observe import observe
from dacoupler.analysis.parts import first_part, next_part
from dacoupler.analysis.record import record
from dacoupler.analysis.resampling import resampled
from dacoupler.analysis.solve import solve
from dacoupler.analysis.task import Context, Outcome, Search, Task
from dacoupler.analysis.trials import completed_forecasts, next_trial
from dacoupler.analysis.update import update
from dacoupler.schemes import Again


def analyze(context: Context, task: Task) -> Outcome | Search:
    """The end of the window, or else the trial that the scheme wants to see first."""
    task = replace(task, forecasts=completed_forecasts(context, task))
    is_in_parts = context.experiment.parts > 1
    if is_in_parts and task.search.number:
        return next_part(context, task)
    comparison = observe(context, task)
    for keep in () if task.search.number else context.keepers:
        keep(context, task, comparison)
    answer, search = solve(context, task, comparison)
    if isinstance(answer, Again):
        return next_trial(context, task, search, answer)
    assert comparison is not None
    if is_in_parts and comparison.innovations:
        return first_part(context, task, search, comparison, answer)
    posterior = update(context, task, search, comparison, answer)
    outcome = record(context, task, search, comparison, answer, posterior)
    if answer.resampling:
        return replace(outcome, ensemble=resampled(context, task, posterior, answer.resampling))
    return with_smoothed_past(context, task, posterior.correction, outcome)
