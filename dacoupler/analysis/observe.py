"""The first pass: read from each member only the cells that the observations touch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dacoupler.analysis.task import CENTRAL, FREE, TRUTH, Context, Task
from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.clock import round_off
from dacoupler.observations.locators import Stencil
from dacoupler.observations.operator import stencil_in, with_footprint
from dacoupler.observations.table import COMPARED, Observations, Status
from dacoupler.state.field import Field
from dacoupler.state.restart import OpenRestarts, Restart


@dataclass(frozen=True)
class View:
    """How one source's observations see a field.

    What they see of a member is `before + operator @ cells' values`: an observation inside the window lies between
    the window's first state, which no analysis changes any more, and its last.
    """

    field: Field
    rows: Ints  # among the window's observations
    cells: Ints
    operator: Sparse  # (rows, cells)
    values: Mapping[str, Floats]  # by member, at the cells
    before: Mapping[str, Floats]  # by member, at the rows

    def seen(self, names: Sequence[str], values: Floats | None = None) -> Floats:
        """(rows, names): the forecasts, or else these values (cells, names) in their place."""
        values = np.column_stack([self.values[name] for name in names]) if values is None else values
        seen: Floats = np.column_stack([self.before[name] for name in names]) + self.operator @ values
        return seen


def observe(context: Context, task: Task, forecasts: Mapping[str, Restart]) -> tuple[list[View], Observations]:
    """Also flags the observations whose cells have left the state since they were read."""
    observations = task.observations
    outside, dry = np.zeros((2, len(observations)), bool)
    compared = observations.having(*COMPARED)
    views = []
    with OpenRestarts() as files:
        for index in np.unique(observations.source[compared]):
            source, rows = (
                context.experiment.observations[index],
                np.flatnonzero(compared & (observations.source == index)),
            )
            field = context.layout.fields[source.variable]
            guide = forecasts.get(CENTRAL) or forecasts[task.members[0]]
            stencil, inside = stencil_in(field, observations[rows].position, len(rows), guide, files)
            if source.footprint:
                stencil = with_footprint(field, stencil, source.footprint)
            views.append(_view(field, rows, stencil, task, forecasts, files))
            outside[rows], dry[rows] = ~inside, True
            dry[views[-1].rows] = False
    return views, observations.flagged(outside, Status.OUTSIDE_GRID).flagged(dry, Status.ON_LAND)


def _view(
    field: Field, rows: Ints, stencil: Stencil, task: Task, forecasts: Mapping[str, Restart], files: OpenRestarts
) -> View:
    names = list(forecasts)
    cells = np.unique(stencil.indices[stencil.weights > 0])
    stencil = replace(stencil, indices=np.searchsorted(cells, stencil.indices).clip(max=len(cells) - 1))
    last = files.read_cells([forecasts[name] for name in names], field, cells)

    times = task.observations.time[rows]
    is_early = bool(task.previous) & (times < task.end - round_off(task.end))
    share = np.where(is_early, (times - task.start) / (task.end - task.start or 1), 1)
    first = files.read_cells([task.previous[name] for name in names], field, cells) if is_early.any() else last

    assimilating = [name not in (FREE, TRUTH) for name in names]
    if len(cells):
        in_last, in_first = (np.isfinite(each[:, assimilating].sum(axis=1))[stencil.indices] for each in (last, first))
        stencil = stencil.restricted(in_last & (in_first | ~is_early[:, None]))
    kept = stencil.inside
    row, entry = np.nonzero(stencil.weights[kept])
    weights = sparse.csr_array(
        (stencil.weights[kept][row, entry], (row, stencil.indices[kept][row, entry])),
        (np.count_nonzero(kept), len(cells)),
    )
    before = np.where(is_early[kept, None], (1 - share[kept, None]) * (weights @ first), 0)
    weights.data *= np.repeat(share[kept], np.diff(weights.indptr))
    return View(
        field,
        rows[kept],
        cells,
        weights,
        dict(zip(names, last.T, strict=True)),
        dict(zip(names, before.T, strict=True)),
    )
