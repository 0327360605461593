"""The usual spellings of dates, split into fields. No calendar is involved yet, so 30 February passes."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dacoupler.arrays import Bools, Floats, Ints
from dacoupler.text import PLAIN_SIGNS

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:letters]: number for number, name in enumerate(_MONTHS.split(), 1) for letters in (3, 4, 9)}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_ZONE = r" *(?:(?P<utc>z|utc|gmt)? *(?:(?P<sign>[+-])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?)"
_CLOCK = (
    r"(?:(?:[t_;]|,? +)(?P<hour>\d\d?)(?:(?::|\.(?=\d\d))(?P<minute>\d\d?)"
    r"(?:[:.](?P<second>\d\d?)(?:[.,:](?P<fraction>\d+))?)?)?"
    r"(?: *(?P<half>[ap])\.?m\.?)?)?"
)
_SPELLINGS = [
    re.compile(_WEEKDAY + spelling + _ZONE, re.IGNORECASE | re.ASCII)
    for spelling in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)" + _CLOCK,
        r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)[-/.] ?(?P<year>\d{4})" + _CLOCK,
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<name>[a-z]{3,9})\.?,?[- /]?(?P<year>\d{4})" + _CLOCK,
        r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})" + _CLOCK,
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
        r"(?:[t _]?(?P<hour>\d\d)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d))?)?)?",
    )
]
_SHAPE = str.maketrans("0123456789", "9" * 10) | PLAIN_SIGNS
_LONGEST = 64
_FIELDS = ("year", "month", "day", "first", "other", "hour", "minute", "second", "zone_hour", "zone_minute")


class BadValueError(ValueError):
    """One entry of a column cannot be read."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True)
class Dates:
    year: Ints
    month: Ints
    day: Ints
    seconds: Floats  # since local midnight
    offset: Floats  # seconds ahead of UTC; NaN where the text names no zone


def parse_dates(texts: Sequence[str], day_first: bool | None = None) -> Dates:
    """Read a column of dates. Whether 03/04/2020 has its day first is told by `day_first` or by the other entries."""
    # Entries that differ only in their digits have their fields at the same places: one match serves them all.
    rows_by_shape: dict[str, list[int]] = defaultdict(list)
    # One long text is translated many times faster than its parts.
    shapes = "\n".join(texts).translate(_SHAPE).split("\n")
    for row, shape in enumerate(shapes if len(shapes) == len(texts) else (text.translate(_SHAPE) for text in texts)):
        rows_by_shape[shape].append(row)
    fields = {name: np.zeros(len(texts), np.int64) for name in _FIELDS}
    fraction, zone_sign = np.zeros(len(texts)), np.full(len(texts), np.nan)
    unordered, dotted = np.zeros(len(texts), bool), np.zeros(len(texts), bool)

    for shape, row_list in rows_by_shape.items():
        match = _match(shape, row_list[0], texts)
        found, rows = match.groupdict(), np.array(row_list)
        digits = np.array([texts[row] for row in row_list]).view(np.int32).reshape(len(rows), -1) - ord("0")
        for name in _FIELDS:
            if found.get(name):
                fields[name][rows] = digits[:, slice(*match.span(name))] @ 10 ** np.arange(len(found[name]))[::-1]
        if found.get("fraction"):
            places = len(found["fraction"])
            fraction[rows] = digits[:, slice(*match.span("fraction"))] @ 0.1 ** np.arange(1, places + 1)
        if found.get("name"):
            fields["month"][rows] = _MONTH_NUMBERS[found["name"].lower()]
        if found.get("half"):
            hour = fields["hour"][rows]
            fields["hour"][rows] = np.where(hour > 12, 99, hour % 12 + (12 if found["half"].lower() == "p" else 0))
        if found["utc"] or found["sign"]:
            zone_sign[rows] = -1 if found["sign"] == "-" else 1
        unordered[rows], dotted[rows] = bool(found.get("first")), found.get("mark") == "."

    if unordered.any():
        first, other = fields["first"], fields["other"]
        if day_first is None:
            day_first = _day_comes_first(first, other, dotted[unordered].all().item(), texts)
        fields["day"] += first if day_first else other
        fields["month"] += other if day_first else first
    seconds = fields["hour"] * 3600 + fields["minute"] * 60 + fields["second"] + fraction
    impossible = (fields["minute"] > 59) | (fields["second"] > 60) | (seconds > 86400) | (fields["zone_hour"] > 14)
    impossible |= (fields["month"] < 1) | (fields["month"] > 12) | (fields["day"] < 1) | (fields["day"] > 31)
    _refuse_any(impossible, texts, "is not a possible date and time.")
    offset = zone_sign * (fields["zone_hour"] * 3600 + fields["zone_minute"] * 60)
    return Dates(fields["year"], fields["month"], fields["day"], seconds, offset)


def _match(shape: str, row: int, texts: Sequence[str]) -> re.Match[str]:
    for spelling in _SPELLINGS if len(shape) <= _LONGEST else ():
        match = spelling.fullmatch(shape)
        if match and match.groupdict().get("name", "may").lower() in _MONTH_NUMBERS:
            return match
    raise BadValueError(row, f"{texts[row][:_LONGEST]!r} is not a date such as 2020-04-03T12:00Z.")


def _day_comes_first(first: Ints, other: Ints, dotted: bool, texts: Sequence[str]) -> bool:
    # No country writes the month first with dots.
    if dotted or (first > 12).any():
        return True
    if not (other > 12).any():
        _refuse_any(
            first != other,
            texts,
            "could have its day or its month first. Write the year first, or give the source `day_first: true` or "
            "`day_first: false`.",
        )
    return False


def _refuse_any(bad: Bools, texts: Sequence[str], reason: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise BadValueError(row, f"{texts[row]!r} {reason}")
