"""The times in a restart file, and the record that belongs to a given time."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dacoupler.arrays import Array, Floats
from dacoupler.clock import Clock, calendar_name, time_scale
from dacoupler.dates import BadValueError, parse_dates
from dacoupler.errors import Problems, listed, not_among
from dacoupler.state.netcdf import BadFileError, Dataset, Variable, all_variables, decoded, is_numeric, text_attribute
from dacoupler.state.spec import TimeSpec

TIME_NAMES = ("time", "times", "t", "ocean_time", "time_counter", "xtime")
LAST_RECORD = -1
_RECORD_NAMES = r"n?_?(rec(ord)?|(time_?)?step|it(er(ation)?)?|frame|dump|snap(shot)?|save|unlim(ited)?)s?|nt|.*time.*"


def counts_records(dim: str) -> bool:
    return dim.lower() in TIME_NAMES or bool(re.fullmatch(_RECORD_NAMES, dim.lower()))


def time_variable(dataset: Dataset, name: str | None = None) -> "Variable | None":
    variables = all_variables(dataset)
    if name is not None:
        if name not in variables:
            raise BadFileError(f"{dataset.filepath()}: {not_among(name, variables, 'in the file')}")
        return variables[name]
    short = [variable for variable in variables.values() if variable.ndim <= (1 if is_numeric(variable) else 2)]
    for variable in short:
        if variable.name.lower() == "time":
            return variable
    ranked = [(rank, index) for index, variable in enumerate(short) if (rank := _time_likeness(variable))]
    return short[max(ranked, key=lambda entry: entry[0])[1]] if ranked else None


def _time_likeness(variable: Variable) -> int:
    if text_attribute(variable, "standard_name") == "time" or text_attribute(variable, "axis") == "T":
        return 3
    # A T or t with more than one value and a dimension of another name is a temperature profile.
    own_dimension = variable.dimensions[:1] == (variable.name,)
    is_series = own_dimension or (variable.name == "t" and any(map(counts_records, variable.dimensions)))
    if variable.name.lower() in TIME_NAMES and (variable.name.lower() != "t" or is_series):
        return 2
    return int(" since " in text_attribute(variable, "units") and (own_dimension or variable.size == 1))


def record_dimension(variable: "Variable | None") -> str | None:
    if variable is None or variable.ndim == (1 if variable.dtype == "S1" else 0):
        return None
    return variable.dimensions[0]


def stated_calendar(dataset: Dataset, spec: TimeSpec) -> str | None:
    variable = time_variable(dataset, spec.variable)
    return None if variable is None else calendar_name(text_attribute(variable, "calendar")) or None


@dataclass(frozen=True)
class Timeline:
    """Reads the times of an experiment's restart files."""

    clock: Clock
    spec: TimeSpec
    origin: float = 0.0
    step: float | None = None
    tolerance: float | None = None

    @classmethod
    def of(cls, clock: Clock, spec: TimeSpec, start: float) -> "Timeline":
        problems = Problems()
        origin, step, tolerance = start, None, None
        with problems.at("origin"):
            origin = clock.time(spec.origin) if spec.origin else start
        with problems.at("step"):
            step = float(clock.span(spec.step)) if spec.step else None
        with problems.at("tolerance"):
            tolerance = float(clock.span(spec.tolerance)) if spec.tolerance else None
        if spec.units and not time_scale(spec.units, clock.calendar or "standard"):
            problems.add(("units",), "write these like `days since 2000-01-01`.")
        problems.raise_any()
        return cls(clock, spec, origin, step, tolerance)

    def times(self, dataset: Dataset) -> tuple[Floats, float] | None:
        """The time of each record, and the precision that they are stored in. None if the file does not tell."""
        if not self.spec.check:
            return None
        if self.spec.attribute:
            if self.spec.attribute not in dataset.ncattrs():
                raise BadFileError(f"{dataset.filepath()} has no attribute {self.spec.attribute!r}.")
            value = np.atleast_1d(dataset.getncattr(self.spec.attribute))
            return (
                self._from_numbers(value, value.dtype, "", "") if value.dtype.kind in "fiu" else self._from_text(value)
            )
        variable = time_variable(dataset, self.spec.variable)
        if variable is None:
            return None
        if not variable.size:
            raise BadFileError(f"{dataset.filepath()} has no records.")
        if is_numeric(variable):
            units, calendar = text_attribute(variable, "units"), text_attribute(variable, "calendar")
            return self._from_numbers(decoded(variable).ravel(), variable.dtype, units, calendar)
        if variable.dtype == "S1":
            characters = np.atleast_2d(variable[...])
            return self._from_text(np.array([row.tobytes().decode(errors="replace") for row in characters]))
        return self._from_text(np.atleast_1d(variable[...]))

    def _from_numbers(self, values: Array, stored: np.dtype, units: str, calendar: str) -> tuple[Floats, float] | None:
        if self.step:
            scale: tuple[float, float] | None = (self.origin, self.step)
        elif self.clock.calendar:
            scale = time_scale(self.spec.units or units, calendar or self.clock.calendar)
        else:
            scale = (0.0, 1.0)
        if scale is None:
            return None
        precision = np.finfo(stored).eps * np.fmax.reduce(np.abs(values), initial=0) if stored.kind == "f" else 0
        return scale[0] + scale[1] * values.astype(float), 2 * float(precision) * scale[1]

    def _from_text(self, values: Array) -> tuple[Floats, float] | None:
        texts = [str(value).strip("\0 ") for value in values]
        written = np.array([bool(text) for text in texts])
        times = np.full(len(texts), np.nan)
        try:
            if not self.clock.calendar:
                times[written] = [float(text) for text in texts if text]
            else:
                times[written] = self.clock.times(parse_dates([text for text in texts if text]))
        except (BadValueError, ValueError):
            return None
        return times, 0.0

    def record(self, dataset: Dataset, time: float, window: float, *, lone_record_will_do: bool = False) -> int:
        """The record at `time`, in a file whose windows are about this long."""
        found = self.times(dataset)
        if found is None:
            return self._newest_record(dataset)
        times, precision = found
        tolerance = self.tolerance or min(max(1e-4 * window, precision), window / 2 or np.inf)
        gaps = np.fmin(np.abs(times - time), np.inf)
        if gaps.min() <= max(tolerance, 4 * np.spacing(abs(time))) or (lone_record_will_do and len(times) == 1):
            # A single time may stand beside fields with several records, and is then that of the last.
            return int(np.flatnonzero(gaps == gaps.min())[-1]) if len(times) > 1 else LAST_RECORD
        path = Path(dataset.filepath())
        if np.isnan(times).all():
            raise BadFileError(f"{path} has no records.")
        shown = [self.clock.show(each) for each in np.unique(times[~np.isnan(times)])]
        others = f" Its records are at {listed(shown, 6)}." if len(shown) > 1 else ""
        raise WrongTimeError(f"{path} ends at {shown[-1]} instead of {self.clock.show(time)}.{others}")

    def _newest_record(self, dataset: Dataset) -> int:
        """Times in an unknown unit still tell which record is the newest."""
        variable = time_variable(dataset, self.spec.variable) if self.spec.check else None
        if variable is None or not is_numeric(variable) or variable.size < 2:
            return LAST_RECORD
        return int(np.nan_to_num(decoded(variable), nan=-np.inf).argmax())


class WrongTimeError(BadFileError):
    """A file has no record for the time that was asked for."""
