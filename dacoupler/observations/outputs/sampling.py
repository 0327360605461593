"""An output at its observations: each gets a series, of its station or from a field."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.clock import Clock
from dacoupler.errors import InputError, listed, not_among
from dacoupler.formats import BadFileError
from dacoupler.observations.outputs.fields import series_in_field
from dacoupler.observations.outputs.reading import OutputFile
from dacoupler.observations.outputs.series import Series
from dacoupler.observations.table import Observations, codes_of, groups_of, row_codes
from dacoupler.state.field import Field
from dacoupler.state.layout import Layout
from dacoupler.state.restart import Restart
from dacoupler.state.vertical import DEPTH, LoneLevel, reach_above
from dacoupler.text import simplified


@dataclass(frozen=True)
class Wanted:
    """The observations of one output in one window."""

    field: Field
    observations: Observations
    layout: Layout
    clock: Clock
    window: tuple[float, float]
    has_other_stations: bool = False  # in other windows

    def values(self, path: Path, restart: Restart) -> Floats:
        """Of a mean, over its part of the window. NaN off the grid or on land. Raises BadFileError."""
        own, (start, end) = self.observations, self.window
        starts, ends = np.maximum(own.time - own.span, start), np.minimum(own.time, end)
        values, output = np.full(len(own), np.nan), OutputFile(self.field, path, self.clock, self.window)
        try:
            for rows, series in list(series_in_field(output, own, self.layout, restart)) or self._at_stations(output):
                values[rows] = self._over(series, rows, starts, ends, path)
        except InputError as error:
            raise BadFileError(*error.problems) from error
        return values

    def cautions(self, path: Path) -> Iterator[str]:
        return OutputFile(self.field, path, self.clock, self.window).cautions()

    def _over(self, series: Series, rows: Ints, starts: Floats, ends: Floats, path: Path) -> Floats:
        """A record of NaN did not reach the place, and leaves out the readings that need it."""
        is_absent, values = np.isnan(series.values), np.nan_to_num(series.values)
        if self.field.period:
            values[~is_absent] = np.unwrap(values[~is_absent], period=self.field.period)
        over = partial(Series.over, starts=starts[rows], ends=ends[rows], window=self.window)
        found = over(replace(series, values=values))
        for row in rows[np.isnan(found)]:
            raise BadFileError(f"{path} {self._lack(series, starts[row], ends[row], self.observations.station[row])}")
        if is_absent.any():
            found[np.abs(over(replace(series, values=1.0 * is_absent))) > 1e-9] = np.nan
        return found

    def _lack(self, series: Series, start: float, end: float, station: str) -> str:
        show = self.clock.show
        when = f"from {show(start)} to {show(end)}" if start < end else f"at {show(end)}"
        held = f"{show((series.times - series.spans)[0])} to {show(series.times[-1])}" if len(series.times) else "none"
        return (
            f"has no {self.field.name}{f' for {station}' if station else ''} {when}. Its values: {held}. "
            "If they are means, give the output a `mean`."
        )

    def _at_stations(self, output: OutputFile) -> Iterator[tuple[Ints, Series]]:
        written, own = output.rows(), self.observations
        start, end = self.window
        written = written[np.isfinite(written.time)]
        is_inside = (written.time > start) & (written.time - written.span < end)
        gaps = is_inside & np.isnan(written.value)
        if output.kind and gaps.any():  # An array has room for more than is there, such as levels below the bed.
            series = row_codes([codes_of(written.station), *written.position.values()])
            gaps &= np.isin(series, series[np.isfinite(written.value)])
        output.check_gaps(gaps)
        written = written[np.isfinite(written.value)]
        axes = [axis for axis in self.field.grid.space.axes if axis in written.position]
        is_named = len(set(written.station.tolist())) > 1
        keys = [codes_of(written.station), *(() if is_named else (written.position[axis] for axis in axes))]
        groups = [written[rows] for rows in groups_of(row_codes(keys))] if len(written) else [written]
        is_one_of_several = any(written.station[:1]) and (self.has_other_stations or len(set(own.station.tolist())) > 1)
        serves_all = len(groups) == 1 and not is_one_of_several
        places = [codes_of(own.station), *own.position.values()]
        for rows in groups_of(row_codes(places)):
            place = {axis: float(values[rows[0]]) for axis, values in own.position.items()}
            chosen = groups[0] if serves_all else self._chosen(groups, own.station[rows[0]], place, output.path)
            yield rows, self._at_depth(chosen, place.get(DEPTH, np.nan), output.path)

    def _chosen(self, groups: list[Observations], station: str, place: Mapping[str, float], path: Path) -> Observations:
        """By its name, or else by its place."""
        names = [str(each.station[0]) for each in groups]
        named = [each for each, name in zip(groups, names, strict=True) if simplified(name) == simplified(station)]
        if not named and station.isdigit():  # As 398 is in Qsim_0000000398.
            numbered = (re.search(rf"(?<!\d)(?<!\d\.)0*{int(station)}$", name) for name in names)
            named = [each for each, found in zip(groups, numbered, strict=True) if found]
        if station and len(named) == 1:
            return named[0]
        axes = self.field.grid.space.axes
        if axes and len(groups) > 1 and all(axis in groups[0].position for axis in axes):
            positions = np.array([[each.position[axis][0] for axis in axes] for each in groups])
            gaps = np.abs(positions - [place.get(axis, np.nan) for axis in axes]).sum(axis=1)
            if np.sort(gaps)[0] < 0.01 * np.sort(gaps)[1]:
                return groups[int(gaps.argmin())]
        if station:
            raise InputError(f"{path}: {not_among(station, filter(None, names), 'among its stations')}")
        raise InputError(f"{path} has {len(groups)} series ({listed(names)}). Give the observations a `station`.")

    def _at_depth(self, rows: Observations, depth: float, path: Path) -> Series:
        """NaN where the output's depths do not reach there. A time that comes twice counts as it was written last."""
        depths, values = rows.position.get(DEPTH, np.full(len(rows), np.nan)), []
        # Levels that lie mostly below 0 count upwards.
        depths = -depths if np.count_nonzero(depths < 0) > np.count_nonzero(depths > 0) else depths
        if (np.diff(rows.time) > 0).all() and len(np.unique(depths)) < 2:  # The usual case, which needs no loop.
            return Series(rows.time, rows.span, np.where(_reaches(np.unique(depths), depth), rows.value, np.nan))
        levels = np.unique(depths[np.isfinite(depths)])
        times = groups_of(row_codes([rows.time])) if len(rows) else []
        for same in times:
            own = np.unique(depths[same])
            # What is left of a profile stands for no more than it does among the others.
            is_remnant = len(own) == 1 and len(levels) > 1 and abs(own[0] - depth) > np.abs(levels - depth).min()
            if not _reaches(own, depth) or (is_remnant and len(times) < len(rows)):
                values.append(np.nan)
            elif len(own) > 1:
                if np.isnan(depth):
                    raise InputError(f"{path} has {self.field.name} at several depths. Give the observations theirs.")
                order = same[np.argsort(depths[same])]
                profile, period = rows.value[order], self.field.period
                values.append(np.interp(depth, depths[order], np.unwrap(profile, period=period) if period else profile))
            elif len(same) > 2 or (np.ptp(rows.value[same]) and len(same) * len(times) == len(rows) > 2):
                raise InputError(
                    f"{path} has several values of {self.field.name} for one time. Name the column or variable of "
                    "their `station` under `columns`, or choose some with `where`."
                )
            else:
                values.append(rows.value[same[-1]])
        last = np.array([same[-1] for same in times], int)
        return Series(rows.time[last], rows.span[last], np.array(values, float))


def _reaches(levels: Floats, depth: float) -> bool:
    """The lowest stands for as much below it as the step above it."""
    if len(levels) < 2 or np.isnan(depth):
        return not any(LoneLevel(DEPTH, each).is_far_from(np.array(depth)) for each in levels.tolist())
    return bool(reach_above(levels[0], levels[1]) <= depth <= 2 * levels[-1] - levels[-2])
