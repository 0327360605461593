"""Fewer numbers, for a page of bounded size."""

import numpy as np

from dacoupler.arrays import Floats, Ints


def evenly(count: int, most: int) -> Ints:
    """At most `most` indices below `count`, with the last among them and, if there is room, the first."""
    return np.unique(np.linspace(count - 1, 0, min(count, max(1, most))).round().astype(int))


def peaks(values: Floats, most: int) -> Ints:
    """The lowest and the highest of each stretch. Every n-th value would miss a flood, and make a tide look slow."""
    if len(values) <= most:
        return np.arange(len(values))
    width = -(-len(values) // (most // 2))
    stretches = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    starts = np.arange(0, len(values), width)
    return np.unique([starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)])


def mean_by(bins: Ints, values: Floats) -> Floats:
    """For each bin up to the last, the mean of its finite values, or NaN."""
    known = np.isfinite(values)
    counts = np.bincount(bins, known)
    return np.bincount(bins, np.where(known, values, 0)) / np.where(counts, counts, np.nan)


def rms_by(bins: Ints, values: Floats) -> Floats:
    return np.sqrt(mean_by(bins, values**2))
