"""Ensemble optimal interpolation: one model run, and the covariance B = X Xᵀ + L Lᵀ of a stored X."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Localization
from dacoupler.schemes.base import Block, Increments, Innovations, Update
from dacoupler.schemes.gain import Gain
from dacoupler.schemes.scheme import Filter, StoredMembers, Unknowns, slope_objections
from dacoupler.section import FilePath, OneOrMore, Positive

# Up to this many observations, their errors' part of the spread is exact. Beyond, it comes from as many draws.
_MOST_ERRORS = 32


@dataclass(frozen=True, kw_only=True)
class EnOI(Filter):
    """One model run, and a covariance that never changes: that of a stored ensemble, plus `model_error`."""

    central: ClassVar = True
    takes_correlated_errors: ClassVar = True
    is_static: ClassVar = True
    has_ensemble: ClassVar = False
    takes_model_error_as: ClassVar = "covariance"

    members: Annotated[OneOrMore[FilePath], Field(min_length=1)]
    """A glob of the anomalies that a run has kept; or of restart files, one glob for each restart pair."""
    weight: Positive = 1.0
    """The factor on the stored ensemble's covariance."""
    localization: Localization | None = None

    @property
    def stored_members(self) -> StoredMembers:
        return StoredMembers(self.members, self.weight)

    @property
    def knows_forecast_spread(self) -> bool:
        return True

    def objections(self, unknowns: Unknowns) -> Iterator[str]:
        return slope_objections("enoi", unknowns)

    def solve(self, seen: Innovations, streams: Streams) -> Update:
        """x_a = x_f + K d. The spread is that of (I - K H) [X, L z] and K √R, which is Joseph's form."""
        assert seen.stored is not None
        count, size, draws = len(seen.error), seen.stored.shape[1], seen.noise_draws.shape[1]
        errors = seen.errors_from(streams.normal(count, _MOST_ERRORS), streams) / np.sqrt(_MOST_ERRORS)
        errors = np.diag(seen.error) if count <= _MOST_ERRORS and seen.error_root is None else errors
        noise = seen.noise_root @ seen.noise_draws / np.sqrt(draws)
        gain = Gain(replace(seen, anomalies=seen.stored, weight=1), self.localization, static=1)
        product = gain.times(np.column_stack([seen.departure, seen.stored, noise, errors]))

        def apply(block: Block) -> Increments:
            assert block.stored is not None
            found = product(replace(block, anomalies=block.stored))
            root = -found[..., 1:]
            root[..., :size] += block.stored
            root[..., size : size + draws] += block.model_error.draws() / np.sqrt(draws) if block.model_error else 0
            return Increments(np.broadcast_to(found[..., :1], block.anomalies.shape), found[..., 0], root)

        return Update(apply)
