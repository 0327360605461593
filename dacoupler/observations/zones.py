"""Local times, including the night when the clocks change."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from dacoupler.arrays import Array, Floats
from dacoupler.dates import BadValueError
from dacoupler.observations.table import codes_of, groups_of

_CURE = "Write the times with their offset, or give `timezone` as a fixed one such as +01:00."


def parse_zone(name: str) -> tzinfo:
    text = name.strip().upper()
    if text in ("UTC", "GMT", "Z"):
        return UTC
    match = re.fullmatch(r"(?:UTC|GMT)? *([+-]?)(\d\d?)(?::?([0-5]\d))?", text)
    if match and int(match[2]) <= 14:
        return timezone(int(f"{match[1]}1") * timedelta(hours=int(match[2]), minutes=int(match[3] or 0)))
    # Agencies use CET, MET and the like both with and without summer time.
    if "/" in name:
        try:
            return ZoneInfo(name.strip())
        except (KeyError, ValueError, OSError):
            pass
    raise ValueError(f"{name!r} is not a time zone. Give an offset such as +01:00, or a name such as Europe/Amsterdam.")


def to_utc(local: Floats, zone: tzinfo, stations: Array) -> Floats:
    """Of an hour that comes twice, a station's rows count as the second one from where its clock jumps back."""
    if (fixed := zone.utcoffset(None)) is not None:
        return local - fixed.total_seconds()
    import pandas as pd  # It is slow to import, and few sources need it.

    stamps = pd.DatetimeIndex(np.round(local * 1e6).astype("datetime64[us]"))

    def in_utc(summer: bool) -> Floats:
        aware = stamps.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
        return np.asarray((aware - pd.Timestamp(0, tz=UTC)).total_seconds(), float)

    first, second = np.sort([in_utc(summer=True), in_utc(summer=False)], axis=0)
    if np.isnan(first).any():
        raise BadValueError(int(np.isnan(first).argmax()), f"the clocks in {zone} skipped this time. {_CURE}")
    times: Floats = first.copy()
    twice = np.flatnonzero(first != second)
    station_codes = codes_of(stations)
    for group in groups_of(station_codes[twice] * 10**7 + (local[twice] // 86400).astype(int)):
        rows = twice[group]
        own = local[station_codes == station_codes[rows[0]]]
        rows = rows[::-1] if own[0] > own[-1] else rows
        jumps = np.flatnonzero(np.diff(local[rows]) <= 0)
        if len(jumps) != 1:
            raise BadValueError(
                int(rows[0]), f"this time came twice in {zone}, and the rows do not tell which. {_CURE}"
            )
        times[rows[jumps[0] + 1 :]] = second[rows[jumps[0] + 1 :]]
    return times
