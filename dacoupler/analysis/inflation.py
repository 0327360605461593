"""What happens to the ensemble after a scheme's update, whichever the scheme: its spread, and its lost members."""

from dataclasses import dataclass, replace

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.schemes.base import Block, Increments, centred
from dacoupler.schemes.tuning import relaxation_factor


@dataclass(frozen=True)
class Inflation:
    """All is in increments, so that what does not move keeps its bits."""

    has_central: bool
    factor: float = 1.0
    relaxation: float = 0.0
    redraws: Floats | None = None  # (members, lost): the combinations of anomalies that replace lost members

    def __call__(self, block: Block, step: Increments) -> Increments:
        """The increments of lost members follow the others', and apply to a copy of the first member."""
        members, estimate = step.members, step.estimate
        if estimate is not None and not self.has_central:
            # The members' mean stands in for the estimate in the next cycle, so the two must agree.
            members = members + (estimate - np.einsum("ijk->ij", members) / max(1, members.shape[2]))[..., None]
        if self.factor != 1 or self.relaxation or self.redraws is not None:
            analyzed = block.anomalies + members
            middle = analyzed.mean(axis=2, keepdims=True) if estimate is None else estimate[..., None]
            deviations, factor = analyzed - middle, np.asarray(self.factor, analyzed.dtype)
            if self.relaxation:
                before = block.anomalies + block.model_error.draws() if block.model_error else block.anomalies
                factor = factor * relaxation_factor(centred(before), centred(deviations), self.relaxation)
            members = members + (factor - 1) * deviations
            if self.redraws is not None:
                drawn = middle + factor * deviations @ self.redraws
                members = np.concatenate([members, drawn - block.anomalies[..., :1]], axis=2)
        return replace(step, members=members, estimate=estimate if self.has_central else None)
