"""The basin as flat arrays, in which one piece of code serves both directions.

Cells are numbered along the basin's shorter side first, inside a ring of dry cells. A face carries the number of the
cell behind it. A neighbour is then a fixed stride away: arithmetic runs on contiguous memory, and the matrix of the
free surface has the narrowest band.
"""

from typing import Literal

import numpy as np
from swe_types import Basin, Field, Mask, State


class Direction:
    """The faces that water crosses along x, or along y."""

    def __init__(self, stride: int, edges: Field, passable: Field, bed: Field) -> None:
        self.stride = stride
        self.spacing = float(edges[-1] - edges[0]) / (edges.size - 1)
        self.passable: Mask = passable > 0
        self.sill = np.maximum(bed, self.ahead(bed))

    def ahead(self, values: Field) -> Field:
        # What wraps around lands in the ring, where nothing flows.
        return np.concatenate((values[self.stride :], values[: self.stride]))

    def behind(self, values: Field) -> Field:
        return np.concatenate((values[-self.stride :], values[: -self.stride]))

    def face_mean(self, cells: Field) -> Field:
        return (cells + self.ahead(cells)) * 0.5

    def cell_mean(self, faces: Field) -> Field:
        return (faces + self.behind(faces)) * 0.5

    def difference(self, cells: Field) -> Field:
        return self.ahead(cells) - cells

    def gain(self, faces: Field) -> Field:
        """What each cell takes in through the face behind it, less what it gives through the face ahead."""
        return self.behind(faces) - faces


class Mesh:
    def __init__(self, basin: Basin) -> None:
        rows, columns = basin.wet.shape
        self._shape = (rows + 2, columns + 2)
        self._order: Literal["C", "F"] = "F" if rows <= columns else "C"
        stride_x, stride_y = (rows + 2, 1) if self._order == "F" else (1, columns + 2)

        self.wet = self._flat(basin.wet) > 0
        self.bed = self.extended(basin.bed)
        # A face beside a wall is shut, whatever its own mask says.
        clear = self.extended(basin.wet.astype(np.float64))
        self.directions = tuple(
            Direction(stride, edges, self._flat(faces) * clear * np.roll(clear, -stride), self.bed)
            for stride, edges, faces in ((stride_x, basin.x_u, basin.wet_u), (stride_y, basin.y_v, basin.wet_v))
        )

    def extended(self, cells: Field) -> Field:
        """A property of the ground, continued into the ring."""
        return np.pad(cells, 1, mode="edge").ravel(self._order)

    def pack(self, state: State) -> tuple[Field, list[Field]]:
        return np.maximum(self._flat(state.h), 0) * self.wet, [self._flat(state.u), self._flat(state.v)]

    def unpack(self, depth: Field, velocities: list[Field]) -> State:
        h, u, v = (values.reshape(self._shape, order=self._order) for values in (depth, *velocities))
        return State(h[1:-1, 1:-1], u[1:-1, :-1], v[:-1, 1:-1])

    def _flat(self, values: Field | Mask) -> Field:
        ringed = np.zeros(self._shape, order=self._order)
        ringed[-1 - values.shape[0] : -1, -1 - values.shape[1] : -1] = values
        return ringed.ravel(self._order)
