"""Between the numbers that a file stores and the values that they stand for, by CF's attributes in any format."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from dacoupler.arrays import Array, Bools, Floats

# A model gets there by blowing up, or means it for a fill value.
ABSURD = 1e30
# CF's two, and what GEOMS, ISTP and other conventions call them.
_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "VAR_FILL_VALUE", "FILLVAL", "FillValue", "MissingValue")


@dataclass(frozen=True, eq=False)
class Codec:
    """How one variable of one file stores its values: the type, the packing and the codes for 'missing'."""

    stored: np.dtype[Any]
    meant: np.dtype[Any]  # differs for the unsigned integers of classic files
    scale: float
    offset: float
    missing_codes: tuple[Any, ...]
    valid_range: tuple[float, float]

    @classmethod
    def described_by(cls, kind: np.dtype[Any], attributes: Mapping[str, Any]) -> Self:
        stored = meant = np.dtype(kind).newbyteorder("=")
        if stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
            meant = np.dtype(f"u{stored.itemsize}")

        def numbers(name: str) -> list[Any]:
            """Those that the type cannot hold would wrap round to real values."""
            values = _as_numbers(attributes.get(name, ()))
            with np.errstate(invalid="ignore", over="ignore"):
                cast = values.astype(stored)
                fits = (stored.kind == "f") | (cast == values) | (values.astype(meant) == values)
                return list(np.where(cast == values, cast.view(meant), values.astype(meant))[fits])

        codes = tuple(code for name in _FILL_ATTRIBUTES if name in attributes for code in numbers(name))
        scale, offset = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))

        limits = [-np.inf, np.inf]
        for name, sides in (("valid_range", (0, 1)), ("valid_min", (0,)), ("valid_max", (1,))):
            given = _as_numbers(attributes.get(name, ()))
            # CF has them packed. Real numbers beside packed integers are meant unpacked.
            is_unpacked = given.dtype.kind == "f" and stored.kind != "f"
            values = np.round((given - offset) / scale) if is_unpacked else numbers(name)
            for side, value in zip(sides, values, strict=True) if len(values) == len(sides) else ():
                limits[1 - side if is_unpacked and scale < 0 else side] = float(value)
        low, high = limits if limits[0] < limits[1] else (-np.inf, np.inf)
        return cls(stored, meant, scale, offset, codes, (float(low), float(high)))

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def is_cramped(self) -> bool:
        return self.stored.kind != "f" or bool(np.isfinite(self.valid_range).any())

    @property
    def room(self) -> tuple[float, float]:
        """The lowest and the highest value that can be written."""
        low, high = sorted(each * self.scale + self.offset for each in _limits(self, (-np.inf, np.inf)))
        return low, high

    def unpack(self, raw: Array, *, single: bool = False) -> Floats:
        """Missing values become NaN. With `single`, plain single precision stays so."""
        raw = raw.astype(self.stored, copy=False).view(self.meant)
        values: Floats = raw.astype(np.float32 if single and self.stored == "f4" and not self.is_packed else float)
        if self.is_packed:
            values *= self.scale
            values += self.offset
        if self.stored.kind == "f" and not (raw.size and raw.min() > -ABSURD and raw.max() < ABSURD):
            values[np.abs(raw) >= ABSURD] = np.nan
        for code in self.missing_codes:
            if abs(float(code)) < ABSURD:
                values[raw == code] = np.nan
        if self.valid_range != (-np.inf, np.inf):
            values[(raw < self.valid_range[0]) | (raw > self.valid_range[1])] = np.nan
        return values

    def blown_up(self, raw: Array) -> Bools:
        """NaN, and huge values that the file does not declare as missing."""
        if self.stored.kind != "f" or not raw.size or (raw.min() > -ABSURD and raw.max() < ABSURD):
            return np.zeros(raw.shape, bool)
        return np.asarray(~(np.abs(raw) < ABSURD) & ~np.isin(raw, self.missing_codes))

    def pack(self, values: Floats, bounds: tuple[float, float]) -> Array:
        """The nearest codes that the type can hold, within the bounds and never one that means 'missing'."""
        low, high = _limits(self, bounds)
        wanted = (values - self.offset) / self.scale if self.is_packed else values
        if self.meant.kind == "f":
            raw = wanted.clip(low, high).astype(self.meant, copy=False)
        else:
            raw = np.clip(np.round(wanted), low, high).astype(self.meant)
        for code in self.missing_codes:
            if (hit := raw == code).any():
                below, above = self._free_neighbour(code, low), self._free_neighbour(code, high)
                upward = above is not None and (below is None or wanted[hit] >= code)
                raw[hit] = np.where(upward, code if above is None else above, code if below is None else below)
        return raw.view(self.stored)

    def _free_neighbour(self, code: Any, limit: float) -> Any:
        while code in self.missing_codes:
            if code == limit:
                return None
            if self.meant.kind == "f":
                code = np.nextafter(code, self.meant.type(limit))
            else:
                code = self.meant.type(int(code) + (1 if limit > code else -1))
        return code


def _as_numbers(attribute: object) -> Array:
    """Some writers put them in quotes."""
    values = np.atleast_1d(np.asarray(attribute))
    if values.dtype.kind in "fiu":
        return values
    try:
        words = re.sub(r"[,\[\]]|(?<=[\d.])[fbs]\b", " ", str(attribute)).split()
        return np.array([int(word) if word.lstrip("-").isdecimal() else float(word) for word in words])
    except ValueError:
        return np.zeros(0)


@lru_cache(maxsize=256)
def _limits(codec: Codec, bounds: tuple[float, float]) -> tuple[float, float]:
    lowest, highest = sorted((bound - codec.offset) / codec.scale for bound in bounds)
    kind = np.finfo(codec.meant) if codec.meant.kind == "f" else np.iinfo(codec.meant)
    low = max(lowest, codec.valid_range[0], float(kind.min))
    high = min(highest, codec.valid_range[1], float(kind.max))
    if codec.meant.kind != "f":
        # The largest 64-bit integers round up as floats, which would wrap.
        return float(np.ceil(low)), float(np.floor(min(high, np.nextafter(float(kind.max) + 1, 0))))
    inner_low, inner_high = codec.meant.type(low), codec.meant.type(high)
    return (
        float(np.nextafter(inner_low, inner_high) if float(inner_low) < low else inner_low),
        float(np.nextafter(inner_high, inner_low) if float(inner_high) > high else inner_high),
    )
