"""One entry of an experiment's `observations`."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from dacoupler.arrays import Floats
from dacoupler.clock import Duration, Moment
from dacoupler.geometry import Length
from dacoupler.observations.keys import Code, ReadingKeys
from dacoupler.observations.operators.registry import INTERPOLATION, OperatorOption
from dacoupler.section import (
    Count,
    FilePath,
    FrozenDict,
    Named,
    NonNegative,
    Number,
    OneOrMore,
    Positive,
    Section,
    Whole,
    shorthand,
)
from dacoupler.state.layout import Layout


def _surface_is_zero(value: object) -> object:
    return 0.0 if isinstance(value, str) and value.strip().lower() == "surface" else value


Coordinate = Annotated[Number, shorthand(_surface_is_zero, Literal["surface"])]


class Stride(Section):
    start: Whole = 0
    """The first index, from 0."""
    step: Count = 1
    """Take every cell, every second, and so on."""


class Interpolation(Section):
    """Assimilate a shape-preserving cubic (PCHIP) through each station's readings, instead of the readings."""

    every: Duration | None = None
    """The time between the interpolated values. By default `time.every`."""


class GaussianMask(Section):
    """Repeat each value in the cells around it, with a weight exp(-Σ decay · cells²) on its inverse variance."""

    size: Annotated[int, Field(ge=3, le=99)]
    """The side of the patch, in cells."""
    decay: Named[NonNegative] | NonNegative
    """One number, or one for each horizontal dimension."""

    @model_validator(mode="after")
    def _has_a_centre(self) -> Self:
        if self.size % 2 == 0:
            raise ValueError("`size` must be odd, so that the patch has a centre.")
        return self


class Thinning(Section):
    """Assimilate one value for each box of space and time, and for each depth. All readings are still scored."""

    length: Length | None = None
    """The side of a box. Without it, only readings at the same place share one."""
    every: Duration | None = None
    """A box's length in time: `time.every`, or a whole part of it."""
    average: bool = False
    """Take the readings' weighted mean, with the error of a mean, and not the reading nearest to their middle."""


def _as_length(value: object) -> object:
    return {"length": value} if isinstance(value, str | int | float) else value


def _pchip_shorthand(value: object) -> object:
    return {} if value is True or value == "pchip" else value


def _as_rows(value: object) -> object:
    return [value] if isinstance(value, list) and value and not isinstance(value[0], list) else value


