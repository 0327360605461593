"""Guesses what a stranger's restart files hold: the time, the state, and each variable's grid and size."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.cf.catalogue import Catalogue, Entry
from dacoupler.cf.roles import is_earlier_level, is_in_the_air, last_name
from dacoupler.cf.times import LAST_RECORD, time_path
from dacoupler.clock import CALENDARS, Clock
from dacoupler.errors import InputError, listed
from dacoupler.formats import File
from dacoupler.formats.registry import format_of, open_file
from dacoupler.geometry import GEOGRAPHIC
from dacoupler.state.field import Field
from dacoupler.state.layout import discover_layout
from dacoupler.state.records import Timeline, stated_calendar
from dacoupler.state.restart import Formats, OpenRestarts, Restart
from dacoupler.state.spec import StateSpec, TimeSpec
from dacoupler.wizard import quantities
from dacoupler.wizard.outline import Outline, outline_of
from dacoupler.wizard.quantities import LEVEL, QUANTITIES, VELOCITY, Quantity, quantity_of

_MOST_VARIABLES = 6
_SAMPLE_BLOCKS, _BLOCK_CELLS = 5, 100_000
_UNDECLARED_FILLS = (-999, -9999, -99999)
_ROUND_OFF = 1e-6
_POINTERS = ("coordinates", "bounds", "formula_terms", "cell_measures")


@dataclass(frozen=True)
class Timing:
    clock: Clock
    times: Floats  # of the records; empty if the file does not tell
    keys: Mapping[str, Any]  # what `model.time` must say

    @property
    def newest(self) -> int:
        return int(np.nanargmax(self.times)) if len(self.times) > 1 else LAST_RECORD


@dataclass(frozen=True)
class Guess:
    """A variable that is likely to be part of the state."""

    field: Field
    keys: Mapping[str, Any]  # what it needs under `state`
    quantity: Quantity | None
    sample: Floats  # some of its values
    has_coordinates: bool


@dataclass(frozen=True)
class Survey:
    restarts: Sequence[Path]
    grid: Path | None
    timing: Timing
    state: Sequence[Guess]  # the likeliest to be observed first
    others: Mapping[str, str]  # with what the file calls each, the likeliest first
    looks_like_grid: bool
    outlines: Sequence[Outline | None]  # of the restarts that name nothing


def survey(restarts: Sequence[Path], grid: Path | None = None) -> Survey:
    """Reads the coordinates and masks, and no more than a sample of any other variable."""
    with ExitStack() as stack:
        outlines = list(map(_outline, restarts))
        kinds = [each.kind if each else format_of(path) for each, path in zip(outlines, restarts, strict=True)]
        datasets = [stack.enter_context(open_file(path, kind)) for path, kind in zip(restarts, kinds, strict=True)]
        if grid and _outline(grid):
            raise InputError(f"{grid} names nothing. Draft without it, and describe it under `grid.variables`.")
        grid_dataset = stack.enter_context(open_file(grid)) if grid else None
        try:
            timings = [_timing(dataset) for dataset in datasets]
            sample = Restart(tuple(restarts), tuple(each.newest for each in timings))
            catalogue = Catalogue(datasets, sample.records, grid_dataset)
            candidates = _candidates(catalogue, datasets)
            changing = [entry for entry in candidates if not quantities.describes_grid(entry)]
            is_grid = not len(timings[0].times) and len(changing) < len(candidates) / 2
            candidates = candidates if is_grid else changing or candidates
            beds = [entry for entry in candidates if is_grid and quantities.is_bottom(entry)]
            state, obstacles = _state(beds[:1] or candidates, _Files(catalogue, sample, grid, kinds))
        except (RuntimeError, OSError, IndexError, ValueError, TypeError) as error:
            raise InputError(
                f"{listed(restarts)} is damaged, or has metadata that cannot be read ({error})."
            ) from error
        if not state:
            names = listed(entry.path for entry in catalogue.entries if entry.file is not None) or "none"
            raise InputError(
                f"{listed(restarts)} holds no field of real numbers that could be a model's state. "
                f"Its variables with numbers in them: {names}. Name the file that the model restarts from.",
                *obstacles,
            )
        used = {slot.path for guess in state for slot in guess.field.slots}
        left = sorted(
            candidates,
            key=lambda each: (quantities.is_average(each), not quantity_of(each), quantities.is_derived(each)),
        )
        others = {entry.path: entry.attribute("long_name") for entry in left if entry.path not in used}
        return Survey(restarts, grid, timings[0], state, others, is_grid, outlines)


def _outline(path: Path) -> Outline | None:
    """None where the content tells the format."""
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}. Name a restart file.")
    try:
        return outline_of(path) if path.stat().st_size and not format_of(path) else None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}).") from error


def _timing(dataset: File) -> Timing:
    calendar = stated_calendar(dataset, TimeSpec()) or "standard"
    dated = Clock(calendar if calendar in CALENDARS else "standard")
    # Of a file's dates, the one that it was written on and the one that its run began on are not its time.
    attributes = [
        name
        for name in sorted(dataset.attributes, key=lambda name: not re.search("restart|current|valid", name.lower()))
        if re.search("time|date", name.lower())
        and not re.search("creat|modif|issued|since|(?<!re)start|ref|origin|step|^timestamp$", name.lower())
    ]
    trials: list[tuple[Clock, dict[str, str]]] = [(dated, {}), *((dated, {"attribute": name}) for name in attributes)]
    trials += [(Clock(), {}), *((Clock(), {"attribute": name}) for name in attributes if name.lower() == "time")]
    for clock, keys in trials:
        with suppress(ValueError):
            found = Timeline(clock, TimeSpec.model_validate(keys)).times(dataset)
            if found and np.isfinite(found[0]).any():
                return Timing(clock, found[0], keys)
    return Timing(Clock(), np.zeros(0), {} if time_path(dataset) is None else {"check": False})


def _candidates(catalogue: Catalogue, datasets: Sequence[File]) -> list[Entry]:
    pointed_to = {word for entry in catalogue.entries for key in _POINTERS for word in entry.attribute(key).split()}
    times = {last_name(path) for path in map(time_path, datasets) if path}
    times |= {
        entry.name
        for entry in catalogue.entries
        if entry.name == "t" and not entry.sizes and not entry.attribute("units")
    }
    fields = [
        entry
        for entry in catalogue.entries
        if entry.file is not None
        and (entry.variable.codec.stored.kind == "f" or entry.variable.codec.is_packed)
        and entry.name not in (*times, *entry.sizes)
        and quantities.land_value(entry) is None
        and (quantity_of(entry) is LEVEL or entry.name not in pointed_to)
    ]
    # A name such as x or z makes a coordinate only of what is constant, and only if there is something else.
    fields = [each for each in fields if each.role not in GEOGRAPHIC or each.record_dim]
    fields = [each for each in fields if each.role is None or each.record_dim or quantity_of(each)] or fields
    fields = [entry for entry in fields if entry.long_sizes] or fields
    timed_files = {entry.file for entry in fields if entry.record_dim and not quantities.describes_grid(entry)}
    return [entry for entry in fields if entry.record_dim or entry.file not in timed_files]


@dataclass(frozen=True)
class _Files:
    catalogue: Catalogue
    sample: Restart
    grid: Path | None
    formats: Formats

    def field(self, entry: Entry, keys: Mapping[str, Any]) -> Field:
        """As a run would see it. Raises InputError if a run would refuse these keys."""
        spec = StateSpec.model_validate({"state": {entry.path: keys}})
        return discover_layout(spec, self.sample, self.grid, self.formats).fields[entry.path]

    def is_still_on_land(self, field: Field) -> bool:
        """A model of the air or the soil has a land mask too, and goes on where that says land."""
        reach = max(1, _BLOCK_CELLS * field.slabs // (field.shape[0] * field.shape[1]))
        slabs = slice(field.slabs // 2, min(field.slabs, field.slabs // 2 + reach))
        with OpenRestarts(self.formats) as files:
            values = np.where(field.active[field.columns_in(slabs)], np.nan, files.read(self.sample, field, slabs))
        return all(len(np.unique(layer[np.isfinite(layer)])) <= 1 for layer in values.T)


def _state(candidates: Sequence[Entry], files: _Files) -> tuple[list[Guess], list[str]]:
    current = [entry for entry in candidates if not is_earlier_level(entry.name, entry.variable)] or list(candidates)
    current = _stepped_forward(current)
    known = [entry for quantity in QUANTITIES for entry in current if quantity_of(entry) is quantity]
    # A flow alone is seldom the whole state: it carries something, whatever that is called.
    if all(quantity_of(entry) is VELOCITY for entry in known):
        unknown = [entry for entry in current if entry not in known and not quantities.is_derived(entry)]
        known = unknown[: max(1, _MOST_VARIABLES - len(known))] + known
    earlier: dict[Entry, Entry] = {}
    for old in (entry for entry in candidates if is_earlier_level(entry.name, entry.variable) and entry not in current):
        alike = [entry for entry in known or current if entry not in earlier and _are_alike(entry, old)]
        earlier |= dict.fromkeys(alike[:1], old)
    # A model keeps two time levels of what it steps forward, and works out the like variables from those.
    stepped = {quantity_of(entry) for entry in earlier} - {None}
    likely = [entry for entry in known if entry in earlier or quantity_of(entry) not in stepped]
    guesses: list[Guess] = []
    obstacles: list[str] = []
    # Of one quantity, a field with layers comes before its value at the surface.
    places = {
        entry: (
            likely.index(next(each for each in likely if quantity_of(each) is quantity_of(entry))),
            -len(entry.long_sizes),
        )
        for entry in likely
    }
    rest = sorted((entry for entry in current if entry not in known), key=quantities.is_derived)
    for entry in [*sorted(likely, key=places.__getitem__), *rest]:
        quantity, taken = quantity_of(entry), [each.quantity for each in guesses]
        if guesses and likely and entry not in likely:
            break
        is_full = quantity is not VELOCITY and len(taken) - taken.count(VELOCITY) == _MOST_VARIABLES
        if is_full or (quantity and taken.count(quantity) == quantity.most):
            continue
        try:
            guesses.append(_guess(entry, earlier.get(entry), files))
        except InputError as error:
            obstacles += [f"{entry.path}: {problem.message}" for problem in error.problems]
    return guesses, obstacles


def _stepped_forward(entries: list[Entry]) -> list[Entry]:
    """Without means over time, a sea's weather, and what follows from the level; unless that leaves nothing."""
    instants = [entry for entry in entries if not quantities.is_average(entry)]
    if any(map(quantity_of, instants)) or (instants and not any(map(quantity_of, entries))):
        entries = instants
    found = set(map(quantity_of, entries))
    if found & {LEVEL, quantities.SALINITY}:
        entries = [entry for entry in entries if not is_in_the_air(entry.name, entry.variable)] or entries
    implied = (quantities.WATER_DEPTH, quantities.RIVER_FLOW) if LEVEL in found else ()
    return [entry for entry in entries if quantity_of(entry) not in implied]


