"""What a scheme is shown, and what it answers with.

A filter solves once in observation space, from the `Innovations`. It answers with an `Update`, through which the
state is then streamed, `Block` by `Block`. The *centre* is the central forecast, or else the members' mean.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol, Self, TypeAlias

import numpy as np
from scipy import sparse

from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.covariance.product import Root, variances
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Sites
from dacoupler.geometry import Places

_SITES_AT_ONCE = 50_000


@dataclass(frozen=True)
class Innovations:
    """The forecast as m observations see it."""

    departure: Floats  # (m,): y - H centre
    anomalies: Floats  # (m, members): H member - H centre
    weight: float  # the ensemble's covariance is weight · anomalies anomaliesᵀ
    error: Floats  # (m,): the square root of R's diagonal
    sites: Sites
    noise_root: Root  # (m, k): H L, on the k knots that the observations touch
    noise_draws: Floats  # (k, members): each member's z on those knots; without an ensemble, some draws all the same
    operators: Mapping[str, Sparse] = field(default_factory=dict)  # without an ensemble, by variable: H, (m, cells)
    stored: Floats | None = None  # (m, j): H times a square root of a stored ensemble's covariance
    # (m, q): E, where R is a diagonal plus E Eᵀ. Only for a scheme that `takes_correlated_errors`.
    error_root: Sparse | None = None

    @classmethod
    def of_ensemble(cls, anomalies: Floats, error: Floats, sites: Sites, departure: Floats | None = None) -> Self:
        """With anomalies about the members' mean, and no model error."""
        count, members = anomalies.shape
        departure = np.zeros(count) if departure is None else departure
        return cls(departure, anomalies, 1 / (members - 1), error, sites, sparse.csr_array((count, 0)), anomalies[:0])

    def __getitem__(self, rows: Ints) -> Self:
        return replace(
            self,
            departure=self.departure[rows],
            anomalies=self.anomalies[rows],
            error=self.error[rows],
            sites=self.sites[rows],
            noise_root=self.noise_root[rows],
            operators={name: each[rows] for name, each in self.operators.items()},
            stored=None if self.stored is None else self.stored[rows],
            error_root=None if self.error_root is None else self.error_root[rows],
        )

    @property
    def members(self) -> int:
        return int(self.anomalies.shape[1])

    @property
    def forecast_variance(self) -> Floats:
        """The diagonal of H (X Xᵀ + L Lᵀ) Hᵀ."""
        return np.asarray(
            self.weight * np.einsum("ij,ij->i", self.anomalies, self.anomalies) + variances(self.noise_root)
        )

    @property
    def misfit(self) -> float:
        """½ dᵀR⁻¹d."""
        return float(np.sum((self.departure / self.error) ** 2) / 2)

    def perturbations(self, streams: Streams) -> Floats:
        """ε ~ N(0, R), a column per member."""
        return self.errors_from(streams.of("perturbations").normal(len(self.error), self.members), streams)

    @property
    def own_error(self) -> Floats:
        """The part that each observation shares with no other."""
        if self.error_root is None:
            return self.error
        return np.asarray(np.sqrt(np.maximum(self.error**2 - variances(self.error_root), 1e-12 * self.error**2)))

    def errors_from(self, draws: Floats, streams: Streams) -> Floats:
        """Draws from N(0, R), out of as many from N(0, I)."""
        own = self.own_error[:, None] * draws
        if self.error_root is None:
            return own
        return np.asarray(own + self.error_root @ streams.of("shared").normal(self.error_root.shape[1], draws.shape[1]))


class ModelError(Protocol):
    """L, the square root of Q, for one block."""

    def draws(self) -> Floats:
        """L z for each member, with the z that `Innovations.noise_draws` is a part of."""

    def spread(self, at_knots: Floats) -> Floats:
        """L times a matrix (k, j) on the knots that the observations touch."""


@dataclass(frozen=True)
class Block:
    """Some whole columns of one variable, or the parameters, one in each. Masked cells have no anomalies."""

    places: Places
    centre: Floats  # (columns, layers)
    anomalies: Floats  # (columns, layers, members)
    model_error: ModelError | None = None
    variable: str | None = None
    columns: Ints = field(default_factory=lambda: np.zeros(0, int))  # their numbers in that variable
    stored: Floats | None = None  # (columns, layers, j): a square root of a stored ensemble's covariance

    def combined(self, weights: Floats) -> Floats:
        """The anomalies times a matrix (members, j)."""
        columns, layers, members = self.anomalies.shape
        product = self.anomalies.reshape(columns * layers, members) @ weights.astype(self.anomalies.dtype)
        return product.reshape(columns, layers, weights.shape[1])


@dataclass(frozen=True)
class Increments:
    members: Floats  # (columns, layers, members)
    estimate: Floats | None = None  # (columns, layers); without it, the estimate is the members' mean
    # (columns, layers, j): a square root of the posterior's covariance, from a scheme whose members do not sample it.
    root: Floats | None = None


Apply: TypeAlias = Callable[[Block], Increments]


@dataclass(frozen=True)
class Update:
    apply: Apply
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    log_likelihoods: Floats | None = None  # of the members, from a scheme that weighs them


def unchanged(block: Block) -> Increments:
    return Increments(np.zeros_like(block.anomalies), np.zeros_like(block.centre))


def add_model_error(block: Block) -> Increments:
    return Increments(block.model_error.draws(), np.zeros_like(block.centre)) if block.model_error else unchanged(block)


def centred(columns: Floats) -> Floats:
    return np.asarray(columns - columns.mean(axis=-1, keepdims=True))


def at_sites(seen: Innovations, product: Callable[[Block], Floats], width: int) -> Floats:
    """H times what a function does to the state, found by treating the observations as cells. It is (m, width)."""
    result = np.empty((len(seen.error), width))
    for rows, places in seen.sites.groups:
        for some in np.array_split(np.arange(len(rows)), len(rows) // _SITES_AT_ONCE + 1):
            result[rows[some]] = product(
                Block(places[some], np.zeros((len(some), 1)), seen.anomalies[rows[some], None])
            )[:, 0]
    return result
