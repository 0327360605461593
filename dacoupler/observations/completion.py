"""Completes what a reader found with what the source says: units, errors, names and positions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dacoupler.arrays import Array, Bools, Floats
from dacoupler.errors import InputError, not_among
from dacoupler.geometry import GEOGRAPHIC, PROJECTED, Space
from dacoupler.observations.operators.stencils import check_position
from dacoupler.observations.outputs import is_output
from dacoupler.observations.outputs.spec import Output
from dacoupler.observations.positions import in_model_units, on_model_axes
from dacoupler.observations.readers.base import Readings, Request
from dacoupler.observations.readers.tables.cells import undeclared_code
from dacoupler.observations.source import RelativeError, Source
from dacoupler.observations.stations import Position, stated_position
from dacoupler.observations.table import Observations, Status, codes_of, groups_of
from dacoupler.state.evaluation import Evaluated
from dacoupler.state.field import Field
from dacoupler.state.grid import Grid
from dacoupler.state.vertical import DEPTH, LoneLevel
from dacoupler.text import simplified
from dacoupler.units import conversion

_LONGEST_NAME = 200
_FAR_FROM_A_COLUMN = 50_000  # metres


@dataclass(frozen=True)
class Completed:
    observations: Observations
    conversion: tuple[float, float]  # the factor and the offset that the values have had


def completed(
    readings: Readings, path: Path | None, request: Request, stations: Mapping[str, Position], notes: list[str]
) -> Completed:
    try:
        return _completed(readings, path, request, stations, notes)
    except _RowError as fault:
        line = f":{readings.lines[fault.row]}" if readings.lines else ""
        raise InputError(f"{path}{line}: {fault}" if path else str(fault)) from fault
    except InputError as fault:
        raise InputError(
            *(replace(each, message=f"{path}: {each.message}") if path else each for each in fault.problems)
        ) from fault


class _RowError(Exception):
    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


def _completed(
    readings: Readings, path: Path | None, request: Request, stations: Mapping[str, Position], notes: list[str]
) -> Completed:
    source, field, count = request.source, request.field, len(readings.time)
    stated, about = source.units or readings.units.get("value", ""), f"{readings.description}; {field.description}"

    def converting(units: str) -> tuple[float, float]:
        return conversion(units, request.units, about) if units and request.units else (1.0, 0.0)

    factor, offset = converting(stated)
    if path and np.isfinite(readings.value).any():
        notes += _about_units(stated, request, is_converted=(factor, offset) != (1, 0))
    if field.period and source.missing_numbers is None:  # No vane counts two turns, so that is a code such as 999.
        readings = replace(
            readings, value=np.where(np.abs(readings.value * factor) > 2 * field.period, np.nan, readings.value)
        )
    flagged = np.zeros(count, bool) if readings.flagged is None else readings.flagged
    code = undeclared_code(readings.value[~flagged]) if path and source.missing_numbers is None else None
    if path and code is not None and not 0 < code * factor <= field.period:
        notes.append(
            f"Warning: {np.count_nonzero(readings.value == code):,} readings in {path.name} are {code:g}, which stands "
            f"apart, and are used. If that stands for a gap, give the source `missing: [{code:g}]`."
        )
    value = readings.value * factor + offset
    error = source.errors_of(value)
    if readings.error is not None:
        error_factor = converting(readings.units.get("error") or stated)[0]
        error = np.where(np.isnan(readings.error), error, readings.error * error_factor)
    _check_errors(error, np.isfinite(readings.value) & ~flagged, source)

    names = _station_names(readings, path, request, bool(stations))
    position = _positions(readings, names, request, stations)
    notes += [] if is_output(field) else _about_positions(position, readings, request)
    position, outside = on_model_axes(position, field, count)
    if readings.unused_levels is not None and source.depth is None:
        outside = outside | _off_its_level(readings, field, notes)
    if count and not is_output(field):
        check_position(field, position)
    status = np.select(
        [flagged & np.isfinite(value), outside], [Status.FLAGGED, Status.OUTSIDE_GRID], Status.ASSIMILATED
    )
    columns = {"value": value, "error": error, "station": names, "variable": source.quantity, "status": status}
    columns |= {} if readings.span is None else {"span": readings.span}
    return Completed(Observations.of(readings.time, position, **columns), (factor, offset))


def _off_its_level(readings: Readings, field: Field, notes: list[str]) -> Bools:
    """For a variable without layers: the readings that lie far from the one depth that the file states for it."""
    assert readings.unused_levels
    name, levels, kind = readings.unused_levels
    levels, nowhere = np.where(np.isfinite(readings.value), levels, np.nan), np.zeros(len(levels), bool)
    own = field.level or (LoneLevel(DEPTH, 0) if "surface" in field.description else None)
    far = own.is_far_from(levels) if own and own.kind == kind else nowhere
    if own and far.any():
        farthest = f"{np.abs(levels[far]).max():g} {own.unit}"
        if field.level and kind == DEPTH:
            notes.append(
                f"Warning: {field.name} lies at a depth of {own.value:g} m, so {far.sum():,} readings down to "
                f"{farthest} are outside the grid. A `depth` on the source overrules theirs."
            )
            return far
        place = f"lies at {own.value:g} {own.unit}" if field.level else "has no layers"
        notes.append(f"Warning: the readings' {name} reaches {farthest}, and is not used: {field.name} {place}.")
    elif len(np.unique(levels[np.isfinite(levels)])) > 1:
        notes.append(f"Warning: the readings' {name} varies, and is not used: {field.name} has no layers.")
    return nowhere


def _about_units(stated: str, request: Request, *, is_converted: bool) -> list[str]:
    source, wanted, name = request.source, request.units, request.source.quantity
    if is_converted:
        return [f"{name}: converted from {stated} to {wanted}. The source's `error` is in {wanted}."]
    if isinstance(output := request.field.computed, Output) and stated and not output.spec.units:
        return [f"{name}: the output is taken to be in {stated}, unless its file or its `units` state another unit."]
    if bool(stated) == bool(wanted):
        return []
    if wanted:
        return [f"{name}: the readings state no unit, and are taken to be in {wanted}. `units` can name theirs."]
    if name != source.variable:
        if source.units:
            raise InputError(
                f"`units` cannot be honoured, as the operator {source.operator.name} states none. Remove it."
            )
        return [f"Warning: {name} is read in {stated} and not converted: its operator states no unit."]
    key = f"{'derived' if isinstance(request.field.computed, Evaluated) else 'state'}.{name}"
    if source.units:
        raise InputError(f"`units` cannot be honoured, as the model states none. Add `units` under {key}.")
    return [
        f"Warning: {name} is read in {stated} and not converted, since the model states no unit. "
        f"Give it `units` under {key}."
    ]


def _check_errors(error: Floats, is_wanted: Bools, source: Source) -> None:
    if (bad := ~(error > 0) & is_wanted).any():
        row = int(bad.argmax())
        if isinstance(source.error, RelativeError) and not source.error.std and not error[row]:
            raise _RowError(row, "a fraction of this reading is 0. Give the source's `error` a `std` too.")
        fault = "is missing" if np.isnan(error[row]) else f"is {error[row]:g}"
        cure = "Give a positive one in a column `error`, or as the source's `error`."
        cure += " `dacoupler tune` can find it." if np.isnan(error[row]) else ""
        raise _RowError(row, f"the error {fault}. {cure}")


def _station_names(readings: Readings, path: Path | None, request: Request, has_list: bool) -> Array:
    names = request.source.station or readings.station
    if names is None:
        names = path.stem if path and has_list else ""
    return np.full(len(readings.time), names, object)


def _positions(
    readings: Readings, names: Array, request: Request, stations: Mapping[str, Position]
) -> dict[str, Floats]:
    """The file's, unless the source says otherwise. `names` get the spelling that its list of stations has."""
    source, field, count = request.source, request.field, len(names)
    position = in_model_units(readings.position, readings.units, field, request.projection or readings.projection)
    fixed = stated_position(source.position, request, "position")
    if source.depth is not None and field.vertical:
        fixed[DEPTH] = source.depth
    _assign(position, np.arange(count), fixed, count)
    has_place = _has_place(set(position), field.grid)
    ids = field.grid.ids if field.grid.is_discrete else None
    ids = ids if ids and ids.name not in position and (ids.are_names or not has_place) else None
    grid_matters = not is_output(field)
    by_simple_name = {simplified(name): name for name in stations}
    for rows in groups_of(codes_of(names)):
        if len(name := names[rows[0]]) > _LONGEST_NAME:
            raise _RowError(rows[0], f"the station's name is over the limit of {_LONGEST_NAME} characters.")
        if simplified(name) in by_simple_name:
            names[rows] = by_simple_name[simplified(name)]
            _assign(position, rows, stations[names[rows[0]]], count)
        elif ids and name and ((number := ids.numbers_for([name])[0]) != -1 or not (has_place or stations)):
            _assign(position, rows, {ids.name: number}, count)
        elif stations and not has_place and grid_matters and np.isfinite(readings.value[rows]).any():
            raise _RowError(rows[0], not_among(name, stations, "among the `stations`"))
    return position


