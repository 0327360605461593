"""Finds the table in a text file: its separator, its header among the title rows, and its rows."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dacoupler.errors import listed
from dacoupler.observations.readers.base import MOST_BYTES, MOST_ROWS, refusal
from dacoupler.observations.readers.cells import is_blank, is_number
from dacoupler.text import read_text, simplified

_BLANK_RUNS = " "
_SEPARATORS = (",", ";", "\t", "|", _BLANK_RUNS)
_MOST_TITLE_ROWS = 2000
_MOST_CELLS = 200_000_000


def split_unit(heading: str) -> tuple[str, str]:
    """'SLEV(metres)' is the column SLEV, in metres."""
    match = re.fullmatch(r"(.*\S) ?(?:\(([^()]*)\)|\[([^\[\]]*)\])", heading[:300])
    return (match[1], (match[2] or match[3] or "").strip()) if match else (heading, "")


@dataclass(frozen=True)
class Header:
    headings: Sequence[str]

    def find(self, *names: str | int) -> list[int]:
        """The columns that bear the first of these names that any bears. Numbers count from 1."""
        for name in names:
            if isinstance(name, int):
                return [name - 1] if 1 <= name <= len(self.headings) else []
            for spell in (str, simplified, lambda heading: simplified(split_unit(heading)[0])):
                wanted = name if spell is str else simplified(name)
                if found := [index for index, heading in enumerate(self.headings) if spell(heading) == wanted]:
                    return found
        return []


@dataclass(frozen=True)
class Sheet:
    path: Path
    header: Header
    units: Sequence[str]
    separator: str
    columns: Sequence[list[str]]
    lines: list[int]

    def index(self, *names: str | int) -> int | None:
        found = self.header.find(*names)
        if len(found) > 1:
            raise refusal(
                self.path, None, f"{len(found)} columns are called {self.header.headings[found[0]]!r}. Rename one."
            )
        return found[0] if found else None


def read_sheet(
    path: Path,
    is_header: Callable[[Header], bool] | None,
    expected: str,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    cure: str = "Map them with `columns`, by name or by number.",
) -> Sheet:
    """Without `is_header`, the table has no header and starts at the first row with a number."""
    lines = read_text(path, most_bytes=MOST_BYTES, encoding=encoding).split("\n", MOST_ROWS + _MOST_TITLE_ROWS)
    if "\n" in lines[-1]:
        raise refusal(path, None, f"the table is over the limit of {MOST_ROWS:,} rows. Split it into several files.")
    if not any(line.strip() for line in lines):
        raise refusal(path, None, "the file is empty.")
    separators = (separator,) if separator else _SEPARATORS
    if is_header:
        first, separator, headings = _find_header(path, lines, separators, is_header, expected, cure)
    else:
        first, separator, headings = _find_numbers(path, lines, separators)
    if len(headings) * (len(lines) - first) > _MOST_CELLS:
        raise refusal(path, None, f"the table is over the limit of {_MOST_CELLS:,} cells. Split it into several files.")

    units = [split_unit(heading)[1] for heading in headings]
    width = len(headings)
    # Between blanks, a date and its clock time have been joined.
    dates = Header(headings).find("date") if separator == _BLANK_RUNS and Header(headings).find("time") else []
    date = dates[0] if dates else None
    # One flat list: a list per row would make the garbage collector's work grow faster than the table.
    cells: list[str] = []
    numbers: list[int] = []
    for number, row in _rows(path, lines, first, separator):
        if not any(row) or (row[0].startswith("#") and _is_comment(row, width)):
            continue
        if len(row) == width - 1 and date is not None and date < len(row):
            row[date : date + 1] = row[date].split("T", 1)
        if len(row) != width:
            if any(row[width:]):
                raise refusal(
                    path,
                    number,
                    f"this row has {len(row)} cells, but the table has {width} columns. "
                    f"A cell that holds the separator {separator!r} needs quotes.",
                )
            if separator == _BLANK_RUNS:
                raise refusal(
                    path, number, f"this row has {len(row)} of {width} cells. Write NaN for one that is empty."
                )
            row = (row + [""] * width)[:width]
        if row == headings:
            continue
        if is_header and not numbers and _describes_columns(row):
            units = [unit or _as_unit(cell) for unit, cell in zip(units, row, strict=True)]
            continue
        cells += row
        numbers.append(number)
    return Sheet(path, Header(headings), units, separator, [cells[index::width] for index in range(width)], numbers)


def _rows(path: Path, lines: Sequence[str], first: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    # Without its end, a line's last word would run into the next line's first in a quoted cell.
    reader = _reader((f"{line} " for line in lines[first:]), separator)
    ended = 0
    try:
        for row in reader:
            # An open quote would swallow the rows that follow it.
            if reader.line_num > ended + 20 or (reader.line_num > ended + 1 and _swallowed(row, separator)):
                raise csv.Error("a quote is not closed")
            yield first + ended + 1, list(map(str.strip, row))
            ended = reader.line_num
    except csv.Error as error:
        raise refusal(path, first + ended + 1, f"this row cannot be split into cells: {error}.") from error


def _swallowed(row: Sequence[str], separator: str) -> bool:
    return any(cell.count(separator) >= max(2, len(row)) for cell in row) and separator != _BLANK_RUNS


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == _BLANK_RUNS:
        # A date and its clock time stay one cell.
        lines = (re.sub(r"(?<=\d)\s+(?=\d\d?:\d\d)", "T", line).replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _split(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader([line], separator), [])]
    except csv.Error:
        return []


def _is_comment(row: Sequence[str], width: int) -> bool:
    """A station may be called #1."""
    return len(row) != width or row[0] == "#" or row[0].startswith("# ") or not any(map(is_number, row))


