"""The seam between the analysis and a scheme. A filter is a scheme that needs only one trial of each window."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal

from pydantic import ConfigDict, Field
from scipy import sparse

from dacoupler.arrays import Floats
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Localization
from dacoupler.errors import listed
from dacoupler.schemes.base import Apply, Block, Increments, Innovations, Update, add_model_error, centred, unchanged
from dacoupler.schemes.iterative import Advance, Again, Memory, Trial
from dacoupler.schemes.scalars import with_scalars_apart
from dacoupler.schemes.whitening import tempered, whitened
from dacoupler.section import Count, FilePath, Number, Positive, Whole

DAMPING_OBJECTION = "cannot honour a parameter's `damping` (or `relaxation`): its spread would be wrong. Remove it."
OPERATOR_OBJECTION = (
    "pulls the observed variable itself, so it cannot use an `operator`, an output, a derived quantity or a variable "
    "that `follows` others. Use another scheme."
)


@dataclass(frozen=True)
class Unknowns:
    """What an experiment asks a scheme to estimate, and with what means."""

    values: int  # in the state and the parameters together
    parameters: Collection[str] = ()  # single numbers
    parameter_fields: Collection[str] = ()
    has_model_error: bool = False
    recovered: Collection[str] | None = None  # the settings that a backward run finds; None if there is no such run
    has_damped_parameters: bool = False
    has_operators: bool = False  # whether some observations are more than a state variable, interpolated
    without_slopes: Collection[str] = ()  # what is assimilated, and is no function of the state at that time

    @property
    def has_relaxed_parameters(self) -> bool:
        """The name that plug-ins may know `has_damped_parameters` by."""
        return self.has_damped_parameters


def slope_objections(name: str, unknowns: Unknowns) -> Iterator[str]:
    """Of a scheme that has no members to simulate the observations."""
    if unknowns.without_slopes:
        yield (
            f"{name} needs to know how {listed(unknowns.without_slopes)} changes with the state, and only runs of "
            "the model tell that. Use a scheme with an ensemble, such as `hybrid`."
        )


@dataclass(frozen=True)
class StoredMembers:
    """Files whose covariance, times the weight, a scheme is shown as `stored`."""

    files: Sequence[FilePath]
    weight: float


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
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
    # Whether its `localization` goes into a gain or a transform, which can be worked out on a lattice.
    may_take_lattice: ClassVar[bool] = True
    # Whether it knows `Innovations.error_root`, as a `Gain` does. If not, it is shown readings with independent errors.
    takes_correlated_errors: ClassVar[bool] = False
    # Whether it only weighs the members, and so must see them as they will be written, and needs nothing Gaussian.
    weighs_members: ClassVar[bool] = False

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

    def for_its_errors(self, seen: Innovations) -> Innovations:
        if self.takes_correlated_errors:
            return seen
        return whitened(tempered(seen, localization_of(self)), only_draws=self.takes_model_error_as != "covariance")

    @property
    def covariance_weights(self) -> tuple[float, float]:
        """What it takes the forecast's covariance for: these times the ensemble's, and the model error's."""
        return 1, 1

    @property
    def most_iterations(self) -> int | None:
        return getattr(self, "iterations", None)

    @property
    def stored_members(self) -> StoredMembers | None:
        return None

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        """Why the scheme cannot do what is asked, each with a cure."""
        yield from ()

    def first_memory(self, covariance: Callable[[], Floats]) -> Memory:
        """What it remembers before the first window. `covariance` works out that of the whole initial state."""
        return {}

    def unobserved(self, block: Block) -> Increments:
        """The update when there is nothing to assimilate."""
        return add_model_error(block) if self.has_ensemble else unchanged(block)

    @abstractmethod
    def iterate(self, trial: Trial) -> Again | Advance: ...


@dataclass(frozen=True, kw_only=True)
class Filter(Scheme):
    """A scheme that needs one trial, and corrects the state at the window's end."""

    lag: Whole = 0
    """Also correct the analyses of so many earlier cycles, and write them to smoothed.nc."""
    parts: Count = 1
    """Run the window again in so many parts, and add an equal share of the increment after each."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lag and not self.has_ensemble:
            raise ValueError("this scheme has no ensemble to tell how the past bears on a reading. Remove `lag`.")
        if self.lag and self.parts > 1:
            raise ValueError("`lag` and `parts` cannot go together. Remove one.")

    @abstractmethod
    def solve(self, seen: Innovations, streams: Streams) -> Update:
        """Called only when there are observations."""

    def iterate(self, trial: Trial) -> Advance:
        seen = trial.seen
        if seen is None:
            return Advance(applies_to_sites=self.has_ensemble)
        as_noise = self.takes_model_error_as == "noise" and seen.members
        update = self.solve(_with_noise(seen) if as_noise else seen, trial.streams)
        apply = _after_noise(update.apply) if as_noise else update.apply
        apply = with_scalars_apart(apply, seen, localization_of(self), trial.streams, has_central=self.central)
        return Advance(apply, diagnostics=update.diagnostics, applies_to_sites=self.has_ensemble)


@dataclass(frozen=True, kw_only=True)
class Iterative(Scheme):
    """A scheme that runs a window as often as it needs to."""

    # Whether the scheme corrects the window's start, so that its last trial began from the smoothed state.
    smooths: ClassVar[bool] = True
    # Whether it keeps a covariance of the whole state, which then starts in its memory under `covariance`.
    keeps_covariance: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.relaxation:
            raise ValueError("an iterative scheme cannot honour `relaxation`. Use `inflation`.")

    def first_memory(self, covariance: Callable[[], Floats]) -> Memory:
        return {"covariance": covariance()} if self.keeps_covariance else {}

    @abstractmethod
    def iterate(self, trial: Trial) -> Again | Advance: ...


def localization_of(scheme: Scheme) -> Localization | None:
    found = getattr(scheme, "localization", None)
    return found if isinstance(found, Localization) else None


def _with_noise(seen: Innovations) -> Innovations:
    """For a scheme that knows nothing of Q: the members with their model error. It leaves their mean as it is."""
    if not seen.noise_root.shape[1]:
        return seen
    anomalies = seen.anomalies + centred(seen.noise_root @ seen.noise_draws)
    return replace(
        seen, anomalies=anomalies, noise_root=sparse.csr_array((len(anomalies), 0)), noise_draws=seen.noise_draws[:0]
    )


def _after_noise(update: Apply) -> Apply:
    """Adds to the state the very noise that `_with_noise` has shown the scheme."""

    def apply(block: Block) -> Increments:
        if not block.model_error:
            return update(block)
        noise = centred(block.model_error.draws()).astype(block.anomalies.dtype)
        step = update(replace(block, anomalies=block.anomalies + noise, model_error=None))
        return replace(step, members=step.members + noise)

    return apply
