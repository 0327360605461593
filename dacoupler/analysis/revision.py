"""From a scheme's increments to those of the values: damp, transform back, constrain. Fields and parameters alike."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from dacoupler import weighted
from dacoupler.analysis.conservation import SHIFTS, Balance
from dacoupler.analysis.task import Context
from dacoupler.arrays import Bools, Floats, Ints
from dacoupler.errors import RunError
from dacoupler.schemes import Increments
from dacoupler.state.constraints import Bounds, Constraint, Scalable
from dacoupler.state.evaluation import Evaluated
from dacoupler.state.transforms import Identity, Logarithm, Transform


@dataclass(frozen=True)
class Treatment:
    """How one variable or parameter is analyzed."""

    name: str
    transform: Transform
    constraint: Constraint
    damping: float  # the share of a window's correction that is kept
    is_geometric: bool = False  # whether the estimate is the members' mean in the transformed space
    empty: float = -np.inf  # the value of a cell that holds nothing

    @classmethod
    def of(cls, context: Context, name: str) -> Self:
        parameter = context.experiment.parameters.get(name)
        bounds, field = bounds_of(context, name), context.layout.fields.get(name)
        is_logarithm = bool(parameter and parameter.log)
        transform = Logarithm() if is_logarithm else (field and field.transform) or Identity()
        is_scaled = field and isinstance(field.computed, Evaluated)
        return cls(
            name,
            transform,
            Scalable(bounds.low, bounds.high) if is_scaled else bounds,
            parameter.damping if parameter else 1,
            is_logarithm,
            bounds.low,
        )

    def forward(self, values: Floats) -> Floats:
        try:
            return self.transform.forward(values)
        except ValueError as error:
            cure = "" if self.is_geometric else " Give it an `offset` of the smallest size that matters."
            raise RunError(f"{self.name} {error}{cure}") from error

    def estimate(self, members: Floats, weights: Floats | None) -> Floats:
        if self.is_geometric:
            return self.transform.backward(weighted.mean(self.forward(members), weights))
        return _mean_and_deviations(members)[0] if weights is None else weighted.mean(members, weights)


def bounds_of(context: Context, name: str) -> Bounds:
    stated = (context.layout.fields.get(name), context.experiment.parameters.get(name))
    low, high = zip(*(each.bounds for each in stated if each), strict=True)
    return Bounds(max(low), min(high))


@dataclass(frozen=True)
class Sample:
    """The prior on (columns, layers). It holds 1 in the cells that are not `usable`."""

    treatment: Treatment
    members: Floats  # (columns, layers, members)
    central: Floats | None
    usable: Bools
    room: Floats | None = None  # (2, members + 1): what each member's file can hold, and last the central one's
    parents: Ints | None = None  # for each new member, the one that it starts as a copy of; by default the first
    weights: tuple[Floats | None, Floats | None] = (None, None)  # of the members, before and after the update

    @cached_property
    def transformed(self) -> tuple[Floats, Floats]:
        """The centre and the anomalies, as a scheme sees them."""
        members = self.treatment.forward(self.members)
        if self.central is None:
            return _mean_and_deviations(members)
        centre = self.treatment.forward(self.central)
        return centre, members - centre[..., None]

    @cached_property
    def background(self) -> Floats:
        if self.central is not None:
            return self.central
        if isinstance(self.treatment.transform, Identity) and self.weights[0] is None:
            return self.transformed[0]
        return self.treatment.estimate(self.members, self.weights[0])

    @cached_property
    def is_occupied(self) -> Bools:
        """(columns, layers, 1). Where all members are empty, only noise could bring any of a conserved total."""
        highest = np.maximum(self.members.max(axis=2, initial=-np.inf), self.background)
        return np.asarray(highest != self.treatment.empty)[..., None]

    def with_copies(self, values: Floats, count: int) -> Floats:
        """The members' values along the last axis, and then those that the new members start with."""
        if not (new := count - values.shape[-1]):
            return values
        return np.concatenate([values, values[..., np.zeros(new, int) if self.parents is None else self.parents]], -1)


@dataclass(frozen=True)
class Revision:
    increments: Floats  # (columns, layers, members + lost)
    shift: Floats  # of the centre
    background: Floats
    analyzed: Floats  # the members, without the lost ones
    spread: Floats
    root: Floats | None  # if the spread is the scheme's own
    clipped: Floats  # what the constraint has added to each increment

    @property
    def estimate(self) -> Floats:
        return self.background + self.shift


