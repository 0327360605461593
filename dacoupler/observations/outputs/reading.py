"""Reads what one member has written of an output, with the readers of observations."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.arrays import Bools, Floats
from dacoupler.cf.catalogue import Catalogue
from dacoupler.cf.times import counts_records, record_dimension, time_path
from dacoupler.clock import Clock, Duration, Moment
from dacoupler.errors import InputError
from dacoupler.formats import Format
from dacoupler.formats.registry import format_of, open_file
from dacoupler.observations.keys import ReadingKeys
from dacoupler.observations.outputs.spec import TABLE_FORMATS, Output, OutputSpec
from dacoupler.observations.positions import in_model_units, on_model_axes
from dacoupler.observations.readers import Readings, Request, reader_for
from dacoupler.observations.readers.netcdf import read_points
from dacoupler.observations.readers.netcdf.timing import bounds_of_mean, method_over_time
from dacoupler.observations.readers.tables.cells import is_number
from dacoupler.observations.source import Source
from dacoupler.observations.table import Observations
from dacoupler.state.directions import period_of
from dacoupler.state.field import Field
from dacoupler.state.records import Timeline
from dacoupler.state.spec import TimeSpec
from dacoupler.units import conversion


@dataclass(frozen=True)
class OutputFile:
    field: Field
    path: Path
    clock: Clock
    window: tuple[float, float]

    @property
    def spec(self) -> OutputSpec:
        assert isinstance(self.field.computed, Output)
        return self.field.computed.spec

    @property
    def kind(self) -> Format | None:
        """None for a table."""
        return None if self.spec.format in TABLE_FORMATS else self.spec.kind or format_of(self.path)

    def rows(self) -> Observations:
        """Those with a value, in the unit of the field. Raises InputError."""
        parts = []
        for station, options in self._sources():
            readings = self._read(options)
            count = len(readings.time)
            position = in_model_units(readings.position, readings.units, self.field, readings.projection)
            rows = Observations.of(
                readings.time,
                on_model_axes(position, self.field, count)[0],
                value=self.converted(readings.value, readings.units.get("value", "")),
                station=station or self.spec.station or ("" if readings.station is None else readings.station),
                span=0 if readings.span is None else readings.span,
            )
            parts.append(rows)
        return Observations.joined(parts)

    def converted(self, values: Floats, stated: str) -> Floats:
        if self.spec.units or not (stated and self.field.units):
            return values
        factor, offset = conversion(stated, self.field.units, self.field.description)
        return values * factor + offset

    def _sources(self) -> Iterator[tuple[str, Mapping[str, Any]]]:
        spec = self.spec
        options = {key: getattr(spec, key) for key in spec.model_fields_set & ReadingKeys.model_fields.keys()}
        stations = spec.stations
        if self.kind and not (stations or spec.value or "value" in spec.columns):
            series = self._series_in_file()
            if spec.wide or (len(series) > 1 and self.field.name.lower() not in map(str.lower, series)):
                stations = {name: name for name in series}
            options.pop("wide", None)
        for station, name in stations.items():
            yield station, options | {"columns": {**spec.columns, "value": (self._column(name, options),)}}
        if not stations:
            yield "", options

    def _column(self, heading: str, options: Mapping[str, Any]) -> str | int:
        """A number is a column's heading where there is such a one, and else its place."""
        if self.kind or not heading.isdecimal():
            return heading
        if not self.spec.step and not any(isinstance(each, int) for each in self.spec.columns.get("time", ())):
            with suppress(InputError):
                self._read({**options, "columns": {**self.spec.columns, "value": (heading,)}})
                return heading
        return int(heading)

    def _series_in_file(self) -> list[str]:
        with open_file(self.path, self.kind) as file:
            time = time_path(file)
            along = record_dimension(file[time]) if time else None
            entries = [each for each in Catalogue.of_all_records(file).entries if not each.role and each.path != time]
            is_one_kind = all(
                len(each.sizes) < 2 or each.name.endswith(("bnds", "bounds")) for each in entries if along in each.sizes
            )
            return [each.path for each in entries if list(each.sizes) == [along] and (is_one_kind or self.spec.wide)]

    def _read(self, options: Mapping[str, Any]) -> Readings:
        """Times that count from the window's start are read as plain numbers."""
        spec, kind, options = self.spec, self.kind, dict(options)
        counted = self._records_without_times() if kind else None
        is_lone = (
            not kind and self.path.stat().st_size < 100 and is_number(self.path.read_bytes().decode("latin-1").strip())
        )
        if counted and counted > 1 and not spec.step:
            raise InputError(f"{self.path} has {counted} records and no times. Give the output a `step`.")
        if counted or (kind and spec.step):
            options.pop("step", None)
            options["times"] = tuple(Moment(float(number)) for number in range(counted or 1))
        elif spec.step or is_lone:
            options |= {"start": Moment(0.0), "step": Duration.parse(1)}
        is_relative = counted or is_lone or spec.step or spec.elapsed
        source = Source.model_construct(variable=self.field.name, **options)
        request = Request(source, Clock() if is_relative else self.clock, self.field, kind, wants_gaps=True)
        readings = (read_points if kind else reader_for(self.path, spec.format))(self.path, request)
        self.check_direction(readings.description, readings.units.get("value", ""))
        if spec.elapsed:
            step = float(self.clock.span(spec.elapsed))
            span = None if readings.span is None else step * readings.span
            readings = replace(readings, time=self.window[0] + step * readings.time, span=span)
        elif is_relative:
            readings = replace(readings, time=self.times_of_records(readings.time))
        return readings.as_means(spec.mean, self.clock)

    def times_of_records(self, numbers: Floats) -> Floats:
        """From their numbers, which count from 0."""
        spec, (start, end) = self.spec, self.window
        step = float(self.clock.span(spec.step)) if spec.step else end - start
        last, steps = np.fmax.reduce(numbers, initial=0), (end - start) / step
        if not spec.first and last > np.ceil(steps - 1e-6):
            raise InputError(
                f"{self.path} has {last + 1:.0f} records, and the window has only {steps:g} of its `step`. "
                "Correct that; or if the model runs on, say where they begin with `first`."
            )
        # The first is that of the window's start if there is one more than there are steps.
        has_start = spec.first == "start" if spec.first else last > steps * (1 - 1e-6)
        has_start |= bool(spec.mean and spec.mean.stamped == "start" and not spec.first)
        middle = 0.5 * bool(spec.mean and spec.mean.stamped == "middle")
        return np.asarray(start + step * (numbers + (not has_start) - middle))

    def cautions(self) -> Iterator[str]:
        """What the first member's file shows, and holds for all."""
        spec = self.spec
        if not self.kind or spec.mean is not None:
            return
        name = str(spec.value or next(iter(spec.columns.get("value") or spec.stations.values()), self.field.name))
        with open_file(self.path, self.kind) as file:
            catalogue = Catalogue.of_all_records(file)
            entry = next((each for each in catalogue.entries if each.variable.is_called(name, each.path)), None)
            time = entry and catalogue.find(time_path(file, [entry.path]) or "", entry, of_any_kind=True)
            timeline = Timeline(Clock() if spec.elapsed else self.clock, TimeSpec(), usual_calendar="standard")
            method = entry and method_over_time(entry, time)
            if entry and method and (not time or bounds_of_mean(entry, time, catalogue, timeline) is None):
                cure = " Give the output a `mean`." * (method == "mean")
                yield f"Warning: the output {self.field.name} is a {method} over time, but counts at its stamps.{cure}"

    def check_gaps(self, gaps: Bools) -> None:
        if gaps.any() and not self.spec.missing:
            raise InputError(f"{self.path} has gaps in {self.field.name}. If the model means them, give `missing`.")

    def check_direction(self, description: str, units: str) -> None:
        """The readings' errors and the results are laid out before any output exists."""
        if not self.field.period and (period := period_of(description, {"units": units or self.field.units})):
            raise InputError(
                f"{self.path} says that {self.field.name} is a direction. Give the output `period: {period:g}`."
            )

    def _records_without_times(self) -> int | None:
        with open_file(self.path, self.kind) as file:
            if not self.spec.step and ("time" in self.spec.columns or time_path(file)):
                return None
            sizes = {dim: size for each in file.variables.values() for dim, size in each.sizes.items()}
            return next((size for dim, size in sizes.items() if counts_records(dim)), 1)
