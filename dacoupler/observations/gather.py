"""Reads all sources into one table, and sets aside what cannot be used, each with its reason."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import NoReturn

import numpy as np

from dacoupler.arrays import Bools, Floats, in_steps
from dacoupler.clock import GREGORIAN, Clock, regular_times, window_numbers
from dacoupler.covariance.streams import Streams
from dacoupler.errors import InputError, Problem, Problems, blaming
from dacoupler.observations.completion import completed
from dacoupler.observations.densify import interpolated, masked
from dacoupler.observations.landing import Landing, misfit_of_conversion, some_of, zeros_for_land
from dacoupler.observations.operators.placing import placed, points_of
from dacoupler.observations.operators.stencils import level_axes
from dacoupler.observations.outputs import is_output
from dacoupler.observations.planned import plan_readings
from dacoupler.observations.readers import Request, reader_for
from dacoupler.observations.repeats import repeats
from dacoupler.observations.source import Source
from dacoupler.observations.stations import listed_stations
from dacoupler.observations.table import COMPARED, Observations, Status, codes_of, row_codes
from dacoupler.observations.thinning import thinned
from dacoupler.observations.withholding import withheld
from dacoupler.section import Folders
from dacoupler.state.field import Field
from dacoupler.state.layout import Layout
from dacoupler.state.restart import OpenRestarts, Restart
from dacoupler.state.vectors import largest_turn, turn_of_lone_component
from dacoupler.state.vertical import DEPTH, surface_above

_POSITIONS_AT_ONCE = 50_000
_NEVER_ZERO = r"^(temp|salt|theta)\b|(water|potential|conservative|surface) temperature|salinity"


@dataclass(frozen=True)
class Setting:
    """The model and the period that the observations are gathered for."""

    layout: Layout
    sample: Restart
    clock: Clock
    period: tuple[float, float]
    every: Fraction | None
    folders: Folders
    twin: Streams | None = None
    known_sources: int = 0  # The run has checked the names in these, and a feed may since have dropped a station.


def gather(sources: Sequence[Source], setting: Setting, notes: list[str]) -> Observations:
    problems = Problems()
    parts = []
    for index, source in enumerate(sources):
        with problems.at(index):
            part = _from_source(index, source, setting, notes)
            parts.append(replace(part, source=np.full(len(part), index, np.int32)))
    problems.raise_any()
    observations = Observations.joined(parts)
    observations = observations[observations.order()]
    observations = observations.flagged(repeats(observations), Status.DUPLICATE)
    if count := _withheld_in_vain(observations):
        notes.append(f"Warning: {count:,} withheld readings are also assimilated, from another source.")
    outside = window_numbers(observations.time, np.array(setting.period)) != 1
    return observations.flagged(outside, Status.OUTSIDE_PERIOD)


def _from_source(index: int, source: Source, setting: Setting, notes: list[str]) -> Observations:
    field = setting.layout.all[source.variable]
    request = Request(source, setting.clock, field)
    stations = listed_stations(request, setting.folders)
    if source.file:
        with blaming("file"):
            paths = dict.fromkeys(path for pattern in source.file for path in pattern.matches(setting.folders))
        problems = Problems()
        parts = []
        for path in paths:
            with problems.at():
                readings = reader_for(path, source.format)(path, request).as_means(source.mean, setting.clock)
                notes += readings.notes
                parts.append(completed(readings, path, request, stations, notes))
        problems.raise_any()
    else:
        assert setting.twin is not None
        readings = plan_readings(request, stations, setting.period, setting.every, setting.twin.of("clock", index))
        parts = [completed(readings, None, request, stations, notes)]
    observations = Observations.joined([each.observations for each in parts])

    drawn = setting.twin is not None and source.draw
    lacking = np.isnan(observations.time) | np.isnan(
        observations.error if drawn and _is_plan(observations) else observations.value
    )
    if is_output(field):  # Its observations need no place.
        observations = observations.flagged(lacking, Status.MISSING)
    else:
        observations = _placed(
            observations.flagged(lacking | _unplaced(observations, field), Status.MISSING), source, setting
        )
    notes += _cautions(observations, {each.conversion for each in parts}, source, setting)
    with blaming("withhold"):
        known = None if index < setting.known_sources else [*stations]
        rows = withheld(observations, source, setting.clock, known, partial(_depths, observations, source, setting))
        if known is not None and isinstance(source.withhold, tuple) and not rows.any():
            notes += [f"Warning: `withhold` holds back none of the readings of {source.quantity}."] * any(
                not isinstance(each, str) for each in source.withhold
            )
        observations = observations.flagged(rows, Status.WITHHELD)
    if drawn:
        observations = replace(observations, value=np.full(len(observations), np.nan))
    return (
        _thinned(observations, field, source, setting)
        if source.thin
        else _densified(observations, field, source, setting)
    )


def _unplaced(observations: Observations, field: Field) -> Bools:
    lacking = np.zeros(len(observations), bool)
    for axis in field.grid.space.axes if len(observations) else ():
        lacking |= np.isnan(observations.position[axis])
    if levels := [each for axis, each in observations.position.items() if axis in level_axes(field.vertical)]:
        lacking |= np.isnan(levels).all(axis=0)
    return lacking


def _is_plan(observations: Observations) -> bool:
    """A twin's file may leave all values out. One that has values marks its gaps by leaving some out."""
    return bool(np.isnan(observations.value).all())


