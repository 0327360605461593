"""Which settings there are to find, and where to start. That goes by the readings and the free run alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dacoupler.arrays import Floats, rms
from dacoupler.cycle.preparation import Prepared
from dacoupler.cycle.suitability import can_localize
from dacoupler.errors import InputError, Key, Problem
from dacoupler.experiment.blanks import STAND_IN_ERROR
from dacoupler.geometry import Length, Space
from dacoupler.observations.table import Observations, groups_of
from dacoupler.schemes import Localization
from dacoupler.state.field import Field
from dacoupler.tuning.cells import spread_over
from dacoupler.tuning.dynamics import Rows
from dacoupler.tuning.knobs import RADIUS, TIME_UNITS, VERTICAL, Knob, error_key, length_units
from dacoupler.tuning.trace import Window, places_of

# Values that are never negative and vary by more than this share of their mean get errors in proportion to them.
_WIDE_RANGE = 0.5
_FLOOR_SHARE = 0.1  # of such an error's usual size, for where the value is 0
_CAUTIOUS_LAYERS = 2
_LOG_FORCING = 0.3
_FORCING_RECORDS = 200


@dataclass(frozen=True)
class _Misses:
    """How a source's readings differ from the free run."""

    change: float  # from one reading to the next at the same place
    per_window: float
    variation: float  # of the readings or the free run, in time
    size: float
    is_proportional: bool

    @classmethod
    def of(cls, own: Observations, edges: Floats) -> "_Misses":
        departure, windows = own.value - own.outcome["forecast"], np.searchsorted(edges, own.time)
        series = [rows for rows in groups_of(places_of(own)) if len(rows) > 2]
        if series:
            change, gap = (
                rms(np.concatenate([np.diff(each[rows]) for rows in series])) for each in (departure, windows * 1.0)
            )
            variation = max(
                rms(np.concatenate([each[rows] - each[rows].mean() for rows in series]))
                for each in (own.value, own.outcome["forecast"])
            )
        else:
            change, gap, variation = rms(departure) / 2, len(edges) / len(np.unique(windows)), float(own.value.std())
        change = change or rms(departure) / 10 or rms(own.value) / 1000 or 1e-3
        is_wide = own.value.min() >= 0 and own.value.std() > _WIDE_RANGE * own.value.mean() > 0
        return cls(change, change / np.sqrt(max(1, gap)), max(variation, change), rms(own.value), bool(is_wide))


