"""What a file says of each of its readings: the value, the time, the place, the name and the quality."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dacoupler.arrays import Array, Bools, Floats
from dacoupler.cf.catalogue import Catalogue, Entry
from dacoupler.cf.flags import FlagScale, code_of, flags_in, flags_of, unclaimed_flags
from dacoupler.cf.mapping import Projection
from dacoupler.cf.roles import VERTICAL
from dacoupler.cf.samples import Samples
from dacoupler.errors import InputError, listed, not_among
from dacoupler.formats import File
from dacoupler.formula import Formula
from dacoupler.formula_units import FormulaUnits, units_of
from dacoupler.geometry import GEOGRAPHIC, PROJECTED
from dacoupler.observations.positions import FROM_ELSEWHERE, all_position_names, names_along, position_names
from dacoupler.observations.readers.base import Levels, Request
from dacoupler.observations.readers.netcdf.choosing import ADJUSTED, Chooser, called, inputs_of
from dacoupler.observations.readers.netcdf.timing import Timing, method_over_time
from dacoupler.observations.readers.tables.cells import SURE_SENTINELS, is_gap_code, without_sentinels
from dacoupler.observations.source import OWN_FLAGS
from dacoupler.state.vertical import DEPTH

Choice = float | Sequence[float | str] | None


@dataclass(frozen=True)
class Contents:
    file: File
    request: Request
    chooser: Chooser
    formula: Formula
    inputs: Mapping[str, Entry]
    coordinates: Mapping[str, Sequence[Entry]]  # by axis; later ones fill the gaps of the first
    projection: Projection | None
    timing: Timing
    _read: dict[Entry, Array] = field(default_factory=dict)  # what is the same in every scene
    _unclear: dict[Entry, set[str]] = field(default_factory=lambda: defaultdict(set))  # flags that have been met

    @property
    def owner(self) -> Entry:
        return self.chooser.owner

    @cached_property
    def _formula_units(self) -> FormulaUnits:
        stated = {name: entry.attribute("units") for name, entry in self.inputs.items()}
        return FormulaUnits() if self.request.source.units else units_of(self.formula, stated, self.request.units)

    @property
    def units(self) -> dict[str, str]:
        units = {axis: entries[0].attribute("units") for axis, entries in self.coordinates.items()}
        return units | {
            "value": self._formula_units.result,
            "error": self.error.attribute("units") if self.error else "",
        }

    @cached_property
    def error(self) -> Entry | None:
        return self.chooser.error()

    @cached_property
    def flags(self) -> dict[Entry, Choice]:
        catalogue, quality = self.chooser.catalogue, self.request.source.quality
        own = [flag for entry in self.inputs.values() for flag in flags_of(entry, catalogue)]
        placing = [*(entries[0] for entries in self.coordinates.values()), *filter(None, [self.timing.entry])]
        others = [flag for entry in placing for flag in flags_of(entry, catalogue, is_coordinate=True)]
        flags: dict[Entry, Choice] = dict.fromkeys(filter(self._lines_up, [*own, *others]))
        for name, choice in quality.items():
            chosen = (
                [each for each in own if each in flags][:1]
                if name == OWN_FLAGS
                else [called(name, catalogue, of_any_kind=True)]
            )
            if not chosen or not self._lines_up(chosen[0]):
                raise InputError(f"`quality` must name a flag that lies on the dimensions of {self.owner.name}.")
            flags[chosen[0]] = choice
        return flags

    def _lines_up(self, flag: Entry) -> bool:
        return self.chooser.reaches(flag, flag.sizes) or (not flag.variable.is_numeric and self.chooser.reaches(flag))

    def samples(self, scene: Mapping[str, int], *, with_gaps: bool = False) -> tuple[Samples, Floats, int]:
        """Those that have a value, their values, and the number of the others. `scene` fixes some indices."""
        dims = [dim for dim in self.owner.sizes if dim not in scene]
        first = self._values(self.owner, scene)
        samples = Samples.where(np.isfinite(first) | with_gaps, dims, self.chooser.links)
        inputs = {
            name: samples.of(first if entry is self.owner else self._values(entry, scene), self._dims(entry, scene))
            for name, entry in self.inputs.items()
        }
        factors = self._formula_units.factors
        values = self.formula({name: each * factors.get(name, 1) for name, each in inputs.items()})
        kept = np.isfinite(values) | with_gaps
        return samples.only(kept), values[kept], first.size - int(np.isfinite(values).sum())

    def _dims(self, entry: Entry, scene: Mapping[str, int]) -> list[str]:
        return [dim for dim in entry.sizes if dim not in scene]

    def _index(self, entry: Entry, scene: Mapping[str, int]) -> object:
        return tuple(scene.get(dim, slice(None)) for dim in entry.sizes) or ...

    def _values(self, entry: Entry, scene: Mapping[str, int]) -> Floats:
        """A code under `missing` may be meant as it is stored, or unpacked."""
        codec, missing = entry.variable.codec, self.request.source.missing_numbers
        raw = entry.variable.stored(self._index(entry, scene))
        stored, values = raw.astype(codec.stored).view(codec.meant), codec.unpack(raw)
        values = np.where(is_gap_code(values, missing) | np.isin(stored, missing or ()), np.nan, values)
        return without_sentinels(values, None) if missing is None else values

    def numbers(self, entry: Entry, samples: Samples, scene: Mapping[str, int]) -> Floats:
        if scene.keys() & entry.sizes.keys():
            return samples.of(entry.variable.decoded(self._index(entry, scene)), self._dims(entry, scene))
        if entry not in self._read:
            self._read[entry] = entry.variable.decoded()
        return samples.of(self._read[entry], list(entry.sizes))

    def texts(self, entry: Entry, samples: Samples) -> Array:
        if not entry.variable.is_numeric:
            return samples.of(entry.variable.strings(), entry.variable.text_dimensions)
        stored = entry.variable.stored()
        distinct, codes = np.unique(stored, return_inverse=True)
        names = np.array([code_of(each) for each in distinct.tolist()], object)
        return samples.of(names[codes.ravel()].reshape(stored.shape), list(entry.sizes))

    def position(self, axis: str, samples: Samples, scene: Mapping[str, int]) -> Floats:
        first, *others = self.coordinates[axis]
        if not first.variable.is_numeric:
            texts, field = self.texts(first, samples).tolist(), self.request.field
            if not (labels := names_along(field, axis) or field.grid.ids):
                raise InputError(f"{first.name} holds text, and cannot be the {axis}.")
            return labels.numbers_for(texts)
        values = self.numbers(first, samples, scene)
        for other in others:
            values = np.where(np.isnan(values), self.numbers(other, samples, scene), values)
        is_code = np.isin(values, SURE_SENTINELS) if axis in GEOGRAPHIC else np.zeros(samples.count, bool)
        return np.where(is_code, np.nan, values)

    def times(self, samples: Samples, scene: Mapping[str, int]) -> Floats:
        timing, times = self.timing, self._along_time(self.timing.times, samples, scene)
        return times + timing.seconds * self.numbers(timing.offset, samples, scene) if timing.offset else times

    def spans(self, samples: Samples, scene: Mapping[str, int]) -> Floats | None:
        spans = self.timing.spans
        return None if spans is None else np.nan_to_num(self._along_time(spans, samples, scene))

    def _along_time(self, values: Floats, samples: Samples, scene: Mapping[str, int]) -> Floats:
        index = tuple(scene.get(dim, slice(None)) for dim in self.timing.dims)
        return samples.of(np.asarray(values[index]), [dim for dim in self.timing.dims if dim not in scene])

    def flagged(self, samples: Samples, scene: Mapping[str, int]) -> Bools:
        flagged = np.zeros(samples.count, bool)
        for entry, choice in self.flags.items():
            scale = FlagScale.of(entry)
            if choice is not None or scale.is_explained:
                is_word = not self.chooser.reaches(entry, entry.sizes)
                flags = self.texts(entry, samples) if is_word else flags_in(entry, self._index(entry, scene))
                flags = flags if is_word else samples.of(flags, self._dims(entry, scene))
                flagged |= scale.rejects(flags, choice)
                self._unclear[entry] |= scale.unclear(flags) if choice is None else set()
        return flagged

    def cautions(self) -> Iterator[str]:
        owner = self.owner
        yield from self._formula_units.notes
        for entry, choice in self.flags.items():
            if choice is None and not FlagScale.of(entry).is_explained:
                yield f"Warning: {entry.name} does not say what its flags mean. List those to keep under `quality`."
            elif unclear := listed(sorted(self._unclear[entry]), 5):
                yield f"Warning: readings that {entry.name} calls {unclear} are used. `quality` can list what to keep."
            elif choice is None and entry.name == "quality_level":
                yield "Only what quality_level calls bad is left out. `quality: {quality_level: 4}` keeps the best."
        if not self.flags and (stray := listed(each.name for each in self._stray_flags())):
            yield f"Warning: the flags {stray} are not heeded. If they judge {owner.name}, name them under `quality`."
        adjusted = self.chooser.catalogue.find(owner.name + ADJUSTED, owner)
        if adjusted and np.isfinite(adjusted.values()).any():
            yield f"Warning: {owner.name} is uncorrected. To use the corrected values, say `value: {adjusted.name}`."
        if self.timing.spans is not None:
            yield f"{owner.name} holds means over time, each of which counts at its end. `mean: false` makes instants."
        elif (method := method_over_time(owner, self.timing.entry)) and self.request.source.mean is None:
            cure = " Give its span with `mean`." * (method == "mean")
            yield f"Warning: {owner.name} is a {method} over time, but is compared at its time stamp.{cure}"

    def _stray_flags(self) -> list[Entry]:
        found = unclaimed_flags(self.chooser.catalogue)
        return [each for each in found if self._lines_up(each) and len(np.unique(each.variable.stored())) > 1]

    def unused_levels(self, samples: Samples) -> Levels | None:
        level = None if self.request.field.vertical else self.chooser.level(strictly=False)
        if not level or level[0] == VERTICAL:
            return None
        kind, entry = level
        return Levels.of(entry.name, self.numbers(entry, samples, {}), kind, entry.attribute("units"))

    def lost_levels(self, samples: Samples) -> Iterator[str]:
        """The warning, if readings from several levels are all compared with one."""
        field, used = self.request.field, {dim for entries in self.coordinates.values() for dim in entries[0].sizes}
        for dim in self.owner.long_sizes.keys() - used if field.vertical else ():
            entry = self.chooser.catalogue.find(dim, self.owner)
            if entry and entry.role == VERTICAL and len(np.unique(samples.indices[dim])) > 1:
                yield f"Warning: the readings' {dim} varies, and is not used: all its levels are given one depth."


def contents_of(file: File, request: Request) -> Contents:
    catalogue, source = Catalogue.of_all_records(file), request.source
    roles = ["time", "value", "station", "error", *all_position_names(request.field, source)]
    for role in source.columns.keys() - {*roles, *PROJECTED}:
        raise InputError(f"`columns`: {not_among(role, roles, 'something that a variable can hold')}")
    formula, inputs = inputs_of(catalogue, request)
    chooser = Chooser(max(inputs.values(), key=lambda each: len(each.sizes)), catalogue, request)
    chooser.owner.refuse_if_unreadable()
    if not all(map(chooser.reaches, inputs.values())):
        raise InputError(f"{listed(each.name for each in inputs.values())} must lie on the same dimensions.")
    coordinates, projection = _horizontal(chooser)
    coordinates |= _layers(chooser)
    return Contents(file, request, chooser, formula, inputs, coordinates, projection, Timing.of(file, chooser))


def _horizontal(chooser: Chooser) -> tuple[dict[str, Sequence[Entry]], Projection | None]:
    grid, found = chooser.request.field.grid, dict[str, Sequence[Entry]]()
    geographic = {axis: entries for axis in GEOGRAPHIC if (entries := chooser.with_role(axis))}
    can_take_lon_lat = grid.space.geographic or grid.other or grid.projection or grid.site
    is_enough = len(geographic) == 2 and (grid.space.geographic or grid.site)
    plane = {} if is_enough else {axis: entries for axis in PROJECTED if (entries := chooser.with_role(axis))}
    projection = chooser.request.projection or (
        Projection.of(chooser.owner, plane["x"][0], chooser.catalogue) if len(plane) == 2 else None
    )
    is_foreign = projection and not (grid.projection and projection.is_like(grid.projection))
    if can_take_lon_lat and len(geographic) == 2 and (len(plane) < 2 or is_foreign):
        found |= geographic
    elif len(plane) == 2 and (grid.other or (projection and can_take_lon_lat)):
        found |= plane
    else:
        found |= {axis: entries for axis, entries in (geographic | plane).items() if axis in grid.space.axes}
    for axis in {*grid.space.axes, *([grid.ids.name] if grid.ids else [])} - {*GEOGRAPHIC, *found}:
        names = [name for name, own in position_names(chooser.request.field).items() if own == axis]
        entry = None if len(found) == 2 and axis in PROJECTED else chooser.stated(axis) or chooser.called(names)
        # Two files may both count their stations from 0, and mean different ones.
        if entry and (axis in grid.space.axes or grid.is_discrete or chooser.stated(axis)):
            found[axis] = [entry]
    return found, projection


def _layers(chooser: Chooser) -> dict[str, Sequence[Entry]]:
    field, source, found = chooser.request.field, chooser.request.source, dict[str, Sequence[Entry]]()
    vertical, names = field.vertical, position_names(field)
    for dim in (dim for dim, size in field.layer_sizes.items() if size > 1 and not (vertical and dim == vertical.dim)):
        if entry := chooser.stated(dim) or chooser.called(name for name, axis in names.items() if axis == dim):
            found[dim] = [entry]
    if not vertical or source.depth is not None:
        return found
    own = chooser.stated(vertical.name) if vertical.name != DEPTH else None
    level = None if own else chooser.level()
    if level and FROM_ELSEWHERE.search(level[1].description) and not chooser.stated(level[0]):
        raise InputError(
            f"{level[1].name} counts from the bed or an instrument. Add the depths to the file, or give a `depth`."
        )
    if level and level[0] != VERTICAL:
        return found | {level[0]: [level[1]]}
    if own := own or chooser.called([vertical.name] if vertical.name != DEPTH else []):
        return found | {vertical.name: [own]}
    if level:
        name = level[1].name
        raise InputError(
            f"{name} does not say which way is up. Give the source `columns: {{depth: {name}}}`, or "
            f"`columns: {{height: {name}}}`, or a `depth`."
        )
    return found
