"""From values to increments, through a rule and within limits. It is the same for fields and for parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dacoupler.arrays import Bools, Floats
from dacoupler.errors import RunError
from dacoupler.schemes import Increments


@dataclass(frozen=True)
class Limits:
    name: str
    bounds: tuple[float, float]
    log: bool = False  # the rule works on logarithms
    relaxation: float = 1.0  # the share of the correction that is kept

    def to_control(self, values: Floats) -> Floats:
        if not self.log:
            return values
        if (values <= 0).any():
            raise RunError(f"{self.name} is estimated as a logarithm, but it reaches {values.min():g}.")
        return np.log(values)


@dataclass(frozen=True)
class Sample:
    """Values on (columns, layers). They hold 1 in the cells that are not `usable`."""

    members: Floats  # (columns, layers, members)
    central: Floats | None
    usable: Bools
    room: Floats | None = None  # (2, members + 1): what each member's file can hold, and last the central one's


@dataclass(frozen=True)
class Revision:
    increments: Floats  # (columns, layers, members + lost)
    shift: Floats  # of the centre
    centre: Floats  # the forecast
    analyzed: Floats  # the members, without the lost ones
    spread: Floats
    root: Floats | None  # if the spread is the scheme's own
    clipped_cells: int
    clipped_amount: float

    @property
    def estimate(self) -> Floats:
        return self.centre + self.shift


def revise(
    sample: Sample, rule: Callable[[Floats, Floats], Increments], limits: Limits, anchor: Sample | None = None
) -> Revision:
    """`rule` takes the centre and the anomalies. Relaxation goes back towards the `anchor`, or else the sample."""
    size, usable = sample.members.shape[2], sample.usable
    middle, anomalies = _centre_and_anomalies(sample, limits)
    step = rule(middle, anomalies)
    moves, shift = step.members.astype(anomalies.dtype, copy=False), step.estimate
    if not np.isfinite(moves).all() or (shift is not None and not np.isfinite(shift).all()):
        raise RunError(f"the update of {limits.name} is not finite. The members have probably blown up.")

    members = _with_lost(sample.members, moves.shape[2])
    if limits.relaxation != 1:
        old_middle, old_anomalies = _centre_and_anomalies(anchor or sample, limits)
        back = old_middle - middle
        towards = _with_lost(back[..., None] + old_anomalies - anomalies, moves.shape[2])
        moves = limits.relaxation * moves + (1 - limits.relaxation) * towards
        shift = None if shift is None else limits.relaxation * shift + (1 - limits.relaxation) * back
    centre = middle if not limits.log else np.exp(middle) if sample.central is None else sample.central
    if limits.log:
        moves, shift = members * np.expm1(moves), None if shift is None else centre * np.expm1(shift)

    wanted = moves if usable.all() else moves * usable[..., None]
    bounds = np.array(limits.bounds)[:, None] if sample.room is None else sample.room.clip(*limits.bounds)
    increments = _bounded(
        members, wanted, bounds if sample.room is None else _with_lost(bounds[:, None, :-1], moves.shape[2])
    )
    excess = np.abs(increments - wanted) if increments is not wanted else np.zeros(0)
    analyzed = sample.members + increments[..., :size]
    if size:
        mean, deviations = _mean_and_deviations(analyzed)
    if shift is None:
        shift = (np.exp(np.log(analyzed).mean(axis=2)) if limits.log else mean) - centre
    else:
        wanted = shift * usable
        shift = _bounded(centre, wanted, bounds[:, -1])
        excess = excess if size else np.abs(shift - wanted)

    root = step.root * (centre + shift)[..., None] if limits.log and step.root is not None else step.root
    if root is not None:
        spread = np.linalg.norm(root, axis=2)
    elif size > 1:
        spread = np.sqrt(np.einsum("ijk,ijk->ij", deviations, deviations) / (size - 1))
    else:
        spread = np.zeros_like(centre)
    return Revision(
        increments, shift, centre, analyzed, spread, root, int(np.count_nonzero(excess)), float(excess.sum())
    )


def _centre_and_anomalies(sample: Sample, limits: Limits) -> tuple[Floats, Floats]:
    members = limits.to_control(sample.members)
    if sample.central is None:
        return _mean_and_deviations(members)
    centre = limits.to_control(sample.central)
    return centre, members - centre[..., None]


def _mean_and_deviations(members: Floats) -> tuple[Floats, Floats]:
    """By way of the first member, so that equal members have no deviations at all, and single precision will do."""
    deviations = members - members[..., :1]
    size = members.shape[2]
    offset = (deviations.reshape(-1, size) @ np.full(size, 1 / size, members.dtype)).reshape(members.shape[:2])
    deviations -= offset[..., None]
    return members[..., 0] + offset, deviations


def _with_lost(values: Floats, count: int) -> Floats:
    lost = count - values.shape[2]
    return np.concatenate([values, *[values[..., :1]] * lost], axis=2) if lost else values


def _bounded(values: Floats, increments: Floats, bounds: Floats) -> Floats:
    """A value that the analysis does not move stays, even if the model left it out of bounds."""
    if not np.isfinite(bounds).any():
        return increments
    wanted = values + increments
    allowed = np.clip(wanted, *bounds.astype(wanted.dtype))
    return np.where((allowed != wanted) & (increments != 0), allowed - values, increments)
