"""What a table's columns hold: numbers, positions, times and flags."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np

from dacoupler.arrays import Array, Bools, Floats
from dacoupler.cf.flags import FlagScale, is_named_as_flag
from dacoupler.clock import Clock, time_scale
from dacoupler.dates import BadValueError
from dacoupler.errors import blaming, listed, not_among
from dacoupler.geometry import GEOGRAPHIC
from dacoupler.observations.operators.stencils import level_axes
from dacoupler.observations.positions import HEIGHT, all_position_names, names_along, names_to_read
from dacoupler.observations.readers.base import Levels, refusal
from dacoupler.observations.readers.tables.cells import (
    is_number,
    parse_numbers,
    without_sentinels,
    without_sure_sentinels,
)
from dacoupler.observations.readers.tables.header import split_unit
from dacoupler.observations.readers.tables.sheet import Sheet
from dacoupler.observations.readers.tables.stated_zones import names_zone, zone_of_table, zones_of_rows, zones_overruled
from dacoupler.observations.readers.tables.times import SPREADSHEET_DAYS, are_spreadsheet_days, parse_times
from dacoupler.observations.source import OWN_FLAGS, Source
from dacoupler.observations.table import codes_of, groups_of
from dacoupler.observations.zones import parse_zone
from dacoupler.state.field import Field
from dacoupler.state.vertical import DEPTH
from dacoupler.units import pascals_in

STATION_HEADINGS = ("station", "station name", "station id", "site", "name")
_GAP_LABELS = r"bad[_ ]?flag|no[_ ]?data(?:[_ ]?value)?|missing[_ ]?(?:value|data)(?:[_ ]code)?|fill[_ ]?value"
_IN_PARTS_OF_A_UNIT = r"(?i)\bin (?:0[.,]0*1 ?|(?:tenths?|hundredths?|thousandths?) (?:of )?(?:an? )?)[^\s(),;]*"
_ZONED_TIME = r"\d{4}-\d\d-\d\d[T ][\d:.]+(Z|[-+]\d\d:?\d\d)"
_FACTOR_LABELS = r"units?[_ ]multipliers?|scale[_ ]?factors?"


def required(sheet: Sheet, *names: str | int, key: str = "columns") -> int:
    index = sheet.index(*names)
    if index is None:
        raise refusal(sheet.path, None, f"`{key}`: {not_among(str(names[0]), sheet.header.headings, 'a column')}")
    return index


def column_called(sheet: Sheet, heading: str, key: str) -> int:
    """A key of a mapping is text, also where it is a column's number."""
    return required(sheet, heading, *([int(heading)] if heading.isdecimal() else []), key=key)


def coordinate_columns(sheet: Sheet, field: Field, source: Source) -> dict[str, int]:
    names, every = (
        names_to_read(field, source, lambda name: bool(sheet.header.find(name))),
        all_position_names(field, source),
    )
    found = {axis: index for name, axis in reversed([*names.items()]) if (index := sheet.index(name)) is not None}
    stated = {every[name]: required(sheet, *own) for name, own in source.columns.items() if name in every}
    # Beside a cast's pressure, a column called depth may be the bed's.
    if (levels := {*level_axes(field.vertical), HEIGHT}) & stated.keys():
        found = {axis: index for axis, index in found.items() if axis not in levels}
    return found | stated


