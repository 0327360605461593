"""The one loop: forecast, analysis, commit. An iterative scheme may have the window run again before the commit."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dacoupler.analysis.observe import early
from dacoupler.analysis.parameters import drifted
from dacoupler.analysis.task import TRUTH, Outcome, Search, Task, Values, is_ordinary
from dacoupler.analysis.workers import Workers
from dacoupler.arrays import Floats
from dacoupler.clock import round_off, window_numbers
from dacoupler.control import skill
from dacoupler.control.advice import Watch
from dacoupler.control.analyst import Analyst
from dacoupler.control.forecaster import Forecaster, MemberRuns
from dacoupler.control.initial import targets_in
from dacoupler.control.preparation import Prepared
from dacoupler.control.progress import Progress
from dacoupler.control.reference import Reference
from dacoupler.control.searches import Searches
from dacoupler.covariance.streams import Streams
from dacoupler.observations.table import COMPARED, Observations
from dacoupler.schemes import Iterative
from dacoupler.store.checkpoints import Checkpoint, Checkpoints
from dacoupler.store.results import Results


def remaining_edges(prepared: Prepared, checkpoint: Checkpoint) -> Floats:
    later = prepared.edges > checkpoint.time + round_off(checkpoint.time)
    return np.concatenate([[checkpoint.time], prepared.edges[later]])


@dataclass
class Loop:
    prepared: Prepared
    forecaster: Forecaster
    analyst: Analyst
    results: Results
    trials: Checkpoints
    workers: Workers
    progress: Progress
    reference: Reference | None = None
    _seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    _unsettled: Callable[[], None] | None = None

    def run(self, checkpoint: Checkpoint) -> None:
        edges, observations = remaining_edges(self.prepared, checkpoint), self.prepared.observations
        observations = self.reference.completed(observations) if self.reference else observations
        self._seconds.update(checkpoint.seconds)
        # The observations are sorted by time, so each window's are a slice.
        bounds = np.searchsorted(window_numbers(observations.time, edges), np.arange(1, len(edges) + 1))
        watch = Watch(self.progress.note)
        self.progress.begin(checkpoint.cycle, checkpoint.cycle + len(edges) - 1)
        for index, end in enumerate(edges[1:].tolist()):
            checkpoint = self._cycle(checkpoint, end, observations[bounds[index] : bounds[index + 1]], watch)
            self.progress.advance(checkpoint.cycle, self.prepared.clock.show(end))

    def _cycle(self, last: Checkpoint, end: float, observations: Observations, watch: Watch) -> Checkpoint:
        experiment, cycle = self.prepared.experiment, last.cycle + 1
        issued = skill.under_way(experiment.forecasts, last.issued, cycle, end)
        followers = [name for name in issued if name not in last.issued]
        going_on = [*(name for name in last.restarts if name in issued or name not in last.issued), *followers]
        targets = targets_in(self.results.begin(), self.prepared, going_on, cycle + 1, end, 2 * end - last.time)
        task = Task(
            cycle, last.time, end, observations, {}, targets, last.restarts, self._parameters(last, end), last.memory
        )
        known = self.reference.states(self.prepared.context.layout, cycle) if self.reference else {}
        task = replace(task, followers=followers, known=known, workers=self.workers)

        searches = Searches(self.trials, task) if isinstance(experiment.scheme, Iterative) else None
        search, model_runs = searches.resumed() if searches else (None, 0)
        while True:
            forecasts = self._forecast(task, search)
            model_runs += forecasts.model_runs
            with self._timing("analysis"):
                ran = {} if search and forecasts.lost else forecasts.restarts
                folder = searches.begin() if searches else None
                answer = self.analyst.analyze(
                    replace(task, forecasts=ran, histories=forecasts.histories, search=search, trial_folder=folder)
                )
            if isinstance(answer, Outcome):
                break
            assert searches
            with self._timing("storage"):
                search = searches.keep(answer, model_runs)

        with self._timing("storage"):
            checkpoint = self._commit(last, end, answer, issued, model_runs)
            if searches:
                searches.end()
        watch.see(answer.diagnostics)
        return checkpoint

    def _forecast(self, task: Task, search: Search | None) -> MemberRuns:
        prepared = self.prepared
        starts, parameters = (search.starts, search.parameters) if search else (task.previous, task.parameters)
        leg = search.leg if search else None
        start, end = leg or (task.start, task.end)
        size = sum(map(is_ordinary, starts))
        history = prepared.context.history
        compared = task.observations[task.observations.having(*COMPARED)]
        if history and (leg or not (len(compared) if history.spec.stations else early(compared, end).any())):
            history = None
        with self._timing("forecast"):
            meanwhile, self._unsettled = self._unsettled, None
            forecasts = self.forecaster.run(
                [prepared.launch(name, task.cycle, start, end, parameters.get(name)) for name in starts],
                starts,
                may_lose=None if search else size - (prepared.experiment.ensemble.minimum or size),
                history=history,
                meanwhile=meanwhile,
            )
        self._seconds["model"] += forecasts.model_seconds / min(self.forecaster.slots, len(starts))
        return forecasts

    def _parameters(self, last: Checkpoint, end: float) -> Values:
        experiment, cycle = self.prepared.experiment, last.cycle + 1
        elapsed = self.prepared.clock.elapsed(last.time, end)
        estimated = {name: values for name, values in last.parameters.items() if name != TRUTH}
        streams = Streams((experiment.ensemble.seed, cycle, "parameters"))
        values = drifted(estimated, experiment.single_parameters, experiment.model.settings, elapsed, streams)
        if experiment.twin and TRUTH in last.parameters:
            streams = Streams((experiment.twin_seed, cycle, "truth", "parameters"))
            truth = {TRUTH: last.parameters[TRUTH]}
            return {
                **values,
                **drifted(truth, experiment.twin.parameters, experiment.settings_of(True), elapsed, streams),
            }
        return values

    def _commit(
        self, last: Checkpoint, end: float, outcome: Outcome, issued: dict[str, float], model_runs: int
    ) -> Checkpoint:
        checkpoint = replace(
            last,
            cycle=last.cycle + 1,
            time=end,
            restarts=outcome.restarts,
            parameters=outcome.parameters,
            memory=outcome.memory,
            seconds=dict(self._seconds),
            issued=issued,
        )
        tables = skill.scored(self.prepared.experiment.forecasts, last.issued, last.time, end, outcome.observations)
        diagnostics = {**outcome.diagnostics, "model_runs": model_runs}
        checkpoint = self.results.commit(checkpoint, last.time, outcome.series, *tables, diagnostics)
        self._unsettled = partial(self.results.settle, checkpoint)
        return checkpoint

    @contextmanager
    def _timing(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._seconds[stage] += time.perf_counter() - began
