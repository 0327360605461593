"""A scheme may have a window run more than once.

After each run of the window, a `Trial`, it answers `Again` or `Advance`. A run may be resumed between
two answers, so all that it must remember goes into `memory`, which also outlasts the window.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from dacoupler.arrays import Array, Floats, Ints, Sparse
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Sites
from dacoupler.schemes.base import Apply, Block, Innovations

Memory: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True)
class Prior:
    """The parameters that are single numbers, as logarithms where they are estimated so."""

    value: Floats  # of the estimate, at the window's start
    std: Floats  # as the experiment states it
    low: Floats
    high: Floats
    persistence: Floats  # α of the AR(1) step that led into this window; 1 for a constant
    anomalies: Floats  # (parameters, members), about the value; a single column of zeros with a central run
    least_step: float  # in standard deviations: a change whose effect the state's files can be expected to hold

    def carried(self, covariance: Floats) -> Floats:
        """A covariance whose last rows are these parameters', after that step."""
        others = len(covariance) - len(self.std)
        alpha = np.concatenate([np.ones(others), self.persistence])
        std = np.concatenate([np.zeros(others), self.std])
        return np.asarray(alpha[:, None] * covariance * alpha + np.diag(std**2 * (1 - alpha**2)))


@dataclass(frozen=True)
class StateVector:
    """The state and then the parameters as one vector of n values, for a scheme that can afford it."""

    start: Floats  # (n, 1 + members), the central run first
    end: Floats
    high: Floats  # (n,): the upper bounds
    resolution: Floats  # (n,): a change that the files hold to several digits
    noise_root: Sparse  # (n, knots): L, with the knots of `Innovations.noise_root` first
    operator: Sparse | None  # (m, n): H, if all observations are of the last state
    rows: Callable[[Block], Ints]  # (columns, layers): each cell's place in the vector, or -1


@dataclass(frozen=True)
class Population:
    """The members, for a scheme that weighs them."""

    weights: Floats  # of those that have run, with a sum of 1
    lost: int  # how many more there are to be
    may_stay_unequal: bool  # whether weights can be carried into the next window
    values: int  # that are estimated


@dataclass(frozen=True)
class Resampling:
    """Members become copies of others, with all of their files. All then count alike."""

    parents: Ints  # for each member, the lost ones last. One that stays is its own
    jitter: Floats  # (members, copies): the combinations of anomalies that are added to the copies
    is_for_all: bool  # or else only for what no noise would make differ from its parent


@dataclass(frozen=True)
class Trial:
    number: int  # 0 is the forecast
    seen: Innovations | None  # None if there is nothing to assimilate, or if a member failed
    failed: bool
    sites: Sites  # of the window's observations, also after a failure
    memory: Memory
    streams: Streams  # the same in all trials of a window
    prior: Prior
    window: tuple[float, float]
    times: Floats  # at which the window has observations to assimilate
    whole: Callable[[], StateVector]
    population: Population | None = None


@dataclass(frozen=True)
class Again:
    """Run again, from the window's first states changed by `apply`."""

    apply: Apply
    memory: Memory
    cost: float | None = None  # given once for each iteration, of the trial that has just run
    probes: int = 0  # without an ensemble: how many copies of the central state join it as members
    leg: tuple[float, float] | None = None  # run this part of the window only, and observe at its end
    onward: bool = False  # start from where the last trial ended instead
    cumulative: bool = False  # start from where the last trial began instead


@dataclass(frozen=True)
class Advance:
    """The states that this trial ended with are the analysis, after `apply` if there is one."""

    apply: Apply | None = None
    memory: Memory = field(default_factory=dict)
    cost: float | None = None
    converged: bool = True
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    # Whether `apply` can also be given the members' simulated observations, as if those were cells of the state.
    applies_to_sites: bool = False
    weights: Floats | None = None  # the members' new ones, with a sum of 1
    resampling: Resampling | None = None  # once the analysis is on record
