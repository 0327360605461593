"""What every kind of forcing file can do."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.clock import round_off
from dacoupler.forcing.spec import Cut
from dacoupler.state.field import Field

# From a record's time and its values, as (columns, layers), to the member's own.
Change: TypeAlias = Callable[[float, Floats], Floats]
Changes: TypeAlias = Mapping[str, Change]


@dataclass(frozen=True, eq=False)
class ForcingFile(ABC):
    path: Path
    times: Floats  # of the records, which never go back

    def records(self, start: float, end: float, cut: Cut = "covering") -> range:
        (start, end), slack = sorted((start, end)), float(round_off(end)) + 1e-6 * abs(end - start)
        if cut != "covering":
            shift = slack if cut == "ending" else -slack
            return range(*np.searchsorted(self.times, [start + shift, end + shift]).tolist())
        first = self.times[max(0, int(np.searchsorted(self.times, start + slack)) - 1)]
        last = self.times[min(len(self.times) - 1, int(np.searchsorted(self.times, end - slack)))]
        return range(int(np.searchsorted(self.times, first)), int(np.searchsorted(self.times, last, side="right")))

    def some_records(self, start: float, end: float, most: int) -> range:
        records = self.records(start, end)
        return records[:: -(-len(records) // most)]

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Those that `forcing_error` may use."""

    def holds(self, name: str) -> bool:
        return name in self.names

    def field(self, name: str) -> Field | None:
        """If that lies on a grid."""
        return None

    def room(self, name: str) -> tuple[float, float] | None:
        """The lowest and the highest value that it can hold, where packing or a valid range limits them."""
        return None

    @abstractmethod
    def values(self, name: str, record: int) -> Floats:
        """In no particular shape."""

    def as_written(self, name: str, record: int, values: Floats) -> Floats:
        """What the file would hold of these, in the place of its own `values`."""
        return values

    @abstractmethod
    def write_cut(self, target: Path, records: range, changes: Changes) -> None:
        """A new file, of only these records."""

    @abstractmethod
    def write_whole(self, target: Path, records: range, changes: Changes) -> None:
        """Changed in these records alone. A target that an earlier call has left is mended, not written anew."""


@contextmanager
def patching(target: Path) -> Iterator[dict[str, Any]]:
    """What the last patch has noted, for this one to replace. It is empty unless that one was finished."""
    note, noted = target.with_name(f"{target.name}.patch"), {}
    with suppress(OSError, ValueError):
        noted = json.loads(note.read_bytes())
        noted = noted if noted.pop("written") == target.stat().st_mtime_ns else {}
    note.unlink(missing_ok=True)
    target.parent.mkdir(parents=True, exist_ok=True)
    yield noted
    note.write_text(json.dumps(noted | {"written": target.stat().st_mtime_ns}))
