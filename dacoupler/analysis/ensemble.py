"""The step from forecast to analysis that is the same for every scheme, and for state and parameters alike."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.schemes import Block, Increments


@dataclass(frozen=True)
class Rule:
    """A scheme's update, with what follows it. All is in increments, so that what does not move keeps its bits."""

    update: Callable[[Block], Increments]
    has_central: bool
    inflation: float = 1.0
    refill: Floats | None = None  # (members, lost): the combinations of anomalies that replace lost members

    def __call__(self, block: Block) -> Increments:
        """The increments of lost members follow the others', and apply to a copy of the first member."""
        step = self.update(block)
        members, estimate = step.members, step.estimate
        if estimate is not None and not self.has_central:
            # The members' mean stands in for the estimate in the next cycle, so the two must agree.
            members = members + (estimate - members.mean(axis=2))[..., None]
        if self.inflation != 1 or self.refill is not None:
            analyzed = block.anomalies + members
            middle = analyzed.mean(axis=2, keepdims=True) if estimate is None else estimate[..., None]
            members = members + (self.inflation - 1) * (analyzed - middle)
            if self.refill is not None:
                drawn = middle + self.inflation * (analyzed - middle) @ self.refill
                members = np.concatenate([members, drawn - block.anomalies[..., :1]], axis=2)
        return Increments(members, estimate)


def add_model_error(block: Block) -> Increments:
    """The update of a cycle without observations, and of an ensemble that is to be perturbed."""
    noise = block.model_error.draws() if block.model_error else np.zeros_like(block.anomalies)
    return Increments(noise, np.zeros_like(block.centre))


def refill_weights(members: int, lost: int, generator: np.random.Generator) -> Floats | None:
    return generator.standard_normal((members, lost)) / np.sqrt(members - 1) if lost else None
