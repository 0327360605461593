"""The one pass over a field: read a block, have it corrected, and add the increments to the members' files."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dacoupler import weighted
from dacoupler.analysis.conservation import Balance
from dacoupler.analysis.correction import Correction
from dacoupler.analysis.revision import Revision, Sample, Treatment, gains, revise
from dacoupler.analysis.workers import Workers
from dacoupler.arrays import Bools, Floats, Ints, in_steps
from dacoupler.crps import members_crps
from dacoupler.ensemble.members import Ensemble
from dacoupler.geometry import Places
from dacoupler.schemes import Block
from dacoupler.schemes.base import Increments, unchanged
from dacoupler.state.directions import nearest_turn
from dacoupler.state.field import Field
from dacoupler.state.restart import OpenRestarts, Restart

# Over all members. A block's working arrays take about ten times as many bytes as one of them does.
BLOCK_VALUES = 1_500_000


@dataclass
class FieldResult:
    """Matrices of columns by layers, with NaN outside the state."""

    background: Floats
    estimate: Floats
    spread: Floats
    watched: Floats  # (watched cells, members), analyzed
    watched_root: Floats | None = None  # (watched cells, j), if the spread is the scheme's own
    clipped_cells: int = 0
    clipped_amount: float = 0.0
    clipping_added: float = 0.0  # to the sum of a member's cells, on average
    total: float = 0.0  # that sum, where there are bounds
    partly_missing: int = 0
    crps: float = 0.0  # of the members against a truth, summed over the cells


def blocks_of(field: Field, members: int) -> list[slice]:
    step = max(1, BLOCK_VALUES * field.slabs // (field.shape[0] * field.shape[1] * max(members, 8)))
    step = step if step >= field.slabs else max(1, 2 * step // 3)  # Several are then held at once.
    return list(in_steps(field.slabs, step))


@dataclass(frozen=True)
class FieldPass:
    field: Field
    treatment: Treatment
    correction: Correction
    files: OpenRestarts
    watch: Ints  # cells, in ascending order, whose analyzed members are wanted
    with_depths: bool
    balance: Balance | None = None

    def balanced(self, workers: Workers) -> "FieldPass":
        """Where the total is to be kept, a pass that writes nothing finds out how."""
        if self.field.conserved is None or (self.correction.apply is unchanged and not self.correction.redrawn):
            return self
        found = [each for each in workers.map(self._gains, self.blocks) if each is not None]
        return replace(self, balance=Balance.of(np.sum(found, axis=0))) if found else self

    def _gains(self, slabs: slice) -> Floats | None:
        members, central = self._read(self.correction.prior, slabs)
        span = self.field.columns_in(slabs)
        usable = _usable(members, central, self.field.active[span])[0]
        if not len(wet := np.flatnonzero(usable.any(axis=1))):
            return None
        sizes = np.broadcast_to(np.asarray(self.field.conserved), self.field.shape)[span][wet]
        return gains(*self._asked(slabs, (members, central), usable, wet), sizes)

    @property
    def blocks(self) -> list[slice]:
        return blocks_of(self.field, self.correction.width)

    def joined(self, parts: Iterator[FieldResult]) -> FieldResult:
        """It takes one part for each block."""
        background, estimate, spread = np.empty((3, *self.field.shape), self.field.precision)
        whole, watched, roots = FieldResult(background, estimate, spread, np.zeros(0)), [], []
        for slabs, part in zip(self.blocks, parts, strict=False):
            span = self.field.columns_in(slabs)
            background[span], estimate[span], spread[span] = part.background, part.estimate, part.spread
            watched.append(part.watched)
            roots += [] if part.watched_root is None else [part.watched_root]
            for name in ("clipped_cells", "clipped_amount", "clipping_added", "total", "partly_missing", "crps"):
                setattr(whole, name, getattr(whole, name) + getattr(part, name))
        whole.watched, whole.watched_root = np.concatenate(watched), np.concatenate(roots) if roots else None
        return whole

    def remotely(self, workers: Workers) -> Iterator[FieldResult]:
        """Other machines only read: network file systems do not keep apart two clients' writes to one page."""
        assert workers.remote
        for slabs, computed in zip(self.blocks, workers.remote(self._computed, self.blocks), strict=True):
            yield self._written(slabs, *computed)

    def updated(self, slabs: slice) -> FieldResult:
        with self.files.remembering():
            return self._written(slabs, *self._computed(slabs))

    def _written(self, slabs: slice, result: FieldResult, increments: Mapping[Restart, Floats]) -> FieldResult:
        for restart, increment in increments.items():
            self.files.add(restart, self.field, slabs, increment)
        return result

    def _computed(self, slabs: slice) -> tuple[FieldResult, dict[Restart, Floats]]:
        correction, span, layers = self.correction, self.field.columns_in(slabs), self.field.shape[1]
        members, central = self._read(correction.prior, slabs)
        usable, partly_missing = _usable(members, central, self.field.active[span])
        watch = self.watch[slice(*np.searchsorted(self.watch, [span.start * layers, span.stop * layers]))]
        background, estimate, spread = np.full((3, *usable.shape), np.nan, members.dtype)
        result = FieldResult(
            background, estimate, spread, np.full((len(watch), members.shape[2]), np.nan, members.dtype)
        )
        result.partly_missing = partly_missing
        if not len(wet := np.flatnonzero(usable.any(axis=1))):
            return result, {}

        revision = revise(*self._asked(slabs, (members, central), usable, wet), self.balance)
        revised = (revision.background, revision.estimate, revision.spread)
        for matrix, values in zip((background, estimate, spread), revised, strict=True):
            matrix[wet] = np.where(usable[wet], values, np.nan)
        if revision.clipped.size:
            result.clipped_cells = int(np.count_nonzero(revision.clipped))
            result.clipped_amount = float(np.abs(revision.clipped).sum())
            result.clipping_added = float(revision.clipped.sum()) / revision.clipped.shape[2]
            result.total = float(np.nansum(np.abs(background)))
        if (truth := correction.truth.get(self.field.name)) is not None and members.shape[2]:
            errors = nearest_turn(revision.analyzed - truth[span][wet, :, None], 0, self.field.period)
            result.crps = float(np.nansum(members_crps(weighted.alike(errors[usable[wet]], correction.weights[1]))))
        column, layer = np.divmod(watch - span.start * layers, layers)
        at = np.searchsorted(wet, column).clip(max=len(wet) - 1), layer
        result.watched = revision.analyzed[at]
        result.watched_root = None if revision.root is None else revision.root[at]
        return result, self._increments(revision, wet, slabs, estimate)

    def _asked(
        self, slabs: slice, values: tuple[Floats, Floats | None], usable: Bools, wet: Ints
    ) -> tuple[Sample, Increments, Sample | None]:
        """The prior, what the scheme asks of it, and what a damped field goes back towards."""
        correction, prior = self.correction, self._sample(*values, usable, wet)
        prior = anchor = replace(prior, room=self._room(), parents=correction.parents, weights=correction.weights)
        if self.treatment.damping != 1 and correction.anchor and correction.anchor is not correction.prior:
            anchor = self._sample(*self._read(correction.anchor, slabs), usable, wet)
        stored = (
            correction.stored.of_slabs(self.field, slabs)[wet] * usable[wet, :, None] if correction.stored else None
        )
        step = correction.increments(self._block(prior, self.field.columns_in(slabs).start + wet, stored))
        return prior, step, anchor if correction.anchor else None

    def _read(self, ensemble: Ensemble, slabs: slice) -> tuple[Floats, Floats | None]:
        """A field that takes one block is small, and gains nothing from single precision."""
        single = slabs.stop - slabs.start < self.field.slabs
        read = partial(self.files.read, field=self.field, slabs=slabs, single=single)
        arrays, central = (
            list(map(read, ensemble.ordinary.restarts)),
            read(ensemble.central.restart) if ensemble.central else None,
        )
        if not arrays:
            assert central is not None
            return np.zeros((*central.shape, 0), central.dtype), central
        # Files mostly hold layer after layer, and so does this until the dry columns are gone.
        return np.array([each.T for each in arrays]).T, central

    def _sample(self, members: Floats, central: Floats | None, usable: Bools, wet: Ints) -> Sample:
        if not usable.all():
            members = members.T.take(wet, axis=2).T
            np.copyto(members, 1, where=np.asfortranarray(~usable[wet])[..., None])
            central = None if central is None else np.where(usable, central, 1)[wet]
        members = np.ascontiguousarray(members)
        if period := self.field.period:
            reference = members[..., 0] if central is None else central
            members = nearest_turn(members, reference[..., None], period).astype(members.dtype)
        return Sample(self.treatment, members, central, usable[wet])

    def _room(self) -> Floats | None:
        prior = self.correction.prior
        restarts = [*prior.ordinary.restarts, prior.centre[0].restart]
        if self.field.period or not self.files.codec(restarts[0], self.field).is_cramped:
            return None
        return np.transpose([self.files.codec(each, self.field).room for each in restarts])

    def _block(self, prior: Sample, columns: Ints, stored: Floats | None) -> Block:
        field, (centre, anomalies), depths = self.field, prior.transformed, None
        if self.with_depths and field.depths is not None:
            depths = np.broadcast_to(field.depths, field.shape)[columns]
        values = prior.background if field.transform else centre
        noise = own.over(columns, values) if (own := self.correction.noises.get(field.name)) else None
        places = Places(field.grid.space, field.grid.points[columns], depths)
        return Block(places, centre, anomalies, noise, field.name, columns, stored)

    def _increments(self, revision: Revision, wet: Ints, slabs: slice, estimate: Floats) -> dict[Restart, Floats]:
        prior, targets = self.correction.prior, self.correction.targets.by_name
        increments = np.zeros((revision.increments.shape[2] + 1, *estimate.shape[::-1]), estimate.dtype).mT
        rows = slice(None) if len(wet) == len(estimate) else wet
        increments[:-1, rows], increments[-1, rows] = revision.increments.transpose(2, 0, 1), revision.shift
        members = zip([*prior.ordinary, *self.correction.redrawn, prior.central], increments, strict=True)
        return {member.restart: own for member, own in members if member and member.name in targets} | {
            each.restart: np.nan_to_num(estimate - self.files.read(each.restart, self.field, slabs))
            for each in self.correction.at_estimate
        }


