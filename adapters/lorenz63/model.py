"""dx/dt = σ (y - x), dy/dt = ρ x - y - x z, dz/dt = x y - β z, by fourth-order Runge-Kutta.

Usage: model.py END SIGMA RHO BETA DT. Reads initial.txt and writes final.txt: the time, and then x, y and z.
"""

import math
import sys
from collections.abc import Sequence
from pathlib import Path


def advance(u: Sequence[float], duration: float, sigma: float, rho: float, beta: float, dt: float) -> Sequence[float]:
    def tendency(start: Sequence[float], rate: Sequence[float], time: float) -> Sequence[float]:
        x, y, z = (value + time * change for value, change in zip(start, rate, strict=True))
        return sigma * (y - x), rho * x - y - x * z, x * y - beta * z

    steps = math.ceil(duration / dt - 1e-6)
    # Round-off in the duration must not change a step that fits, or a restart would not be exact.
    if steps and not math.isclose(steps * dt, duration, rel_tol=1e-6):
        dt = duration / steps
    for _ in range(steps):
        k1 = tendency(u, u, 0)
        k2 = tendency(u, k1, dt / 2)
        k3 = tendency(u, k2, dt / 2)
        k4 = tendency(u, k3, dt)
        u = [value + dt / 6 * (a + 2 * b + 2 * c + d) for value, a, b, c, d in zip(u, k1, k2, k3, k4, strict=True)]
    return u


def write(name: str, time: float, u: Sequence[float]) -> None:
    Path(name).write_text(f"{time:.16e}\n" + "".join(f"{each:25.16e}" for each in u) + "\n")


def main() -> None:
    end, *settings = map(float, sys.argv[1:])
    start, *u = map(float, Path("initial.txt").read_text().split())
    write("final.txt", end, advance(u, end - start, *settings))


if __name__ == "__main__":
    main()
