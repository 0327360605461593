"""The time zone of a table's rows, from wherever the table says it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from dacoupler.arrays import Array
from dacoupler.errors import listed
from dacoupler.observations.readers.base import refusal
from dacoupler.observations.readers.tables.header import split_unit
from dacoupler.observations.readers.tables.sheet import Sheet
from dacoupler.observations.zones import parse_zone

# As in the heading "time (yyyy-mm-dd hh:mm UTC+1)". Campbell's loggers mark a timestamp with TS.
_PATTERN_WORDS = r"yy|hh|mm|dd|iso|8601|^[ap]m\b|^(24|12)h|^format|^(s|secs?|seconds?|ts|-+)$"
# As in the headings "Time MST" and "date_UTC+1".
_ZONE_WORDS = r"(?<![A-Za-z])(?:(?:UTC|GMT) ?[-+]\d[\d:]*|(?:[ACEHLMNP]|AK|A[CEW]|NZ)[SD]T|[CEMW]ES?T|MES?Z|[BIJK]ST)\b"
_IN_A_SENTENCE = rf"(?i:(?:local|standard|daylight|summer|solar)(?: standard| savings?)? time)|{_ZONE_WORDS}"
_ZONE_LABEL = r"time[ _]?zone|tz"
_ZONE_HEADING = rf"(?i)(?:{_ZONE_LABEL}|(?:utc|gmt)[ _]?offset)(?:[ _]?(?:code|cd|name))?$"
_OWN_OFFSET = r"(?i):\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_CURE = "Give the source a `timezone`."


def names_zone(text: str) -> bool:
    return bool(re.search(rf"{_ZONE_WORDS}|UTC|GMT|(?i:local)|^[-+]\d\d:?\d\d$", text))


def zone_of_table(sheet: Sheet, indices: Sequence[int], units: Sequence[str], notes: list[str]) -> tzinfo:
    """By the headings and the units of the times' columns, or else by the title."""
    headings = " ".join(split_unit(sheet.header.headings[index])[0] for index in indices)
    words = re.split(r"[\s,;]+", " ".join([*units, *re.findall(_ZONE_WORDS, headings)]))
    if named := dict.fromkeys(word for word in words if word and not re.search(_PATTERN_WORDS, word.lower())):
        try:
            return parse_zone(" ".join(named))
        except ValueError:
            raise refusal(sheet.path, None, f"the times are said to be in {' '.join(named)!r}. {_CURE}") from None
    if in_title := sheet.stated(_ZONE_LABEL, in_skipped_too=True):
        with suppress(ValueError):
            return parse_zone(in_title)
        notes.append(f"Warning: times said to be in {in_title!r} are taken for UTC. {_CURE}")
    elif found := next(filter(None, (re.search(_IN_A_SENTENCE, line[:500]) for line in sheet.title)), None):
        notes.append(f"Warning: {sheet.path.name} speaks of {found[0]!r}, and its times are taken for UTC. {_CURE}")
    return UTC


def _column_of_zones(sheet: Sheet, indices: Sequence[int]) -> int | None:
    """Of several, the next after the time counts."""
    headings = sheet.header.headings
    found = [index for index, heading in enumerate(headings) if re.search(_ZONE_HEADING, heading)]
    # Beside times that are headed as UTC, the column gives the station's own zone.
    if not found or any(re.search(r"(?i)utc|gmt", f"{headings[index]} {sheet.units[index]}") for index in indices):
        return None
    return next((index for index in found if index > max(indices)), found[0])


def zones_overruled(sheet: Sheet, indices: Sequence[int], zone: tzinfo) -> Iterator[str]:
    """The warning, if the zone of a place has none of the abbreviations that the rows name."""
    if isinstance(zone, ZoneInfo) and (column := _column_of_zones(sheet, indices)) is not None:
        own = {datetime(2020, month, 1, tzinfo=zone).tzname() for month in (1, 7)}
        named = {each for each in sheet.columns[column] if re.fullmatch("[A-Z]{3,4}", each)}
        if named and not named & own and own != {"UTC"}:
            yield f"Warning: {sheet.path.name} has its times in {listed(sorted(named))}, but is read in {zone}."


def zones_of_rows(sheet: Sheet, indices: Sequence[int], times: Sequence[str]) -> list[tuple[tzinfo, Array]]:
    """Each zone that a column of zones names, with its rows."""
    headings = sheet.header.headings
    if (column := _column_of_zones(sheet, indices)) is None:
        return []
    is_local = np.array([bool(time) and not re.search(_OWN_OFFSET, time) for time in times], bool)
    names = np.where(is_local, np.array(sheet.columns[column], object), "")
    distinct = sorted(set(names.tolist()) - {""})
    try:
        return [(parse_zone(name), np.flatnonzero(names == name)) for name in distinct]
    except ValueError:
        raise refusal(
            sheet.path,
            None,
            f"the column {headings[column]} says that the times are in {listed(distinct, 6)}. "
            "Give the source a `timezone`, such as America/New_York, or UTC if they are in that.",
        ) from None
