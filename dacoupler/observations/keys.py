"""The keys that say how to read a table or a series, whether it holds observations, a model's output or forcing."""

import codecs
import math
import re
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt, model_validator

from dacoupler.arrays import Floats
from dacoupler.clock import Clock, Duration, Moment
from dacoupler.formula import Formula
from dacoupler.observations.zones import parse_zone
from dacoupler.section import (
    FrozenDict,
    Named,
    Number,
    OneOrMore,
    Section,
    Whole,
)


def _known_encoding(name: str) -> str:
    try:
        "".encode(codecs.lookup(name).name)
    except LookupError as error:
        raise ValueError(f"{name!r} is not an encoding. Usual ones are utf-8, cp1252 and utf-16.") from error
    return name


def _known_zone(name: str) -> str:
    parse_zone(name)
    return name


def _number_if_one(value: object) -> object:
    try:
        return float(value) if isinstance(value, str) and math.isfinite(float(value)) else value
    except ValueError:
        return value


Code = Annotated[Number | str, BeforeValidator(_number_if_one)]


class Mean(Section):
    """The values are means over time."""

    over: Duration
    """The length of each."""
    stamped: Literal["start", "middle", "end"]
    """Where in that span its time lies."""

    def ends(self, stamps: Floats, clock: Clock) -> Floats:
        return stamps + float(clock.span(self.over)) * {"start": 1, "middle": 0.5, "end": 0}[self.stamped]


class TableKeys(Section):
    columns: Named[OneOrMore[StrictInt | str]] = FrozenDict()
    """For time, value, station, error or a coordinate: the name of its column or variable, or the column's number if
    there is no header."""
    skip: Whole = 0
    """The number of lines to pass over at the top of a table."""
    start: Moment | None = None
    """With `step`, for a table without times: the time of each station's first row."""
    step: Duration | None = None
    """With `start`: the time from one row to the next."""
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    """The encoding of a text file. By default UTF-8, or what a byte-order mark says, or else Windows-1252."""
    separator: Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None = None
    """The character between a table's cells. By default a comma, semicolon, tab, bar or blanks, as the header shows."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the numbers leave it open, as 1,234 does."""
    day_first: bool | None = None
    """Whether 03/04/2020 is in April, where the other dates leave it open."""
    date_format: str | None = None
    """A strptime pattern for dates in an unusual spelling, or units such as `days since 1950-01-01` for numbers."""
    timezone: Annotated[str, AfterValidator(_known_zone)] | None = None
    """The zone of times that name none: an offset such as +01:00, or a name such as Europe/Amsterdam."""


class ReadingKeys(TableKeys):
    value: Formula | None = None
    """The variable or column with the values, or a formula of several."""
    units: str | None = None
    """The unit of the values in the file."""
    missing: OneOrMore[Code] | None = None
    """The numbers or words that stand for 'no value'. Numbers replace the usual ones, -999 and its kin."""
    where: Named[OneOrMore[str]] = FrozenDict()
    """For columns of a table, or variables and dimensions of points in NetCDF: the entries to read."""
    sheet: StrictInt | str | None = None
    """A workbook's sheet, by its name or its number from 1, or `all`; or the key of a JSON file's records."""
    wide: bool = False
    """The table has a column per station."""
    station: str | None = None
    """The station's name, where the file gives none."""
    mean: Mean | Literal[False] | None = None
    """The values are means over time. By default `cell_methods` and bounds tell; with `false` they are instants."""

    @property
    def missing_numbers(self) -> Sequence[float] | None:
        """None leaves the usual ones in force, as words alone do."""
        numbers = [each for each in self.missing or () if not isinstance(each, str)]
        return numbers if numbers or self.missing == () else None

    @property
    def missing_words(self) -> set[str]:
        return {each.strip().lower() for each in self.missing or () if isinstance(each, str)}

    @model_validator(mode="before")
    @classmethod
    def _value_may_be_an_odd_name(cls, keys: object) -> object:
        """Such as Water Level, P.radar.h or USGS:0158:00060, which no formula can hold."""
        if not isinstance(keys, dict) or not re.fullmatch(r"[^\W\d]\w*([.: ]\w+)+", str(keys.get("value"))):
            return keys
        columns = keys.get("columns") or {}
        return (
            {**keys, "value": None, "columns": {**columns, "value": keys["value"]}}
            if isinstance(columns, dict)
            else keys
        )
