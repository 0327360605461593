"""The extended Kalman filter (Amour 2016, section 2.2), with the model's Jacobian from finite differences.

After the forecast, the window runs again with one member for each value. That gives M and G = H M, and then
    P_f = M P Mᵀ + Q,   C = M P Gᵀ + L (HL)ᵀ,   S = G P Gᵀ + (HL)(HL)ᵀ + R,
    x_a = x_f + C S⁻¹ d,   P ← P_f - C S⁻¹ Cᵀ.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.product import multiplied_out
from dacoupler.covariance.streams import Streams
from dacoupler.errors import RunError
from dacoupler.schemes.base import Apply, Block, Increments
from dacoupler.schemes.iterative import Advance, Again, Memory, StateVector, Trial
from dacoupler.schemes.local import symmetric_power
from dacoupler.schemes.scheme import DAMPING_OBJECTION, Iterative, Unknowns
from dacoupler.section import Count, Positive


@dataclass(frozen=True)
class Joint:
    """The covariances of a forecast: P_f, C and S."""

    of_state: Floats
    cross: Floats
    of_departure: Floats
    departure: Floats


@dataclass(frozen=True, kw_only=True)
class EKF(Iterative):
    """The Kalman filter with a full covariance: the yardstick, for small models."""

    central: ClassVar = True
    has_ensemble: ClassVar = False
    takes_model_error_as: ClassVar = "covariance"
    smooths: ClassVar = False
    keeps_covariance: ClassVar = True

    step: Positive = 1e-4
    """The finite difference, in standard deviations of each value, where the files can hold so small a change."""
    linear: bool = False
    """The Jacobian never changes, so find it once. That is the plain Kalman filter."""
    most_values: Count = 2000
    """It refuses a model with more. Each costs a model run in every cycle."""

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        name = type(self).__name__.lower()
        if unknowns.has_damped_parameters:
            yield f"{name} {DAMPING_OBJECTION}"
        if unknowns.values > self.most_values:
            yield (
                f"this model is too large for {name}: its {unknowns.values:,} values would each take a run in every "
                f"cycle, and their covariance {8 * unknowns.values**2 / 1e9:.3g} GB. Use an ensemble scheme such as "
                "venkf, or raise `most_values`."
            )

    def iterate(self, trial: Trial) -> Again | Advance:
        if trial.failed:
            raise RunError("the model failed after a small change in one value. Give the variables bounds.")
        vector, seen, memory = trial.whole(), trial.seen, trial.memory
        before = trial.prior.carried(memory["covariance"])
        length = np.array(trial.window[1] - trial.window[0])
        if trial.number:
            steps = np.diag(vector.start[:, 1:]) - vector.start[:, 0]
            per_step = np.divide(1, steps, out=np.zeros_like(steps), where=steps != 0)
            m, g = (vector.end[:, 1:] - vector.end[:, :1]) * per_step, seen.anomalies * per_step if seen else None
        elif "jacobian" in memory and np.isclose(memory["length"], length) and vector.operator is not None:
            m, g = memory["jacobian"], vector.operator @ memory["jacobian"]
        else:
            return self._differences(vector, before, memory)

        carried = m @ before
        covariance = carried @ m.T + (vector.noise_root @ vector.noise_root.T).toarray()
        increment: Floats = np.zeros(len(m))
        if seen and g is not None:
            noise = multiplied_out(seen.noise_root).toarray()
            cross = carried @ g.T + vector.noise_root[:, : noise.shape[1]] @ noise.T
            total = g @ before @ g.T + noise @ noise.T + np.diag(seen.error**2)
            increment, covariance = self._analysis(Joint(covariance, cross, total, seen.departure), trial.streams)
        kept = {"covariance": (covariance + covariance.T) / 2} | (
            {"jacobian": m, "length": length} if self.linear else {}
        )
        return Advance(_served(vector, increment, None, symmetric_power(covariance, 0.5)), kept)

    def _analysis(self, joint: Joint, streams: Streams) -> tuple[Floats, Floats]:
        """The increment and the covariance."""
        gain = np.linalg.solve(joint.of_departure, joint.cross.T).T
        return gain @ joint.departure, joint.of_state - gain @ joint.cross.T

    def _differences(self, vector: StateVector, covariance: Floats, memory: Memory) -> Again:
        std = np.sqrt(np.maximum(np.diag(covariance), 0) + vector.noise_root.power(2).sum(axis=1))
        steps = np.maximum(self.step * np.where(std > 0, std, 1e-2), vector.resolution)
        steps = np.where(vector.start[:, 0] + steps <= vector.high, steps, -steps)
        return Again(_served(vector, 0 * steps, np.diag(steps), None), memory, probes=len(steps))


def _served(vector: StateVector, estimate: Floats, members: Floats | None, root: Floats | None) -> Apply:
    """Increments of the whole vector, block by block."""

    def apply(block: Block) -> Increments:
        rows = vector.rows(block)
        return Increments(
            np.zeros_like(block.anomalies) if members is None else members[rows] * (rows >= 0)[..., None],
            estimate[rows] * (rows >= 0),
            None if root is None else root[rows],
        )

    return apply
