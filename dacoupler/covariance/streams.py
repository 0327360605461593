"""Random streams, keyed so that no draw depends on the order of work."""

import hashlib
from dataclasses import dataclass

import numpy as np

from dacoupler.arrays import Floats, Ints

_CHUNK = 512


@dataclass(frozen=True)
class Streams:
    """A family of independent streams. `streams.of("model error", "h")` is a narrower family."""

    key: tuple[str | int, ...]

    def of(self, *key: str | int) -> "Streams":
        return Streams((*self.key, *key))

    def _entropy(self) -> int:
        return int.from_bytes(hashlib.blake2b(repr(self.key).encode(), digest_size=16).digest())

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self._entropy())

    def seed(self) -> int:
        """A positive seed that fits the 32-bit signed integer of any model."""
        return self._entropy() % (2**31 - 2) + 1

    def normal(self, rows: int, members: int) -> Floats:
        """Standard normal draws, a column per member. A member's draws do not depend on the ensemble's size."""
        return self.generator().standard_normal((members, rows)).T

    def normal_rows(self, rows: Ints, total: int, members: int) -> Floats:
        """Some rows, in ascending order, of a matrix of draws with `total` rows that is never held whole."""
        draws = np.empty((len(rows), members))
        chunks, starts = np.unique(rows // _CHUNK, return_index=True)
        for chunk, start, stop in zip(chunks.tolist(), starts, [*starts[1:], len(rows)], strict=False):
            first = chunk * _CHUNK
            draws[start:stop] = self.of(chunk).normal(min(_CHUNK, total - first), members)[rows[start:stop] - first]
        return draws
