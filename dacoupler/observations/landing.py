"""Where readings land in one state of the model, and what that state would read there."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dacoupler.arrays import Floats, distinct, rms
from dacoupler.errors import InputError
from dacoupler.observations.operators.formulated import operator_of
from dacoupler.observations.operators.placing import Placed, answering, placed, points_of
from dacoupler.observations.source import Source
from dacoupler.observations.table import COMPARED, Observations
from dacoupler.state.layout import Layout
from dacoupler.state.restart import OpenRestarts, Restart


@dataclass(frozen=True)
class Landing:
    observations: Observations
    need: Placed  # the operator's first
    simulated: Floats

    @classmethod
    def of(cls, source: Source, observations: Observations, layout: Layout, state: Restart) -> Self:
        points = points_of(observations)
        with OpenRestarts(layout.formats) as files:
            needs = placed(source, points, layout, state, files)
            values = [need.values_in(state, files)[:, None] for need in needs]
        with answering(source, InputError), np.errstate(all="ignore"):
            simulated = np.reshape(operator_of(source, layout).simulate(values, points), len(observations))
        return cls(observations, needs[0], simulated)


def some_of(observations: Observations, most: int) -> Observations:
    """Of those that are compared with the model, spread evenly."""
    rows = np.flatnonzero(observations.having(*COMPARED) & ~observations.derived)
    return observations[rows[np.unique(np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int))]]


def misfit_of_conversion(landing: Landing, factor: float, offset: float) -> str | None:
    """The warning, if the readings were nearer to the model as they stood."""
    converted, model = landing.observations.value, landing.simulated
    known = np.isfinite(converted + model)
    if not known.any() or not (size := rms(model[known])):
        return None
    converted, model = converted[known], model[known]
    written = (converted - offset) / factor
    near, far = (rms(each - model) for each in (written, converted))
    with np.errstate(divide="ignore"):
        was, now = (abs(np.log10(rms(each) / size)) for each in (written, converted))
    if not (near < size and far > 10 * near) and not (was < 1 < now - was):
        return None
    return (
        f"Warning: converted, the readings of {landing.observations.variable[0]} are about {np.median(converted):.4g}, "
        f"where the model has {np.median(model):.4g}. As they are written they are about {np.median(written):.4g}. "
        "If a unit is misstated, correct it with the source's `units`, or with `units` under `state`."
    )


def zeros_for_land(landing: Landing, sample: Restart, layout: Layout) -> str | None:
    """The warning, if readings of the water's temperature or salinity touch cells that are just 0, among others."""
    field, stencil = landing.need.field, landing.need.stencil
    touched = distinct(stencil.indices[stencil.weights > 0])
    columns = (distinct(touched // field.shape[1])[:, None] * field.shape[1] + np.arange(field.shape[1])).ravel()
    with OpenRestarts(layout.formats) as files:
        values = files.read_cells([sample], field, columns)[:, 0]
    if not (values[np.searchsorted(columns, touched)] == 0).any() or not np.nan_to_num(values).any():
        return None
    return (
        f"Warning: some readings touch cells where {field.name} is exactly 0. If those are land or lie below the bed, "
        f"give it `mask: {{variable: {field.name}, land: 0}}`."
    )