def _has_place(given: set[str], grid: Grid) -> bool:
    pairs = [GEOGRAPHIC, PROJECTED] if grid.other or grid.projection else []
    return any(given >= set(axes) for axes in [grid.space.axes, *pairs, *([(grid.ids.name,)] if grid.ids else [])])


def _assign(position: dict[str, Floats], rows: Array, values: Position, count: int) -> None:
    for stated, replaced in (GEOGRAPHIC, PROJECTED), (PROJECTED, GEOGRAPHIC):
        for axis in position.keys() & set(replaced) if values.keys() >= set(stated) else ():
            position[axis][rows] = np.nan
    for axis, value in values.items():
        if axis not in position:
            position[axis] = np.full(count, np.nan)
        position[axis][rows] = value


def _about_positions(position: Mapping[str, Floats], readings: Readings, request: Request) -> list[str]:
    field, grid, notes = request.field, request.field.grid, []
    if grid.site and position.keys() >= set(GEOGRAPHIC):
        globe = Space(GEOGRAPHIC)
        points = globe.points(np.column_stack([position[axis] for axis in GEOGRAPHIC])[np.isfinite(readings.value)])
        gaps = globe.distances(points, globe.points(np.array([grid.site])))
        if (far := gaps[gaps > _FAR_FROM_A_COLUMN]).size:
            notes.append(
                f"Warning: {len(far):,} readings lie up to {far.max() / 1000:,.0f} km from the model's one column, at "
                f"{grid.site[0]:g} E, {grid.site[1]:g} N. They are used as if they were taken there."
            )
    is_unplaced = grid.is_discrete and len(grid.coordinates) == 2 and not grid.topology and request.source.file
    if is_unplaced and not (grid.ids and grid.ids.name in position):
        cure = f" To choose the point, give its {grid.ids.name}." if grid.ids else ""
        notes.append(f"{field.name} lies on separate points, so each reading goes to the nearest.{cure}")
    unit = next((readings.units[axis] for axis in grid.space.axes if readings.units.get(axis)), "")
    if unit and not grid.space.geographic and not grid.space.metres_per_unit:
        notes.append(
            f"Warning: the positions are in {unit} and not converted, since the coordinates of {field.name} state no "
            "unit. Give the model a `coordinate_unit`."
        )
    return notes
