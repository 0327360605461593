"""The times in a restart file, and the record that belongs to a given time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from dacoupler.arrays import Array, Floats
from dacoupler.cf.times import LAST_RECORD, time_path, time_variable
from dacoupler.clock import Clock, calendar_name, time_scale
from dacoupler.dates import BadValueError, parse_dates
from dacoupler.errors import Problems, listed
from dacoupler.formats import BadFileError, File, Variable
from dacoupler.state.spec import TimeSpec

_DATES_AS_NUMBERS = "day as %Y%m%d.%f"  # CDO's absolute time
_STEP_CURE = (
    " If the model's time step cannot meet that stop, make `time.every` a whole number of steps, or allow for the "
    "difference with `model.time.tolerance`."
)


def stated_calendar(file: File, spec: TimeSpec, state: Collection[str] = ()) -> str | None:
    variable = time_variable(file, spec.variable, state)
    return None if variable is None else _calendar_of(variable) or None


def _calendar_of(variable: Variable) -> str:
    """MOM has a name of its own for it."""
    return calendar_name(variable.text("calendar") or variable.text("calendar_type"))


@dataclass(frozen=True)
class Timeline:
    """Reads the times of an experiment's restart files."""

    clock: Clock
    spec: TimeSpec
    origin: float = 0.0
    step: float | None = None
    tolerance: float | None = None
    state: Collection[str] = ()  # the variables whose time is wanted
    usual_calendar: str | None = None  # of a file that states none, if that is not the clock's
    _time_paths: dict[tuple[str, ...], str | None] = field(default_factory=dict, init=False, compare=False, repr=False)

    @classmethod
    def of(cls, clock: Clock, spec: TimeSpec, start: float, state: Collection[str] = ()) -> "Timeline":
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
        return cls(clock, spec, origin, step, tolerance, tuple(state))

    def times(self, file: File) -> tuple[Floats, float] | None:
        """The time of each record, and the precision that they are stored in. None if the file does not tell."""
        if not self.spec.check:
            return None
        if self.spec.attribute:
            if self.spec.attribute not in file.attributes:
                raise BadFileError(f"{file.path} has no attribute {self.spec.attribute!r}.")
            value = np.atleast_1d(file.attributes[self.spec.attribute])
            if value.dtype.kind in "fiu":
                return self._from_numbers(value, value.dtype, "", "")
            return self._from_text([str(each).strip("\0 ") for each in value])
        variable = self._variable(file)
        if variable is not None and 0 in variable.sizes.values():
            raise BadFileError(f"{file.path} has no records.")
        return None if variable is None else self.times_in(variable)

    def _variable(self, file: File) -> Variable | None:
        """The search looks at every variable, and the members' files all have the same ones."""
        if (names := tuple(file.variables)) not in self._time_paths:
            self._time_paths[names] = self.spec.variable or time_path(file, self.state)
        return None if (path := self._time_paths[names]) is None else file[path]

    def times_in(self, variable: Variable) -> tuple[Floats, float] | None:
        if not variable.is_numeric:
            return self._from_text(variable.texts())
        units, calendar = variable.text("units"), _calendar_of(variable)
        return self._from_numbers(variable.decoded().ravel(), variable.values.dtype, units, calendar)

    def _from_numbers(self, values: Array, stored: np.dtype, units: str, calendar: str) -> tuple[Floats, float] | None:
        calendar = (calendar or self.usual_calendar or "") if self.clock.calendar and not self.step else ""
        if self.clock.calendar and not (self.step or self.spec.units) and units == _DATES_AS_NUMBERS:
            return self._from_dates_as_numbers(values.astype(float))
        if self.step:
            scale: tuple[float, float] | None = (self.origin, self.step)
        elif self.clock.calendar:
            scale = time_scale(self.spec.units or units, calendar or self.clock.calendar)
        else:
            scale = (0.0, 1.0)
        if scale is None:
            return None
        precision = np.finfo(stored).eps * np.fmax.reduce(np.abs(values), initial=0) if stored.kind == "f" else 0
        times = scale[0] + scale[1] * values.astype(float)
        return self.clock.on_same_dates(times, calendar) if calendar else times, 2 * float(precision) * scale[1]

    def _from_dates_as_numbers(self, days: Floats) -> tuple[Floats, float] | None:
        dates = self._from_text([f"{day // 1:08.0f}" if np.isfinite(day) else "" for day in days])
        return dates and (dates[0] + np.round(86400 * (days % 1)), 1.0)

    def _from_text(self, texts: Sequence[str]) -> tuple[Floats, float] | None:
        written = np.array([bool(text) for text in texts])
        times = np.full(len(texts), np.nan)
        try:
            if not self.clock.calendar:
                times[written] = [float(text) for text in texts if text]
            else:
                times[written] = self.clock.times(parse_dates(list(filter(None, texts))), real_days_may_lack=True)
        except (BadValueError, ValueError):
            return None
        return times, 0.0

    def record(self, file: File, time: float, window: float, *, lone_record_will_do: bool = False) -> int:
        """The record at `time`, in a file whose windows are about this long."""
        found = self.times(file)
        if found is None:
            return self._newest_record(file)
        times, precision = found
        tolerance = self.tolerance or min(max(1e-4 * window, precision), window / 2 or np.inf)
        gaps = np.fmin(np.abs(times - time), np.inf)
        if gaps.min() <= max(tolerance, 4 * np.spacing(abs(time))) or (lone_record_will_do and len(times) == 1):
            # A single time may stand beside fields with several records, and is then that of the last.
            return int(np.flatnonzero(gaps == gaps.min())[-1]) if len(times) > 1 else LAST_RECORD
        if np.isnan(times).all():
            raise BadFileError(f"{file.path} has no records.")
        shown = [self.clock.show(each) for each in np.unique(times[~np.isnan(times)])]
        others = f" Its records are at {listed(shown, 6)}." if len(shown) > 1 else ""
        cure = _STEP_CURE if gaps.min() < window else ""
        raise WrongTimeError(f"{file.path} ends at {shown[-1]} instead of {self.clock.show(time)}.{others}{cure}")

    def _newest_record(self, file: File) -> int:
        """Times in an unknown unit still tell which record is the newest."""
        variable = self._variable(file) if self.spec.check else None
        if variable is None or not variable.is_numeric or set(variable.sizes.values()) <= {1}:
            return LAST_RECORD
        times = np.nan_to_num(variable.decoded(), nan=-np.inf).ravel()
        return int(np.flatnonzero(times == times.max())[-1])


class WrongTimeError(BadFileError):
    """A file has no record for the time that was asked for."""
