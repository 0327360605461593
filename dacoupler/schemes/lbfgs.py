"""L-BFGS for a quadratic cost, whose inverse Hessian can also be sampled from. scipy's offers neither."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dacoupler.arrays import Floats


class InverseHessian:
    """H ← VᵀHV + ρssᵀ with V = I - ρysᵀ and ρ = 1/(yᵀs), from H₀ = I, over the newest pairs (s, y)."""

    def __init__(self, most_pairs: int) -> None:
        self.pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=most_pairs)

    def learn(self, s: Floats, y: Floats) -> None:
        self.pairs.append((s, y, float(1 / (y @ s))))

    def __matmul__(self, vector: Floats) -> Floats:
        """The two-loop recursion (Nocedal and Wright, Algorithm 7.4)."""
        alphas = []
        for s, y, rho in reversed(self.pairs):
            alphas.append(rho * (s @ vector))
            vector = vector - np.multiply.outer(y, alphas[-1])
        for (s, y, rho), alpha in zip(self.pairs, reversed(alphas), strict=True):
            vector = vector + np.multiply.outer(s, alpha - rho * (y @ vector))
        return vector

    def sample(self, start: Floats, generator: np.random.Generator) -> Floats:
        """Turn columns drawn from N(0, I) into draws from N(0, H) (Amour 2016, equation 3.11)."""
        draws = start.copy()
        for s, y, rho in self.pairs:
            draws += np.outer(s, np.sqrt(rho) * generator.standard_normal(draws.shape[1]) - rho * (y @ draws))
        return draws

    def conjugated(self, direction: Floats) -> Floats:
        """The part of a direction that the pairs know nothing about. The second sweep removes round-off."""
        for s, y, rho in [*self.pairs, *self.pairs]:
            direction = direction - rho * (y @ direction) * s
        return direction


@dataclass(frozen=True)
class Minimum:
    position: Floats
    inverse_hessian: InverseHessian
    iterations: int
    gradient_norm: float  # as a fraction of the first


def minimize(
    hessian: Callable[[Floats], Floats],
    gradient: Floats,
    iterations: int,
    pairs: int,
    tolerance: float,
    *,
    is_stiff: bool = False,
) -> Minimum:
    """From the origin, where the cost has this gradient. On a quadratic the line search is exact.

    The steps are then conjugate. Where the cost `is_stiff`, round-off would undo that, and they are made so again.
    """
    position, inverse = np.zeros_like(gradient), InverseHessian(pairs)
    first_norm, done = float(np.linalg.norm(gradient)), 0
    while done < iterations and np.linalg.norm(gradient) > tolerance * first_norm:
        direction = -(inverse @ gradient)
        direction = inverse.conjugated(direction) if is_stiff else direction
        curvature = hessian(direction)
        length = -(gradient @ direction) / (direction @ curvature)
        inverse.learn(length * direction, length * curvature)
        position, gradient, done = position + length * direction, gradient + length * curvature, done + 1
    return Minimum(position, inverse, done, float(np.linalg.norm(gradient)) / (first_norm or 1))


def explore(
    inverse: InverseHessian, hessian: Callable[[Floats], Floats], probe: Callable[[], Floats], count: int
) -> None:
    """A search that ends early has not felt every direction, and would leave the others as H₀ has them."""
    for _ in range(count):
        unexplored = inverse.conjugated(direction := probe())
        if np.linalg.norm(unexplored) <= 1e-7 * np.linalg.norm(direction):
            break
        inverse.learn(unexplored, hessian(unexplored))
