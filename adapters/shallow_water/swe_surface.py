"""The implicit part of a step: one symmetric, positive definite system for the rise of the free surface."""

import numpy as np
from scipy.linalg.lapack import dpbsv
from swe_mesh import Mesh
from swe_types import Field


class SurfaceSolver:
    """Banded Cholesky over the cells that are no walls. The ring's level is fixed, which makes an open face drain."""

    def __init__(self, mesh: Mesh) -> None:
        self._directions = mesh.directions
        self._cells = np.flatnonzero(mesh.wet)
        unknown = np.cumsum(mesh.wet) - 1
        self._faces = [np.flatnonzero(mesh.wet & np.roll(mesh.wet, -along.stride)) for along in mesh.directions]
        offsets = [
            unknown[faces + along.stride] - unknown[faces]
            for along, faces in zip(mesh.directions, self._faces, strict=True)
        ]
        width = 1 + max(int(offset.max(initial=0)) for offset in offsets)
        self._band = np.empty((self._cells.size, width))
        self._slots = [unknown[faces] * width + offset for faces, offset in zip(self._faces, offsets, strict=True)]

    def solve(self, couplings: list[Field], explicit_rise: Field) -> Field:
        """Solve rise + Σ coupling · (rise − the neighbour's rise) = explicit_rise, summed over a cell's faces."""
        self._band.fill(0)
        diagonal = np.ones_like(explicit_rise)
        for along, coupling, faces, slots in zip(self._directions, couplings, self._faces, self._slots, strict=True):
            diagonal += coupling + along.behind(coupling)
            self._band.ravel()[slots] = -coupling[faces]
        self._band[:, 0] = diagonal[self._cells]
        _, solution, failure = dpbsv(self._band.T, explicit_rise[self._cells], lower=1, overwrite_ab=1, overwrite_b=1)
        if failure:
            raise FloatingPointError("the equations of the free surface have no solution")
        rise = np.zeros_like(explicit_rise)
        rise[self._cells] = solution
        return rise
