"""The cells of the state that are traced. Their number does not grow with the state."""

from collections.abc import Mapping, Sequence

import numpy as np

from dacoupler.arrays import Ints
from dacoupler.cycle.preparation import Prepared
from dacoupler.tuning.cells import Cells, spread_over
from dacoupler.tuning.dynamics import Rows
from dacoupler.tuning.surrogate import Driver
from dacoupler.tuning.trace import Window

_DRAWN_CELLS, _FEWEST_CELLS, _MOST_TOUCHED_CELLS, _FORCING_CELLS = 300, 30, 500, 12


def drawn_cells(prepared: Prepared) -> dict[str, Ints]:
    fields, forcing = prepared.context.layout.fields, [each.name for each in prepared.forcing.fields.values()]
    share = max(_FEWEST_CELLS, _DRAWN_CELLS // (len(fields) - len(forcing)))
    return {name: spread_over(each, _FORCING_CELLS if name in forcing else share) for name, each in fields.items()}


def with_touched_cells(cells: Mapping[str, Ints], windows: Sequence[Window]) -> Mapping[str, Ints]:
    """Unless the readings wander over too many."""
    touched = {
        name: np.unique(np.concatenate([own, *(each.slopes[name].cells for each in windows if name in each.slopes)]))
        for name, own in cells.items()
    }
    return touched if sum(len(touched[name]) - len(cells[name]) for name in cells) <= _MOST_TOUCHED_CELLS else cells


def rows_of(prepared: Prepared, cells: Mapping[str, Ints]) -> Rows:
    sample = [Cells(prepared.context.layout.fields[name], own) for name, own in cells.items()]
    forcing = [each.name for each in prepared.forcing.fields.values()]
    return Rows.of(sample, forcing, len(prepared.experiment.single_parameters))


def drivers_of(prepared: Prepared, rows: Rows) -> list[Driver]:
    drivers, at = [], 0
    for name, own in prepared.forcing.fields.items():
        drivers.append(
            Driver(("forcing_error", name), slice(at, at := at + len(rows.fields[own.name][1])), 0, own.name)
        )
    for name, spec in prepared.experiment.single_parameters.items():
        setting = float(prepared.experiment.model.settings[name])
        drivers.append(Driver(("parameters", name), slice(at, at := at + 1), np.log(setting) if spec.log else setting))
    return drivers
