"""The cells that are no part of the state: land, and those with a fill value that the file does not declare."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dacoupler.arrays import Bools, Floats
from dacoupler.cf.catalogue import Catalogue, Entry, spread_over
from dacoupler.cf.flags import land_codes
from dacoupler.errors import InputError
from dacoupler.state.field import Field
from dacoupler.state.restart import OpenRestarts, Restart, SlotView
from dacoupler.state.spec import MaskSpec

_CELLS_AT_ONCE = 2_000_000
_HUGE = 1e15


def water_of(field: Field, owner: Entry, mask: MaskSpec | None, catalogue: Catalogue) -> Bools:
    if mask is not None:
        entry = catalogue.require(mask.variable, owner)
        land = (None if "land" in mask.model_fields_set else land_codes(entry)) or [mask.land]
    else:
        on_grid = [each for each in catalogue.near(owner) if each.long_sizes == field.grid.sizes]
        # One that has records follows the tide, and says nothing of later cycles.
        flagged = [(each, codes) for each in on_grid if not each.record_dim and (codes := land_codes(each))]
        if not flagged or not _is_of_the_sea(field, owner, *flagged[0]):
            return np.ones((1, 1), bool)
        entry, land = flagged[0]
    if (slot := field.slots[0]).level_dim in entry.long_sizes:
        dims = list(entry.long_sizes)
        newest = np.asarray(entry.values().take(slot.level, dims.index(str(slot.level_dim))))
        entry = entry.moved(tuple(dim for dim in dims if dim != slot.level_dim), newest)
    values = field.as_matrix(entry.values(), entry.dims_among(field.sizes))
    if entry.variable.codec.is_packed:  # Packing leaves 0 and 1 a little off.
        values = np.where(np.abs(values - values.round()) < 1e-3, values.round(), values)
    water: Bools = np.isfinite(values) & ~_among(values, land)
    if not water.any():
        raise InputError(f"{entry.name} marks every cell as land. Say which value means land, with `land`.")
    return water


def _is_of_the_sea(field: Field, owner: Entry, mask: Entry, land: list[float]) -> bool:
    """A model of the air or the soil has a land mask too, and goes on where that says land."""
    if mask.attribute("flag_meanings") == "land water" or re.search(r"sea (water|surface)|salin", owner.description):
        return True
    values = np.nan_to_num(owner.values())
    is_land = spread_over(_among(mask.values().round(), land), list(mask.long_sizes), owner.long_sizes)
    is_idle_on_land = len(np.unique(values[is_land])) == 1 and bool(np.ptp(values))
    return is_idle_on_land and not re.search(r"\b(soil|snow|air|wind|canopy|leaf)\b", owner.description)


def _among(values: Floats, codes: list[float] | tuple[float, ...]) -> Bools:
    """A code such as -999.9 is another number in single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values, [*codes, *np.array(codes, "f4").tolist()])


def _parts(field: Field, sample: Restart, files: OpenRestarts) -> Iterator[Floats]:
    step = max(1, _CELLS_AT_ONCE * field.slabs // (field.shape[0] * field.shape[1]))
    for first in range(0, field.slabs, step):
        slabs = slice(first, min(first + step, field.slabs))
        yield np.where(field.active[field.columns_in(slabs)], files.read(sample, field, slabs), np.nan)


def _looks_like_a_code(value: float) -> bool:
    """A row of nines or eights, an integer type's limit, or a round number that is far out."""
    digits = f"{abs(value):.5e}".partition("e")[0].replace(".", "").rstrip("0")
    is_a_row = (re.fullmatch(r"9{3,}|8{3,}|3276[78]|214748", digits) and abs(value) >= 99) or value == -99
    return bool(is_a_row or (len(digits) <= 4 and (value <= -1e4 or value >= 1e6)))


def _largest(parts: Iterable[Floats]) -> float:
    return float(np.fmax.reduce([np.fmax.reduce(np.abs(part), initial=np.nan) for part in parts]))


def _count(value: float, parts: Iterable[Floats]) -> int:
    return sum(int(np.count_nonzero(part == value)) for part in parts)


def without_undeclared_fills(field: Field, sample: Restart, files: OpenRestarts) -> tuple[Field, list[str]]:
    """An extreme value counts as one if it looks like one, and lies far from all others. Also returns the warnings."""
    parts = partial(_parts, field, sample, files)
    ends = [end.reduce(part, axis=None) for part in parts() for end in (np.fmin, np.fmax)]
    codes = [float(end.reduce(ends)) for end in (np.fmin, np.fmax) if _looks_like_a_code(end.reduce(ends))]
    # A mean over time or an interpolation smears a code into numbers that look like none.
    if _largest([np.array(ends)]) >= _HUGE and 0 < _largest(part[np.abs(part) < _HUGE] for part in parts()) < 1e9:
        codes += np.unique(np.concatenate([part[np.abs(part) >= _HUGE] for part in parts()])).tolist()
    if not codes:
        return field, []
    largest = _largest(part[~np.isin(part, codes)] for part in parts())
    # A level or a flow may well reach the thousands, and a tracer start in one cell, but seldom so far below zero.
    fills = [code for code in codes if (-code > 2 * largest or code > 20 * largest > 0 or (code >= _HUGE > largest))]
    fills = [code for code in fills if not -np.inf < field.bounds[0] <= code <= field.bounds[1] < np.inf]
    # A single 999 may be chance, and so may a single round number among others that are large.
    fills = [
        code for code in fills if not (0 < code < 9999 or 1e6 <= code < 1000 * largest) or _count(code, parts()) > 1
    ]
    if not fills:
        return field, []
    filled = np.concatenate([np.isin(part, fills) for part in parts()])
    warning = (
        f"Warning: {field.name} is {fills[0]:g} in {np.count_nonzero(filled):,} cells. That is taken for a fill value, "
        f"though the file does not declare it, and those cells are left alone. To confirm it, give {field.name} "
        f"`mask: {{variable: {field.name}, land: {fills[0]:g}}}`. If it is real, give {field.name} a `min` and a `max`."
    )
    return replace(field, water=field.active & ~filled), [warning]


def outside_valid_range(field: Field, sample: Restart, files: OpenRestarts) -> list[str]:
    """The warning, if what the range makes missing is not one code but real values. It looks at the middle part."""
    with files.variable(sample, field.file, field.slots[0].path) as variable:
        codec, middle = variable.codec, field.slabs // 2
        if np.isinf(codec.valid_range).all():
            return []
        reach = max(1, _CELLS_AT_ONCE * field.slabs // (2 * field.shape[0] * field.shape[1]))
        slabs = slice(max(0, middle - reach), min(field.slabs, middle + reach))
        raw = SlotView(variable, sample.records[field.file], field, field.slots[0], slabs).raw()
    values = replace(codec, valid_range=(-np.inf, np.inf)).unpack(raw)
    if len(lost := np.unique(values[np.isfinite(values) & np.isnan(codec.unpack(raw))])) < 3:
        return []
    return [
        f"Warning: {field.name} has values from {lost[0]:.4g} to {lost[-1]:.4g} that lie outside its valid range. They "
        "count as missing, and their cells are left alone. If they are real, correct or remove that attribute."
    ]
