"""An output at its observations: a station's series, or a field that lies on the cells of the state."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.cf.catalogue import Catalogue, Entry
from dacoupler.cf.times import time_path
from dacoupler.clock import Clock
from dacoupler.errors import InputError, listed, not_among
from dacoupler.formats import BadFileError, File
from dacoupler.formats.registry import open_file
from dacoupler.observations.operators.stencils import check_position, stencil_in
from dacoupler.observations.outputs.reading import OutputFile
from dacoupler.observations.outputs.series import Series
from dacoupler.observations.readers.netcdf.timing import bounds_of_mean
from dacoupler.observations.table import Observations, codes_of, groups_of, row_codes
from dacoupler.state.derivation import without_dimensions
from dacoupler.state.directions import nearest_turn
from dacoupler.state.field import Field, Slot
from dacoupler.state.layout import Layout
from dacoupler.state.records import Timeline
from dacoupler.state.restart import Box, OpenRestarts, Restart
from dacoupler.state.spec import TimeSpec
from dacoupler.state.vertical import DEPTH
from dacoupler.text import simplified


@dataclass(frozen=True)
class Wanted:
    """The observations of one output in one window."""

    field: Field
    observations: Observations
    layout: Layout
    clock: Clock
    window: tuple[float, float]

    def values(self, path: Path, restart: Restart) -> Floats:
        """Of a mean, over its part of the window. NaN off the grid or on land. Raises BadFileError."""
        own, (start, end) = self.observations, self.window
        starts, ends = np.maximum(own.time - own.span, start), np.minimum(own.time, end)
        values, output = np.full(len(own), np.nan), OutputFile(self.field, path, self.clock, self.window)
        try:
            for rows, series in list(self._on_cells(output, restart)) or self._at_stations(output):
                if series is None:
                    continue
                if self.field.period:
                    series = replace(series, values=np.unwrap(series.values, period=self.field.period))
                values[rows] = series.over(starts[rows], ends[rows], self.window)
                for row in rows[np.isnan(values[rows])]:
                    raise BadFileError(f"{path} {self._lack(series, starts[row], ends[row], own.station[row])}")
        except InputError as error:
            raise BadFileError(*error.problems) from error
        return values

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
        if (is_inside & np.isnan(written.value)).any() and not output.spec.missing:
            raise InputError(f"{output.path} has gaps in {self.field.name}. If the model means them, give `missing`.")
        written = written[np.isfinite(written.value)]
        axes = [axis for axis in self.field.grid.space.axes if axis in written.position]
        is_named = len(set(written.station.tolist())) > 1
        keys = [codes_of(written.station), *(() if is_named else (written.position[axis] for axis in axes))]
        groups = [written[rows] for rows in groups_of(row_codes(keys))] if len(written) else [written]
        is_one_of_several = any(written.station[:1]) and len(set(own.station.tolist())) > 1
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
            numbered = (re.search(rf"(?<!\d)0*{int(station)}$", name) for name in names)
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
        """A time that comes twice counts as it was written last."""
        if (np.diff(rows.time) > 0).all():  # The usual case, which needs no loop over the times.
            return Series(rows.time, rows.span, rows.value)
        depths, values = rows.position.get(DEPTH, np.full(len(rows), np.nan)), []
        times = groups_of(row_codes([rows.time])) if len(rows) else []
        for same in times:
            if len(np.unique(depths[same])) > 1:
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

    def _on_cells(self, output: OutputFile, restart: Restart) -> Iterator[tuple[Ints, Series | None]]:
        """Nothing, unless the output is a field and the observations have places."""
        spec, own = output.spec, self.observations
        axes = self.field.grid.space.axes
        is_placed = all(np.isfinite(own.position.get(axis, np.nan)).all() for axis in axes or [DEPTH])
        if (
            not is_placed
            or not output.kind
            or spec.wide
            or spec.stations
            or (spec.value and not spec.value.is_plain_name)
        ):
            return
        name = str(spec.value or spec.columns.get("value", [self.field.name])[0])
        with open_file(output.path, output.kind) as file, OpenRestarts(self.layout.formats) as files:
            catalogue = Catalogue.of_all_records(file)
            entry = next((each for each in catalogue.entries if each.variable.is_called(name, each.path)), None)
            if entry is None or (host := self._host_of(entry)) is None:
                return
            check_position(host, own.position)
            stencil, _ = stencil_in(host, own.position, len(own), restart, files)
            times, spans = self._times(file, entry, catalogue, output)
            cells, at = np.unique(stencil.indices, return_inverse=True)
            box = Box(replace(host, slots=(Slot(entry.path),)), cells)
            around = np.array([box.read(entry.variable, record) for record in range(len(times))])
            around = output.converted(around[:, at.reshape(stencil.indices.shape)], entry.attribute("units"))
        stencil, order = stencil.restricted(np.isfinite(around.sum(axis=0))), np.argsort(times, kind="stable")
        heaviest = np.take_along_axis(around, stencil.weights.argmax(axis=1)[None, :, None], axis=2)
        around = nearest_turn(around, heaviest, self.field.period)
        values = (stencil.weights * np.nan_to_num(around)).sum(axis=2)
        for row, is_inside in enumerate(stencil.inside):
            yield np.array([row]), Series(times[order], spans[order], values[order, row]) if is_inside else None

    def _host_of(self, entry: Entry) -> Field | None:
        """A state variable on the same cells, perhaps without its layers."""
        stored = list(self.layout.stored.values())
        for field in [*stored, *(without_dimensions(each, list(each.layer_sizes)) for each in stored)]:
            others = [dim for dim in entry.long_sizes if dim not in field.sizes]
            is_alike = field.sizes and field.sizes.items() <= entry.sizes.items() and field.active.size > 1
            if is_alike and len(others) <= 1 and not any(dim in each.sizes for dim in others for each in stored):
                return field
        return None

    def _times(self, file: File, entry: Entry, catalogue: Catalogue, output: OutputFile) -> tuple[Floats, Floats]:
        spec, path = output.spec, time_path(file, [entry.path])
        time = catalogue.find(
            str(spec.columns["time"][0]) if "time" in spec.columns else path or "", entry, of_any_kind=True
        )
        timeline = Timeline(Clock() if spec.elapsed else self.clock, TimeSpec(), usual_calendar="standard")
        if time is None or not (found := timeline.times_in(time.variable)):
            if any(counts > 1 and dim not in self.field.sizes for dim, counts in entry.sizes.items() if "time" in dim):
                raise InputError(f"{file.path} tells no times that can be read.")
            return np.array(self.window[1:]), np.zeros(1)
        origin, step = (self.window[0], float(spec.elapsed)) if spec.elapsed else (0, 1)
        times = origin + step * found[0]
        if spec.mean:
            return spec.mean.ends(times, self.clock), np.full(len(times), float(spec.mean.over))
        bounds = bounds_of_mean(entry, time, catalogue, timeline) if spec.mean is None else None
        if bounds is None:
            return times, np.zeros(len(times))
        return origin + step * bounds[..., 1].ravel(), step * np.diff(bounds).ravel()