def _are_alike(one: Entry, other: Entry) -> bool:
    one_kind, other_kind = ((each.file, each.sizes, each.attribute("units")) for each in (one, other))
    is_telling = bool(other.attribute("units")) or other.name.lower().startswith(one.name.lower())
    return is_telling and one_kind == other_kind and quantity_of(other) in (None, quantity_of(one))


def _guess(entry: Entry, earlier: Entry | None, files: _Files) -> Guess:
    stored, quantity = _sample_of(entry), quantity_of(entry)
    is_code = np.isin(stored, _UNDECLARED_FILLS) | (np.abs(stored) >= 1e20)
    sample = stored[~is_code]
    if not len(sample):
        raise InputError("it holds only NaN or fill values.")
    keys: dict[str, Any] = {"also": earlier.path} if earlier else {}
    # Values that are never negative, and mostly far below their largest, are those of an amount such as a discharge.
    is_amount = quantity.is_amount if quantity else sample.std() > np.median(sample) > 0
    if is_amount and sample.min() >= -_ROUND_OFF * sample.max():
        keys["min"] = 0
    try:
        field = files.field(entry, keys)
    except InputError:
        keys["coordinates"] = _first_coordinates(entry, files.catalogue)
        field = files.field(entry, keys)
    by_code = [("mask", {"variable": entry.path, "land": float(code)}) for code in stored[is_code][:1]]
    for key, value in (*by_code, *_masks(entry, field, files.catalogue), *_sigma_levels(entry, field, files.catalogue)):
        if key not in keys:
            with suppress(InputError):
                tried = files.field(entry, keys | {key: value})
                if key != "mask" or quantities.is_bottom(entry) or files.is_still_on_land(tried):
                    field, keys[key] = tried, value
    has_coordinates = all(files.catalogue.find(each.name, entry) for each in field.grid.coordinates)
    return Guess(field, keys, quantity, sample, has_coordinates)