@dataclass(frozen=True)
class Columns:
    sheet: Sheet
    source: Source
    observed: Field | None
    decimal: str | None
    notes: list[str] = field(default_factory=list)

    def _cells(self, index: int) -> list[str]:
        cells, gaps = self.sheet.columns[index], self.source.missing_words
        return ["" if cell.lower() in gaps else cell for cell in cells] if gaps else cells

    def numbers(self, role: str, index: int) -> Floats:
        cells = self._cells(index)
        if labels := self.observed and names_along(self.observed, role):
            numbers = labels.numbers_for(cells)
            if (numbers >= 0).any() or not all(map(is_number, filter(None, cells))):
                return numbers
        if role == DEPTH:
            cells = ["0" if cell.lower() == "surface" else cell for cell in cells]
        numbers = parse_numbers(cells, self.decimal)
        if role in ("value", "error"):
            if is_number(code := self.sheet.stated(_GAP_LABELS)):
                numbers[numbers == parse_numbers([code], self.decimal)[0]] = np.nan
            return without_sentinels(numbers, self.source.missing_numbers)
        return without_sure_sentinels(numbers) if role in GEOGRAPHIC else numbers

    def flagged(self) -> Bools:
        scales, quality = self.sheet.text.flags, dict(self.source.quality)
        if OWN_FLAGS in quality:
            if len(scales) != 1:
                raise refusal(
                    self.sheet.path, None, "`quality` must name the column of the flags, as in {flag: [1, 2]}."
                )
            quality[min(scales)] = quality.pop(OWN_FLAGS)
        flagged = np.zeros(len(self.sheet.lines), bool)
        for name in {**scales, **quality}:
            flags = np.array(self.sheet.columns[column_called(self.sheet, name, "quality")], str)
            flagged |= scales.get(name, FlagScale(name)).rejects(flags, quality.get(name))
        return flagged

    def unheeded_flags(self, values: Sequence[int]) -> Iterator[str]:
        """The warnings. A table does not say what its flags mean."""
        if self.source.quality or self.sheet.text.flags:
            return
        headings = self.sheet.header.headings
        for heading, cells in zip(headings, self.sheet.columns, strict=True):
            is_flag = any(is_named_as_flag(heading, split_unit(headings[index])[0]) for index in values)
            if is_flag and len(flags := set(cells) - {""}) > 1:
                yield (
                    f"Warning: the flags under {heading} ({listed(sorted(flags), 6)}) are not heeded. "
                    f"List those to keep, as in `quality: {{{heading}: [{min(flags)}]}}`."
                )

    def depth_of_the_bed(self, numeric: Mapping[str, int]) -> Iterator[str]:
        """The warning, if a cast has one depth and many pressures."""
        if DEPTH not in numeric or DEPTH in self.source.columns:
            return
        depths = len(set(self.sheet.columns[numeric[DEPTH]]))
        for heading, unit, cells in zip(self.sheet.header.headings, self.sheet.units, self.sheet.columns, strict=True):
            if (pascals_in(unit) == 1e4 or re.match("(?i)ctd_?pre?s", heading)) and len(set(cells)) > 3 * depths:
                yield (
                    f"Warning: {self.sheet.path.name}: the depth varies far less than {heading}. If it is the bed's, "
                    f"say `columns: {{pressure: {split_unit(heading)[0]}}}`."
                )

    def unused_levels(self, values: Sequence[int]) -> Levels | None:
        """Beside a water level, a depth is that of the bed. A height or a pressure may be anything too."""
        if not (field := self.observed) or field.vertical:
            return None
        kind = field.level.kind if field.level else DEPTH
        found = [at for at in self.sheet.header.find(kind) if at not in values]
        if found and (field.level or not re.search("level|height|elevation", field.description)):
            with suppress(BadValueError):
                return Levels.of(kind, self.numbers(kind, found[0]), kind, self.sheet.units[found[0]])
        return None

    def unheeded_factors(self, values: Sequence[int]) -> Iterator[str]:
        """The warnings. Which column a factor belongs to is each format's own affair."""
        for index in () if self.source.units else values:
            heading = self.sheet.header.headings[index]
            if found := re.search(_IN_PARTS_OF_A_UNIT, self.sheet.legend_of(heading)):
                yield (
                    f"Warning: {self.sheet.path.name}: its title says that {heading} is {found[0]}, which is not "
                    "applied. State that as the source's `units`, as in `units: 0.1 mm`."
                )
        factors = self.sheet.stated(_FACTOR_LABELS, in_skipped_too=True)
        if not self.source.value and any(
            is_number(each) and not re.fullmatch(r"1(\.0*)?", each) for each in factors.split()
        ):
            yield (
                f"Warning: {self.sheet.path.name}: the factors in its title ({factors}) are not applied. "
                "If one belongs to these readings, put it into a formula under `value`."
            )

    def times(self, clock: Clock, indices: Sequence[int], series: Array) -> Floats:
        """Each of the `series` has a clock of its own."""
        if self.source.step:
            return self._regular_times(clock, series)
        if len(indices) > 2 and "time" not in self.source.columns and not self.source.date_format:
            # Beside year, month and day, pandas writes its index: the same times, but with their zone.
            zoned = [at for at, cells in enumerate(self.sheet.columns) if cells and re.fullmatch(_ZONED_TIME, cells[0])]
            indices = zoned if len(zoned) == 1 and not self.sheet.header.headings[zoned[0]] else indices
        parts, units = [self._cells(index) for index in indices], [self.sheet.units[index] for index in indices]
        if len(parts) > 2 and not self.source.date_format:
            cells = [_from_fields(row) if all(row) else "" for row in zip(*parts, strict=True)]
            units = list(filter(names_zone, units))
        else:
            cells = (
                parts[0] if len(parts) == 1 else [" ".join(row) if all(row) else "" for row in zip(*parts, strict=True)]
            )
        if not clock.calendar:
            return parse_numbers(cells, self.decimal)
        pattern = units.pop() if len(units) == 1 and time_scale(units[0], "standard") else None
        if not pattern and not self.source.date_format and are_spreadsheet_days(cells):
            pattern = SPREADSHEET_DAYS
            self.notes.append(f"{self.sheet.path.name}: the times are read as a spreadsheet's, in {pattern}.")
        times = parse_times(cells, clock, self.source, self._zone(indices, units), series, pattern)
        self.notes.extend(zones_overruled(self.sheet, indices, parse_zone(self.source.timezone or "UTC")))
        for zone, rows in [] if self.source.timezone else zones_of_rows(self.sheet, indices, cells):
            times[rows] = parse_times(cells, clock, self.source, zone, series, pattern)[rows]
        return times

    def _regular_times(self, clock: Clock, series: Array) -> Floats:
        source, times = self.source, np.empty(len(series))
        assert source.start
        assert source.step
        with blaming("step"):
            step = clock.span(source.step)
        with blaming("start"):
            start = clock.time(source.start)
        if clock.calendar:
            exact, nameless = source.model_copy(update={"date_format": None}), np.array([""], object)
            start = parse_times([str(source.start)], clock, exact, self._zone([], []), nameless)[0]
        for rows in groups_of(codes_of(series)):
            times[rows] = start + np.arange(len(rows)) * step.numerator / step.denominator
        return times

    def _zone(self, indices: Sequence[int], units: Sequence[str]) -> tzinfo:
        stated = self.source.timezone
        return parse_zone(stated) if stated else zone_of_table(self.sheet, indices, units, self.notes)


def _from_fields(row: Sequence[str]) -> str:
    """Year, month and day, and then a clock time or its parts."""
    if not all(cell.isdecimal() for cell in row[:3]):
        return " ".join(row)
    if len(row) == 4 and re.fullmatch(r"\d\d?(\.\d*)?", row[3]):
        minutes, seconds = divmod(round(3600 * float(row[3])), 60)
        return f"{'-'.join(row[:3])} {minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return f"{'-'.join(row[:3])} {':'.join(row[3:])}".strip()