@dataclass(frozen=True)
class Guess:
    prepared: Prepared
    readings: Observations  # those to be assimilated, with the free run as their forecast
    windows: Sequence[Window]  # of the free run
    rows: Rows
    members: int

    def knobs(self) -> dict[Key, Knob]:
        return dict([*self._of_readings(), *self._of_state(), *self._of_drivers(), *self._of_localization()])

    @cached_property
    def _misses(self) -> dict[int, _Misses]:
        groups = groups_of(self.readings.source)
        return {
            int(self.readings.source[rows[0]]): _Misses.of(self.readings[rows], self.prepared.edges) for rows in groups
        }

    def _of_readings(self) -> Iterator[tuple[Key, Knob]]:
        for index, misses in self._misses.items():
            if not (self.readings.error[self.readings.source == index] == STAND_IN_ERROR).any():
                continue
            if misses.is_proportional:
                yield error_key(index, "fraction"), Knob.size(misses.change / misses.size)
            yield error_key(index, "std"), Knob.size(misses.change * (_FLOOR_SHARE if misses.is_proportional else 1))

    def _of_state(self) -> Iterator[tuple[Key, Knob]]:
        sizes = dict(self._sizes_of_state())
        for name, (std, fraction) in sizes.items():
            field, key = self.rows.fields[name][1].field, ("model_error", name)
            if not std and field.bounds[0] == 0 and field.units:
                # A store that stays empty in the free run may be just what the model lacks.
                alike = (own for other, own in sizes.items() if self.rows.fields[other][1].field.units == field.units)
                std, fraction = min((own for own in alike if all(own)), default=(0, 0))
            if not std and (stated := self.prepared.experiment.model_error.get(name)):
                # The free run tells no size for what it never changes, so the user's is the only one.
                std, fraction = stated.std, stated.fraction
            if not std and not fraction:
                continue
            if std:
                yield (*key, "std"), Knob.size(std)
            if fraction:
                yield (*key, "fraction"), replace(Knob.size(fraction), high=max(0.5, fraction))
            if field.grid.space.axes and field.shape[0] > 1:
                yield (*key, "length"), self._length(field)
            if (layers := _layer_count(field)) > 1:
                yield (*key, "layers"), Knob(_CAUTIOUS_LAYERS, 0.5, layers if self._sees_depths else _CAUTIOUS_LAYERS)

    def _sizes_of_state(self) -> Iterator[tuple[str, tuple[float, float]]]:
        """What is not observed goes wrong as fast as what is, measured by how much each varies."""
        experiment = self.prepared.experiment
        rate = float(np.median([each.per_window / each.variation for each in self._misses.values()]))
        observed = {experiment.observations[index].quantity: each for index, each in self._misses.items()}
        states = np.array([each.last for each in self.windows])
        for name, (span, cells) in self.rows.fields.items():
            field, values = cells.field, states[:, span][:, np.isfinite(states[:, span]).all(axis=0)]
            if (
                name in experiment.model.state
                and name not in experiment.parameters
                and not field.follows
                and values.size
            ):
                std = observed[name].per_window if name in observed else rate * rms(values.std(axis=0))
                if field.bounds[0] == 0 and values.std(axis=0).max() > _WIDE_RANGE * values.mean() > 0:
                    yield name, (_FLOOR_SHARE * std, min(0.3, std / rms(values)))
                else:
                    yield name, (std if std > 1e-9 * rms(values) else 0, 0)

    def _length(self, field: Field) -> Knob:
        """The stations' spacing, or a few cells."""
        space, (cell, extent) = field.grid.space, _cell_and_extent(field)
        spacing = _spacing(space, self._points(space)) or extent / 8
        return Knob(min(max(spacing, 1.5 * cell), extent / 3), cell / 2, extent, _units(space))

    def _points(self, space: Space) -> Floats:
        found = [places.points for each in self.windows for _, places in each.sites.groups if places.space == space]
        return np.unique(np.vstack(found), axis=0) if found else np.zeros((0, 1))

    @cached_property
    def _sees_depths(self) -> bool:
        """Readings from one or two layers say nothing of how far up or down they may reach."""
        layers = {
            (name, layer)
            for each in self.windows
            for name, slope in each.slopes.items()
            for row in slope.matrix
            if np.count_nonzero(row) and len({*(slope.cells[row != 0] % self.rows.fields[name][1].field.shape[1])}) <= 2
            for layer in [int(slope.cells[np.abs(row).argmax()] % self.rows.fields[name][1].field.shape[1])]
        }
        return any(sum(name == own for name, _ in layers) > 2 for own in self.rows.fields)

    def _of_drivers(self) -> Iterator[tuple[Key, Knob]]:
        """A parameter with a size and no timescale is a constant of the physics. The likelihood would misuse it."""
        experiment, edges = self.prepared.experiment, self.prepared.edges
        window, period = float(np.median(np.diff(edges))), float(edges[-1] - edges[0])
        timescale = Knob(
            np.sqrt(window * period), window / 2, 3 * period, TIME_UNITS if self.prepared.clock.calendar else ()
        )
        for name, spec in experiment.single_parameters.items():
            if spec.timescale or ("parameters", name, "std") in experiment.provenance.blanks:
                low, high = spec.bounds
                widest = 1.5 if spec.log else (high - low) / 2
                yield (
                    ("parameters", name, "std"),
                    replace(Knob.size(spec.std), high=max(spec.std, min(100 * spec.std, widest))),
                )
                yield ("parameters", name, "timescale"), timescale
        for name, error in experiment.forcing_error.items():
            size = Knob(_LOG_FORCING, 0.01, 1.5) if error.log else self._forcing_size(name)
            yield ("forcing_error", name, "std"), size
            yield ("forcing_error", name, "timescale"), timescale

    def _forcing_size(self, name: str) -> Knob:
        """A share of how much the forcing varies."""
        file = next(each.file for each in self.prepared.forcing.files.values() if each.file and each.file.holds(name))
        records = file.some_records(self.prepared.edges[0], self.prepared.edges[-1], _FORCING_RECORDS)
        values = np.concatenate([file.values(name, each).ravel()[:1000] for each in records])
        values = values[np.isfinite(values)]
        if not (size := (float(values.std()) or rms(values) / 4) if len(values) else 0):
            size = 4 * self.prepared.experiment.forcing_error[name].std
        if not size:
            words = "this forcing is 0 throughout, so nothing tells the size of its error. Give a rough one."
            raise InputError(Problem(words, ("forcing_error", name, "std")))
        return Knob(size / 4, size / 1000, 4 * size)

    def _of_localization(self) -> Iterator[tuple[Key, Knob]]:
        """None where the members are enough to span the state."""
        fields = list(self.prepared.context.layout.fields.values())
        if sum(int(each.active.sum()) for each in fields) < self.members:
            return
        placed = [
            each for each in fields if each.shape[0] > 1 and each.grid.space.axes and len(self._points(each.grid.space))
        ]
        if placed and len({each.grid.space for each in fields if each.grid.space.axes}) == 1:
            length = self._length(placed[0])
            knob = Knob(max(4 * length.start, length.high / 4), 4 * length.low, 4 * length.high, length.units)
            if self._allows(radius=Length.parse(knob.written(knob.start))):
                yield RADIUS, knob
        if layered := [each for each in fields if _layer_count(each) > 1 and each.depths is not None]:
            assert layered[0].vertical
            depths = np.asarray(layered[0].depths)
            ordered = np.sort(depths[np.nanargmax(np.ptp(np.nan_to_num(depths), axis=1))])
            gaps = np.diff(np.unique(ordered[np.isfinite(ordered)]))
            start = (
                3 * _CAUTIOUS_LAYERS * float(np.median(gaps))
                if self._sees_depths
                else float(gaps[: 3 * _CAUTIOUS_LAYERS].sum())
            )
            units = (("m", 1.0),) if layered[0].vertical.is_length else ()
            knob = Knob(
                start, min(start, 2 * gaps.min()), max(start, 2 * gaps.sum()) if self._sees_depths else start, units
            )
            if self._allows(vertical=Length.parse(knob.written(knob.start))):
                yield VERTICAL, knob

    def _allows(self, **reach: Length) -> bool:
        return can_localize(self.prepared.context, self.prepared.observations, Localization.model_validate(reach))


def _layer_count(field: Field) -> int:
    return field.sizes[field.vertical.dim] if field.vertical else 1


def _units(space: Space) -> tuple[tuple[str, float], ...]:
    return length_units(1 if space.geographic else space.metres_per_unit)


def _spacing(space: Space, points: Floats, among: Floats | None = None) -> float:
    """The usual distance to the nearest other point. 0 if there is none."""
    among = points if among is None else among
    return float(np.median(space.tree(among).query(points, 2)[0][:, 1])) if len(among) > 1 else 0


def _cell_and_extent(field: Field) -> tuple[float, float]:
    space, points = field.grid.space, field.grid.points
    some, wet = points[np.unique(spread_over(field, 300) // field.shape[1])], points[field.active.any(axis=1)]
    extent = float(space.distances(some, some).max()) or 1
    return _spacing(space, some, wet) or extent / np.sqrt(len(wet)), extent
