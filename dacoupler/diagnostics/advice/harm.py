"""Withheld readings that the analysis misses by more than the free run does."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from dacoupler.arrays import Bools, Floats, Ints, rms
from dacoupler.diagnostics.advice.base import Advice, rounded, trying
from dacoupler.errors import listed
from dacoupler.experiment import Experiment
from dacoupler.geometry import GEOGRAPHIC, PROJECTED, Length, Space
from dacoupler.observations.table import Observations, Status, codes_of, groups_of, row_codes
from dacoupler.state.vertical import DEPTH

_FEWEST = 5
# By how much the error must have grown: over all, and at a place that is singled out among many.
_OVERALL, _AT_A_PLACE = 1.05, 1.3


@dataclass(frozen=True)
class Harm:
    observations: Observations  # all of one variable
    rows: Bools
    is_overall: bool

    @classmethod
    def of(cls, own: Observations) -> Self | None:
        free, analysis = (own.outcome.get(kind, np.nan) - own.value for kind in ("free", "analysis"))
        judged = np.flatnonzero(own.having(Status.WITHHELD) & np.isfinite(free + analysis))

        def is_worse(rows: Ints, factor: float, standard_errors: float) -> bool:
            if len(rows) < _FEWEST or not rms(analysis[rows]) > factor * rms(free[rows]) + 1e-6 * rms(own.error[rows]):
                return False
            loss = analysis[rows] ** 2 - free[rows] ** 2
            return bool(loss.mean() > standard_errors * loss.std() / np.sqrt(len(rows)))

        depths = np.round(np.log2(1 + np.abs(own.position.get(DEPTH, np.zeros(len(own))))) * 2)
        places = [judged[rows] for rows in groups_of(row_codes([depths[judged], codes_of(own.station[judged])]))]
        harmed, is_overall = [rows for rows in places if is_worse(rows, _AT_A_PLACE, 3)], is_worse(judged, _OVERALL, 1)
        chosen = np.concatenate(harmed) if harmed else judged
        return cls(own, np.isin(np.arange(len(own)), chosen), is_overall) if harmed or is_overall else None

    def advice(self, experiment: Experiment, causes: Sequence[Advice]) -> Advice:
        own = self.observations[self.rows]
        free, analysis = (rms(own.outcome[kind] - own.value) for kind in ("free", "analysis"))
        text = (
            f"The analysis of {own.variable[0]} is worse than the free run at {'the' if self.is_overall else 'some'} "
            f"withheld readings{self._where()}: the error there is {analysis:.3g}, and {free:.3g} without it."
        )
        if cause := next((each for each in causes if each.changes or each.kind == "offset"), None):
            return Advice("harm", cause.key, f"{text} The likely cause follows.", cause.changes)
        if changes := self._less_reach(experiment):
            text += f" The readings that are used reach too far. {trying(changes)}"
            return Advice("harm", next(iter(changes)), text, changes)
        text += " The model's errors there are unlike those at the readings that are used. `dacoupler tune` may help."
        return Advice("harm", "model_error", text)

    def _where(self) -> str:
        own = self.observations[self.rows]
        names, depths = sorted(set(own.station.tolist()) - {""}), own.position.get(DEPTH, np.zeros(0))
        ends = (
            dict.fromkeys(f"{end(depths):.3g}" for end in (np.nanmin, np.nanmax)) if np.isfinite(depths).any() else ()
        )
        parts = [listed(names, 5), f"{' to '.join(ends)} m deep" * bool(ends)]
        return f" ({'; '.join(filter(None, parts))})" * any(parts)

    def _less_reach(self, experiment: Experiment) -> dict[str, Any]:
        """Half of the way to the harmed readings: in depth if none that is used lies near theirs, and else across."""
        used, harmed = self.observations[self.observations.having(Status.ASSIMILATED)], self.observations[self.rows]
        if not len(used):
            return {}
        down, (across, unit) = _gap(Space((DEPTH,)), harmed, used), _gap_across(experiment, harmed, used)
        reach, name = experiment.localization, experiment.observations[used.source[0]].variable
        noise, changes = experiment.model_error.get(name), dict[str, Any]()
        can_localize = any(each.name == "localization" for each in fields(experiment.scheme))
        can_localize &= getattr(experiment.scheme, "solver", "direct") == "direct"
        if down > 0:
            if can_localize and _exceeds(reach.vertical if reach else None, down / 2):
                changes["scheme.localization.vertical"] = f"{rounded(down / 2):g}m"
            if noise and noise.length and not noise.layers:
                changes[f"model_error.{name}.layers"] = 1
        if across > 0 and not changes:
            if can_localize and _exceeds(reach.radius if reach else None, across):
                changes["scheme.localization.radius"] = _length(across, unit)
            if noise and noise.length and _exceeds(noise.length, across / 3):
                changes[f"model_error.{name}.length"] = _length(across / 3, unit)
        return changes


def _length(amount: float, unit: str) -> str | float:
    return f"{rounded(amount / 1000):g}km" if unit else rounded(amount)


def _exceeds(stated: Length | None, wanted: float) -> bool:
    """By enough to matter. Coordinates are taken to be in metres where a length in metres is stated for them."""
    return stated is None or stated.amount > 1.3 * wanted


def _gap_across(experiment: Experiment, harmed: Observations, used: Observations) -> tuple[float, str]:
    """Also returns its unit, if that is not the coordinates' own."""
    axes = (
        GEOGRAPHIC if harmed.position.keys() >= {*GEOGRAPHIC} else tuple(a for a in PROJECTED if a in harmed.position)
    )
    space = Space(axes, periods=experiment.model.periodic)
    return _gap(space, harmed, used), "m" * space.geographic


def _gap(space: Space, harmed: Observations, used: Observations) -> float:
    """The usual distance from a harmed reading to the nearest that is used."""

    def points(own: Observations) -> Floats:
        positions = np.array([own.position[axis] for axis in space.axes]).T
        return space.points(np.unique(positions[np.isfinite(positions).all(axis=1)], axis=0))

    if not space.axes or not harmed.position.keys() >= {*space.axes} or not (len(points(used)) and len(points(harmed))):
        return 0
    return float(np.median(space.tree(points(used)).query(points(harmed))[0]))