def _placed(observations: Observations, source: Source, setting: Setting) -> Observations:
    if not len(observations):
        return observations
    codes = row_codes([observations.source, *observations.position.values()])
    places = observations[np.unique(codes, return_index=True)[1]]
    inside, wet = np.ones((2, len(places)), bool)
    with OpenRestarts(setting.layout.formats) as files:
        for some in in_steps(len(places), _POSITIONS_AT_ONCE):
            for need in placed(source, points_of(places[some]), setting.layout, setting.sample, files):
                inside[some] &= need.is_in_grid
                wet[some] &= need.stencil.inside
    return observations.flagged(~inside[codes], Status.OUTSIDE_GRID).flagged(~wet[codes], Status.ON_LAND)


def _depths(observations: Observations, source: Source, setting: Setting) -> Floats:
    """As they are given, or else those of the layers that the observations name."""
    field = setting.layout.all[source.variable]
    if not field.vertical:
        raise InputError(f"{field.name} has no layers, so its observations have no depth.")
    depths = np.array(observations.position.get(DEPTH, np.full(len(observations), np.nan)))
    if (rows := np.isnan(depths) & observations.having(*COMPARED)).any():
        if not field.vertical.is_length or is_output(field):
            raise InputError(f"the layers of {field.name} have no depths.")
        depths[rows] = Landing.of(source, observations[rows], setting.layout, setting.sample).need.depths(
            setting.layout
        )
    return depths


def _cautions(
    observations: Observations, conversions: Collection[tuple[float, float]], source: Source, setting: Setting
) -> Iterator[str]:
    field, calendar, some = setting.layout.all[source.variable], setting.clock.calendar, some_of(observations, 500)
    timeless = np.count_nonzero(np.isnan(observations.time) & np.isfinite(observations.value))
    if timeless and calendar not in (None, *GREGORIAN):
        yield f"{timeless:,} readings of {source.quantity} have no time, or a day that the {calendar} calendar lacks."
    if len(some) and len(conversions) == 1 and (1, 0) not in conversions and not is_output(field):
        landing = Landing.of(source, some, setting.layout, setting.sample)
        yield from filter(None, [misfit_of_conversion(landing, *min(conversions))])
    if len(some) and re.search(_NEVER_ZERO, field.description) and not field.computed:
        landing = Landing.of(source, some, setting.layout, setting.sample)
        yield from filter(None, [zeros_for_land(landing, setting.sample, setting.layout)])
    yield from _about_turned_grid(source, setting.layout)
    real = observations[observations.having(*COMPARED) & np.isfinite(observations.value)]
    if field.transform and len(real) and field.transform.is_lost_near_limits(real.value).mean() > 0.1:
        yield (
            f"Warning: many readings of {field.name} lie so near its `min` or `max` that `logit` cannot tell them from "
            "that, and they move nothing. Narrow the range, or use `transform: log`."
        )
    if len(real) and (clashes := _clashes(real)) > 0.3 * len(real):
        yield (
            f"Warning: {clashes:,} readings of {source.quantity} have the time and the place of another, and all "
            "count. If the file holds several kinds, such as a minimum and a maximum, choose one with `where`."
        )
    if (vertical := field.vertical) and vertical.guesses_surface and DEPTH in observations.position:
        heights = field.down(vertical.levels)
        if "thickness" not in vertical.terms and (is_odd := np.nan_to_num(surface_above(heights, leeway=1)) != 0).any():
            yield (
                f"Warning: {vertical.name} counts from a datum, and the files do not say where the surface is. It is "
                f"taken to lie at about {np.median(surface_above(heights)[is_odd]):.4g} m. Give its variable or its "
                "height as `surface` under `vertical`."
            )


