"""Statistics over members along the last axis. Their weights have a sum of 1, or are None if all count alike."""

import numpy as np

from dacoupler.arrays import Floats, Ints


def mean(members: Floats, weights: Floats | None) -> Floats:
    if weights is None:
        return np.asarray(members.mean(axis=-1))
    # By way of the first member, so that equal members give just their value.
    return np.asarray(members[..., 0] + (members - members[..., :1]) @ weights.astype(members.dtype))


def spread(members: Floats, weights: Floats | None) -> Floats:
    if weights is None:
        return np.asarray(members.std(axis=-1, ddof=1))
    squares = (members - mean(members, weights)[..., None]) ** 2
    return np.asarray(np.sqrt(squares @ weights.astype(members.dtype) * len(weights) / (len(weights) - 1)))


def systematic(weights: Floats, count: int, offset: float = 0.5) -> Ints:
    """Members at even steps through their cumulative weight. Each comes as often as its weight asks, to within one."""
    found = np.searchsorted(weights.cumsum(), (np.arange(count) + offset) / count, "right")
    return np.asarray(found.clip(max=np.flatnonzero(weights)[-1]))


def alike(members: Floats, weights: Floats | None) -> Floats:
    """As many members that count alike, and stand for these."""
    return members if weights is None else members[..., systematic(weights, len(weights))]