@dataclass(frozen=True)
class _Moves:
    """What a scheme asks of some values, in the transformed space."""

    prior: Sample
    values: Floats  # (columns, layers, j)
    steps: Floats
    room: Floats | None

    def wanted(self, steps: Floats) -> Floats:
        wanted = self.prior.treatment.transform.increment(self.values, steps)
        return wanted if self.prior.usable.all() else wanted * self.prior.usable[..., None]

    def allowed(self, wanted: Floats) -> Floats:
        return self.prior.treatment.constraint.allowed(self.values, wanted, self.room)

    def shifted(self, spread: Floats, shifts: Floats) -> Floats:
        """Where the members do not differ, it is their steps that can be taken back."""
        scale = spread[..., None] + 1e-3 * np.abs(self.steps)
        with np.errstate(over="ignore"):
            steps = (self.steps - (shifts * scale).astype(scale.dtype)) * self.prior.is_occupied
            return self.allowed(np.nan_to_num(self.wanted(steps)))

    def revised(self, spread: Floats | None, balance: Balance | None) -> tuple[Floats, Floats]:
        """The increments, and what a constraint has added to them."""
        if balance and spread is not None:
            return balance.mixed(partial(self.shifted, spread)), np.zeros(0)
        increments = self.allowed(wanted := self.wanted(self.steps))
        return increments, np.zeros(0) if increments is wanted else increments - wanted


def _asked(prior: Sample, step: Increments, anchor: Sample | None) -> tuple[_Moves, _Moves | None]:
    """Of the members, and of the estimate."""
    (moves, shift), room = _damped(prior, _finite(prior, step), anchor), prior.room
    members = prior.with_copies(prior.members, count := moves.shape[2])
    of_members = _Moves(prior, members, moves, None if room is None else prior.with_copies(room[:, :-1], count))
    if shift is None:
        return of_members, None
    return of_members, _Moves(
        prior, prior.background[..., None], shift[..., None], None if room is None else room[:, -1:]
    )


def _spread_after(prior: Sample, moves: _Moves) -> Floats:
    if (size := prior.members.shape[2]) < 2:
        return np.asarray(np.abs(moves.steps).sum(axis=2))
    return np.asarray((prior.transformed[1] + moves.steps[..., :size]).std(axis=2, ddof=1))


def gains(prior: Sample, step: Increments, anchor: Sample | None, sizes: Floats) -> Floats:
    """(shifts, members + 1): what each of the shifts would add to each member's total, and last to the estimate's."""
    members, estimate = _asked(prior, step, anchor)
    spread, found = _spread_after(prior, members), np.zeros((len(SHIFTS), members.steps.shape[2] + 1))
    for row, shift in zip(found, SHIFTS, strict=True):
        with np.errstate(over="ignore"):  # The largest shifts of a logarithm are far beyond any need.
            row[:-1] = np.tensordot(sizes, members.shifted(spread, shift), 2)
            row[-1] = np.tensordot(sizes, estimate.shifted(spread, shift), 2)[0] if estimate else 0
    return found


def revise(prior: Sample, step: Increments, anchor: Sample | None = None, balance: Balance | None = None) -> Revision:
    """With an `anchor`, a damped variable goes part of the way back to that."""
    treatment, size, weights, background = prior.treatment, prior.members.shape[2], prior.weights[1], prior.background
    members, estimate = _asked(prior, step, anchor)
    scale = _spread_after(prior, members) if balance else None
    increments, clipped = members.revised(scale, balance and balance[:-1])
    analyzed = prior.members + increments[..., :size]
    mean, deviations = _mean_and_deviations(analyzed) if size else (background, analyzed)
    if estimate:
        shift, of_estimate = estimate.revised(scale, balance and balance[-1:])
        shift, clipped = shift[..., 0], clipped if size else of_estimate
    else:
        is_plain = weights is None and not treatment.is_geometric
        shift = (mean if is_plain else treatment.estimate(analyzed, weights)) - background

    if step.root is not None:
        root = treatment.transform.deviations(background + shift, step.root)
        return Revision(increments, shift, background, analyzed, np.linalg.norm(root, axis=2), root, clipped)
    spread = np.sqrt(np.einsum("ijk,ijk->ij", deviations, deviations) / max(1, size - 1))
    spread = spread if weights is None else weighted.spread(analyzed, weights)
    return Revision(increments, shift, background, analyzed, spread, None, clipped)


def _finite(prior: Sample, step: Increments) -> tuple[Floats, Floats | None]:
    moves = step.members.astype(prior.transformed[1].dtype, copy=False)
    if not np.isfinite(moves).all() or (step.estimate is not None and not np.isfinite(step.estimate).all()):
        raise RunError(f"the update of {prior.treatment.name} is not finite. The members have probably blown up.")
    return moves, step.estimate


def _damped(prior: Sample, step: tuple[Floats, Floats | None], anchor: Sample | None) -> tuple[Floats, Floats | None]:
    kept, (moves, shift) = prior.treatment.damping, step
    if kept == 1 or anchor is None:
        return step
    (centre, anomalies), (old_centre, old_anomalies) = prior.transformed, anchor.transformed
    back = old_centre - centre
    towards = prior.with_copies(back[..., None] + old_anomalies - anomalies, moves.shape[2])
    return kept * moves + (1 - kept) * towards, None if shift is None else kept * shift + (1 - kept) * back


def _mean_and_deviations(members: Floats) -> tuple[Floats, Floats]:
    """By way of the first member, so that equal members have no deviations at all, and single precision will do."""
    deviations = members - members[..., :1]
    size = members.shape[2]
    offset = (deviations.reshape(-1, size) @ np.full(size, 1 / size, members.dtype)).reshape(members.shape[:2])
    deviations -= offset[..., None]
    return members[..., 0] + offset, deviations
