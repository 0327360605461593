"""Finds a table's separator, and its header among the title rows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from dacoupler.errors import listed
from dacoupler.observations.readers.base import refusal
from dacoupler.observations.readers.tables.cells import is_blank, is_number
from dacoupler.observations.readers.tables.splitting import BLANK_RUNS, COMMENT_MARK, parted, split, with_clock_joined
from dacoupler.observations.readers.tables.text import Text
from dacoupler.observations.source import Source
from dacoupler.text import simplified
from dacoupler.units import is_unit

_SEPARATORS = (",", ";", "\t", "|", BLANK_RUNS)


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
class Finder:
    """Its methods return the number of lines before the rows, the separator and the headings."""

    path: Path
    head: Sequence[str]
    text: Text
    source: Source

    @property
    def _separators(self) -> Sequence[str]:
        return (self.text.separator,) if self.text.separator else _SEPARATORS

    def header(self, is_header: Callable[[Header], bool], expected: str, cure: str) -> tuple[int, str, list[str]]:
        lines, separators = [(at, line) for at, line in enumerate(self.head) if line.strip()], self._separators
        plain = [(at, line) for at, line in lines if not COMMENT_MARK.match(line)]
        # numpy.savetxt and many loggers write the header as one of the last comments.
        comments = [(at, line.lstrip("#%!/*;: ")) for at, line in lines if not plain or at < plain[0][0]]
        # A title such as "time and value at the gauges" must not pass for a header split at its spaces.
        for group in (separators[:4], separators[4:]):
            for (number, line), separator in product(plain + comments[:-4:-1], group):
                headings = split(line, separator)
                while headings and not headings[-1]:
                    headings.pop()
                if len(headings) > (not self.source.step) and is_header(Header(headings)):
                    return number + 1, separator, headings
        widest = max((split(line, mark) for _, line in plain[:50] for mark in separators[:4]), key=len, default=[])
        names = listed((repr(name[:40]) for name in widest), 20)
        found = f"The columns seem to be: {names}." if widest else "It holds only comments."
        for number, line in lines[:50]:
            if is_header(Header(line.lstrip("#%!/*;: ").split())) and not self.text.separator:
                cure = f"If line {number + 1} is the header, say `skip: {number}`."
        raise refusal(self.path, None, f"no row names {expected}. {found} {cure}")

    def numbers(self) -> tuple[int, str, list[str]]:
        source, separators = self.source, self._separators
        lone = [
            at
            for at, line in enumerate(self.head)
            if is_number(line.strip())
            or (line.strip() and is_blank(line.strip()))
            or line.strip().lower() in source.missing_words
        ]
        for number, line in enumerate(self.head):
            if source.step and lone[:1] == [number] and (source.decimal == "," or "," not in line):
                return number, self.text.separator or ";" if source.decimal == "," else BLANK_RUNS, ["column 1"]
            # Spaces come before commas here, since a comma between digits may be a decimal mark.
            for separator in sorted(separators, key=lambda mark: mark == ","):
                row = split(line, separator)
                row = parted(row) if separator == BLANK_RUNS else row
                if separator == BLANK_RUNS and len(source.columns.get("time", ())) < 2:
                    row = with_clock_joined(row)
                only_numbers = all(is_number(cell) and cell[-1] != "," for cell in row if not is_blank(cell))
                if separator == BLANK_RUNS and "," in line and not only_numbers:
                    continue
                with_digits = sum(cell[:2].strip("-+−.")[:1].isdigit() for cell in row)
                is_a_gap = any(cell.lower() in source.missing_words for cell in row)
                if len(row) > 1 and not COMMENT_MARK.match(line) and with_digits + is_a_gap > (not source.step):
                    while not row[-1]:
                        row.pop()
                    chosen = BLANK_RUNS if separator == "\t" and only_numbers and len(separators) > 1 else separator
                    return number, chosen, self._headings_above(number, chosen, len(row))
        raise refusal(self.path, None, "no row holds numbers.")

    def _headings_above(self, first: int, separator: str, count: int) -> list[str]:
        """Columns may be chosen by their numbers though they have a header, whose zone and units still count."""
        above = split(self.head[first - 1], separator) if first and not self.source.wide else []
        above = [each.strip("'") for each in above]
        is_remark = bool(above and COMMENT_MARK.match(above[0]) and separator == BLANK_RUNS)
        if is_remark and any(_is_understood(split_unit(each)[1]) for each in above):
            above, is_remark = split(self.head[first - 1].lstrip("#%!/*;: "), separator), False
        fits = len(above) == count or (len(above) > count and separator != BLANK_RUNS)
        if not fits or sum(map(is_number, above)) > 1 or is_remark:
            above = [""] * count
        return [
            heading
            if heading and _is_understood(split_unit(heading)[1])
            else split_unit(heading)[0] or f"column {index + 1}"
            for index, heading in enumerate(above)
        ]


def _is_understood(in_brackets: str) -> bool:
    return is_unit(in_brackets) or bool(re.search(r"\b(UTC|GMT|[A-Z]{2,3}T)\b| since ", in_brackets))
