"""The seam between the analysis and a scheme.

A filter solves once in observation space, from the `Innovations`. It answers with an `Update`, through which the
state is then streamed, `Block` by `Block`. The *centre* is the central forecast, or else the members' mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal, Protocol, Self, TypeAlias

import numpy as np
from pydantic import ConfigDict, Field
from scipy import sparse

from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Sites
from dacoupler.geometry import Places
from dacoupler.section import Number, Positive


@dataclass(frozen=True)
class Innovations:
    """The forecast as m observations see it."""

    departure: Floats  # (m,): y - H centre
    anomalies: Floats  # (m, members): H member - H centre
    weight: float  # the ensemble's covariance is weight · anomalies anomaliesᵀ
    error: Floats  # (m,): the square root of R's diagonal
    sites: Sites
    noise_root: Sparse  # (m, k): H L, on the k knots that the observations touch
    noise_draws: Floats  # (k, members): each member's z on those knots; without an ensemble, some draws all the same
    operators: Mapping[str, Sparse] = field(default_factory=dict)  # without an ensemble, by variable: H, (m, cells)

    @classmethod
    def of_ensemble(cls, anomalies: Floats, error: Floats, sites: Sites, departure: Floats | None = None) -> Self:
        """With anomalies about the members' mean, and no model error."""
        count, members = anomalies.shape
        departure = np.zeros(count) if departure is None else departure
        return cls(departure, anomalies, 1 / (members - 1), error, sites, sparse.csr_array((count, 0)), anomalies[:0])

    @property
    def members(self) -> int:
        return int(self.anomalies.shape[1])

    @property
    def misfit(self) -> float:
        """½ dᵀR⁻¹d."""
        return float(np.sum((self.departure / self.error) ** 2) / 2)

    def perturbations(self, streams: Streams) -> Floats:
        """ε ~ N(0, R), a column per member."""
        return self.error[:, None] * streams.of("perturbations").normal(len(self.error), self.members)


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


@dataclass(frozen=True)
class Unknowns:
    """What an experiment asks a scheme to estimate, and with what means."""

    values: int  # in the state and the parameters together
    parameters: Collection[str] = ()  # single numbers
    parameter_fields: Collection[str] = ()
    has_model_error: bool = False
    recovered: Collection[str] | None = None  # the settings that a backward run finds; None if there is no such run
    has_relaxed_parameters: bool = False


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """A subclass's fields are its keys in the experiment file."""

    __pydantic_config__ = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    # Whether the run includes a central forecast: the model started from the last estimate.
    central: ClassVar[bool] = False
    # Without an ensemble the central forecast is all that goes from cycle to cycle.
    has_ensemble: ClassVar[bool] = True
    # `noise` is added to the members for the scheme; a `covariance` is for the scheme itself to use.
    takes_model_error_as: ClassVar[Literal["noise", "covariance"] | None] = "noise"
    # Its errors do not evolve, so a correction holds for all of the window ("first guess at appropriate time").
    # Otherwise a reading early in the window sees little of the last state, and would pull it many times too far.
    is_static: ClassVar[bool] = False

    inflation: Positive | Literal["adaptive"] = 1.0
    """A factor on the analysis anomalies, or `adaptive` to have the innovations set it."""
    relaxation: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """Relaxation to prior spread: the share of the spread that an analysis removes which is given back."""

    def __post_init__(self) -> None:
        if not self.has_ensemble and (self.inflation != 1 or self.relaxation):
            raise ValueError("this scheme has no ensemble, so it cannot honour `inflation` or `relaxation`.")

    @property
    def knows_forecast_spread(self) -> bool:
        """Whether the members and the model error make up the forecast's uncertainty."""
        return self.has_ensemble

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        """Why the scheme cannot do what is asked, each with a cure."""
        yield from ()


@dataclass(frozen=True, kw_only=True)
class Filter(Scheme, ABC):
    """A scheme that corrects the state at the window's end."""

    @abstractmethod
    def solve(self, seen: Innovations, streams: Streams) -> Update:
        """Called only when there are observations."""


RELAXATION_OBJECTION = "cannot honour a parameter's `relaxation`: its spread would be wrong. Remove it."


def unchanged(block: Block) -> Increments:
    return Increments(np.zeros_like(block.anomalies), np.zeros_like(block.centre))


def centred(columns: Floats) -> Floats:
    return np.asarray(columns - columns.mean(axis=-1, keepdims=True))


def at_sites(seen: Innovations, product: Callable[[Block], Floats], width: int) -> Floats:
    """H times what a function does to the state, found by treating the observations as cells. It is (m, width)."""
    result = np.empty((len(seen.error), width))
    for rows, places in seen.sites.groups:
        result[rows] = product(Block(places, np.zeros((len(rows), 1)), seen.anomalies[rows, None]))[:, 0]
    return result
