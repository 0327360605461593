"""Names for the kinds of array that the package passes around, and what numpy lacks for them."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]
# A scipy.sparse array. scipy ships no types for them.
Sparse: TypeAlias = Any


def rms(values: Floats) -> float:
    """Of the finite values. NaN if there are none."""
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(np.square(known, out=known), dtype=float))) if known.size else np.nan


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


def in_steps(count: int, step: int) -> Iterator[slice]:
    """Slices that cover so many things, for work whose arrays must stay small."""
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def compacted(values: Floats) -> Floats:
    """In single precision, if that loses nothing."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if np.array_equal(single, values, equal_nan=True) else values


def scaled_rows(matrix: Sparse, factors: Floats) -> Sparse:
    """Unlike a product with a diagonal matrix, this keeps the order of each row's entries, and so that of its sums."""
    matrix = sparse.csr_array(matrix)
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