def _centred(rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
    if len({len(row) for row in rows}) != 1 or len(rows) % 2 == 0 or len(rows[0]) % 2 == 0 or not any(map(any, rows)):
        raise ValueError("give an odd number of rows of one odd length, with some weight above 0.")
    return rows


def _of_own_flags(value: object) -> object:
    return {OWN_FLAGS: value} if isinstance(value, list) else value


def _name_or_range(value: object) -> "str | Withheld":
    if isinstance(value, dict | Withheld):
        return Withheld.model_validate(value)
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("give a station's name, or a mapping with a range of `depth` or `time`.")
    return str(value)


class Withheld(Section):
    """Readings that meet all that is given here. Both ends belong to a range, and `null` leaves one open."""

    depth: tuple[Number | None, Number | None] | None = None
    """From and to, in metres below the surface."""
    time: tuple[Moment | None, Moment | None] | None = None
    """From and to."""
    stations: OneOrMore[str] = ()
    """Only at these."""

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if not (self.depth or self.time or self.stations):
            raise ValueError("give a range of `depth` or `time`, or `stations`.")
        return self


OWN_FLAGS, ALL_SHEETS = "*", "all"
TABLE_OPTIONS = ("wide", "separator", "decimal", "day_first", "date_format", "skip", "sheet", "where", "start", "step")


class RelativeError(Section):
    """√(std² + (fraction × value)²)."""

    fraction: NonNegative = 0.0
    """Of the reading's size."""
    std: NonNegative = 0.0
    """In the model's unit. It is all that a reading of 0 has."""

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if not self.fraction and not self.std:
            raise ValueError("give a `fraction`, a `std`, or both.")
        return self


class Bias(Section):
    """An offset of each station's readings that stays the same, and is estimated."""

    std: Positive
    """How large it may be, in the model's unit."""


class Correlation(Section):
    """Errors that neighbouring readings of one time and depth share, as an image's pixels do."""

    length: Length
    """L in a correlation close to exp(-d²/2L²)."""
    share: Annotated[Number, Field(gt=0, le=0.99)]
    """Of each reading's error variance. The rest is its own."""


class Source(ReadingKeys):
    variable: str
    """What is observed: a state variable, an output, a derived quantity, or a part of a vector."""
    operator: OperatorOption = INTERPOLATION
    """For readings that are not the variable itself: a plug-in's name, or a mapping with its `name` and options."""
    file: OneOrMore[FilePath] = ()
    """Files or globs. A twin's source may do without."""
    format: str | None = None
    """csv for any table, noos, profiles, or for NetCDF points or image. By default the content tells."""
    error: Positive | RelativeError | None = None
    """The standard deviation, in the model's unit, of observations that do not state their own; or a mapping."""
    bias: Bias | None = None
    """Estimate an offset for each station, and take it off its readings."""
    correlation: Correlation | None = None
    """The part of `error` that neighbouring readings share."""
    withhold: StrictBool | OneOrMore[Annotated[str | Withheld, BeforeValidator(_name_or_range)]] = False
    """Stations, or ranges of depth and time, that are scored but never assimilated; or `true` for the whole source."""
    reject: Positive | None = None
    """Reject what lies further from the forecast than this many standard deviations of that difference."""
    accept_revisions: bool = False
    """Go on, with the old values, if readings that the run has used have since been changed."""

    stations: Named[Named[Coordinate]] | FilePath | None = None
    """Positions by station name, or a table that lists them."""
    position: Named[Coordinate] = FrozenDict()
    """Coordinates that hold for the whole source."""
    crs: str | None = None
    """The projection of the source's x and y, such as EPSG:28992, where that is not the model's."""
    depth: Coordinate | None = None
    """A depth for the whole source, or `surface`."""
    footprint: (
        Annotated[tuple[tuple[NonNegative, ...], ...], shorthand(_as_rows, list[float]), AfterValidator(_centred)]
        | None
    ) = None
    """Weights of the cells that a sensor averages over."""

    quality: Annotated[Named[Number | OneOrMore[Code]], shorthand(_of_own_flags, list[float | str])] = FrozenDict()
    """For variables or columns with flags: a list of those to keep, or the lowest number to keep. A bare list is for
    the observed variable's own flag."""
    average: bool = True
    """Average an image onto the model's cells where its pixels are finer."""
    thin: Annotated[Thinning, shorthand(_as_length, str | float)] | None = None
    """For dense readings. A bare length stands for `length`."""

    interpolate: Annotated[Interpolation, shorthand(_pchip_shorthand, Literal["pchip", True])] | None = None
    """Assimilate a shape-preserving cubic through each station's readings, instead of the readings."""
    gaussian_mask: GaussianMask | None = None
    """Repeat each value in the cells around it, with a weight exp(-Σ decay · cells²) on its inverse variance."""

    cells: Literal["all"] | Named[Stride | OneOrMore[Whole]] | None = None
    """In a twin, the cells to observe: by dimension, a list of indices or a stride."""
    every: Duration | None = None
    """In a twin, the time between observations. By default `time.every`."""
    jitter: Annotated[float, Field(ge=0, lt=0.5)] = 0.0
    """In a twin, shift each station's times at random, by up to this fraction of `every`."""
    times: OneOrMore[Moment] = ()
    """The times of a twin's observations, or of images that state none."""
    draw: bool = True
    """In a twin, take only the times and places from the file. With `false`, its values are used as well."""
    noise: bool = True
    """In a twin, add noise of the size `error`. With `false` the observations are exact."""

    @property
    def quantity(self) -> str:
        """What the results call its observations."""
        return self.operator.quantity(self.variable)

    def units_in(self, layout: Layout) -> str:
        """The unit in which its values are kept, and compared with the model."""
        return self.operator.units(layout.all[self.variable].units)

    def errors_of(self, values: Floats) -> Floats:
        """By its `error`, for values in the model's unit."""
        if not isinstance(self.error, RelativeError):
            return np.full(len(values), self.error or np.nan)
        return np.asarray(np.hypot(self.error.std, self.error.fraction * np.nan_to_num(values)))

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        given = self.model_fields_set
        if self.file and (stray := given & {"cells", "every", "jitter"}):
            raise ValueError(f"`{min(stray)}` is for a twin's source without a `file`.")
        if not self.file and (stray := given & {*TABLE_OPTIONS, "value", "units", "columns", "draw", "timezone"}):
            raise ValueError(f"`{min(stray)}` needs a `file`.")
        if not self.file and self.error is None:
            raise ValueError("give the `error` of the observations, or a `file` that holds them.")
        if (self.start is None) != (self.step is None) or (self.step and ("time" in self.columns or self.where)):
            raise ValueError("`start` and `step` go together, and without `where` or a column for the time.")
        if self.thin and self.thin.average and (self.bias or self.correlation):
            raise ValueError(
                "a mean needs independent readings, without `bias` or `correlation`. Remove `thin.average`."
            )
        if self.thin and (self.interpolate or self.gaussian_mask):
            raise ValueError("`thin` undoes `interpolate` and `gaussian_mask`. Remove one.")
        if self.mean and self.interpolate:
            raise ValueError("means cannot be interpolated in time. Remove `interpolate`.")
        if self.times and given & {"every", "jitter"}:
            raise ValueError("give `times`, or `every` and `jitter`, not both.")
        if self.cells is not None and (self.stations is not None or self.jitter):
            raise ValueError("`cells` goes without `stations` and `jitter`.")
        if self.wide and (self.value or self.station or self.columns.keys() & {"value", "station"}):
            raise ValueError(
                "a `wide` table has its stations and values in the columns, and takes neither as an option."
            )
        return self
