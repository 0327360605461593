"""How many runs of the model a tuning may take. A run is one member in one window, as a summary counts them."""

from dataclasses import dataclass
from typing import Self

from dacoupler.cycle.initial import Start
from dacoupler.ensemble.composition import most_runs_per_window
from dacoupler.errors import InputError, Problem
from dacoupler.experiment.sections import DEFAULT_SIZE

_ORDINARY_RUNS = 8


@dataclass(frozen=True)
class Budget:
    limit: int
    windows: int
    members: int
    others: int  # the central run, and a twin's truth
    has_own: bool  # whether the user's experiment can be run as it is
    of_own: int | None  # what the user's own settings take at most, if they are to be run

    @classmethod
    def of(cls, start: Start, limit: int | None, *, is_complete: bool) -> Self:
        experiment, windows = start.prepared.experiment, len(start.prepared.edges) - 1
        members = experiment.ensemble.size or (len(start.files) if len(start.files) > 1 else DEFAULT_SIZE)
        others = 1 + bool(experiment.twin)
        least = windows * (members + 2 * others)
        limit = _ORDINARY_RUNS * windows * (members + others + 1) if limit is None else limit
        if limit < least:
            words = (
                f"the free run and the pilot alone take {least:,} model runs, in {windows:,} windows. Allow more, or "
                "tune on a shorter period or with fewer members."
            )
            raise InputError(Problem(words, place="--budget"))
        values = sum(int(each.active.sum()) for each in start.prepared.context.layout.fields.values())
        own = windows * (most_runs_per_window(experiment, start.size, values) + bool(experiment.twin))
        return cls(limit, windows, members, others, is_complete, own if is_complete and least + own <= limit else None)

    def allows(self, spent: int, members: int | None = None, runs: int = 1) -> bool:
        """So many more real runs."""
        each = self.windows * ((self.members if members is None else members) + self.others)
        return spent + runs * each <= self.limit
