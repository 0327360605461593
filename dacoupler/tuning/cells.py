"""Some cells of one field, and the covariance that noise of any size and length would have among them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.errors import Key
from dacoupler.state.field import Field
from dacoupler.tuning.knobs import Values


@dataclass(frozen=True, eq=False)
class Cells:
    field: Field
    cells: Ints  # in ascending order

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def _distances(self) -> Floats | None:
        space, points = self.field.grid.space, self.field.grid.points[self.cells // self.field.shape[1]]
        return space.distances(points, points) if space.axes else None

    @cached_property
    def _layers(self) -> tuple[Floats, Floats]:
        """The gaps along the vertical, in layers; and 1 where all other dimensions of the layers agree."""
        sizes, vertical = self.field.layer_sizes, self.field.vertical
        indices = np.unravel_index(self.cells % self.field.shape[1], tuple(sizes.values()) or (1,))
        gaps = {dim: np.abs(np.subtract.outer(each, each)) for dim, each in zip(sizes, indices, strict=False)}
        down = gaps.pop(vertical.dim, None) if vertical else None
        none = np.zeros((len(self), len(self)))
        return none if down is None else down.astype(float), (sum(gaps.values(), none) == 0).astype(float)

    def correlation(self, values: Values, key: Key) -> Floats:
        """As `covariance/noise.py` makes it, for the noise under that key."""
        length, layers = values.get((*key, "length")), values.get((*key, "layers"))
        (down, alike), distances = self._layers, self._distances
        across = 1 if distances is None else np.exp(-((distances / length) ** 2) / 2) if length else distances == 0
        together = (
            np.exp(-((down / layers) ** 2) / 2) if layers else 1 if length and distances is not None else down == 0
        )
        return np.asarray(across * together * alike)

    def model_error(self, values: Values, state: Floats) -> Floats | None:
        """The standard deviations where the field has these values, or None if it has no model error."""
        std, fraction = (values.get(("model_error", self.field.name, part)) for part in ("std", "fraction"))
        return None if std is None and fraction is None else np.hypot(std or 0, (fraction or 0) * state)


def spread_over(field: Field, count: int) -> Ints:
    """So many of its cells, or all. They are drawn, since a stride could fall in step with the layers."""
    active = np.flatnonzero(field.active)
    return np.sort(np.random.default_rng(0).choice(active, count, replace=False)) if len(active) > count else active
