"""Back-and-forth nudging (Auroux and Blum 2005; Defforge et al. 2018, section 2.3).

The model runs from one time with observations to the next and is nudged at each, to the window's end and back to its
start. When that no longer changes anything, one undisturbed run from the state found there is the analysis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dacoupler.covariance.taper import Localization
from dacoupler.errors import RunError, listed
from dacoupler.schemes.base import unchanged
from dacoupler.schemes.iterative import Advance, Again, Trial
from dacoupler.schemes.nudging import Nudging, Share
from dacoupler.schemes.scheme import OPERATOR_OBJECTION, Iterative, Unknowns
from dacoupler.section import Count, Positive


@dataclass(frozen=True, kw_only=True)
class BackAndForth(Iterative):
    """Nudges forwards and backwards in time, for an adapter that declares `backward`."""

    central: ClassVar = True
    has_ensemble: ClassVar = False
    may_take_lattice: ClassVar = False
    takes_model_error_as: ClassVar = None

    iterations: Count = 40
    """An upper limit on the round trips."""
    tolerance: Positive = 1e-3
    """It stops when a round trip changes the departures by less than this share of the forecast's."""
    gain: Share = 1.0
    """The share of the departure that is removed at each stop."""
    localization: Localization | None = None
    """How far an observation pulls. Without it, only on the cells that it lies between."""

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        if unknowns.recovered is None:
            yield (
                "bfn runs the model backwards, and this adapter does not declare that it can. If it runs with "
                "end < start, add `backward: true`. Otherwise use `nudging` or `ienks`."
            )
        elif others := [*unknowns.parameter_fields, *(set(unknowns.parameters) - set(unknowns.recovered))]:
            yield f"bfn estimates only the settings that the adapter lists under `backward`, and not {listed(others)}."
        if unknowns.has_operators:
            yield f"bfn {OPERATOR_OBJECTION}"

    def iterate(self, trial: Trial) -> Again | Advance:
        if trial.failed:
            raise RunError("the model failed on a nudged state. Lower `gain`, or give a `localization` to smooth it.")
        seen, memory = trial.seen, dict(trial.memory)
        stops = np.unique([*trial.window, *trial.times]).tolist()
        route = [*stops, *stops[-2::-1]]
        if not trial.number:
            if seen is None:
                return Advance()
            first = np.array(np.sqrt(2 * seen.misfit))
            memory = {"first": first, "now": np.zeros(0), "before": np.zeros(0)}
            return Again(unchanged, memory, seen.misfit, leg=(route[0], route[1]))
        if "converged" in memory:
            return Advance(cost=seen.misfit if seen else None, converged=bool(memory["converged"]))

        trips, place = divmod(trial.number, len(route) - 1)
        nudging = Nudging(gain=self.gain, localization=self.localization)
        nudge = nudging.solve(seen, trial.streams).apply if seen else unchanged
        now = memory["now"] = np.concatenate([memory["now"], seen.departure / seen.error if seen else []])
        if place:
            return Again(nudge, memory, leg=(route[place], route[place + 1]), onward=True)

        before = memory["before"]
        converged = len(before) == len(now) and np.linalg.norm(now - before) <= self.tolerance * memory["first"]
        if converged or trips == self.iterations:
            return Again(nudge, {"converged": np.array(converged)}, onward=True)
        memory |= {"now": np.zeros(0), "before": now}
        # Each observation is met on the way out and on the way back.
        return Again(nudge, memory, float(now @ now) / 4, leg=(route[0], route[1]), onward=True)
