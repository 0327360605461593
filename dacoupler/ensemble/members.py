"""The runs of the model that make up a cycle. A member's name is for people and folders; its role is for the code."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.state.restart import Restart


class Role(StrEnum):
    """The words are stored in run folders, and never change."""

    ORDINARY = "ordinary"  # one of those that sample the uncertainty
    CENTRAL = "central"  # starts from the estimate, and is the background of the next analysis
    FREE = "free"  # never analyzed
    TRUTH = "truth"  # of a twin
    SCORED = "scored"  # a forecast that started from an earlier estimate
    ESTIMATE = "estimate"  # a file that is only there to be set to the estimate

    @property
    def is_passive(self) -> bool:
        """Such a member is observed, and takes no part in the analysis."""
        return self in (Role.FREE, Role.TRUTH, Role.SCORED)


@dataclass(frozen=True)
class Member:
    name: str
    role: Role
    restart: Restart
    parameters: Mapping[str, float] = field(default_factory=dict)
    history: Path | None = None  # of the run that ended in this restart
    issued: float | None = None  # when a scored forecast began
    outputs: Mapping[str, Path] = field(default_factory=dict)  # of that run too, as far as they are observed
    weight: float = 1.0  # among the ordinary members

    def copied_to(self, paths: Sequence[Path]) -> "Member":
        return replace(self, restart=self.restart.copied_to(paths))


def ordinary_names(size: int) -> list[str]:
    return [f"{index:03}" for index in range(size)]


class Ensemble(tuple[Member, ...]):
    @classmethod
    def of(cls, restarts: Sequence[Restart]) -> "Ensemble":
        """Ordinary members."""
        names = ordinary_names(len(restarts))
        return cls(Member(name, Role.ORDINARY, restart) for name, restart in zip(names, restarts, strict=True))

    def having(self, *roles: Role) -> "Ensemble":
        return Ensemble(member for member in self if member.role in roles)

    def the(self, role: Role) -> Member | None:
        return next((member for member in self if member.role is role), None)

    def updated(self, members: Iterable[Member]) -> "Ensemble":
        """Each takes the place of the one with its name, or else joins at the end."""
        return Ensemble((self.by_name | {member.name: member for member in members}).values())

    @cached_property
    def by_name(self) -> dict[str, Member]:
        return {member.name: member for member in self}

    @cached_property
    def ordinary(self) -> "Ensemble":
        return self.having(Role.ORDINARY)

    @cached_property
    def central(self) -> Member | None:
        return self.the(Role.CENTRAL)

    @cached_property
    def centre(self) -> "Ensemble":
        """The members whose mean is the estimate."""
        return Ensemble([self.central]) if self.central else self.ordinary

    @cached_property
    def weights(self) -> Floats | None:
        """Of the ordinary members, with a sum of 1. None if they count alike."""
        weights = np.array([each.weight for each in self.ordinary])
        return weights / weights.sum() if len(set(weights)) > 1 else None

    @property
    def active(self) -> "Ensemble":
        """Those that a scheme sees."""
        return self.having(Role.ORDINARY, Role.CENTRAL)

    @cached_property
    def passive(self) -> "Ensemble":
        return Ensemble(member for member in self if member.role.is_passive)

    @property
    def restarts(self) -> list[Restart]:
        return [member.restart for member in self]

    @property
    def issued(self) -> dict[str, float]:
        return {member.name: member.issued for member in self if member.issued is not None}


# Earlier analyses with their times, the oldest first.
Past: TypeAlias = Sequence[tuple[float, Ensemble]]
