"""What happens to an ensemble around a scheme's update, whichever the scheme."""

from dataclasses import dataclass, replace

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.schemes.base import Apply, Block, Increments, Innovations, Scheme, centred, unchanged
from dacoupler.schemes.tuning import relaxation_factor


@dataclass(frozen=True)
class Rule:
    """A scheme's update, with what follows it. All is in increments, so that what does not move keeps its bits."""

    update: Apply
    has_central: bool
    inflation: float = 1.0
    relaxation: float = 0.0
    refill: Floats | None = None  # (members, lost): the combinations of anomalies that replace lost members

    def __call__(self, block: Block) -> Increments:
        """The increments of lost members follow the others', and apply to a copy of the first member."""
        step = self.update(block)
        members, estimate = step.members, step.estimate
        if estimate is not None and not self.has_central:
            # The members' mean stands in for the estimate in the next cycle, so the two must agree.
            members = members + (estimate - members.mean(axis=2))[..., None]
        if self.inflation != 1 or self.relaxation or self.refill is not None:
            analyzed = block.anomalies + members
            middle = analyzed.mean(axis=2, keepdims=True) if estimate is None else estimate[..., None]
            deviations, factor = analyzed - middle, np.asarray(self.inflation, analyzed.dtype)
            if self.relaxation:
                before = block.anomalies + block.model_error.draws() if block.model_error else block.anomalies
                factor = factor * relaxation_factor(centred(before), centred(deviations), self.relaxation)
            members = members + (factor - 1) * deviations
            if self.refill is not None:
                drawn = middle + factor * deviations @ self.refill
                members = np.concatenate([members, drawn - block.anomalies[..., :1]], axis=2)
        return replace(step, members=members, estimate=estimate if self.has_central else None)


def add_model_error(block: Block) -> Increments:
    return Increments(block.model_error.draws(), np.zeros_like(block.centre)) if block.model_error else unchanged(block)


def unobserved(scheme: Scheme) -> Apply:
    """The update when there is nothing to assimilate."""
    return add_model_error if scheme.has_ensemble else unchanged


def seen_with_noise(seen: Innovations) -> Innovations:
    """For a scheme that knows nothing of Q: the members with their model error. It leaves their mean as it is."""
    anomalies = seen.anomalies + centred(seen.noise_root @ seen.noise_draws)
    return replace(seen, anomalies=anomalies, noise_root=seen.noise_root[:, :0], noise_draws=seen.noise_draws[:0])


def after_noise(update: Apply) -> Apply:
    """Adds to the state the very noise that `seen_with_noise` has shown the scheme."""

    def apply(block: Block) -> Increments:
        if not block.model_error:
            return update(block)
        noise = centred(block.model_error.draws()).astype(block.anomalies.dtype)
        step = update(replace(block, anomalies=block.anomalies + noise, model_error=None))
        return replace(step, members=step.members + noise)

    return apply


def refill_weights(members: int, lost: int, generator: np.random.Generator) -> Floats | None:
    return generator.standard_normal((members, lost)) / np.sqrt(members - 1) if lost else None
