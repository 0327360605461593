"""Ensemble-based 4D-Var (Yang 2014): the window's first state is corrected with the observations of all of it.

Each outer loop runs the prior's anomalies about the newest estimate, which gives a new Y = H M X and so a new gain.
It then assimilates only the surprise: the departure, less the residual that the loop before it expected. So a linear
model has nothing left for a second loop, and no observation is used twice. The last run has the posterior's anomalies.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dacoupler.arrays import Array, Floats
from dacoupler.covariance.taper import Localization
from dacoupler.errors import RunError
from dacoupler.schemes.base import Block, Increments, Innovations, at_sites, centred, unchanged
from dacoupler.schemes.gain import Gain
from dacoupler.schemes.iterative import Advance, Again, Iterative, Trial
from dacoupler.schemes.transform import transform
from dacoupler.section import Count, Positive

_MOST_RETREATS = 3


@dataclass(frozen=True, kw_only=True)
class FourDEnVar(Iterative):
    """Outer loops that rerun the ensemble, with localization."""

    iterations: Count = 2
    """An upper limit on the outer loops."""
    tolerance: Positive = 0.1
    """It stops when a loop would move the fit by less than this, in units of the observations' error."""
    update: Literal["transform", "perturbed"] = "transform"
    """How the members get the posterior's spread: by a direct transform, or by perturbed observations."""
    localization: Localization | None = None
    localize: Literal["covariance", "local"] | None = None
    """Taper the covariance, or solve with local ensembles. By default the first for `perturbed`, else the second."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.localize and not self.localization:
            raise ValueError("`localize` needs a `localization`.")

    def iterate(self, trial: Trial) -> Again | Advance:
        seen, memory = trial.seen, dict(trial.memory)
        if not trial.number:
            if seen is None:
                return Advance()
            count = len(seen.error)
            memory = {"error": seen.error, "retreats": np.array(0)}
            memory |= {"ys": np.zeros((0, *seen.anomalies.shape)), "surprises": np.zeros((0, count))}
            memory |= {"residuals": np.zeros((1, count)), "moves": np.zeros((0, count)), "best": np.array(np.inf)}
        cost = None if seen is None else seen.misfit + _background_cost(memory)

        if cost is None or cost > memory["best"] + self.tolerance:
            if memory["retreats"] < _MOST_RETREATS:
                return self._run(trial, _halved(memory), cost)
            if memory["retreats"] == _MOST_RETREATS:
                return Again(unchanged, {**memory, "retreats": memory["retreats"] + 1, "last": np.array(False)}, cost)
            if seen is None:
                raise RunError("the model failed from states that it had run from before.")
        assert seen is not None
        if "last" in memory:
            return Advance(cost=cost, converged=bool(memory["last"]))

        surprise = seen.departure - memory["residuals"][-1]
        move = at_sites(seen, self._gain(seen, surprise[:, None]), 1)[:, 0]
        additions = {"ys": seen.anomalies, "surprises": surprise, "moves": move, "residuals": seen.departure - move}
        memory |= {name: np.concatenate([memory[name], [value]]) for name, value in additions.items()}
        memory["best"] = np.array(cost)
        converged = bool(np.linalg.norm(move / seen.error) <= self.tolerance)
        if converged or len(memory["ys"]) == self.iterations:
            memory["last"] = np.array(True)
        return self._run(trial, memory, cost)

    def _gain(self, seen: Innovations, innovations: Floats) -> Callable[[Block], Floats]:
        if (self.localize or ("covariance" if self.update == "perturbed" else "local")) == "covariance":
            return Gain(seen, self.localization).times(innovations)
        return transform(seen, self.localization, innovations, shrink=False)

    def _run(self, trial: Trial, memory: dict[str, Array], cost: float | None) -> Again:
        """x = x_b + Σ K_k surprise_k."""
        loops = [Innovations.of_ensemble(y, memory["error"], trial.sites) for y in memory["ys"]]
        products = [self._gain(*each) for each in zip(loops, memory["surprises"][..., None], strict=True)]
        if "last" in memory and self.update == "perturbed":
            noise = centred(loops[-1].perturbations(trial.streams))
            products.append(self._gain(loops[-1], noise - loops[-1].anomalies))
        elif "last" in memory:
            products.append(transform(loops[-1], self.localization, np.zeros_like(memory["ys"][0, :, :1]), shrink=True))
        return Again(
            lambda block: Increments(sum((each(block) for each in products), 0 * block.anomalies)), memory, cost
        )


def _background_cost(memory: dict[str, Array]) -> float:
    """½‖δx‖²_B⁻¹. With δx = B Gᵀ α, that is ½ αᵀ G δx, and α is R⁻¹ times the expected residual."""
    return float((memory["residuals"][-1] / memory["error"] ** 2) @ memory["moves"].sum(axis=0)) / 2


def _halved(memory: dict[str, Array]) -> dict[str, Array]:
    """With half of the last loop's step."""
    surprises, moves, residuals = (memory[name].copy() for name in ("surprises", "moves", "residuals"))
    surprises[-1] /= 2
    moves[-1] /= 2
    residuals[-1] = (residuals[-1] + residuals[-2]) / 2
    return memory | {"surprises": surprises, "moves": moves, "residuals": residuals, "retreats": memory["retreats"] + 1}
