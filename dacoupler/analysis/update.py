"""The second pass: stream a field, block by block, through a rule and into the members' files."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dacoupler.analysis.ensemble import Rule, add_model_error
from dacoupler.analysis.noises import BlockError
from dacoupler.arrays import Floats, Ints
from dacoupler.covariance.noise import Noise
from dacoupler.covariance.streams import Streams
from dacoupler.errors import RunError
from dacoupler.geometry import Places
from dacoupler.schemes import Block, Increments
from dacoupler.state.field import Field
from dacoupler.state.layout import Layout
from dacoupler.state.restart import OpenRestarts, Restart

# Over all members. A block's working arrays take about ten times as many bytes as one of them does.
BLOCK_VALUES = 2_000_000
_NO_KNOTS = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Team:
    """The files to edit. They start as copies of the forecasts, and a lost member's as a copy of the first's."""

    members: Sequence[Restart]
    central: Restart | None = None
    lost: Sequence[Restart] = ()


@dataclass(frozen=True)
class FieldNoise:
    noise: Noise
    streams: Streams
    seen_knots: Ints
    first_row: int = 0

    def over(self, columns: Ints, centre: Floats, members: int) -> BlockError:
        return BlockError(
            self.noise, self.noise.over(columns, centre), self.streams, members, self.seen_knots, self.first_row
        )


@dataclass
class FieldResult:
    """Matrices of columns by layers, with NaN outside the state."""

    forecast: Floats
    estimate: Floats
    spread: Floats
    watched: Floats  # (watched cells, members)
    clipped_cells: int = 0
    clipped_amount: float = 0.0
    partly_missing: int = 0


def update_field(
    field: Field,
    team: Team,
    rule: Callable[[Block], Increments],
    files: OpenRestarts,
    noise: FieldNoise | None = None,
    watch: Ints = _NO_KNOTS,
) -> FieldResult:
    """`watch` names cells, in ascending order, whose analyzed members are wanted."""
    size = len(team.members)
    forecast, estimate, spread = np.full((3, *field.shape), np.nan)
    result = FieldResult(forecast, estimate, spread, np.full((len(watch), size), np.nan))
    for slabs in _blocks(field, size):
        span = field.columns_in(slabs)
        members = np.stack([files.read(restart, field, slabs) for restart in team.members], axis=2)
        mean = members.mean(axis=2)
        centre = files.read(team.central, field, slabs) if team.central else mean
        usable = field.active[span] & np.isfinite(mean) & np.isfinite(centre)
        left_out = field.active[span] & ~usable
        result.partly_missing += int((np.isfinite(members[left_out]).any(axis=1) | np.isfinite(centre[left_out])).sum())
        wet = np.flatnonzero(usable.any(axis=1))
        if not len(wet):
            continue

        columns, usable, members, centre = span.start + wet, usable[wet], members[wet], centre[wet]
        members[~usable], centre[~usable] = 0, 0
        places = Places(field.grid.space, field.grid.points[columns])
        step = rule(
            Block(places, centre, members - centre[..., None], noise.over(columns, centre, size) if noise else None)
        )
        if not np.isfinite(step.members).all() or (step.estimate is not None and not np.isfinite(step.estimate).all()):
            raise RunError(f"the update of {field.name} is not finite. The members have probably blown up.")

        if team.lost:
            members = np.concatenate([members, *[members[..., :1]] * len(team.lost)], axis=2)
        increments = _bounded(members, step.members * usable[..., None], field.bounds, result)
        analyzed = (members + increments)[..., :size]
        if step.estimate is None:
            shift = analyzed.mean(axis=2) - centre
        else:
            shift = _bounded(centre, step.estimate * usable, field.bounds, None)

        by_member = [*np.moveaxis(increments, 2, 0), *([shift] if team.central else [])]
        for restart, increment in zip(
            [*team.members, *team.lost, *filter(None, [team.central])], by_member, strict=True
        ):
            whole = np.zeros((span.stop - span.start, field.shape[1]))
            whole[wet] = increment
            files.add(restart, field, slabs, whole)
        deviation = analyzed.std(axis=2, ddof=1) if size > 1 else 0
        for matrix, values in ((forecast, centre), (estimate, centre + shift), (spread, deviation)):
            matrix[columns] = np.where(usable, values, np.nan)
        watched = np.isin(watch // field.shape[1], columns)
        column, layer = np.divmod(watch[watched], field.shape[1])
        result.watched[watched] = analyzed[np.searchsorted(columns, column), layer]
    return result


def _blocks(field: Field, members: int) -> Iterator[slice]:
    step = max(1, BLOCK_VALUES * field.slabs // (field.shape[0] * field.shape[1] * members))
    return (slice(first, min(first + step, field.slabs)) for first in range(0, field.slabs, step))


def _bounded(values: Floats, increments: Floats, bounds: tuple[float, float], tally: FieldResult | None) -> Floats:
    """A value that the analysis does not move stays, even if the model left it out of bounds."""
    if not np.isfinite(bounds).any():
        return increments
    wanted = values + increments
    allowed = np.clip(wanted, *bounds)
    clipped = (allowed != wanted) & (increments != 0)
    if tally:
        tally.clipped_cells += int(np.count_nonzero(clipped))
        tally.clipped_amount += float(np.abs(allowed - wanted)[clipped].sum())
    return np.where(clipped, allowed - values, increments)


def perturb(layout: Layout, restarts: Sequence[Restart], noises: Mapping[str, Noise], streams: Streams) -> None:
    with OpenRestarts(writable=True) as files:
        for name, noise in noises.items():
            drawn = FieldNoise(noise, streams.of(name), _NO_KNOTS)
            update_field(layout.fields[name], Team(restarts), Rule(add_model_error, has_central=True), files, drawn)


def move_to_mean(layout: Layout, members: Sequence[Restart], target: Restart) -> None:
    def to_mean(block: Block) -> Increments:
        return Increments(np.zeros_like(block.anomalies), block.anomalies.mean(axis=2))

    with OpenRestarts(writable=True) as files:
        for field in layout.fields.values():
            update_field(field, Team(members, target), to_mean, files)