def run_passes(passes: Mapping[str, FieldPass], workers: Workers) -> dict[str, FieldResult]:
    """Large fields share one set of processes, which are dear to start, unless a computed one may change others."""
    results, large = {}, [name for name, each in passes.items() if len(each.blocks) > 1]
    is_apart = not any(each.field.computed for each in passes.values())
    for name, each in passes.items():
        if name not in large:
            results[name] = each.balanced(workers).updated(each.blocks[0])
        elif workers.remote:
            results[name] = each.joined(each.balanced(workers).remotely(workers))
        elif name not in results:
            names = large if is_apart else [name]
            ready = {own: passes[own].balanced(workers) for own in names}
            work = [(own, slabs) for own in names for slabs in passes[own].blocks]
            with closing(workers.map(partial(_updated, ready), work)) as parts:
                results |= {own: passes[own].joined(parts) for own in names}
    return results


def _updated(passes: Mapping[str, FieldPass], item: tuple[str, slice]) -> FieldResult:
    return passes[item[0]].updated(item[1])


def _usable(members: Floats, central: Floats | None, active: Bools) -> tuple[Bools, int]:
    """The cells that all members have, and the number of those that only some have."""
    present = np.isfinite(members)
    in_all, in_any = (present[..., 0], True) if present.size and present.all() else (present.all(2), present.any(2))
    if central is not None:
        in_all, in_any = in_all & np.isfinite(central), in_any | np.isfinite(central)
    return in_all & active, int(np.count_nonzero(active & ~in_all & in_any))
