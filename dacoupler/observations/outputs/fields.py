"""An output that is a field, at its readings."""

from collections.abc import Iterator

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.cf.catalogue import Catalogue, Entry
from dacoupler.cf.times import time_path
from dacoupler.clock import Clock
from dacoupler.errors import InputError
from dacoupler.formats import File
from dacoupler.formats.registry import open_file
from dacoupler.observations.operators.stencils import check_position, columns_around, stencil_in
from dacoupler.observations.outputs.hosting import hosted
from dacoupler.observations.outputs.reading import OutputFile
from dacoupler.observations.outputs.series import Series
from dacoupler.observations.readers.netcdf.timing import bounds_of_mean
from dacoupler.observations.readers.tables.cells import is_gap_code
from dacoupler.observations.table import Observations
from dacoupler.state.directions import nearest_turn
from dacoupler.state.field import Field
from dacoupler.state.layout import Layout
from dacoupler.state.locators import Stencil
from dacoupler.state.records import Timeline
from dacoupler.state.restart import Box, OpenRestarts, Restart
from dacoupler.state.spec import TimeSpec
from dacoupler.state.vertical import DEPTH, Vertical


def series_in_field(
    output: OutputFile, readings: Observations, layout: Layout, restart: Restart
) -> Iterator[tuple[Ints, Series]]:
    """Nothing, unless the output is a field and the readings have places. NaN off the grid, or where it falls dry."""
    spec, axes = output.spec, output.field.grid.space.axes
    is_placed = all(np.isfinite(readings.position.get(axis, np.nan)).all() for axis in axes or [DEPTH])
    if not is_placed or not output.kind or spec.wide or spec.stations or (spec.value and not spec.value.is_plain_name):
        return
    name = str(spec.value or spec.columns.get("value", [output.field.name])[0])
    # The output counts as one more of the member's files, so that layers can be read from either.
    formats = [*layout.formats, *[None] * (len(restart.paths) - len(layout.formats)), output.kind]
    with open_file(output.path, output.kind) as file, OpenRestarts(formats) as files:
        catalogue = Catalogue.of_all_records(file)
        entry = next((each for each in catalogue.entries if each.variable.is_called(name, each.path)), None)
        if entry is None or (place := hosted(file, entry, layout, len(restart.paths))) is None:
            return
        for key in sorted(spec.model_fields_set & {"timezone", "where"}):
            raise InputError(f"{output.path}: `{key}` does not apply to a field.")
        output.check_direction(entry.description, entry.attribute("units"))
        field, factor = place.field, place.factor
        times, spans = _times(file, entry, place.record_dim, catalogue, output)
        check_position(field, readings.position)
        position = {axis: each * factor if axis in axes else each for axis, each in readings.position.items()}
        around, stencil, found = columns_around(field, position, len(readings)), None, []
        for record in range(len(times)):
            if stencil is None or _moves(field.vertical, len(restart.paths)):
                state = Restart((*restart.paths, output.path), (*restart.records, record))
                stencil = stencil_in(field, position, len(readings), state, files, around)[0]
            found.append((stencil, _values_around(stencil, field, entry, record, output)))
    values = np.array([_interpolated(*each, output.field.period) for each in found])
    order = np.argsort(times, kind="stable")
    for row, series in enumerate(values[order].T):
        yield np.array([row]), Series(times[order], spans[order], series)


def _values_around(stencil: Stencil, field: Field, entry: Entry, record: int, output: OutputFile) -> Floats:
    cells, at = np.unique(stencil.indices, return_inverse=True)
    read = Box(field, cells).read(entry.variable, record)[at.reshape(stencil.indices.shape)]
    values = np.where(is_gap_code(read, output.spec.missing_numbers), np.nan, read)
    gaps = np.isnan(values) & (stencil.weights > 0)
    output.check_gaps(gaps & (np.isfinite(read) | (gaps.any() and not field.nan_is_dry and _has_stray_nan(entry))))
    return output.converted(values, entry.attribute("units"))


def _has_stray_nan(entry: Entry) -> bool:
    """A fill value marks dry cells on purpose. A NaN does so only if it is that value."""
    is_fill = any("nan" in str(entry.variable.attributes.get(key)).lower() for key in ("_FillValue", "missing_value"))
    return not is_fill and bool(np.isnan(entry.variable.stored()).any())


def _interpolated(stencil: Stencil, around: Floats, period: float) -> Floats:
    stencil = stencil.restricted(np.isfinite(around))
    around = nearest_turn(around, np.take_along_axis(around, stencil.weights.argmax(axis=1)[:, None], axis=1), period)
    return np.where(stencil.inside, (stencil.weights * np.nan_to_num(around)).sum(axis=1), np.nan)


def _moves(vertical: Vertical | None, index: int) -> bool:
    return bool(vertical and any(each.file == index for each in (vertical.levels, *vertical.terms.values())))


def _times(
    file: File, entry: Entry, record_dim: str | None, catalogue: Catalogue, output: OutputFile
) -> tuple[Floats, Floats]:
    """The records' times, and their spans."""
    spec, count = output.spec, entry.sizes[record_dim] if record_dim else 1
    name = str(spec.columns["time"][0]) if "time" in spec.columns else time_path(file, [entry.path]) or ""
    time = None if spec.step else catalogue.find(name, entry, of_any_kind=True)
    clock = Clock() if spec.elapsed else output.clock
    timeline = Timeline(clock, TimeSpec(units=spec.date_format), usual_calendar="standard")
    found = time and timeline.times_in(time.variable)
    origin, step = (output.window[0], float(spec.elapsed)) if spec.elapsed else (0, 1)
    if found and (len(found[0]) == count or not record_dim):
        times = origin + step * found[0][-count:]
    elif spec.step or count == 1:
        times = output.times_of_records(np.arange(float(count)))
    else:
        raise InputError(
            f"{file.path} has {count} entries along {record_dim}, and no times that can be read. If they are records, "
            "give the output a `step`."
        )
    if spec.mean:
        return spec.mean.ends(times, output.clock), np.full(count, float(spec.mean.over))
    bounds = bounds_of_mean(entry, time, catalogue, timeline) if time and found and spec.mean is None else None
    if bounds is None:
        return times, np.zeros(count)
    return origin + step * bounds[..., 1].ravel()[-count:], step * np.diff(bounds).ravel()[-count:]
