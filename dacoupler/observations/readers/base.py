"""What a reader is asked, and what it answers."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np

from dacoupler.arrays import Array, Bools, Floats
from dacoupler.cf.mapping import Projection
from dacoupler.clock import Clock
from dacoupler.dates import BadValueError
from dacoupler.errors import InputError, blaming
from dacoupler.formats import Format
from dacoupler.observations.keys import Mean
from dacoupler.observations.source import Source
from dacoupler.state.field import Field
from dacoupler.units import metres_in, pascals_in

MOST_BYTES = 2_000_000_000
MOST_ROWS = 10_000_000
MOST_CELLS = 200_000_000


@dataclass(frozen=True)
class Request:
    source: Source
    clock: Clock
    field: Field  # the observed variable
    format: Format | None = None  # of a file of arrays, where its content does not tell
    wants_gaps: bool = False  # entries of an array without a value, unless a fill value of its own declares them

    @property
    def units(self) -> str:
        """Those in which the readings are compared with the model."""
        return self.source.operator.units(self.field.units)

    @property
    def projection(self) -> Projection | None:
        return Projection.stated(self.source.crs) if self.source.crs else None


class Levels(NamedTuple):
    name: str
    values: Floats  # in metres or hectopascals
    kind: str

    @classmethod
    def of(cls, name: str, values: Floats, kind: str, units: str) -> "Levels":
        return cls(name, values * (metres_in(units) or (pascals_in(units) or 100) / 100), kind)


@dataclass(frozen=True, eq=False)
class Readings:
    """One file's observations, in the file's units. NaN marks what is missing."""

    time: Floats
    value: Floats
    position: Mapping[str, Floats] = field(default_factory=dict)
    station: Array | str | None = None
    error: Floats | None = None
    units: Mapping[str, str] = field(default_factory=dict)  # of value, error and the coordinates, where stated
    lines: Sequence[int] | None = None
    notes: tuple[str, ...] = ()
    flagged: Bools | None = None  # those that their quality flags rule out
    projection: Projection | None = None  # of x and y
    description: str = ""  # what the file calls the values
    span: Floats | None = None  # of means, whose times are their ends
    unused_levels: Levels | None = None  # that the file gives, though the variable has no layers

    def as_means(self, mean: Mean | Literal[False] | None, clock: Clock) -> Self:
        if not mean:
            return self
        with blaming("mean"):
            return replace(self, time=mean.ends(self.time, clock), span=np.full(len(self.time), float(mean.over)))


Reader: TypeAlias = Callable[[Path, Request], Readings]


def refusal(path: Path, line: int | None, message: str) -> InputError:
    return InputError(f"{path}{f':{line}' if line else ''}: {message}")


def refuse_options(path: Path, source: Source, options: Collection[str], kind: str) -> None:
    if stray := source.model_fields_set & set(options):
        raise refusal(path, None, f"`{min(stray)}` does not apply to {kind}.")


@contextmanager
def citing_lines(path: Path, lines: Sequence[int] | None) -> Iterator[None]:
    try:
        yield
    except BadValueError as error:
        raise refusal(path, lines[error.index] if lines else None, str(error)) from error
