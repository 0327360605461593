"""The seam between the analysis and a scheme.

A scheme solves once in observation space, from the `Innovations`. It answers with an `Update`, through which the
state is then streamed, `Block` by `Block`. The *centre* is the central forecast, or else the members' mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Protocol

from pydantic import ConfigDict, Field

from dacoupler.arrays import Floats, Sparse
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Sites
from dacoupler.geometry import Places
from dacoupler.section import Number


@dataclass(frozen=True)
class Innovations:
    """The forecast as m observations see it."""

    departure: Floats  # (m,): y - H centre
    anomalies: Floats  # (m, members): H member - H centre
    weight: float  # the ensemble's covariance is weight · anomalies anomaliesᵀ
    error: Floats  # (m,): the square root of R's diagonal
    sites: Sites
    noise_root: Sparse  # (m, k): H L, on the k knots that the observations touch
    noise_draws: Floats  # (k, members): each member's z on those knots

    @property
    def members(self) -> int:
        return int(self.anomalies.shape[1])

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
    """Some whole columns of one variable, or the parameters. Masked cells have no anomalies."""

    places: Places
    centre: Floats  # (columns, layers)
    anomalies: Floats  # (columns, layers, members)
    model_error: ModelError | None = None


@dataclass(frozen=True)
class Increments:
    members: Floats  # (columns, layers, members)
    estimate: Floats | None = None  # (columns, layers); without it, the estimate is the members' mean


@dataclass(frozen=True)
class Update:
    apply: Callable[[Block], Increments]
    diagnostics: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """A subclass's fields are its keys in the experiment file."""

    __pydantic_config__ = ConfigDict(extra="forbid", allow_inf_nan=False)

    # Whether the run includes a central forecast: the model started from the last estimate.
    central: ClassVar[bool] = False

    inflation: Annotated[Number, Field(gt=0)] = 1.0

    @abstractmethod
    def solve(self, seen: Innovations, streams: Streams) -> Update:
        """Called only when there are observations."""
