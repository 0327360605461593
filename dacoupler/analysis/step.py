"""One analysis, from the members' forecasts to the files that the next run starts from."""

from dataclasses import replace

from dacoupler.analysis.observe import observe
from dacoupler.analysis.record import record
from dacoupler.analysis.solve import solve
from dacoupler.analysis.task import Context, Outcome, Search, Task
from dacoupler.analysis.trials import completed_forecasts, next_trial
from dacoupler.analysis.update import update
from dacoupler.schemes import Again


def analyze(context: Context, task: Task) -> Outcome | Search:
    """The end of the window, or else the trial that the scheme wants to see first."""
    task = replace(task, forecasts=completed_forecasts(context, task))
    comparison = observe(context, task)
    for keep in () if task.search.number else context.keepers:
        keep(context, task, comparison)
    answer, search = solve(context, task, comparison)
    if isinstance(answer, Again):
        return next_trial(context, task, search, answer)
    assert comparison is not None
    posterior = update(context, task, search, comparison, answer)
    return record(context, task, search, comparison, answer, posterior)
