"""The one loop: forecast, analysis, commit."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from dacoupler.analysis.parameters import Values, drifted
from dacoupler.analysis.task import SPECIAL, TRUTH, Outcome, Task
from dacoupler.arrays import Floats
from dacoupler.clock import round_off, window_numbers
from dacoupler.control.analyst import Analyst
from dacoupler.control.forecast import Forecaster
from dacoupler.control.initial import targets_in
from dacoupler.control.preparation import Prepared, settings_of
from dacoupler.control.progress import Progress
from dacoupler.covariance.streams import Streams
from dacoupler.observations.table import Observations
from dacoupler.store.checkpoints import Checkpoint
from dacoupler.store.results import Results


def remaining_edges(prepared: Prepared, checkpoint: Checkpoint) -> Floats:
    return np.concatenate(
        [[checkpoint.time], prepared.edges[prepared.edges > checkpoint.time + round_off(checkpoint.time)]]
    )


@dataclass
class Loop:
    prepared: Prepared
    forecaster: Forecaster
    analyst: Analyst
    results: Results
    progress: Progress
    _seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    def run(self, checkpoint: Checkpoint) -> None:
        edges, observations = remaining_edges(self.prepared, checkpoint), self.prepared.observations
        self._seconds.update(checkpoint.seconds)
        # The observations are sorted by time, so each window's are a slice.
        bounds = np.searchsorted(window_numbers(observations.time, edges), np.arange(1, len(edges) + 1))
        self.progress.begin(checkpoint.cycle, checkpoint.cycle + len(edges) - 1)
        for index, end in enumerate(edges[1:].tolist()):
            checkpoint = self._cycle(checkpoint, end, observations[bounds[index] : bounds[index + 1]])
            self.progress.advance(checkpoint.cycle, self.prepared.clock.show(end))

    def _cycle(self, last: Checkpoint, end: float, observations: Observations) -> Checkpoint:
        prepared, cycle, start = self.prepared, last.cycle + 1, last.time
        parameters = self._parameters(last, end)
        size = sum(name not in SPECIAL for name in last.restarts)
        with self._timing("forecast"):
            launches = [prepared.launch(name, cycle, start, end, parameters.get(name)) for name in last.restarts]
            forecasts = self.forecaster.run(
                launches, last.restarts, size - (prepared.experiment.ensemble.minimum or size)
            )
        with self._timing("analysis"):
            targets = targets_in(self.results.begin(), prepared, list(last.restarts), cycle + 1, end, 2 * end - start)
            task = Task(
                cycle, start, end, observations, forecasts.restarts, targets, last.restarts, parameters, last.memory
            )
            outcome = self.analyst.analyze(task)
        self._seconds["model"] += forecasts.model_seconds
        with self._timing("storage"):
            return self._commit(last, end, outcome, forecasts.model_runs)

    def _parameters(self, last: Checkpoint, end: float) -> Values:
        experiment, cycle = self.prepared.experiment, last.cycle + 1
        elapsed = self.prepared.clock.elapsed(last.time, end)
        estimated = {name: values for name, values in last.parameters.items() if name != TRUTH}
        streams = Streams((experiment.ensemble.seed, cycle, "parameters"))
        values = drifted(estimated, experiment.parameters, experiment.model.settings, elapsed, streams)
        if experiment.twin:
            streams = Streams((experiment.twin_seed, cycle, "truth", "parameters"))
            truth = {TRUTH: last.parameters[TRUTH]}
            values |= drifted(truth, experiment.twin.parameters, settings_of(experiment, TRUTH), elapsed, streams)
        return values

    def _commit(self, last: Checkpoint, end: float, outcome: Outcome, model_runs: int) -> Checkpoint:
        checkpoint = replace(
            last,
            cycle=last.cycle + 1,
            time=end,
            restarts=outcome.restarts,
            parameters=outcome.parameters,
            memory=outcome.memory,
            seconds=dict(self._seconds),
        )
        diagnostics = {**outcome.diagnostics, "model_runs": model_runs}
        return self.results.commit(checkpoint, outcome.series, outcome.observations, diagnostics)

    @contextmanager
    def _timing(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._seconds[stage] += time.perf_counter() - began
