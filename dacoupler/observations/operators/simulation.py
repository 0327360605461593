"""A source's observations in one window, as its operator simulates them from the members."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dacoupler.arrays import Bools, Floats, Ints, Sparse, scaled_rows
from dacoupler.errors import RunError
from dacoupler.observations.operators.base import Operator, Points
from dacoupler.observations.operators.means import Averaging
from dacoupler.observations.operators.placing import answering
from dacoupler.observations.operators.sampling import Sampling
from dacoupler.observations.source import Source


@dataclass(frozen=True)
class Simulation:
    """Its methods know the members by their places among the trajectories."""

    source: Source
    operator: Operator
    period: float  # of a direction
    rows: Ints  # among the window's observations
    points: Points  # the rows, or the instants that they are means of
    samplings: Sequence[Sampling]  # one for each need
    averaging: Averaging | None = None

    @property
    def is_early(self) -> Bools:
        """Which rows depend on more than the last state."""
        return self._of_rows(reduce(np.logical_or, (each.is_early for each in self.samplings)))

    @property
    def is_beyond_cells(self) -> Bools:
        """Which rows depend on what the analysis changes in no file: a history, an output, or earlier windows."""
        is_recorded = any(each.is_recorded for each in self.samplings)
        return (self.is_early & is_recorded) | (self.averaging.share < 1 - 1e-9 if self.averaging else False)

    def _of_rows(self, flags: Bools) -> Bools:
        return (
            np.asarray((self.averaging.weights @ flags > 0) | (self.averaging.share < 1)) if self.averaging else flags
        )

    def simulate(self, members: Sequence[int], instead: Callable[[Sampling], Floats] | None = None) -> Floats:
        """(rows, members): from the forecasts, or else from other values of each sampling."""
        shape = len(self.points.time), len(members)
        if not all(shape):
            return np.zeros((len(self.rows), len(members)))
        values = [instead(each) if instead else each.values(members) for each in self.samplings]
        with answering(self.source, RunError), np.errstate(all="ignore"):
            simulated = np.asarray(self.operator.simulate(values, self.points), float)
            if simulated.shape != shape:
                raise ValueError(f"it answered in the shape {simulated.shape}, for {shape} observations and members.")
        return self.averaging.means(simulated, list(members), self.period) if self.averaging else simulated

    def linearized(self, members: Sequence[int], *, is_static: bool = False) -> list[tuple[Sampling, Sparse]]:
        """For each need H, (rows, cells): the operator's derivative by the last state, at these members' mean.

        If that is static, its change also holds for the part of a mean that lies before the window.
        """
        matrices = [each.matrix for each in self.samplings]
        if len(self.rows):
            values = [each.values(members).mean(axis=1, keepdims=True) for each in self.samplings]
            with answering(self.source, RunError):
                slopes = [np.reshape(each, len(self.points.time)) for each in self.operator.slopes(values, self.points)]
                if not np.isfinite(slopes).all():
                    raise ValueError("it has no finite slope at the forecast.")
                matrices = [scaled_rows(matrix, slope) for matrix, slope in zip(matrices, slopes, strict=True)]
        if averaging := self.averaging:
            weights = averaging.weights if is_static else scaled_rows(averaging.weights, averaging.share)
            matrices = [weights @ each for each in matrices]
        return list(zip(self.samplings, matrices, strict=True))
