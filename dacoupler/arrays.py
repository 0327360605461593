"""Names for the kinds of array that the package passes around, and their root mean square."""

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
