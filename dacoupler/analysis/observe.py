"""The first pass: read from each member only the cells that the observations touch."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dacoupler.analysis.task import Context, Task, is_bystander
from dacoupler.arrays import Bools, Floats, Ints, Sparse
from dacoupler.clock import round_off
from dacoupler.errors import InputError, RunError
from dacoupler.observations.locators import Stencil
from dacoupler.observations.operator import stencil_in, with_footprint
from dacoupler.observations.table import COMPARED, Observations, Status
from dacoupler.observations.units import conversion
from dacoupler.state.field import Field
from dacoupler.state.history import History
from dacoupler.state.layout import Layout
from dacoupler.state.restart import OpenRestarts, Restart

# The outcome that holds each observation's depth, for vertical localization. Without layers it is at the surface.
SITE_DEPTH = "site_depth"


@dataclass(frozen=True)
class View:
    """How one source's observations see a field.

    What they see of a member is `before + operator @ cells' values`. An observation inside the window lies between
    the window's first state, which no analysis changes any more, and its last; or else `before` is what the history
    file adds to the last state.
    """

    field: Field
    rows: Ints  # among the window's observations
    cells: Ints
    operator: Sparse  # (rows, cells)
    members: Mapping[str, int]  # each one's column in the next two
    values: Floats  # (cells, members)
    before: Floats  # (rows, members)
    share: Floats  # (rows,): of the last state in what they see, which the operator includes
    is_early: Bools
    from_history: bool

    def of(self, names: Sequence[str]) -> Floats:
        return self.values[:, [self.members[name] for name in names]]

    def seen(self, names: Sequence[str], values: Floats | None = None) -> Floats:
        """(rows, names): the forecasts, or else these values (cells, names) in their place."""
        before = self.before[:, [self.members[name] for name in names]]
        seen: Floats = before + self.operator @ (self.of(names) if values is None else values)
        return seen


def early(observations: Observations, end: float) -> Bools:
    return np.asarray(observations.time < end - round_off(end))


def observe(
    context: Context, task: Task, forecasts: Mapping[str, Restart], files: OpenRestarts
) -> tuple[list[View], Observations]:
    """Also flags the observations whose cells have left the state since they were read."""
    observations, localization = task.observations, context.experiment.localization
    outside, dry = np.zeros((2, len(observations)), bool)
    depths = np.full(len(observations), np.nan)
    compared = observations.having(*COMPARED)
    views = []
    for index in np.unique(observations.source[compared]):
        source = context.experiment.observations[index]
        rows, field = np.flatnonzero(compared & (observations.source == index)), context.layout.fields[source.variable]
        position = {axis: values[rows] for axis, values in observations.position.items()}
        stencil, inside = stencil_in(field, position, len(rows), forecasts[task.centre[0]], files)
        if source.footprint:
            stencil = with_footprint(field, stencil, source.footprint)
        if localization and localization.vertical and field.depths is not None:
            around = np.broadcast_to(field.depths, field.shape)[np.divmod(stencil.indices, field.shape[1])]
            depths[rows] = np.where(stencil.weights > 0, stencil.weights * around, 0).sum(axis=1)
        elif localization and localization.vertical:
            depths[rows] = _surface_layer(context.layout)
        history = context.history if context.history and task.histories and context.history.holds(field) else None
        views.append(_view(field, rows, stencil, task, forecasts, files, history, context.experiment.scheme.is_static))
        outside[rows], dry[rows] = ~inside, True
        dry[views[-1].rows] = False
    if localization and localization.vertical:
        observations = observations.with_outcome({SITE_DEPTH: depths})
    return views, observations.flagged(outside, Status.OUTSIDE_GRID).flagged(dry, Status.ON_LAND)


def _surface_layer(layout: Layout) -> float:
    """Its depth. In a model of the air it is the lowest."""
    layered = [each for each in layout.fields.values() if each.depths is not None]
    depths = np.concatenate([np.ravel(each.depths) for each in layered if each.depths is not None])
    are_lengths = any(each.vertical and each.vertical.is_length for each in layered)
    return float(depths[np.nanargmin(np.abs(depths) if are_lengths else depths)])


def _view(
    field: Field,
    rows: Ints,
    stencil: Stencil,
    task: Task,
    forecasts: Mapping[str, Restart],
    files: OpenRestarts,
    history: History | None,
    is_static: bool,
) -> View:
    names = list(forecasts)
    cells = np.unique(stencil.indices[stencil.weights > 0])
    stencil = replace(stencil, indices=np.searchsorted(cells, stencil.indices).clip(max=len(cells) - 1))
    is_early = bool(task.previous) & early(task.observations, task.end)[rows]
    # A station series may show what no restart does, such as a gauge's own datum, so it holds at the window's end too.
    is_early |= bool(history and history.spec.stations)
    last = files.read_cells([forecasts[name] for name in names], field, cells)
    first = files.read_cells([task.previous[name] for name in names], field, cells) if is_early.any() else last

    assimilating = [not is_bystander(name) for name in names]
    if len(cells):
        in_last, in_first = (np.isfinite(each[:, assimilating].sum(axis=1))[stencil.indices] for each in (last, first))
        stencil = stencil.restricted(in_last & (in_first | ~is_early[:, None]))
    kept = stencil.inside
    rows, is_early, shares = rows[kept], is_early[kept], stencil.weights[kept]
    row, entry = np.nonzero(shares)
    weights = sparse.csr_array((shares[row, entry], (row, stencil.indices[kept][row, entry])), (len(rows), len(cells)))

    before, share = np.zeros((len(rows), len(names))), np.ones(len(rows))
    if is_early.any() and history:
        some, observations = weights[is_early], task.observations[rows[is_early]]
        for index, name in enumerate(names):
            ends = some @ np.column_stack([first[:, index], last[:, index]])
            seen = _in_history(history, task, name, field, observations, cells, some, ends)
            before[is_early, index] = seen - ends[:, 1]
    elif is_early.any():
        elapsed = np.where(is_early, (task.observations.time[rows] - task.start) / (task.end - task.start), 1)
        before = np.where(
            is_early[:, None], (1 - elapsed[:, None]) * (weights @ (first - last if is_static else first)), 0
        )
        share = share if is_static else elapsed
        weights.data *= np.repeat(share, np.diff(weights.indptr))
    members = {name: index for index, name in enumerate(names)}
    return View(field, rows, cells, weights, members, last, before, share, is_early, history is not None)


def _in_history(
    history: History,
    task: Task,
    member: str,
    field: Field,
    observations: Observations,
    cells: Ints,
    weights: Sparse,
    ends: Floats,
) -> Floats:
    """Linear in time between the records. The restarts give the `ends`, unless a station series holds them."""
    path = task.histories[member]
    records, times = history.records(path, task.start, task.end)
    record_at = dict(zip(times.tolist(), records.tolist(), strict=True))
    times = np.union1d(times, [task.start, task.end])
    records = np.array([record_at.get(time, -1) for time in times.tolist()])
    if not history.spec.stations:
        records[[0, -1]] = -1
    after = np.searchsorted(times, observations.time).clip(1, len(times) - 1)
    needed = np.setdiff1d(np.union1d(after - 1, after), np.flatnonzero(records < 0))

    if history.spec.stations:
        stations, series = np.unique(observations.station, return_inverse=True)
        values = history.at_stations(path, records[needed], field, stations.tolist())
        weights = sparse.eye_array(len(stations), format="csr")[series]
    else:
        values = history.at_cells(path, records[needed], field, cells)
    # Words such as "m above datum" are no unit that converts, and are taken for the state's.
    with suppress(InputError):
        if field.units and (units := history.units(path, field)):
            factor, offset = conversion(units, field.units)
            values = values * factor + offset

    def at(nodes: Ints) -> Floats:
        seen, entries = np.where(nodes == 0, ends[:, 0], ends[:, 1]), weights.tocoo()
        within = np.isin(nodes, needed)
        used = within[entries.row]
        terms = entries.data[used] * values[entries.col[used], np.searchsorted(needed, nodes[entries.row[used]])]
        return np.where(within, np.bincount(entries.row[used], terms, len(nodes)), seen)

    share = (observations.time - times[after - 1]) / (times[after] - times[after - 1])
    seen: Floats = (1 - share) * at(after - 1) + share * at(after)
    if not np.isfinite(seen).all() and not is_bystander(member):
        raise RunError(f"member {member}: {path} has missing values of {field.name} where there are observations.")
    return seen
