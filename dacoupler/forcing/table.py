"""Forcing as a table in text, with a row for each time."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.clock import Clock
from dacoupler.errors import InputError
from dacoupler.forcing.file import Changes, ForcingFile, patching
from dacoupler.forcing.spec import ForcingSpec
from dacoupler.formats.numerals import Numeral, numerals_of
from dacoupler.formats.page import read_page
from dacoupler.formats.spelling import Style, blanks_before
from dacoupler.observations.keys import TableKeys
from dacoupler.observations.readers import kinds
from dacoupler.observations.readers.tables.cells import is_blank, undeclared_code, without_sentinels
from dacoupler.observations.readers.tables.sheet import Sheet
from dacoupler.observations.readers.tables.splitting import BLANK_RUNS
from dacoupler.observations.readers.tables.tabular import timed_rows
from dacoupler.observations.source import Source

# A changed number grows by just this much, so that the rest of a long file stays where it is from window to window.
_MORE_DIGITS = 12
_ROWS_THAT_SHOW = 200


@dataclass(frozen=True, eq=False)
class ForcingTable(ForcingFile):
    content: bytes
    sheet: Sheet
    rows: Sequence[tuple[int, int]]  # their bytes, with the line's end
    aliases: Mapping[str, Sequence[str | int]]
    decimal: str | None
    fixed_columns: bool | None
    missing: Sequence[float] | None
    _codes: dict[int, set[float]] = field(default_factory=dict)
    _is_fixed: dict[int, bool] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path, spec: ForcingSpec, clock: Clock) -> Self:
        if kinds.kind_of(path) != kinds.TEXT:
            raise InputError(f"{path} is no table in text, so it cannot be cut or changed. Use `link` for it.")
        keys = {key: getattr(spec, key) for key in spec.model_fields_set & TableKeys.model_fields.keys()}
        content = read_page(path).content
        sheet, times = timed_rows(path, Source.model_construct(variable="", wide=True, **keys), clock)
        lines = [line.span() for line in re.finditer(rb"[^\r\n]*(?:\r\n?|\n|\Z)", content)]
        aliases = {name: each for name, each in spec.columns.items() if name != "time"}
        rows = [lines[number - 1] for number in sheet.lines]
        return cls(path, times, content, sheet, rows, aliases, spec.decimal, spec.fixed_columns, spec.missing)

    @property
    def names(self) -> list[str]:
        return [*self.aliases, *self.sheet.header.headings]

    def holds(self, name: str) -> bool:
        return bool(self._columns(name))

    def _columns(self, heading: str) -> list[int]:
        if heading not in self.aliases and heading.isdecimal():  # A heading, if there is such a one.
            return self.sheet.header.find(heading, int(heading))[:1]
        found = [self.sheet.index(each) for each in self.aliases.get(heading, [heading])]
        if heading in self.aliases and None in found:
            raise InputError(f"{self.path} has no column {self.aliases[heading][found.index(None)]!r}.")
        return [each for each in found if each is not None]

    def values(self, name: str, record: int) -> Floats:
        return np.array([each.value for index in self._columns(name) if (each := self._numeral(record, index))])

    def write_cut(self, target: Path, records: range, changes: Changes) -> None:
        target.write_bytes(
            self.content[: self.rows[0][0]] + self._rows(records, changes) + self.content[self.rows[-1][1] :]
        )

    def write_whole(self, target: Path, records: range, changes: Changes) -> None:
        start, end, rows = self.rows[records[0]][0], self.rows[records[-1]][1], self._rows(records, changes)
        with patching(target) as noted, target.open("r+b" if noted else "wb") as file:
            growth, (first, last) = len(rows) - (end - start), noted.get("span", (0, 0))
            first, last = min(first, start), max(last, end) if noted.get("growth") == growth else len(self.content)
            file.seek(first)
            file.write(self.content[first:start] + rows + self.content[end:last])
            file.truncate(len(self.content) + growth)
            noted |= {"span": (start, end), "growth": growth}

    def _rows(self, records: range, changes: Changes) -> bytes:
        columns: dict[int, list[str]] = {}
        for index, name in sorted((at, each) for each in changes for at in self._columns(each)):
            columns.setdefault(index, []).append(name)
        pieces, reached = [], self.rows[records[0]][0]
        for row in records:
            for index, names in columns.items():
                if (old := self._numeral(row, index)) is None:
                    continue
                value = old.value
                for name in names:
                    value = changes[name](float(self.times[row]), np.array([[value]])).item()
                spare, text = self._spelled(value, old, index)
                if text is None:
                    raise InputError(
                        f"{self.path}:{self.sheet.lines[row]}: {name} = {value:g} is too wide for its column. Give it "
                        "a `min` or a `max`; or if the model reads any width, say `fixed_columns: false`."
                    )
                text = text.replace(b".", b",") if self._has_commas else text
                pieces += [self.content[reached : old.start - spare], text]
                reached = old.end
        return b"".join([*pieces, self.content[reached : self.rows[records[-1]][1]]])

    def _spelled(self, value: float, old: Numeral, index: int) -> tuple[int, bytes | None]:
        """How many of the blanks before it the number takes up, and its text if it fits."""
        if not self._stands_in_columns(index):
            return 0, _in_width(value, old.end - old.start + _MORE_DIGITS)
        own, is_whole = old.end - old.start, old.text.lstrip(b"+-").isdigit()
        # A field may begin anywhere among the blanks. It is known to be as wide as the column's widest number.
        blanks = max(0, blanks_before(self.content, old.start) - 1)
        for spare in range(min(blanks, self._widest[index] - own), blanks + 1):
            if text := _in_width(value, own + spare, is_whole=is_whole):
                return spare, text
        return 0, None

    @cached_property
    def _widest(self) -> list[int]:
        return [max(map(len, cells), default=0) for cells in self.sheet.columns]

    def as_written(self, name: str, record: int, values: Floats) -> Floats:
        cells = [(old, index) for index in self._columns(name) if (old := self._numeral(record, index))]
        texts = (self._spelled(value, *cell)[1] for value, cell in zip(values.tolist(), cells, strict=True))
        return np.array([float(text or "nan") for text in texts])

    @cached_property
    def _has_commas(self) -> bool:
        """For decimal marks."""
        if self.decimal:
            return self.decimal == ","
        return self.sheet.separator != "," and bool(
            re.compile(rb"\d,\d").search(self.content, self.rows[0][0], self.rows[-1][1])
        )

    def _stands_in_columns(self, index: int) -> bool:
        if self.fixed_columns is not None:
            return self.fixed_columns
        if index not in self._is_fixed:
            rows = np.unique(np.linspace(0, len(self.rows) - 1, _ROWS_THAT_SHOW).astype(int)).tolist()
            has_blanks = self.sheet.separator == BLANK_RUNS
            numerals = list(filter(None, (self._numeral(row, index) for row in rows if has_blanks)))
            self._is_fixed[index] = bool(numerals) and (
                Style.of(self.content, numerals).is_fixed
                or _line_up([self.content[slice(*self.rows[row])] for row in rows])
            )
        return self._is_fixed[index]

    def _column(self, index: int) -> Floats:
        """Its numbers, in no particular order. NaN for any other text."""
        cells, counts = np.unique(self.sheet.columns[index], return_counts=True)
        found = (
            numerals_of(each.encode().replace(b",", b".") if self._has_commas else each.encode(), 0)
            for each in cells.tolist()
        )
        return np.repeat([each[0].value if len(each) == 1 else np.nan for each in found], counts)

    def _gap_codes(self, index: int) -> set[float]:
        if index not in self._codes:
            values = self._column(index)
            self._codes[index] = set(
                values[np.isnan(without_sentinels(values, self.missing)) & np.isfinite(values)].tolist()
            )
        return self._codes[index]

    def undeclared_codes(self, name: str) -> Iterator[float]:
        for index in self._columns(name) if self.missing is None else ():
            if (code := undeclared_code(without_sentinels(self._column(index), None))) is not None:
                yield code

    def _numeral(self, row: int, index: int) -> Numeral | None:
        """None for a gap."""
        (start, end), mark = self.rows[row], re.escape(self.sheet.separator.encode())
        has_blanks = self.sheet.separator == BLANK_RUNS
        pattern = rb'("[^"]*"|\S+)' if has_blanks else rb'(?:^|%b) *("[^"]*"|[^%b\r\n]*)' % (mark, mark)
        cells = list(re.finditer(pattern, self.content[start:end]))
        text = self.sheet.columns[index][row].encode()
        if is_blank(self.sheet.columns[index][row]):
            return None
        # Between blanks, a date and its clock time may count as one cell.
        place = index + has_blanks * sum(
            bool(re.fullmatch(r"\S+ \d\d?:\S+", each[row]))
            for each in self.sheet.columns[:index]
            if len(cells) > len(self.sheet.columns)
        )
        for cell in cells[place : place + 1]:
            at = start + cell.start(1) + cell[1].find(text)
            numerals = numerals_of(text.replace(b",", b".") if self._has_commas else text, at)
            if cell[1].strip(b' "\t') == text and len(numerals) == 1:
                value = numerals[0].value
                return numerals[0] if np.isfinite(value) and value not in self._gap_codes(index) else None
        raise InputError(
            f"{self.path}:{self.sheet.lines[row]}: {text.decode()!r} is no plain number, and cannot get noise."
        )


def _line_up(rows: Sequence[bytes]) -> bool:
    """All cells end in the same places. A model that reads any width can read these too."""
    return len({tuple(cell.end() for cell in re.finditer(rb"\S+", row)) for row in rows}) == 1


def _in_width(value: float, width: int, *, is_whole: bool = False) -> bytes | None:
    """As near as so many characters get. A column of whole numbers may be read as such."""
    texts = [f"{value:#.{decimals}{form}}" for form in "fe" for decimals in range(width, -1, -1)]
    texts += [re.sub(r"(?<=e[-+])0|^0(?=\.\d)", "", text) for text in texts]
    fitting = [text for text in ([str(round(value))] if is_whole else texts) if len(text) <= width]
    return min(fitting, key=lambda text: abs(float(text) - value)).rjust(width).encode() if fitting else None
