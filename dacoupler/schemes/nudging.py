"""Nudging, or Newtonian relaxation (Defforge et al. 2018, section 2.3), applied between short windows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field
from scipy import sparse

from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Localization, Taper
from dacoupler.schemes.base import Block, Increments, Innovations, Update
from dacoupler.schemes.scheme import OPERATOR_OBJECTION, Filter, Unknowns
from dacoupler.section import Number

Share = Annotated[Number, Field(gt=0, le=1)]


@dataclass(frozen=True, kw_only=True)
class Nudging(Filter):
    """One model run, whose observed variables are pulled towards the observations."""

    central: ClassVar = True
    is_static: ClassVar = True
    has_ensemble: ClassVar = False
    may_take_lattice: ClassVar = False
    takes_model_error_as: ClassVar = None

    gain: Share = 0.5
    """The share of the departure that one cycle removes."""
    localization: Localization | None = None
    """How far an observation pulls. Without it, only on the cells that it lies between."""

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        if unknowns.parameters or unknowns.parameter_fields:
            yield "nudging cannot estimate `parameters`. Remove them, or use another scheme."
        if unknowns.has_operators:
            yield f"nudging {OPERATOR_OBJECTION}"

    def solve(self, seen: Innovations, streams: Streams) -> Update:
        """x ← x + gain · W d / max(1, W 1), where W is Hᵀ or the taper. So crowded observations do not overshoot."""
        taper = Taper(self.localization, seen.sites) if self.localization else None
        pulls = np.column_stack([seen.departure, np.ones_like(seen.departure)])

        def apply(block: Block) -> Increments:
            columns, layers = block.centre.shape
            sums = np.zeros((columns, layers, 2))
            if (operator := seen.operators.get(block.variable or "")) is not None:
                if self.localization and taper:
                    entries = operator.tocoo()
                    by_layer = sparse.coo_array(
                        (entries.data, (entries.row, entries.col % layers)), (len(pulls), layers)
                    )
                    reach = by_layer.toarray()
                    if self.localization.vertical:
                        reach[reach.any(axis=1)] = 1
                    for tile in taper.tiles(block.places):
                        sums[tile.columns] = (tile.weights * reach[tile.rows].T) @ pulls[tile.rows]
                else:
                    cells = (block.columns[:, None] * layers + np.arange(layers)).ravel()
                    # Between cells, each must move by more than its weight for the whole departure to go.
                    squares = np.maximum(operator.power(2).sum(axis=1), np.finfo(float).tiny)
                    sums = (operator[:, cells].T @ (pulls / squares[:, None])).reshape(sums.shape)
            step = self.gain * sums[..., 0] / np.maximum(1, sums[..., 1])
            return Increments(np.broadcast_to(step[..., None], block.anomalies.shape), step)

        return Update(apply)
