"""Observations in a table: one per row, or a column per station."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from dacoupler.arrays import Array, Floats
from dacoupler.clock import Clock
from dacoupler.errors import InputError, listed, not_among
from dacoupler.formula_units import FormulaUnits, units_of
from dacoupler.observations.positions import all_position_names
from dacoupler.observations.readers.base import Readings, Request, citing_lines, refusal
from dacoupler.observations.readers.tables.cells import decimal_mark, is_blank, is_number, without_sentinels
from dacoupler.observations.readers.tables.columns import (
    STATION_HEADINGS,
    Columns,
    column_called,
    coordinate_columns,
    required,
)
from dacoupler.observations.readers.tables.header import Header, split_unit
from dacoupler.observations.readers.tables.sheet import Sheet, read_sheet
from dacoupler.observations.source import Source
from dacoupler.observations.table import codes_of, row_codes
from dacoupler.text import simplified
from dacoupler.units import conversion, is_unit

_TIME_HEADINGS = ("time", "datetime", "date time", "date/time", "timestamp", "date")
_UNIT_HEADINGS = (
    "unit",
    "units",
    "unit code",
    "unitCode",
    "uom",
    "eenheid",
    "eenheid_code",
    "einheit",
    "unité",
    "enhet",
)
_ENDS_IN_UNIT = r"(?:(?i:[\W_](?:units?|uom))|[a-z]Units?)(?i:[ _]?(?:code|name))?$"
_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second")


def read_table(path: Path, request: Request) -> Readings:
    source = request.source
    known = ["time", "value", "station", "error", *all_position_names(request.field, source)]
    for role in source.columns.keys() - set(known):
        raise refusal(path, None, f"`columns`: {not_among(role, known, 'something that a column can hold')}")
    sheet = _selected(_sheet(path, source), source)
    times = [required(sheet, *names) for names in _time_columns(sheet.header, source)]
    roles = {"error": _column(sheet, source, "error"), **coordinate_columns(sheet, request.field, source)}
    numeric = {role: index for role, index in roles.items() if index is not None}
    if source.wide:
        others = {*times, *numeric.values(), *(column_called(sheet, name, "where") for name in source.where)}
        values = [index for index, name in enumerate(sheet.header.headings) if name and index not in others]
    else:
        values = [required(sheet, *names) for names in _value_names(source)] if len(sheet.columns) > 1 else [0]
    in_numbers = [*values, *numeric.values(), *(() if request.clock.calendar else times)]
    decimal = source.decimal or decimal_mark((sheet.columns[index] for index in in_numbers), sheet.separator)
    columns = Columns(sheet, source, request.field, decimal)
    with citing_lines(path, sheet.lines if sheet.text.has_line_numbers else None):
        readings = (_wide if source.wide else _long)(columns, request, times, values, numeric)
    notes = (*sheet.text.notes, *columns.notes, *columns.unheeded_factors(values), *readings.notes)
    notes += tuple(columns.depth_of_the_bed(numeric))
    readings = replace(readings, unused_levels=None if source.wide else columns.unused_levels(values))
    return replace(readings, notes=notes, lines=readings.lines if sheet.text.has_line_numbers else None)


def timed_rows(path: Path, source: Source, clock: Clock) -> tuple[Sheet, Floats]:
    """A table whose columns may hold anything, and the time of each row."""
    sheet = _sheet(path, source)
    times = [required(sheet, *names) for names in _time_columns(sheet.header, source)]
    columns = Columns(
        sheet, source, None, source.decimal or decimal_mark((sheet.columns[at] for at in times), sheet.separator)
    )
    with citing_lines(path, sheet.lines):
        return sheet, columns.times(clock, times, np.full(len(sheet.lines), "", object))


def _sheet(path: Path, source: Source) -> Sheet:
    def is_header(header: Header) -> bool:
        has_values = source.wide or all(_value_columns(header, source))
        has_times = all(header.find(*names) for names in _time_columns(header, source))
        return has_values and has_times and not (source.step and any(map(is_number, header.headings)))

    if source.columns and all(isinstance(name, int) for names in source.columns.values() for name in names):
        return read_sheet(path, source, None, "")
    value_names = () if source.wide else source.value.names if source.value else source.columns.get("value", ["value"])
    expected = f"the columns {listed([*(() if source.step else source.columns.get('time', ['time'])), *value_names])}"
    try:
        return read_sheet(path, source, is_header, expected)
    except InputError:
        if source.step and not source.value and len((bare := read_sheet(path, source, None, "")).columns) == 1:
            return bare
        raise


def _selected(sheet: Sheet, source: Source) -> Sheet:
    for name, wanted in source.where.items():
        cells, kept = sheet.columns[column_called(sheet, name, "where")], set(map(simplified, wanted))
        is_kept = {cell: simplified(cell) in kept for cell in cells}
        if cells and not any(is_kept.values()):
            raise refusal(sheet.path, None, f"`where`: {not_among(wanted[0], is_kept, f'in the column {name}')}")
        sheet = sheet.only([row for row, cell in enumerate(cells) if is_kept[cell]])
    return sheet


def _long(
    table: Columns, request: Request, times: Sequence[int], values: Sequence[int], numeric: Mapping[str, int]
) -> Readings:
    sheet, source = table.sheet, table.source
    named = _column(sheet, source, "station", *STATION_HEADINGS[1:4])
    stations = np.array(sheet.columns[named] if named is not None else [""] * len(sheet.lines), object)
    numbers = {role: table.numbers(role, index) for role, index in numeric.items()}
    value, units = _values(table, request, values)
    return Readings(
        time=table.times(
            request.clock, times, _series_of(stations, numbers) if source.timezone or source.step else stations
        ),
        value=value,
        error=numbers.pop("error", None),
        position=numbers,
        station=None if named is None else stations,
        units={"value": units.result, **{role: _unit_of(table, index) for role, index in numeric.items()}},
        lines=sheet.lines,
        notes=(
            *units.notes,
            *table.unheeded_flags(values),
            *(_commented_out(sheet.path, set(stations.tolist())) if named == 0 else ()),
        ),
        flagged=table.flagged(),
        description=sheet.header.headings[values[0]],
    )


def _values(table: Columns, request: Request, indices: Sequence[int]) -> tuple[Floats, FormulaUnits]:
    sheet, formula = table.sheet, table.source.value
    if not formula:
        return table.numbers("value", indices[0]), FormulaUnits(
            sheet.units[indices[0]] or _unit_in_rows(table, indices[0])
        )
    inputs = dict(zip(formula.names, indices, strict=True))
    stated = {
        name: sheet.units[at] or (_unit_in_rows(table, at) if len(inputs) == 1 else "") for name, at in inputs.items()
    }
    try:
        units = FormulaUnits() if table.source.units else units_of(formula, stated, request.units)
    except InputError as error:
        raise refusal(sheet.path, None, str(error)) from error
    return formula(
        {name: table.numbers("value", at) * units.factors.get(name, 1) for name, at in inputs.items()}
    ), units


def _unit_of(table: Columns, index: int) -> str:
    """Of a position or an error: by its heading, or by a column beside it that is named after it."""
    sheet = table.sheet
    heading, following = (*sheet.header.headings, "")[index : index + 2]
    is_its_own = re.search(_ENDS_IN_UNIT, following) and following.lower().startswith(heading.lower()[:4])
    return sheet.units[index] or (_one_unit(sheet, index + 1) if is_its_own else "")


def _unit_in_rows(table: Columns, beside: int | None = None) -> str:
    """Or in the title. A column of this name may also hold the names of instruments."""
    sheet = table.sheet
    following = [] if beside is None else sheet.header.headings[beside + 1 : beside + 2]
    found = sheet.header.find(*_UNIT_HEADINGS, *(each for each in following if re.search(_ENDS_IN_UNIT, each)))
    if found and not table.source.units:
        return _one_unit(sheet, found[0])
    own = "" if beside is None else f"|{re.escape(sheet.header.headings[beside])}:units"
    stated = sheet.stated(f"units?(?:[ _](?:symbol|name|of measure))?{own}")
    return stated if is_unit(stated) else ""


def _one_unit(sheet: Sheet, column: int) -> str:
    written = sorted(set(sheet.columns[column]) - {""})
    if not (units := list(filter(is_unit, written))):
        return ""
    if not all(_are_alike(each, units[0]) for each in written):
        cure = f"Give each a source of its own, with `where: {{{sheet.header.headings[column]}: {units[0]}}}`."
        raise refusal(sheet.path, None, f"the rows have different units ({listed(written)}). {cure}")
    return units[0]


def _are_alike(one: str, other: str) -> bool:
    try:
        return conversion(one, other) == (1, 0)
    except InputError:
        return False


def _series_of(stations: Array, numbers: Mapping[str, Floats]) -> Array:
    """Each sensor of a chain has a clock of its own. One that moves is told by its station alone."""
    sensors = row_codes([codes_of(stations), *(each for role, each in numbers.items() if role != "error")])
    return sensors.astype(str).astype(object) if 2 * len(np.unique(sensors)) <= len(sensors) else stations


def _commented_out(path: Path, stations: set[str]) -> tuple[str, ...]:
    marked = sorted(name for name in stations if name.startswith("#"))
    text = (
        f"Warning: {path.name}: {listed(marked)} is read as a station. To comment a row out, put a blank after the #."
    )
    return (text,) if 0 < len(marked) < len(stations) else ()


def _wide(
    table: Columns, request: Request, times: Sequence[int], values: Sequence[int], numeric: Mapping[str, int]
) -> Readings:
    sheet = table.sheet
    remarks = [
        index
        for index in values
        if _holds_remarks(sheet.columns[index]) or str(sheet.header.headings[index]) in table.source.quality
    ]
    values = [index for index in values if index not in remarks]
    if not values:
        raise refusal(sheet.path, None, "a `wide` table needs a column for each station, and there is none.")
    # Brackets hold a unit only if all columns agree on it. Otherwise they are part of the name, as in "Bath (new)".
    units = {sheet.units[index] for index in values}
    headings = [sheet.header.headings[index] for index in values]
    if len(units) > 1 and ("" not in units or not any(split_unit(heading)[1] for heading in headings)):
        raise refusal(
            sheet.path,
            None,
            f"the stations have different units ({listed(sorted(each or 'none' for each in units))}). Give them one.",
        )
    names = [split_unit(heading)[0] for heading in headings] if len(units) == 1 else headings
    numbers = {role: np.tile(table.numbers(role, index), len(values)) for role, index in numeric.items()}
    return Readings(
        time=np.tile(table.times(request.clock, times, np.full(len(sheet.lines), "", object)), len(values)),
        value=without_sentinels(
            np.concatenate([table.numbers("value", index) for index in values]), table.source.missing_numbers
        ),
        error=numbers.pop("error", None),
        position=numbers,
        station=np.repeat(np.array(names, object), len(sheet.lines)),
        units={
            "value": min(units) or _unit_in_rows(table),
            **{role: sheet.units[index] for role, index in numeric.items()},
        },
        lines=sheet.lines * len(values),
        flagged=np.tile(table.flagged(), len(values)),
        notes=tuple(
            f"{sheet.path.name}: the column {sheet.header.headings[index]!r} holds only text, and is left out."
            for index in remarks
        ),
    )


def _holds_remarks(cells: Sequence[str]) -> bool:
    return not any(map(is_number, cells)) and not all(map(is_blank, cells))


def _time_columns(header: Header, source: Source) -> list[Sequence[str | int]]:
    """For each column that is part of the time, the names that it may have."""
    if "time" in source.columns or source.step:
        return [(name,) for name in source.columns.get("time", ())]
    if not header.find(*_TIME_HEADINGS) and len(fields := [*takewhile(header.find, _DATE_FIELDS)]) >= 3:
        return [(name,) for name in fields]
    return [("date",), ("time",)] if header.find("date") and header.find("time") else [_TIME_HEADINGS]


def _value_names(source: Source) -> list[Sequence[str | int]]:
    if source.value:
        return [(name,) for name in source.value.names]
    return [source.columns.get("value", ("value", source.variable))]


def _value_columns(header: Header, source: Source) -> list[list[int]]:
    return [header.find(*names) for names in _value_names(source)]


def _column(sheet: Sheet, source: Source, role: str, *synonyms: str) -> int | None:
    return required(sheet, *source.columns[role]) if role in source.columns else sheet.index(role, *synonyms)
