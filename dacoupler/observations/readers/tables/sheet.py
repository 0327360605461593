"""Finds the table in a file, and its rows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from dacoupler.errors import InputError, listed
from dacoupler.observations.readers import kinds
from dacoupler.observations.readers.base import MOST_BYTES, MOST_CELLS, MOST_ROWS, refusal, refuse_options
from dacoupler.observations.readers.tables.cells import is_blank, is_number
from dacoupler.observations.readers.tables.fews import read_fews
from dacoupler.observations.readers.tables.header import Finder, Header, split_unit
from dacoupler.observations.readers.tables.parquet import read_parquet
from dacoupler.observations.readers.tables.records import read_records
from dacoupler.observations.readers.tables.splitting import (
    BLANK_RUNS,
    COMMENT_MARK,
    parted,
    rows_of,
    split,
    with_clock_joined,
)
from dacoupler.observations.readers.tables.text import Text
from dacoupler.observations.readers.tables.workbook import read_workbook
from dacoupler.observations.source import ALL_SHEETS, Source
from dacoupler.text import read_text
from dacoupler.units import is_unit

_MOST_TITLE_ROWS = 2000
_CURES = {
    kind: f"Say which of this {name}'s are meant, as in `columns: {{time: NAME, value: NAME}}`."
    for kind, name in ((kinds.JSON, "JSON file"), (kinds.PARQUET, "Parquet file"), (kinds.WORKBOOK, "workbook"))
}
_WRITERS = {kinds.WORKBOOK: read_workbook, kinds.PARQUET: read_parquet, kinds.JSON: read_records, kinds.XML: read_fews}


@dataclass(frozen=True)
class Sheet:
    path: Path
    header: Header
    units: Sequence[str]
    separator: str
    columns: Sequence[list[str]]
    lines: list[int]
    text: Text
    title: Sequence[str]  # the lines above the rows
    skipped: int  # of those, by the user. They may be another table's

    def stated(self, pattern: str, *, in_skipped_too: bool = False) -> str:
        """What a title row gives after a label, as in '#Unit Symbol;cm', or else under it in a row of labels."""
        title = self.title if in_skipped_too else self.title[self.skipped :]
        for line, following in pairwise(title):
            labels, values = split(line, self.separator), split(following, self.separator)
            if 4 < len(labels) == len(values) and not any(map(is_number, labels)) and any(map(is_number, values)):
                for label, value in zip(labels, values, strict=True):
                    if re.fullmatch(rf"(?i){pattern}", label):
                        return value
        found = (
            re.fullmatch(rf"(?i)\W*(?:{pattern})[\"']?\s*[:=;,\t][\s:=;,\"']*([^;,\t\"']+)[\s;,\"']*", line[:200])
            for line in title
        )
        return next((each[1].strip() for each in found if each), "")

    def legend_of(self, heading: str) -> str:
        """What the title says after 'heading =', with the indented lines that go on from there."""
        pattern = rf"(?m)^[#*! ]*{re.escape(heading)}[ \t]*[=:](.*(?:\n[#*!]?[ \t]{{4,}}\S.*)*)"
        return found[1] if (found := re.search(pattern, "\n".join(line[:500] for line in self.title))) else ""

    def only(self, rows: Sequence[int]) -> "Sheet":
        columns = [[column[row] for row in rows] for column in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def index(self, *names: str | int) -> int | None:
        found = self.header.find(*names)
        if len(found) > 1:
            raise refusal(
                self.path, None, f"{len(found)} columns are called {self.header.headings[found[0]]!r}. Rename one."
            )
        return found[0] if found else None


def read_sheet(
    path: Path,
    source: Source,
    is_header: Callable[[Header], bool] | None,
    expected: str,
    *,
    cure: str = "",
) -> Sheet:
    """Without `is_header`, the table has no header and starts at the first row with a number."""
    found, faults, kind = [], [], kinds.kind_of(path)
    cure = cure or _CURES.get(kind, "Map them with `columns`, by name or by number.")
    for text in _texts(path, kind, source):
        finder = Finder(
            path,
            ["" if at < source.skip else line for at, line in enumerate(text.lines[: _MOST_TITLE_ROWS + source.skip])],
            text,
            source,
        )
        try:
            found.append((text, *(finder.header(is_header, expected, cure) if is_header else finder.numbers())))
        except InputError as fault:
            faults.append(fault)
    if not found:
        raise faults[0] if faults else refusal(path, None, "the file is empty.")
    # In JSON, the records that hold a list lend it their columns.
    names = [f"{each[0].name}.".lstrip(".") if kind == kinds.JSON else f"{each[0].name}/" for each in found]
    found = found[:1] + [
        each
        for each, name in zip(found, names, strict=True)
        if not name.startswith(names[0]) and not names[0].startswith(name)
    ]
    if len(found) > 1 and source.sheet != ALL_SHEETS:
        holders = "lists" if kind == kinds.JSON else "sheets"
        rivals = f"several {holders} hold such a table: {listed(each[0].name for each in found)}"
        raise refusal(path, None, f"{rivals}. Choose one with `sheet`, or `sheet: all`.")
    chosen = found if source.sheet == ALL_SHEETS else found[:1]
    sheets = [_filled(path, source, *each, has_header=is_header is not None) for each in chosen]
    return _joined(sheets) if source.sheet == ALL_SHEETS else sheets[0]


def _joined(sheets: Sequence[Sheet]) -> Sheet:
    """With one more column, `sheet`, which may stand for the station."""
    first = sheets[0]
    for each in sheets:
        if (each.header, each.units) != (first.header, first.units):
            raise refusal(
                first.path, None, f"the sheets {first.text.name} and {each.text.name} have different columns."
            )
    columns = [[cell for each in sheets for cell in each.columns[index]] for index in range(len(first.columns))]
    return replace(
        first,
        header=Header([*first.header.headings, "sheet"]),
        units=[*first.units, ""],
        columns=[*columns, [each.text.name for each in sheets for _ in each.lines]],
        lines=[line for each in sheets for line in each.lines],
    )


def _texts(path: Path, kind: str, source: Source) -> list[Text]:
    if kind not in (kinds.WORKBOOK, kinds.JSON):
        refuse_options(path, source, ["sheet"], "this file, which is no workbook")
    if kind in _WRITERS:
        return _WRITERS[kind](path, source)
    lines = read_text(path, most_bytes=MOST_BYTES, encoding=source.encoding).split("\n", MOST_ROWS + _MOST_TITLE_ROWS)
    if "\n" in lines[-1]:
        raise refusal(path, None, f"the table is over the limit of {MOST_ROWS:,} rows. Split it into several files.")
    return [Text(lines, source.separator)] if any(line.strip() for line in lines) else []


def _filled(
    path: Path, source: Source, text: Text, first: int, separator: str, headings: list[str], *, has_header: bool
) -> Sheet:
    lines, units, width = text.lines, [split_unit(heading)[1] for heading in headings], len(headings)
    if width * (len(lines) - first) > MOST_CELLS:
        raise refusal(path, None, f"the table is over the limit of {MOST_CELLS:,} cells. Split it into several files.")
    # One flat list: a list per row would make the garbage collector's work grow faster than the table.
    cells: list[str] = []
    numbers: list[int] = []
    for number, row in rows_of(path, lines, first, separator):
        if not any(row):
            # Where the place of a row tells its time, an empty one is a gap.
            if not (source.step and (numbers or row)):
                continue
            row = [""] * width
        elif not row[0][:1].isalnum() and COMMENT_MARK.match(row[0]) and _is_comment(row, width):
            if has_header and not numbers and len(row) == width and not any(units) and _are_units(row):
                units = ["", *map(_as_unit, row[1:])]
            continue
        if len(row) != width:
            row = _fitted(row, width, separator, path, number)
        if row == headings:
            continue
        if has_header and not numbers and any(row) and _describes_columns(row, source):
            units = [unit or _as_unit(cell) for unit, cell in zip(units, row, strict=True)]
            continue
        cells += row
        numbers.append(number)
    while numbers and not any(cells[-width:]):
        del cells[-width:], numbers[-1]
    columns = [cells[index::width] for index in range(width)]
    return Sheet(
        path, Header(headings), units, separator, columns, numbers, text, lines[: first - has_header], source.skip
    )


def _fitted(row: list[str], width: int, separator: str, path: Path, number: int) -> list[str]:
    if separator == BLANK_RUNS and len(row) == width + 1 and len(joined := with_clock_joined(row)) == width:
        return joined
    if separator == BLANK_RUNS and len(apart := parted(row)) == width:
        return apart
    # Some agencies write a letter behind a gap, and nothing behind the other rows.
    is_marked_gap = len(row) == width + 1 and not row[-2] and len(row[-1]) == 1 and row[-1].isalpha()
    if any(row[width:]) and not is_marked_gap:
        raise refusal(
            path,
            number,
            f"this row has {len(row)} cells, but the table has {width} columns. "
            f"A cell that holds the separator {separator!r} needs quotes.",
        )
    if separator == BLANK_RUNS:
        raise refusal(
            path,
            number,
            f"this row has {len(row)} of {width} cells. Write NaN for one that is empty, and part any that touch.",
        )
    return (row + [""] * width)[:width]


def _is_comment(row: Sequence[str], width: int) -> bool:
    """A station may be called #1."""
    return len(row) != width or not row[0].partition(" ")[0].strip("#%!/*;") or not any(map(is_number, row))


def _are_units(row: Sequence[str]) -> bool:
    """Behind a comment mark, a row must show that it holds units."""
    return sum(bool(re.fullmatch(r"\W*(c?m|m/s|m3/s|deg[CFT]?|hPa|ft|sec|yr|dbar|psu)\W*", cell)) for cell in row) > 0


def _as_unit(cell: str) -> str:
    return "" if cell[:1].isdigit() or not cell.strip("-=") or is_blank(cell.strip("[]()")) else cell.strip("[]()")


def _describes_columns(row: Sequence[str], source: Source) -> bool:
    """A row of units, or of field widths such as 5s 15s 20d, under the header."""
    if source.step and not any(is_unit(_as_unit(cell)) for cell in row if len(cell) > 1 or cell == "m"):
        return False
    widths = all(re.fullmatch(r"\d+[sdn]", cell) for cell in row)
    return widths or not any(re.match(r"(?i)[-+−.]?\d|.*\d{4}|nan$|-?inf|#.*[!?]$", cell[:40]) for cell in row)
