"""The second pass: stream a field, block by block, through a rule and into the members' files."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dacoupler.analysis.noises import FieldNoise
from dacoupler.analysis.revision import Limits, Revision, Sample, revise
from dacoupler.analysis.workers import Workers
from dacoupler.arrays import Floats, Ints
from dacoupler.geometry import Places
from dacoupler.schemes import Block, Increments
from dacoupler.state.field import Field
from dacoupler.state.restart import OpenRestarts, Restart

# Over all members. A block's working arrays take about ten times as many bytes as one of them does.
BLOCK_VALUES = 1_500_000


@dataclass(frozen=True)
class Team:
    """The files to edit. They start as copies of the forecasts, and a lost member's as a copy of the first's."""

    members: Sequence[Restart]
    central: Restart | None = None
    lost: Sequence[Restart] = ()
    followers: Sequence[Restart] = ()  # these are set to the estimate
    frozen: frozenset[Restart] = frozenset()  # these are only read
    anchor: "Team | None" = None  # what a relaxed parameter goes back towards

    @property
    def edited(self) -> list[Restart]:
        everyone = [*self.members, *filter(None, [self.central]), *self.lost, *self.followers]
        return [restart for restart in everyone if restart not in self.frozen]


@dataclass
class FieldResult:
    """Matrices of columns by layers, with NaN outside the state."""

    forecast: Floats
    estimate: Floats
    spread: Floats
    watched: Floats  # (watched cells, members), analyzed
    watched_root: Floats | None = None  # (watched cells, j), if the spread is the scheme's own
    clipped_cells: int = 0
    clipped_amount: float = 0.0
    partly_missing: int = 0


def blocks_of(field: Field, members: int) -> list[slice]:
    step = max(1, BLOCK_VALUES * field.slabs // (field.shape[0] * field.shape[1] * max(members, 8)))
    return [slice(first, min(first + step, field.slabs)) for first in range(0, field.slabs, step)]


@dataclass(frozen=True)
class FieldUpdate:
    field: Field
    team: Team
    rule: Callable[[Block], Increments]
    files: OpenRestarts
    limits: Limits
    noise: FieldNoise | None = None
    watch: Ints | None = None  # cells, in ascending order, whose analyzed members are wanted
    with_depths: bool = False

    def run(self, workers: Workers) -> FieldResult:
        blocks = blocks_of(self.field, len(self.team.members))
        if len(blocks) == 1:
            return self._updated(blocks[0])
        parts = self._remotely(blocks, workers) if workers.remote else workers.map(self._updated, blocks)
        forecast, estimate, spread = np.empty((3, *self.field.shape), self.field.precision)
        whole, watched, roots = FieldResult(forecast, estimate, spread, np.zeros(0)), [], []
        for slabs, part in zip(blocks, parts, strict=True):
            span = self.field.columns_in(slabs)
            forecast[span], estimate[span], spread[span] = part.forecast, part.estimate, part.spread
            watched.append(part.watched)
            roots += [] if part.watched_root is None else [part.watched_root]
            whole.clipped_cells += part.clipped_cells
            whole.clipped_amount += part.clipped_amount
            whole.partly_missing += part.partly_missing
        whole.watched, whole.watched_root = np.concatenate(watched), np.concatenate(roots) if roots else None
        return whole

    def _remotely(self, blocks: Sequence[slice], workers: Workers) -> Iterator[FieldResult]:
        """Other machines only read: network file systems do not keep apart two clients' writes to one page."""
        assert workers.remote
        for slabs, (result, edits) in zip(blocks, workers.remote(self._computed, blocks), strict=True):
            self._write(slabs, edits)
            yield result

    def _updated(self, slabs: slice) -> FieldResult:
        result, edits = self._computed(slabs)
        self._write(slabs, edits)
        return result

    def _write(self, slabs: slice, edits: Mapping[Restart, Floats]) -> None:
        for restart, increment in edits.items():
            self.files.add(restart, self.field, slabs, increment)

    def _read(self, team: Team, slabs: slice) -> tuple[Floats, Floats | None]:
        """A field that takes one block is small, and gains nothing from single precision."""
        single = slabs.stop - slabs.start < self.field.slabs
        arrays = [self.files.read(each, self.field, slabs, single=single) for each in team.members]
        central = self.files.read(team.central, self.field, slabs, single=single) if team.central else None
        if not arrays:
            assert central is not None
            return np.zeros((*central.shape, 0), central.dtype), central
        # Files mostly hold layer after layer, so this reorders the values only once.
        return np.ascontiguousarray(np.array([each.T for each in arrays]).T), central

    def _computed(self, slabs: slice) -> tuple[FieldResult, dict[Restart, Floats]]:
        field, team, span = self.field, self.team, self.field.columns_in(slabs)
        members, central = self._read(team, slabs)
        present = np.isfinite(members)
        usable, anywhere = (
            (present[..., 0], True) if present.size and present.all() else (present.all(2), present.any(2))
        )
        if central is not None:
            usable, anywhere = usable & np.isfinite(central), anywhere | np.isfinite(central)
        usable = usable & field.active[span]

        layers = field.shape[1]
        watch = np.zeros(0, np.int64) if self.watch is None else self.watch
        watch = watch[slice(*np.searchsorted(watch, [span.start * layers, span.stop * layers]))]
        forecast, estimate, spread = np.full((3, *usable.shape), np.nan, members.dtype)
        result = FieldResult(forecast, estimate, spread, np.full((len(watch), members.shape[2]), np.nan))
        result.partly_missing = int(np.count_nonzero(field.active[span] & ~usable & anywhere))
        wet = np.flatnonzero(usable.any(axis=1))
        if not len(wet):
            return result, {}

        def sample(members: Floats, central: Floats | None) -> Sample:
            if usable.all():
                return Sample(members, central, usable)
            members[~usable] = 1
            return Sample(members[wet], None if central is None else np.where(usable, central, 1)[wet], usable[wet])

        anchor = sample(*self._read(team.anchor, slabs)) if team.anchor and self.limits.relaxation != 1 else None
        revision = revise(
            replace(sample(members, central), room=self._room()), self._rule_for(span.start + wet), self.limits, anchor
        )

        for matrix, values in ((forecast, revision.centre), (estimate, revision.estimate), (spread, revision.spread)):
            matrix[wet] = np.where(usable[wet], values, np.nan)
        result.clipped_cells, result.clipped_amount = revision.clipped_cells, revision.clipped_amount
        column, layer = np.divmod(watch - span.start * layers, layers)
        at = np.searchsorted(wet, column).clip(max=len(wet) - 1), layer
        result.watched = revision.analyzed[at].astype(float)
        result.watched_root = None if revision.root is None else revision.root[at]
        return result, self._edits(revision, wet, slabs, estimate)

    def _room(self) -> Floats | None:
        restarts = [*self.team.members, self.team.central or self.team.members[0]]
        if not self.files.codec(restarts[0], self.field).is_cramped:
            return None
        return np.transpose([self.files.codec(each, self.field).room for each in restarts])

    def _rule_for(self, columns: Ints) -> Callable[[Floats, Floats], Increments]:
        field = self.field
        depths = None
        if self.with_depths and field.depths is not None:
            depths = np.broadcast_to(field.depths, field.shape)[columns]
        places = Places(field.grid.space, field.grid.points[columns], depths)

        def rule(centre: Floats, anomalies: Floats) -> Increments:
            noise = self.noise.over(columns, centre) if self.noise else None
            return self.rule(Block(places, centre, anomalies, noise, field.name, columns))

        return rule

    def _edits(self, revision: Revision, wet: Ints, slabs: slice, estimate: Floats) -> dict[Restart, Floats]:
        team = self.team
        increments = np.zeros((revision.increments.shape[2] + 1, *estimate.shape[::-1]), estimate.dtype).mT
        rows = slice(None) if len(wet) == len(estimate) else wet
        increments[:-1, rows], increments[-1, rows] = revision.increments.transpose(2, 0, 1), revision.shift
        edits = dict(zip([*team.members, *team.lost, team.central], increments, strict=True))
        for restart in team.followers:
            edits[restart] = np.nan_to_num(estimate - self.files.read(restart, self.field, slabs))
        return {restart: each for restart, each in edits.items() if restart and restart not in team.frozen}
