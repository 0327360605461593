"""The variational Kalman filter (Auvinen et al. 2010; Amour 2016, section 3.1).

One L-BFGS on ½ uᵀ P_f u gives P_f⁻¹. A second on the 3D-Var cost gives the analysis, and its inverse Hessian is the new
P. A black box yields Mᵀ only as the whole Jacobian, so this takes the same runs as `ekf`.
"""

from dataclasses import dataclass

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.streams import Streams
from dacoupler.schemes.ekf import EKF, Joint
from dacoupler.schemes.lbfgs import explore, minimize
from dacoupler.section import Count

_TOLERANCE = 1e-10
# On the diagonal of the correlation, which must have an inverse.
_RIDGE = 1e-9


@dataclass(frozen=True, kw_only=True)
class VKF(EKF):
    """The extended Kalman filter with L-BFGS in place of its inverses. It saves no runs, and is here for comparison."""

    steps: Count = 50
    """Of each minimization. With as many as there are values, it is the `ekf`. With fewer it may be far from that,
    above all if the errors are smooth."""

    def _analysis(self, joint: Joint, streams: Streams) -> tuple[Floats, Floats]:
        # In units of the forecast's spread, both can start from a multiple of I whatever the variables' units.
        std = np.sqrt(np.diag(joint.of_state).clip(min=0))
        scale = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
        correlation = scale[:, None] * joint.of_state * scale + np.diag(np.where(std > 0, _RIDGE, 1))
        # Readings inside the window see the last state only through their regression on it.
        operator = np.linalg.solve(correlation, scale[:, None] * joint.cross).T
        pulling = np.linalg.solve(joint.of_departure - operator @ (scale[:, None] * joint.cross), operator).T

        generator = streams.generator()
        precision = self._minimum(correlation, generator.standard_normal(len(std)), generator)[1]
        # What the steps do not reach keeps H₀ as its variance, so that is scaled to the posterior's.
        hessian = precision + pulling @ operator
        first = float(1 / np.median(np.diag(hessian)))
        step, covariance = self._minimum(first * hessian, -first * pulling @ joint.departure, generator)
        return std * step, first * std[:, None] * covariance * std

    def _minimum(self, hessian: Floats, gradient: Floats, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """And the inverse Hessian that was learned on the way."""
        steps = min(self.steps, len(gradient))
        found = minimize(hessian.dot, gradient, steps, steps, _TOLERANCE, is_stiff=True)
        explore(
            found.inverse_hessian,
            hessian.dot,
            lambda: generator.standard_normal(len(gradient)),
            steps - found.iterations,
        )
        return found.position, found.inverse_hessian @ np.eye(len(gradient))
