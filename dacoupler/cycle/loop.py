"""The one loop: forecast, analysis, commit. A scheme may have the window run again before the commit."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from dacoupler.analysis.carrying import unfinished
from dacoupler.analysis.task import Outcome, Search, Task, Window
from dacoupler.analysis.workers import Workers
from dacoupler.clock import window_numbers
from dacoupler.cycle.analyst import Analyst
from dacoupler.cycle.preparation import Prepared
from dacoupler.cycle.reference import Reference
from dacoupler.cycle.searches import Searches
from dacoupler.diagnostics import skill
from dacoupler.diagnostics.cautions import Watch
from dacoupler.ensemble.members import Ensemble
from dacoupler.ensemble.parameters import with_drift
from dacoupler.ensemble.runner import Runner
from dacoupler.observations.table import Observations
from dacoupler.progress import Progress
from dacoupler.store.checkpoints import Checkpoint
from dacoupler.store.results import Results


@dataclass
class Loop:
    prepared: Prepared
    runner: Runner
    analyst: Analyst
    results: Results
    searches: Searches
    workers: Workers
    progress: Progress
    reference: Reference | None = None
    _seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    _unsettled: Callable[[], None] | None = None
    # From then on there is a checkpoint to fall back on, and the model has been seen to leave its inputs alone.
    _has_committed: bool = False

    def run(self, checkpoint: Checkpoint) -> None:
        edges, observations = self.prepared.edges_from(checkpoint.time), self.prepared.observations
        observations = self.reference.completed(observations) if self.reference else observations
        self._seconds.update(checkpoint.seconds)
        # The observations are sorted by time, so each window's are a slice.
        bounds = np.searchsorted(window_numbers(observations.time, edges), np.arange(1, len(edges) + 1))
        means, watch = observations[observations.span > 0], Watch(self.progress.note)
        self.progress.begin(checkpoint.cycle, checkpoint.cycle + len(edges) - 1)
        for index, end in enumerate(edges[1:].tolist()):
            own = observations[bounds[index] : bounds[index + 1]]
            if len(means) and len(begun := unfinished(means, self.prepared.edges[0], end)):
                own = Observations.joined([own, begun])
            window = self._window(checkpoint, end, own)
            checkpoint, outcome = self._cycle(checkpoint, window)
            watch.see(outcome.diagnostics)
            self.progress.advance(checkpoint.cycle, self.prepared.clock.show(end))

    def _cycle(self, last: Checkpoint, window: Window) -> tuple[Checkpoint, Outcome]:
        staging = self.results.begin()
        successors, search = self._successors(window, staging), self.searches.resumed(window)
        while True:
            with self._timing("forecast"):
                forecasts, search = self._forecast(window, search)
            with self._timing("analysis"):
                task = Task(
                    window,
                    search,
                    forecasts,
                    successors,
                    self.searches.staging,
                    self.workers,
                    self.runner.folder,
                    staging / "past",
                )
                answer = self.analyst.analyze(task)
            with self._timing("storage"):
                if isinstance(answer, Outcome):
                    return self._commit(last, window, answer, search.model_runs), answer
                costs, scheme = answer.diagnostics.get("cost", ()), self.prepared.experiment.scheme
                if len(costs) > len(search.diagnostics.get("cost", ())):
                    self.progress.iterate(answer.iterations(scheme), scheme.most_iterations, costs[-1])
                search = self._keep(last, window, answer)

    def _window(self, last: Checkpoint, end: float, observations: Observations) -> Window:
        prepared, cycle = self.prepared, last.cycle + 1
        first = with_drift(last.ensemble, prepared.experiment, cycle, prepared.clock.elapsed(last.time, end))
        known = self.reference.states(prepared.context.layout, cycle) if self.reference else {}
        return Window(
            cycle, last.time, end, observations, first, last.memory, known, last.with_past(prepared.experiment.lag)
        )

    def _successors(self, window: Window, staging: Path) -> Ensemble:
        members = skill.going_on(self.prepared.experiment.forecasts, window.first, window.cycle, window.end)
        following = window.end, 2 * window.end - window.start
        return self.prepared.housed(members, staging, window.cycle + 1, following)

    def _forecast(self, window: Window, search: Search) -> tuple[Ensemble, Search]:
        """A later trial that loses a member has failed, and gives no forecasts."""
        prepared, span, size = self.prepared, search.leg or (window.start, window.end), len(search.starts.ordinary)
        meanwhile, self._unsettled = self._unsettled, None
        runs = self.runner.run(
            search.starts,
            lambda member: prepared.launch(member, window.cycle, span),
            may_lose=None if search.number else size - (prepared.experiment.ensemble.minimum or size),
            history=None if search.leg else prepared.history_for(window.observations, window.end),
            outputs=() if search.leg else prepared.outputs_for(search.observations, span),
            meanwhile=meanwhile,
            may_link=self._has_committed and not search.number,
        )
        self._seconds["model"] += runs.model_seconds / min(self.runner.launcher.slots, len(search.starts))
        forecasts = Ensemble() if search.number and runs.lost else runs.forecasts
        return forecasts, replace(search, model_runs=search.model_runs + runs.model_runs)

    def _keep(self, last: Checkpoint, window: Window, search: Search) -> Search:
        # A calibration may be one long window, whose flushed trials are worth nothing without the initial ensemble.
        if not last.cycle and search.number == 1:
            self.results.settle(last, flush=True)
        return self.searches.keep(window, search)

    def _commit(self, last: Checkpoint, window: Window, outcome: Outcome, model_runs: int) -> Checkpoint:
        checkpoint = replace(last, cycle=window.cycle, time=window.end, seconds=dict(self._seconds))
        checkpoint = replace(checkpoint, ensemble=outcome.ensemble, memory=outcome.memory, past=outcome.past)
        spec, span = self.prepared.experiment.forecasts, (window.start, window.end)
        tables = skill.scored(spec, window.first.issued, *span, outcome.observations)
        smoothed_at = window.past[0][0] if window.past else window.start
        diagnostics = {**outcome.diagnostics, "model_runs": model_runs}
        checkpoint = self.results.commit(checkpoint, smoothed_at, outcome.series, *tables, diagnostics)
        self._unsettled, self._has_committed = partial(self.results.settle, checkpoint), True
        self.searches.clear()
        return checkpoint

    @contextmanager
    def _timing(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._seconds[stage] += time.perf_counter() - began
