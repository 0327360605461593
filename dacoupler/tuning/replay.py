"""For any model: a run's departures and its members' covariance stay as they were, and only S changes.

S = ρ ∘ Y Yᵀ + H Q Hᵀ + R. It sees no setting that acts through the model, such as a parameter's noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.taper import gaspari_cohn
from dacoupler.errors import Key
from dacoupler.state.layout import Layout
from dacoupler.tuning.cells import Cells
from dacoupler.tuning.knobs import RADIUS, VERTICAL, Values
from dacoupler.tuning.likelihood import whitened
from dacoupler.tuning.trace import Window

# No key of an experiment: the factor on the members' spread.
SPREAD = ("spread",)


@dataclass(frozen=True, eq=False)
class _Gaps:
    """Between a window's readings."""

    across: Floats
    down: Floats

    @classmethod
    def of(cls, window: Window) -> "_Gaps":
        across, depths = np.full((len(window.readings),) * 2, np.inf), np.full(len(window.readings), np.nan)
        for rows, places in window.sites.groups:
            across[np.ix_(rows, rows)] = (
                places.space.distances(places.points, places.points) if places.space.axes else 0
            )
            depths[rows] = np.nan if places.depths is None else places.depths[:, 0]
        return cls(across, np.nan_to_num(np.abs(np.subtract.outer(depths, depths))))

    def taper(self, values: Values) -> Floats | float:
        across = gaspari_cohn(self.across, values[RADIUS]) if RADIUS in values else 1.0
        return across * (gaspari_cohn(self.down, values[VERTICAL]) if VERTICAL in values else 1.0)


class Replay:
    def __init__(self, windows: Sequence[Window], layout: Layout) -> None:
        self._windows = [each for each in windows if len(each.readings)]
        self._products = [each.weight * each.anomalies @ each.anomalies.T for each in self._windows]
        # Stations stay where they are, so most windows share their distances.
        gaps: dict[bytes, _Gaps] = {}
        cells: dict[tuple[str, bytes], Cells] = {}
        self._gaps = [gaps.setdefault(each.places.tobytes(), _Gaps.of(each)) for each in self._windows]
        self._cells = [
            [
                cells.setdefault((name, slope.cells.tobytes()), Cells(layout.fields[name], slope.cells))
                for name, slope in each.slopes.items()
            ]
            for each in self._windows
        ]
        self._observed = {name for name, _ in cells}

    def sees(self, key: Key) -> bool:
        return key[0] in ("observations", "scheme") or (key[0] == "model_error" and key[1] in self._observed)

    def __call__(self, values: Values) -> tuple[Floats, Floats]:
        tapers = {each: each.taper(values) * values.get(SPREAD, 1) ** 2 for each in set(self._gaps)}
        shared = {each for own in self._cells for each in own}
        correlations = {each: each.correlation(values, ("model_error", each.field.name)) for each in shared}
        parts = []
        for window, product, gaps, touched in zip(self._windows, self._products, self._gaps, self._cells, strict=True):
            covariance = tapers[gaps] * product + np.diag(window.errors(values) ** 2)
            for cells in touched:
                slope = window.slopes[cells.field.name]
                if (std := cells.model_error(values, slope.background)) is not None:
                    covariance += (slope.matrix * std) @ correlations[cells] @ (slope.matrix * std).T
            parts.append(whitened(covariance, window.departure)[:2])
        departures, variances = map(np.concatenate, zip(*parts, strict=True))
        return departures, variances
