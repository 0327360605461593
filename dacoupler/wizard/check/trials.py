"""Single model runs from states of our choosing, and the differences between their results."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from dacoupler.analysis.passes import perturb
from dacoupler.arrays import Floats, rms
from dacoupler.clock import window_numbers
from dacoupler.covariance.noise import Noise
from dacoupler.covariance.streams import Streams
from dacoupler.cycle.initial import Start
from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.ensemble.runner import Runner
from dacoupler.observations.outputs.sampling import Wanted
from dacoupler.observations.table import COMPARED
from dacoupler.state.restart import OpenRestarts, Restart
from dacoupler.wizard.check.places import first_at_each_place, landings

_MOST_PLACES = 2000


class Trials:
    def __init__(self, start: Start, runner: Runner, folder: Path) -> None:
        self.start, self.prepared, self.folder = start, start.prepared, folder
        self.initial = start.files[0]
        self.edges = _two_windows(self.prepared.edges)
        self.seconds: list[float] = []  # of the runs over the first window
        self.written: dict[Restart, dict[str, Floats]] = {}  # the outputs of the runs over the first window
        self._runner = runner
        self._numbers = itertools.count()

    def run(
        self,
        state: Restart,
        window: tuple[float, float] | None = None,
        settings: Mapping[str, float] | None = None,
        seed: int = 1,
    ) -> Restart:
        """Every trial is the first member, by default over the first window. Raises RunError."""
        start, end = window or self.edges[:2]
        cycle = 1 if start == self.edges[0] else 2
        members = Ensemble([Member("000", Role.ORDINARY, state, settings or {})])
        observations = self.prepared.observations
        outputs = [] if window else self._outputs
        done = self._runner.run(
            members,
            lambda member: replace(self.prepared.launch(member, cycle, (start, end)), seed=seed),
            history=self.prepared.history_for(
                observations[window_numbers(observations.time, np.array([start, end])) == 1], end
            ),
            outputs=outputs,
        )
        if window is None:
            self.seconds.append(done.model_seconds / done.model_runs)
        (ended,) = done.forecasts
        copy = self.copy(ended.restart)
        self.written[copy] = {each.field.name: each.values(ended.outputs[each.field.name], copy) for each in outputs}
        return copy

    @cached_property
    def _outputs(self) -> list[Wanted]:
        """At each place that is observed: over the first window where the readings are means, or else at its end."""
        table, (start, end) = self.prepared.observations, self.edges[:2]
        places = first_at_each_place(table[table.having(*COMPARED)])
        places = replace(places, time=np.full(len(places), end), span=np.minimum(places.span, end - start))
        return self.prepared.outputs_for(places, (start, end))

    def copy(self, state: Restart) -> Restart:
        folder = self.folder / f"trial-{next(self._numbers)}"
        return state.copied_to([folder / str(index) for index in range(len(state.paths))])

    def perturbed(self, state: Restart, noises: Mapping[str, Noise]) -> Restart:
        copy = self.copy(state)
        perturb(self.prepared.context, [copy], noises, Streams(("check", next(self._numbers))))
        return copy

    def values(self, state: Restart, name: str) -> Floats:
        field = self.prepared.context.layout.fields[name]
        with OpenRestarts(self.prepared.context.layout.formats) as files:
            return np.nan_to_num(files.read(state, field)[field.active])

    def readings(self, state: Restart) -> list[Floats]:
        """For each source, what a state that `run` has given would read at some of its places."""
        return [
            *(each.simulated for each in landings(self.prepared, state, _MOST_PLACES)),
            *self.written[state].values(),
        ]

    def stirred(self) -> Restart:
        """The initial state as a member would have it."""
        return self.perturbed(self.initial, self.start.spread or self.prepared.context.model_error)

    def response(self, one: tuple[Restart, Restart], other: tuple[Restart, Restart]) -> dict[str, float]:
        """Like `differences` between two runs' results, given with their starts.

        A minority of cells that both runs hand on untouched, such as a halo, says nothing about what the model reads.
        """
        response = {}
        for name in self.prepared.experiment.model.state:
            before, after, other_before, other_after = (self.values(each, name) for each in (*one, *other))
            touched = (before != after) | (other_before != other_after)
            response[name] = rms((after - other_after)[touched | (touched.mean() <= 0.5)])
        return response

    def differences(self, one: Restart, other: Restart) -> dict[str, float]:
        """The root mean square, for each state variable. Without any, for each output that both runs have written."""
        if not self.prepared.experiment.model.state:
            outputs, others = self.written.get(one, {}), self.written.get(other, {})
            return {name: rms(outputs[name] - others[name]) for name in outputs.keys() & others.keys()}
        return {
            name: rms(self.values(one, name) - self.values(other, name))
            for name in self.prepared.experiment.model.state
        }


def _two_windows(edges: Floats) -> list[float]:
    """Three of the run's own edges, about a usual window apart. The model is known to be able to stop at those."""
    if len(edges) < 3:
        return [float(edges[0]), float(edges[-1])]
    usual = 0.99 * np.median(np.diff(edges))
    middle = min(int(np.searchsorted(edges, edges[0] + usual)), len(edges) - 2)
    last = min(int(np.searchsorted(edges, edges[middle] + usual)), len(edges) - 1)
    return [float(edge) for edge in edges[[0, middle, last]]]
