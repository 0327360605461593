"""The conjugate-gradient sampler (Parker and Fox 2012; Bardsley et al. 2013), for a quadratic cost with Hessian A.

Along each direction p, a draw's component is replaced by ζ p / √(pᵀAp) with ζ ~ N(0, 1). What no direction reaches
keeps the prior's variance, which the published sampler would drop. No direction is stored.
"""

from collections.abc import Callable

import numpy as np

from dacoupler.arrays import Floats


def minimize_and_sample(
    hessian: Callable[[Floats], Floats],
    gradient: Floats,
    draws: Floats,
    steps: int,
    tolerance: float,
    generator: np.random.Generator,
) -> tuple[Floats, int, float]:
    """The minimum, the steps taken, and the gradient's norm as a fraction of the first. `draws` change in place."""
    position, residual, direction = np.zeros_like(gradient), -gradient, -gradient
    first_norm, done = float(np.linalg.norm(gradient)), 0
    while done < steps and np.linalg.norm(residual) > tolerance * first_norm:
        image = hessian(direction)
        curvature, size = direction @ image, residual @ residual
        fresh = generator.standard_normal(draws.shape[1]) / np.sqrt(curvature)
        draws += np.outer(direction, fresh - image @ draws / curvature)
        position, residual = position + size / curvature * direction, residual - size / curvature * image
        direction, done = residual + residual @ residual / size * direction, done + 1
    return position, done, float(np.linalg.norm(residual)) / (first_norm or 1)
