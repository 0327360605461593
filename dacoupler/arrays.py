"""Names for the kinds of array that the package passes around, and what numpy lacks for them."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]
# A scipy.sparse array. scipy ships no types for them.
Sparse: TypeAlias = Any


def rms(values: Floats) -> float:
    """Of the finite values. NaN if there are none."""
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2, dtype=float))) if known.size else np.nan


def renumbered(labels: Ints) -> tuple[Ints, Ints]:
    """Like np.unique with its inverse, but without sorting where the labels lie close together."""
    if not labels.size or labels.min() < 0 or labels.max() > 16 * labels.size:
        return np.unique(labels, return_inverse=True)
    is_used = np.zeros(int(labels.max()) + 1, bool)
    is_used[labels] = True
    return np.flatnonzero(is_used), (is_used.cumsum(dtype=labels.dtype) - 1)[labels]


def distinct(labels: Ints) -> Ints:
    """Like np.unique, which newer versions of numpy do by hashing, several times as slowly."""
    ordered = np.sort(labels, axis=None)
    return np.asarray(ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0])


def runs_by_length(labels: Ints) -> Iterator[Ints]:
    """The places of equal labels, as one matrix (labels, places) for each number of places, to be worked on at once."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=labels[order[:1]] - 1))
    lengths = np.diff(starts, append=len(labels))
    for length in distinct(lengths):
        yield order[starts[lengths == length, None] + np.arange(length)]
