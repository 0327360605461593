"""From lines to cells."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from dacoupler.observations.readers.base import refusal

BLANK_RUNS = " "
_TOUCHING = r"[-+]?\d*\.\d+(?:[eEdD][-+]\d+)?(?:-\d*\.\d+(?:[eEdD][-+]\d+)?)+"
COMMENT_MARK = re.compile(r"#|%|!|//|\*|;;|:(?=[A-Za-z])")


def with_clock_joined(row: list[str]) -> list[str]:
    """Between blanks, a date and its clock time may be meant as one cell."""
    for at, (date, clock) in enumerate(pairwise(row)):
        if date[-1:].isdigit() and re.match(r"\d\d?:\d\d", clock):
            return [*row[:at], f"{date}T{clock}", *row[at + 2 :]]
    return row


def parted(row: Sequence[str]) -> list[str]:
    """Fortran's fields touch where a minus sign fills one."""
    return [
        part for cell in row for part in (re.split(r"(?<=\d)(?=-)", cell) if re.fullmatch(_TOUCHING, cell) else [cell])
    ]


def rows_of(path: Path, lines: Sequence[str], first: int, separator: str) -> Iterator[tuple[int, list[str]]]:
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
    return any(cell.count(separator) >= max(2, len(row)) for cell in row) and separator != BLANK_RUNS


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == BLANK_RUNS:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def split(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader([line], separator), [])]
    except csv.Error:
        return []