def _sample_of(entry: Entry) -> Floats:
    """A few blocks along the diagonal. They are contiguous, since the library reads strides very slowly."""
    room, lengths = _BLOCK_CELLS, {}
    for dim, size in reversed(entry.sizes.items()):
        lengths[dim] = max(1, min(size, room))
        room //= lengths[dim]
    blocks = []
    for share in np.linspace(0, 1, _SAMPLE_BLOCKS if lengths != entry.sizes else 1):
        firsts = {dim: int(share * (size - lengths[dim])) for dim, size in entry.sizes.items()}
        index = tuple(
            slice(firsts[dim], firsts[dim] + lengths[dim]) if dim in firsts else entry.record
            for dim in entry.variable.dimensions
        )
        blocks.append(entry.variable.decoded(index or ...).ravel())
    values: Floats = np.concatenate(blocks)
    return values[np.isfinite(values)]


def _first_coordinates(owner: Entry, catalogue: Catalogue) -> list[str] | None:
    fitting = [entry for entry in catalogue.near(owner) if entry.long_sizes and entry.lies_within(owner.sizes)]
    for roles in (GEOGRAPHIC, ("x", "y")):
        found = [[entry.path for entry in fitting if entry.role == role] for role in roles]
        if all(found):
            return [paths[0] for paths in found]
    return None


