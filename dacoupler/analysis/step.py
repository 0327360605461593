"""One analysis, from the members' forecasts to the files that the next run starts from."""

from dacoupler.analysis.editing import copied, editing
from dacoupler.analysis.ensemble import after_noise, seen_with_noise, unobserved
from dacoupler.analysis.innovations import compare
from dacoupler.analysis.iteration import iterate
from dacoupler.analysis.observe import observe
from dacoupler.analysis.outcome import Ending, forecast_figures, perturb_truth, sources_of, team_of
from dacoupler.analysis.task import Context, Outcome, Search, Task
from dacoupler.covariance.streams import Streams
from dacoupler.schemes import Filter, Innovations, Iterative, Update


def analyze(context: Context, task: Task) -> Outcome | Search:
    scheme = context.experiment.scheme
    if isinstance(scheme, Iterative):
        return iterate(context, task, scheme)
    assert isinstance(scheme, Filter)
    return run_filter(context, task, scheme)


def run_filter(context: Context, task: Task, scheme: Filter) -> Outcome:
    streams = Streams((context.experiment.ensemble.seed, task.cycle))
    restarts = copied(context, sources_of(task), task.targets, task.workers)
    perturb_truth(context, task, restarts)
    with editing(context, team_of(task, restarts), task.workers) as editor:
        forecasts = {name: restarts.get(name, own) for name, own in task.forecasts.items()}
        comparison = compare(context, task, *observe(context, task, forecasts, editor.files), streams)
        update = (
            _solved(scheme, comparison.seen, streams.of("scheme")) if comparison.seen else Update(unobserved(scheme))
        )
        figures = {**forecast_figures(context, task, comparison), **update.diagnostics}
        ending = Ending(context, task, comparison, comparison.observations, figures)
        return ending.outcome(editor, restarts, update.apply, task.parameters)


def _solved(scheme: Filter, seen: Innovations, streams: Streams) -> Update:
    if scheme.takes_model_error_as != "noise" or not seen.members:
        return scheme.solve(seen, streams)
    update = scheme.solve(seen_with_noise(seen), streams)
    return Update(after_noise(update.apply), update.diagnostics)
