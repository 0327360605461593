"""What one pass over the state is to do, and to which members."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from dacoupler.analysis.inflation import Inflation
from dacoupler.analysis.noises import FieldNoise
from dacoupler.arrays import Floats, Ints
from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.ensemble.stored import StoredEnsemble
from dacoupler.schemes.base import Apply, Block, Increments


@dataclass(frozen=True)
class Correction:
    """`targets` are the members whose files it changes. Those that the prior lacks start as copies of `parents`."""

    prior: Ensemble
    targets: Ensemble
    apply: Apply
    inflation: Inflation | None = None
    noises: Mapping[str, FieldNoise] = field(default_factory=dict)
    anchor: Ensemble | None = None  # what damped parameters go back towards; without it, nothing is damped
    stored: StoredEnsemble | None = None
    truth: Mapping[str, Floats] = field(default_factory=dict)  # of a twin, only to score the members
    parents: Ints | None = None  # places in the prior; by default its first
    new_weights: Floats | None = None  # of the prior's members, if the update changes them

    @property
    def weights(self) -> tuple[Floats | None, Floats | None]:
        """Before and after."""
        return self.prior.weights, self.prior.weights if self.new_weights is None else self.new_weights

    @property
    def width(self) -> int:
        """The number of values that a block holds for each cell."""
        return len(self.prior.ordinary) + (len(self.stored.members) if self.stored else 0)

    def increments(self, block: Block) -> Increments:
        step = self.apply(block)
        return self.inflation(block, step) if self.inflation else step

    @property
    def is_written(self) -> bool:
        """Whether the prior's own files get the increments."""
        return self.prior.by_name.keys() <= self.targets.by_name.keys()

    @cached_property
    def redrawn(self) -> list[Member]:
        """Ordinary members that were lost, and are drawn anew from the posterior."""
        return [each for each in self.targets.ordinary if each.name not in self.prior.by_name]

    @cached_property
    def at_estimate(self) -> list[Member]:
        """The other targets that the prior lacks are set to the estimate."""
        return [each for each in self.targets if each.role is not Role.ORDINARY and each.name not in self.prior.by_name]
