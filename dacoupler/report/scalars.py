"""State variables that are single numbers, such as the stores of a lumped model. They have a history but no map."""

import numpy as np

from dacoupler.errors import listed
from dacoupler.report import content
from dacoupler.report.content import Axis, Chart, Line, Section, counted, time_axis, with_units
from dacoupler.report.record import Record
from dacoupler.report.stored import read_cells, stored_parts
from dacoupler.report.thinning import evenly
from dacoupler.state.field import Field

_MOST_SCALARS, _MOST_TIMES = 40, 1000


def is_scalar(field: Field) -> bool:
    return field.shape == (1, 1)


def scalars_section(record: Record) -> Section:
    names = [name for name, field in record.fields.items() if is_scalar(field) and len(record.stored_cycles)]
    charts = {name: _chart(record, name) for name in names[:_MOST_SCALARS]}
    notes = []
    if lost := [name for name, chart in charts.items() if not chart.lines]:
        notes.append(f"analysis.nc is missing or damaged, so there is no chart of {listed(lost)}.")
    if len(names) > _MOST_SCALARS:
        notes.append(f"Thinned: there is no room for {listed(names[_MOST_SCALARS:])}. analysis.nc has all.")
    intro = "The state variables that are single numbers. The band is two spreads to each side of the analysis."
    return Section("scalars", "State over time", intro, [each for each in charts.values() if each.lines], notes=notes)


def _chart(record: Record, name: str) -> Chart:
    count, only = len(record.stored_cycles), np.zeros(1, int)
    cycles = evenly(count, _MOST_TIMES)
    parts = {
        part: read_cells(*place, record.fields[name], only, only, cycles)[:, 0]
        for part, place in stored_parts(record, name).items()
        if part != "increment"
    }
    band = 2 * parts["spread"] if "spread" in parts and (parts["spread"] > 0).any() else None
    lines = [
        Line(label, parts[part], pen, margin=margin)
        for part, label, pen, margin in (
            ("free", "free run", content.FREE, None),
            ("truth", "truth", content.TRUTH, None),
            ("estimate", "analysis", content.ANALYSIS, band),
        )
        if part in parts
    ]
    caption = f"Thinned to {len(cycles):,} of {counted(count, 'cycle')}." if len(cycles) < count else ""
    axes = time_axis(record.clock), Axis(with_units(name, record.units(name)))
    return Chart(record.name(name), *axes, record.times[record.stored_cycles[cycles]], lines, caption)
