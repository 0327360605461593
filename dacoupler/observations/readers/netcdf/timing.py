"""The times of a file's readings, on the same dates in the model's calendar."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.cf.catalogue import Catalogue, Entry
from dacoupler.cf.times import counts_records
from dacoupler.clock import Clock, Moment, seconds_in
from dacoupler.errors import InputError
from dacoupler.formats import File, Variable
from dacoupler.observations.readers.netcdf.choosing import Chooser
from dacoupler.state.records import Timeline
from dacoupler.state.spec import TimeSpec

# Iris names the calendar's parts that it has grouped by.
_NAMES_OF_TIME = ("time", "t", "hour", "day", "day_of_month", "day_of_year", "month", "month_number", "season", "year")


@dataclass(frozen=True)
class Timing:
    times: Floats
    dims: tuple[str, ...]
    entry: Entry | None = None
    offset: Entry | None = None  # from those times to that of each pixel
    seconds: float = 1.0  # in one of its units
    spans: Floats | None = None  # of means, whose `times` are their ends

    @classmethod
    def of(cls, file: File, chooser: Chooser) -> Self:
        clock, stated = chooser.request.clock, chooser.request.source.times
        entry, offset = chooser.time(), chooser.time_offset() if clock.calendar else None
        seconds = seconds_in(offset.attribute("units") or "s") if offset else 1.0
        if offset and not seconds:
            raise InputError(f"{offset.name} is in {offset.attribute('units')!r}, which is no unit of time.")
        if entry and entry.attribute("climatology") and not stated:
            raise InputError(f"{entry.name} is that of a climatology. Say for when it is to hold, with `times`.")
        timeline = Timeline(clock, TimeSpec(), usual_calendar="standard")
        found = None if stated or not entry else timeline.times_in(entry.variable)
        if entry and found:
            dims = entry.variable.text_dimensions
            times = _rounded(*found, clock).reshape([entry.sizes[dim] for dim in dims])
            if chooser.request.source.mean is None and not offset:
                bounds = bounds_of_mean(chooser.owner, entry, chooser.catalogue, timeline)
                if bounds is not None:
                    return cls(bounds[..., 1], dims, entry, spans=np.asarray(bounds[..., 1] - bounds[..., 0]))
            return cls(times, dims, entry, offset, seconds or 1)

        records = [dim for dim in chooser.owner.long_sizes if counts_records(dim) or (entry and dim in entry.sizes)]
        if not stated and clock.calendar and not records and "time_coverage_start" in file.attributes:
            stated = (Moment(str(file.attributes["time_coverage_start"])),)
        scenes = chooser.owner.sizes[records[0]] if records else 1
        if len(stated) != scenes:
            units = f" {entry.name} is in {entry.attribute('units')!r}." if entry and not stated else ""
            raise InputError(
                f"it has {scenes} scenes and {len(stated)} times that can be read.{units} List them under `times`."
            )
        times = np.array([clock.time(moment) for moment in stated])
        return cls(times if records else times[0, ...], tuple(records[:1]), None, offset, seconds or 1)


def method_over_time(owner: Entry, time: Entry | None) -> str | None:
    """By its `cell_methods`, unless that is `point`."""
    names = "|".join(map(re.escape, [*_NAMES_OF_TIME, *((time.name, *time.sizes) if time else ())]))
    found = re.findall(rf"(?i)\b(?:{names}): *(?:\w+: *)*(?!point)([a-z_]+)\b(?!:)", owner.attribute("cell_methods"))
    return " of ".join(reversed(found)).lower() or None


def bounds_of_mean(owner: Entry, time: Entry, catalogue: Catalogue, timeline: Timeline) -> Floats | None:
    """On the time's dimensions and then the two ends, if the owner is a mean and they are known."""
    names = filter(None, [time.attribute("bounds"), f"{time.name}_bnds", f"{time.name}_bounds"])
    bounds = next(filter(None, (catalogue.find(name, time) for name in names)), None)
    if method_over_time(owner, time) not in ("mean", "average") or not bounds:
        return None
    shape = (*(time.sizes[dim] for dim in time.variable.text_dimensions), 2)
    # They need not repeat the time's unit.
    own = {key: text for key in ("units", "calendar") if (text := time.attribute(key))}
    own |= {"units": units} if " since " in (units := bounds.attribute("units")) else {}
    found = timeline.times_in(Variable(bounds.variable.dimensions, bounds.variable.decoded(), own))
    if found is None or tuple(bounds.sizes.values()) != shape:
        return None
    precision = np.finfo("f4").eps / np.finfo("f8").eps if bounds.variable.codec.stored == "f4" else 1
    ends = np.sort(_rounded(found[0], float(found[1] * precision), timeline.clock).reshape(shape), axis=-1)
    return ends if np.isfinite(ends).any() else None


def _rounded(exact: Floats, precision: float, clock: Clock) -> Floats:
    """The round times that single precision, or days with a few decimals, stand for."""
    times = exact
    for step in (1, 60, 3600) if clock.calendar else 10.0 ** np.arange(-12, 1):
        rounded = np.round(exact / step) * step if clock.calendar else np.round(exact, -round(np.log10(step)))
        times = np.where(np.abs(rounded - exact) <= max(precision / 2, 5e-3 if clock.calendar else 0), rounded, times)
    return np.round(times, 6) if clock.calendar else times