def _about_turned_grid(source: Source, layout: Layout) -> Iterator[str]:
    if not source.file or source.quantity != source.variable:
        return
    vectors = {name: each for name, each in layout.vectors.items() if source.variable in (each.x, each.y)}
    if not vectors and (degrees := turn_of_lone_component(layout.all[source.variable])) > 2:
        yield (
            f"Warning: {source.variable} seems to lie along the grid, which is turned by up to {degrees:.0f} degrees. "
            "If the readings are eastward or northward, name the pair under `model.vectors`, and observe that part."
        )
    for name, vector in vectors.items():
        if (degrees := largest_turn(layout.all.get(f"{name}.cos"))) > 2:
            part = "east" if source.variable == vector.x else "north"
            yield (
                f"Warning: {source.variable} lies along the grid, which is turned by up to {degrees:.0f} degrees. "
                f"If the readings are {part}ward, their `variable` is {name}.{part}."
            )


def _clashes(observations: Observations) -> int:
    codes = row_codes([*observations.position.values(), codes_of(observations.station), observations.time])
    if (count := int(codes.max()) + 1) == len(codes):
        return 0
    return int(row_codes([observations.value, codes]).max()) + 1 - count


def _thinned(observations: Observations, field: Field, source: Source, setting: Setting) -> Observations:
    """Slots of time count from the run's start, and hold their ends, as windows do."""
    assert source.thin
    start, end = setting.period
    every = setting.clock.span(source.thin.every) if source.thin.every else setting.every
    if every and setting.every and (setting.every / every).denominator != 1:
        raise InputError(
            Problem("a box must lie within one window, so this must divide `time.every`.", ("thin", "every"))
        )
    # Neither a repeated reading nor one from outside the period may go into a mean.
    observations = observations[observations.order()]
    observations = observations.flagged(repeats(observations), Status.DUPLICATE)
    observations = observations.flagged(
        window_numbers(observations.time, np.array([start, end])) != 1, Status.OUTSIDE_PERIOD
    )
    slots = np.ceil((observations.time - start) / float(every) - 1e-9) if every else observations.time

    def is_wet(some: Observations) -> Bools:
        if is_output(field):
            return np.ones(len(some), bool)
        return np.isfinite(Landing.of(source, some, setting.layout, setting.sample).simulated)

    with blaming("thin"):
        return thinned(observations, source, field, slots, is_wet)


def _densified(observations: Observations, field: Field, source: Source, setting: Setting) -> Observations:
    if not source.interpolate and not source.gaussian_mask:
        return observations
    used = observations.having(Status.ASSIMILATED)
    derived = observations[used]
    if source.interpolate:
        with blaming("interpolate"):
            every = setting.clock.span(source.interpolate.every) if source.interpolate.every else setting.every
            if every is None:
                raise InputError("say with `every` how densely to interpolate.")
            derived = interpolated(derived, regular_times(*setting.period, every))
    if source.gaussian_mask:
        with blaming("gaussian_mask"):
            derived = masked(derived, source.gaussian_mask, field)
    return Observations.joined([observations.flagged(used, Status.REPLACED), derived])


def _withheld_in_vain(observations: Observations) -> int:
    if not observations.source.any() or not observations.having(Status.WITHHELD).any():
        return 0
    known = observations[observations.having(*COMPARED) & np.isfinite(observations.value)]
    codes, withheld = row_codes([*known.identity(), known.value]), known.having(Status.WITHHELD)
    return int(np.isin(codes[withheld], codes[~withheld]).sum())


def refuse_as_unusable(observations: Observations, sources: Sequence[Source], setting: Setting) -> NoReturn:
    if not len(observations):
        raise InputError("the files hold no observations.")

    def span(values: Floats, show: Callable[[float], str] = "{:g}".format) -> str:
        known = values[np.isfinite(values)]
        return f"{show(known.min())} to {show(known.max())}" if len(known) else "none"

    show = setting.clock.show
    rows = [
        ("", "model", "observations"),
        ("time", span(np.array(setting.period), show), span(observations.time, show)),
    ]
    variables = np.array([source.variable for source in sources])[observations.source]
    for name in np.unique(variables).tolist():
        field, own = setting.layout.all[name], observations[variables == name]
        if is_output(field):
            continue
        in_model = dict(zip(field.grid.space.axes, field.grid.positions.T, strict=True))
        if field.vertical:
            in_model[field.vertical.name] = field.vertical.stated_levels
        for axis in dict.fromkeys([*in_model, *own.position]):
            rows.append((axis, span(in_model.get(axis, np.zeros(0))), span(own.position.get(axis, np.zeros(0)))))
    widths = [max(len(row[column]) for row in rows) for column in range(2)]
    table = "\n".join(f"  {a:{widths[0]}}  {b:{widths[1]}}  {c}" for a, b, c in dict.fromkeys(rows))
    reasons = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in observations.counts().items())
    has_operator = any(source.quantity != source.variable for source in sources)
    operators = " Every place that an operator needs must lie in the water too." * has_operator
    raise InputError(f"none of the observations can be used ({reasons}).{operators} Compare the ranges:\n{table}")