def _as_unit(cell: str) -> str:
    return "" if cell[:1].isdigit() or is_blank(cell.strip("[]()")) else cell.strip("[]()")


def _describes_columns(row: Sequence[str]) -> bool:
    """A row of units, or of field widths such as 5s 15s 20d, under the header."""
    widths = all(re.fullmatch(r"\d+[sdn]", cell) for cell in row)
    return widths or not any(re.match(r"(?i)[-+−.]?\d|.*\d{4}|nan$|-?inf|#.*[!?]$", cell[:40]) for cell in row)


def _find_header(
    path: Path,
    lines: Sequence[str],
    separators: Sequence[str],
    is_header: Callable[[Header], bool],
    expected: str,
    cure: str,
) -> tuple[int, str, list[str]]:
    head = lines[:_MOST_TITLE_ROWS]
    plain = [(number, line) for number, line in enumerate(head) if line.strip() and not line.startswith("#")]
    # numpy.savetxt writes the header as the last comment.
    comments = [(number, line.lstrip("# ")) for number, line in enumerate(head) if line.startswith("#")]
    commented = [entry for entry in comments if not plain or entry[0] < plain[0][0]][-1:]
    # A title such as "time and value at the gauges" must not pass for a header split at its spaces.
    for group in (separators[:4], separators[4:]):
        for number, line in plain + commented:
            for separator in group:
                headings = _split(line, separator)
                while headings and not headings[-1]:
                    headings.pop()
                if len(headings) > 1 and is_header(Header(headings)):
                    return number + 1, separator, headings
    widest = max((_split(line, mark) for _, line in plain[:50] for mark in separators[:4]), key=len, default=[])
    found = (
        f"The columns seem to be: {listed(repr(name[:40]) for name in widest)}."
        if widest
        else "It holds only comments."
    )
    raise refusal(path, None, f"no row names {expected}. {found} {cure}")


def _find_numbers(path: Path, lines: Sequence[str], separators: Sequence[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:_MOST_TITLE_ROWS]):
        # Spaces come before commas here, since a comma between digits may be a decimal mark.
        for separator in sorted(separators, key=lambda mark: mark == ","):
            row = _split(line, separator)
            only_numbers = all(is_number(cell) and cell[-1] != "," for cell in row if not is_blank(cell))
            if separator == _BLANK_RUNS and "," in line and not only_numbers:
                continue
            starts_as_data = (
                len(row) > 1
                and not line.startswith("#")
                and sum(cell[:2].strip("-+−.")[:1].isdigit() for cell in row) > 1
            )
            if starts_as_data:
                while not row[-1]:
                    row.pop()
                chosen = _BLANK_RUNS if separator == "\t" and only_numbers and len(separators) > 1 else separator
                return number, chosen, [f"column {index + 1}" for index in range(len(row))]
    raise refusal(path, None, "no row holds numbers.")