def _maps(owner: Entry, field: Field, catalogue: Catalogue) -> list[Entry]:
    """The variables on a field's columns. A grid file may have names of its own for the dimensions."""
    shapes = (list(field.grid.sizes.values()), list(owner.long_sizes.values()))
    return [
        entry
        for entry in sorted(catalogue.near(owner), key=lambda entry: not entry.lies_within(owner.sizes))
        if list(entry.long_sizes.values()) in shapes and (entry.file is None or entry.lies_within(owner.sizes))
    ]


def _masks(owner: Entry, field: Field, catalogue: Catalogue) -> Iterator[tuple[str, object]]:
    for entry in _maps(owner, field, catalogue):
        # One that has records follows the tide.
        if (land := quantities.land_value(entry)) is not None and not (entry.record_dim and "wet" in entry.name):
            yield "mask", {"variable": entry.path, "land": land} if land else entry.path


def _sigma_levels(owner: Entry, field: Field, catalogue: Catalogue) -> Iterator[tuple[str, object]]:
    vertical = field.vertical
    is_open = vertical and not (vertical.is_length or vertical.formula or vertical.obstacle)
    if vertical and is_open and np.all((vertical.levels.values >= -1) & (vertical.levels.values <= 0)):
        maps = [entry for entry in _maps(owner, field, catalogue) if vertical.dim not in entry.sizes]
        surface = [("surface", entry.path) for entry in maps if quantity_of(entry) is LEVEL]
        for bottom in filter(quantities.is_bottom, maps):
            yield "vertical", {"sigma": vertical.levels.path, "bottom": bottom.path, **dict(surface[:1])}
