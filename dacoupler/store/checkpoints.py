"""The committed cycles."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dacoupler.arrays import Array
from dacoupler.ensemble.members import Ensemble, Past
from dacoupler.store.members import as_stored, ensemble_in
from dacoupler.store.snapshots import Snapshot, Snapshots


@dataclass(frozen=True)
class Checkpoint:
    """All that the next cycle needs. Cycle 0 is the initial ensemble."""

    cycle: int
    time: float
    ensemble: Ensemble
    memory: Mapping[str, Array] = field(default_factory=dict)  # what the analysis carries from cycle to cycle
    experiment: Mapping[str, Any] = field(default_factory=dict)
    journal: Mapping[str, int] = field(default_factory=dict)
    seconds: Mapping[str, float] = field(default_factory=dict)
    past: Past = ()  # the earlier analyses that a smoother with a `lag` still corrects

    def with_past(self, lag: int) -> Past:
        """Those, and then its own."""
        return [*self.past, (self.time, self.ensemble.active)] if lag and self.cycle else []


class Checkpoints(Snapshots):
    """The keys are spelled out, since they belong to the run folder's format and not to the class."""

    def newest(self) -> Checkpoint | None:
        if (snapshot := self.read_newest()) is None:
            return None
        facts = snapshot.facts
        return Checkpoint(
            cycle=facts["cycle"],
            time=facts["time"],
            ensemble=snapshot.ensemble,
            memory=snapshot.arrays,
            experiment=facts["experiment"],
            journal=facts["journal"],
            seconds=facts["seconds"],
            past=self._past_in(facts),
        )

    def commit(self, checkpoint: Checkpoint, *, lent: bool = False) -> Checkpoint:
        """Takes a checkpoint whose files are in the staging folder, and returns it with their final paths."""
        facts = {
            "cycle": checkpoint.cycle,
            "time": checkpoint.time,
            "experiment": checkpoint.experiment,
            "journal": checkpoint.journal,
            "seconds": checkpoint.seconds,
            "past": [{"time": time, **as_stored(members, self.staging)} for time, members in checkpoint.past],
        }
        snapshot = Snapshot(checkpoint.cycle, checkpoint.ensemble, checkpoint.memory, facts)
        return replace(checkpoint, ensemble=self.write(snapshot, lent=lent), past=self._past_in(facts))

    def _past_in(self, facts: Mapping[str, Any]) -> Past:
        return [(each["time"], ensemble_in(each, self._path(facts["cycle"]))) for each in facts.get("past", ())]
