"""Which way a window's observations are solved for, by their number."""

from dataclasses import replace

import numpy as np

from dacoupler.covariance.lattice import lattice_over, numbered
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Localization, Sites
from dacoupler.memory import fits
from dacoupler.schemes.base import Innovations
from dacoupler.schemes.local import ILL_CONDITIONED

# Up to this many, the matrix of their pairs is affordable however they lie.
MOST_EXACT = 4000
# Readings at one spot are merged. They seldom tell more things apart than this.
_RANK_OF_A_SPOT = 8
_SMALL_STATE = 250_000
BYTES_PER_PAIR = 120


def is_many(sites: Sites) -> bool:
    return sites.count > MOST_EXACT and int(np.bincount(sites.spots).clip(max=_RANK_OF_A_SPOT).sum()) > MOST_EXACT


def affordable(seen: Innovations, streams: Streams) -> Innovations:
    """A sample of the observations, if there are too many for the matrix of their pairs."""
    if not is_many(seen.sites):
        return seen
    return seen[np.sort(streams.of("sample").generator().choice(len(seen.error), MOST_EXACT, replace=False))]


def takes_lattice(seen: Innovations, localization: Localization | None) -> bool:
    """The nodes go where the state is, so that must be known."""
    if not localization or not seen.sites.domain.grids:
        return False
    if localization.method != "auto":
        return localization.method == "lattice"
    if not is_many(seen.sites):
        return False
    pairs, regions = crowding(seen.sites, localization)
    if pairs <= MOST_EXACT**2 / 2 and seen.sites.domain.values <= _SMALL_STATE:
        return False
    # With hundreds of members the weights can be larger than the pairs, and too large to hold.
    weights = 4 * seen.members**2 * regions * localization.nodes_per_radius**2
    return weights <= BYTES_PER_PAIR * pairs or fits(4 * weights)


def crowding(sites: Sites, localization: Localization) -> tuple[float, int]:
    """Roughly, the pairs of observations within a radius of each other; and the squares of that size that have any."""
    pairs, regions = 0.0, 0
    for rows, at in sites.groups:
        counts = np.array([len(rows)])
        if localization.radius and at.space.axes:
            lattice = lattice_over(at.space, at.space.measure(localization.radius))
            counts = np.bincount(numbered(lattice.corners(at.points)[0][:, 0])[1])
        pairs, regions = pairs + min(len(rows) ** 2, np.pi * float(counts @ counts)) / 2, regions + len(counts)
    return pairs, regions


def within_round_off(seen: Innovations) -> Innovations:
    """No error is taken for so small that it would be lost beside the forecast's, and leave a singular matrix."""
    least = np.sqrt(seen.forecast_variance / ILL_CONDITIONED)
    return replace(seen, error=np.maximum(seen.error, least)) if (least > seen.error).any() else seen
