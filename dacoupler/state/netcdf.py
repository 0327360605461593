"""Opening NetCDF files safely, and the raw values in them."""

import errno
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Self, TypeAlias, cast

import netCDF4
import numpy as np

from dacoupler.arrays import Array, Floats
from dacoupler.errors import InputError
from dacoupler.state.classic import CLASSIC_MAGIC, ClassicFile, ClassicVariable, Declaration, TruncatedError

Dataset: TypeAlias = netCDF4.Dataset
Variable: TypeAlias = "netCDF4.Variable[Any]"
_NC_EHDFERR = -101
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


class BadFileError(InputError):
    """A NetCDF file is not what it should be. It is bad input, unless a member has just written the file."""


def open_checked(path: Path, *, quick: bool = False) -> Dataset:
    """Open a file that nobody has vouched for yet. `quick` gives its values and attributes, and little else."""
    try:
        if not path.stat().st_size:
            raise BadFileError(f"{path} is empty.")
        classic = ClassicFile.open(path)
        return cast(Dataset, classic) if classic and quick else open_raw(path)
    except TruncatedError:
        raise BadFileError(f"{path} is truncated: it is shorter than its header says.") from None
    except OSError as error:
        hint = ""
        if error.errno in (_NC_EHDFERR, errno.ENOLCK, errno.EAGAIN):
            hint = (
                " It is truncated, another program holds it open, or HDF5 cannot lock it. On a network file "
                "system, set HDF5_USE_FILE_LOCKING=FALSE."
            )
        raise BadFileError(f"{path} cannot be read as NetCDF ({error.strerror}).{hint}") from error


def open_raw(path: Path, *, writable: bool = False) -> Dataset:
    """Values come as they are stored, so that those which do not change can go back bit for bit."""
    dataset = netCDF4.Dataset(path, "r+" if writable else "r")
    dataset.set_auto_maskandscale(False)
    dataset.set_auto_chartostring(False)
    return dataset


def is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(8).startswith((*CLASSIC_MAGIC, _HDF5_MAGIC))


def all_variables(group: Dataset) -> dict[str, Variable]:
    """By their paths, such as temp or ocean/temp."""
    variables = dict(group.variables)
    for name, child in group.groups.items():
        variables |= {f"{name}/{path}": variable for path, variable in all_variables(child).items()}
    return variables


def attributes_of(variable: Variable) -> dict[str, Any]:
    return {name: variable.getncattr(name) for name in variable.ncattrs()}


def text_attribute(variable: Variable, name: str) -> str:
    return str(variable.getncattr(name)).strip() if name in variable.ncattrs() else ""


def is_numeric(variable: Variable) -> bool:
    return isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "fiu"


def decoded(variable: "Variable | ClassicVariable", index: Any = ...) -> Floats:
    return Codec.of(variable).unpack(np.asarray(variable[index]))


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
    def of(cls, variable: "Variable | ClassicVariable") -> "Codec":
        if isinstance(variable, ClassicVariable):
            return _declared_codec(variable.declared)
        return cls.described_by(variable.dtype, attributes_of(variable))

    @classmethod
    def described_by(cls, kind: np.dtype[Any], attributes: Mapping[str, Any]) -> Self:
        stored = meant = np.dtype(kind).newbyteorder("=")
        if stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
            meant = np.dtype(f"u{stored.itemsize}")

        def numbers(name: str, default: object = ()) -> list[Any]:
            values = np.atleast_1d(np.asarray(attributes.get(name, default)))
            if values.dtype.kind not in "fiu":
                return []
            with np.errstate(invalid="ignore", over="ignore"):
                return list(values.astype(stored).view(meant))

        default_fill = netCDF4.default_fillvals[stored.str[1:]] if stored.itemsize > 1 else ()
        codes = (*numbers("_FillValue", default_fill), *numbers("missing_value"))
        scale, offset = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))

        def limits(name: str) -> list[Any]:
            """CF has them packed. Real numbers beside packed integers are meant unpacked."""
            values = np.atleast_1d(np.asarray(attributes.get(name, ())))
            is_unpacked = values.dtype.kind == "f" and stored.kind != "f" and scale > 0
            return list((values - offset) / scale) if is_unpacked else numbers(name)

        valid = [*limits("valid_range"), -np.inf, np.inf]
        low, high = [*limits("valid_min"), valid[0]][0], [*limits("valid_max"), valid[1]][0]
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
        for code in self.missing_codes:
            values[raw == code] = np.nan
        return values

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


@lru_cache(maxsize=256)
def _declared_codec(declared: Declaration) -> Codec:
    return Codec.described_by(declared.dtype, declared.attributes)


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
