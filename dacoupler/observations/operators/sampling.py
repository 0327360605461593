"""One state variable of every member, interpolated to some observations in space and in time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from dacoupler.arrays import Bools, Floats, Ints, Sparse, compacted, distinct, scaled_rows
from dacoupler.clock import round_off
from dacoupler.errors import RunError
from dacoupler.observations.operators.base import Points
from dacoupler.observations.operators.history import from_history
from dacoupler.observations.operators.placing import Placed
from dacoupler.state.directions import nearest_turn
from dacoupler.state.field import Field
from dacoupler.state.history import History
from dacoupler.state.locators import Stencil
from dacoupler.state.restart import OpenRestarts, Restart


@dataclass(frozen=True)
class Trajectory:
    """What is known of one member over a window."""

    member: str
    first: Restart | None  # without it, the last state stands for all of the window
    last: Restart
    history: Path | None
    is_required: bool  # a cell that it lacks is lost to all members
    outputs: Mapping[str, Path]


@dataclass(frozen=True)
class Trajectories:
    members: Sequence[Trajectory]
    window: tuple[float, float]
    history: History | None
    is_static: bool  # a change of the last state holds for all of the window


@dataclass(frozen=True)
class Sampling:
    """A member's values at the observations are `fixed + matrix @ its last state's cells`.

    An observation inside the window lies between the window's first state, which no analysis changes any more, and
    its last; or else `fixed` is what the history file adds to the last state. It also holds what a member's own
    layers, or the turn of a direction, make differ from the common matrix. An output has no cells at all.
    """

    field: Field
    cells: Ints
    last: Floats  # (cells, members), perhaps in single precision
    matrix: Sparse  # (observations, cells)
    fixed: Floats  # (observations, members)
    share: Floats  # (observations,): of the last state in their values, which the matrix includes
    is_early: Bools
    is_recorded: bool  # in a history file or an output, so that the last state cannot tell it
    # If each member has its own: the need, these rows among its own, and the last states' values on those layers.
    layers: tuple[Placed, Ints, Floats] | None = None

    @classmethod
    def of_output(cls, field: Field, values: Floats) -> "Sampling":
        count, members = values.shape
        nothing = np.zeros(0, np.int64), np.zeros((0, members)), sparse.csr_array((count, 0))
        return cls(field, *nothing, values, np.ones(count), np.ones(count, bool), True)

    def last_of(self, members: Sequence[int]) -> Floats:
        return self.last.take(members, axis=1).astype(float, copy=False)

    def values(self, members: Sequence[int], cells: Floats | None = None) -> Floats:
        """(observations, members): of the forecasts, or else with these values of the cells in their place."""
        if cells is None:
            cells = self.last_of(members)
        elif self.field.period:
            cells = nearest_turn(cells.astype(float), self.last_of(members), self.field.period)
        values: Floats = self.matrix @ cells
        if values.shape[1] != len(members):
            values = values.repeat(len(members), axis=1)
        if self.fixed.any():
            values += self.fixed.take(members, axis=1)
        return values

    def change_on_own_layers(self, members: Sequence[int], after: Sequence[Restart], files: OpenRestarts) -> Floats:
        """(observations, members), with NaN where a member's layers do not reach."""
        assert self.layers
        need, rows, old = self.layers
        new = np.column_stack([need.values_in(each, files, on_own_layers=True)[rows] for each in after])
        return self.share[:, None] * nearest_turn(new - old[:, members], 0, self.field.period)

    def only(self, rows: Bools) -> "Sampling":
        if rows.all():
            return self
        return replace(
            self,
            matrix=self.matrix[rows],
            fixed=self.fixed[rows],
            share=self.share[rows],
            is_early=self.is_early[rows],
            layers=self.layers and (self.layers[0], self.layers[1][rows], self.layers[2][rows]),
        )


def early(times: Floats, end: float) -> Bools:
    return np.asarray(times < end - round_off(end))


def sampled(need: Placed, points: Points, trajectories: Trajectories, files: OpenRestarts) -> tuple[Sampling, Bools]:
    """Also returns which of the points it covers: those whose cells all required members still have."""
    field, stencil, members, (start, end) = need.field, need.stencil, trajectories.members, trajectories.window
    history = trajectories.history if trajectories.history and trajectories.history.holds(field) else None
    cells = distinct(stencil.indices[stencil.weights > 0])
    firsts = [each.first for each in members if each.first]
    # A station series may show what no restart does, such as a gauge's own datum, so it holds at the window's end too.
    is_early = (bool(firsts) & early(points.time, end)) | bool(history and history.spec.stations)
    last = files.read_cells([each.last for each in members], field, cells)
    first = files.read_cells(firsts, field, cells) if is_early.any() else last

    required = [each.is_required for each in members]
    in_last, in_first = (np.isfinite(each[:, required].sum(axis=1)) for each in (last, first))
    matrix, covered = _matrix(stencil, cells, in_last, in_first, is_early)
    is_early, times = is_early[covered], points.time[covered]

    fixed, share = np.broadcast_to(0.0, (len(times), len(members))), np.ones(len(times))
    elapsed = np.where(is_early & (not history), (times - start) / ((end - start) or 1), 1)
    moves = need.has_own_layers([each.last for each in members], files)

    def values_in(states: Sequence[Restart]) -> Floats:
        return np.column_stack([need.values_in(each, files, on_own_layers=moves)[covered] for each in states])

    own, layers = None, None
    if moves or field.period:
        found = values_in([each.last for each in members])
        own = _own_differences((partial(values_in, firsts), found), matrix, (first, last), elapsed, field.period)
        layers = (need, np.flatnonzero(covered), found) if moves else None
    if is_early.any() and history:
        fixed = fixed.copy()
        some, inside = matrix[is_early], Points(times[is_early], points.station[covered][is_early], {})
        for index, member in enumerate(members):
            assert member.history
            ends = some @ np.column_stack([first[:, index], last[:, index]])
            values = from_history(history, member.history, (start, end), field, inside, cells, some, ends)
            if member.is_required and not np.isfinite(values).all():
                raise RunError(
                    f"member {member.member}: {member.history} has missing values of {field.name} where there are "
                    "observations."
                )
            fixed[is_early, index] = values - ends[:, 1]
    elif is_early.any():
        origin = first - last if trajectories.is_static else first
        fixed = np.where(is_early[:, None], (1 - elapsed[:, None]) * (matrix @ origin), 0)
        share = share if trajectories.is_static else elapsed
        matrix = scaled_rows(matrix, share)
    fixed = fixed if own is None else fixed + own
    return Sampling(field, cells, compacted(last), matrix, fixed, share, is_early, bool(history), layers), covered


def _own_differences(
    found: tuple[Callable[[], Floats], Floats],
    matrix: Sparse,
    cells: tuple[Floats, Floats],
    elapsed: Floats,
    period: float,
) -> Floats:
    """Between each member's own interpolation and the common one. Where its layers do not reach, that one serves."""
    common = matrix @ cells[1]
    last = np.where(np.isnan(found[1]), common, found[1])
    last = nearest_turn(last, last[:, :1], period)
    if (elapsed == 1).all():
        return np.asarray(last - common)
    before, first = matrix @ cells[0], found[0]()
    first = nearest_turn(np.where(np.isnan(first), before, first), last, period)
    return np.asarray(elapsed[:, None] * (last - common) + (1 - elapsed[:, None]) * (first - before))


def _matrix(stencil: Stencil, cells: Ints, in_last: Bools, in_first: Bools, is_early: Bools) -> tuple[Sparse, Bools]:
    stencil = replace(stencil, indices=np.searchsorted(cells, stencil.indices).clip(max=len(cells) - 1))
    if len(cells):
        stencil = stencil.restricted(in_last[stencil.indices] & (in_first[stencil.indices] | ~is_early[:, None]))
    covered = stencil.inside
    weights, indices = stencil.weights[covered], stencil.indices[covered]
    row, entry = np.nonzero(weights)
    return sparse.csr_array((weights[row, entry], (row, indices[row, entry])), (len(weights), len(cells))), covered
