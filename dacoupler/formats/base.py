"""The seam between the package and a file format."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from dacoupler.arrays import Array, Floats
from dacoupler.errors import InputError, not_among
from dacoupler.formats.codec import Codec


class BadFileError(InputError):
    """A file is not what it should be. It is bad input, unless a member has just written the file."""


class OnDemand(Mapping[str, Any]):
    """A restart may have hundreds of variables, and is opened many times a cycle for one of them."""

    def __init__(self, names: Collection[str], make: Callable[[str], Any], *, ignores_case: bool = False) -> None:
        self._names, self._make = names, make
        self._ignores_case: bool = ignores_case or (isinstance(names, OnDemand) and names._ignores_case)
        self._spellings = {each.lower(): each for each in names} if self._ignores_case else {}
        self._made: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        # `get` is also asked for None, where a name is optional.
        name = self._spellings.get(str(name).lower(), name)
        if name not in self._made:
            if name not in self._names:
                raise KeyError(name)
            self._made[name] = self._make(name)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


@dataclass(eq=False)
class Variable:
    """`values` are as they are stored, so that those which do not change can go back bit for bit.

    They are a numpy array, or anything with its `shape` and `dtype` that takes integers and slices as an index.
    """

    dimensions: tuple[str, ...]  # from the slowest to the fastest
    values: Any
    attributes: Mapping[str, Any] = field(default_factory=dict)  # CF's, such as units, scale_factor and _FillValue
    has_records: bool = False  # whether the file can grow along the first dimension
    chunks: Sequence[int] | None = None  # the shape of the pieces that are compressed together
    resolution: float = 0.0  # the step in which it is written, where its type does not tell
    ignores_case: bool = False  # in its name

    @cached_property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dimensions, self.values.shape, strict=True))

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.values.dtype, np.dtype) and self.values.dtype.kind in "fiu"

    def is_called(self, name: str, path: str) -> bool:
        """By its whole `path`, or by the last part of that."""
        name, path = (name.lower(), path.lower()) if self.ignores_case else (name, path)
        return name in (path, path.rpartition("/")[2])

    @cached_property
    def codec(self) -> Codec:
        return Codec.described_by(self.values.dtype, self.attributes)

    def text(self, attribute: str) -> str:
        if attribute == "units":
            attribute = next(
                filter(self.attributes.__contains__, ("units", "unit", "Units", "Unit", "UNITS", "VAR_UNITS")), "units"
            )
        return str(self.attributes.get(attribute, "")).strip()

    def stored(self, index: Any = ...) -> Array:
        return np.asarray(self.values[index])

    def decoded(self, index: Any = ...) -> Floats:
        """Unpacked, with NaN for what is missing."""
        return self.codec.unpack(self.stored(index))

    def texts(self) -> list[str]:
        """Of a variable that holds strings, or rows of characters."""
        return list(np.atleast_1d(self.strings()).ravel())

    @property
    def text_dimensions(self) -> tuple[str, ...]:
        """Without the one that a row of characters runs along."""
        return self.dimensions[:-1] if self.values.dtype == "S1" else self.dimensions

    def strings(self) -> Array:
        """Of str objects, on the `text_dimensions`."""
        stored = self.stored()
        if stored.dtype == "S1" and stored.ndim and stored.size:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        distinct, codes = np.unique(stored, return_inverse=True)
        texts = (each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in distinct.tolist())
        cleaned = np.array([text.partition("\0")[0].strip() for text in texts], object)
        return np.asarray(cleaned[codes.ravel()].reshape(stored.shape))


@dataclass(eq=False)
class File:
    path: Path
    variables: Mapping[str, Variable]  # by their paths, such as temp or ocean/temp
    attributes: Mapping[str, Any] = field(default_factory=dict)
    close: Callable[[], object] | None = None  # gives back its handle, or writes the values that were changed

    def __getitem__(self, name: str) -> Variable:
        return self.variables[self.path_of(name)]

    def path_of(self, name: str) -> str:
        """A name without its group will do, if there is only one such."""
        if name in self.variables:
            return name
        alike = [path for path in self.variables if name.lower() in (path.lower(), path.rpartition("/")[2].lower())]
        found = [path for path in alike if self.variables[path].is_called(name, path)]
        if len(found) != 1:
            raise BadFileError(f"{self.path}: {not_among(name, self.variables, 'in the file')}")
        return found[0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.close:
            self.close()


class Format(ABC):
    def recognizes(self, path: Path) -> bool:
        """Whether the content shows a file to be of this format. If it never does, `format` must name it."""
        return False

    def like(self, sample: File) -> "Format":
        """For a model's other files. It may learn from the first, and refuse those that are laid out otherwise."""
        return self

    @abstractmethod
    def open(self, path: Path, writable: bool) -> File:
        """Go by the content alone, since the file may be a copy under another name.

        What is assigned to the values of a writable file must be in it once it is closed, and nothing else may change.
        """
