"""Solves S w = d for S = A + U Uᵀ, with A sparse and symmetric and U tall, in the way that suits its size."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from dacoupler.arrays import Floats, Sparse

# Up to this many observations, dense arithmetic is the fastest.
FEW = 600
# From this many on, a factorization's cost grows faster than their number, and conjugate gradients take over.
MANY = 4000
# They stop when each residual is this fraction of its right-hand side.
TOLERANCE = 1e-5
_MOST_ITERATIONS, _MOST_REFINEMENTS = 600, 4
_COLUMNS_AT_ONCE = 24

Solver = Callable[[Floats], Floats]


def solver_for(sparse_part: Sparse, tall: Floats) -> Solver:
    count = sparse_part.shape[0]
    if count <= FEW or sparse_part.nnz > 0.15 * count**2:
        return _dense(sparse_part.toarray() + tall @ tall.T)
    return _woodbury(_SparseSolver(sparse_part), tall)


def _dense(matrix: Floats) -> Solver:
    # LU, since a taper is not positive definite on every domain that wraps.
    factors = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
    return lambda right: np.asarray(linalg.lu_solve(factors, right, check_finite=False))


def _woodbury(solve: Solver, tall: Floats) -> Solver:
    """(A + U Uᵀ)⁻¹ = A⁻¹ - A⁻¹U (I + UᵀA⁻¹U)⁻¹ UᵀA⁻¹."""
    if not tall.shape[1]:
        return solve
    solved = solve(tall)
    inner = _dense(np.eye(tall.shape[1]) + tall.T @ solved)

    def solve_both(right: Floats) -> Floats:
        first = solve(right)
        return np.asarray(first - solved @ inner(tall.T @ first))

    return solve_both


class _SparseSolver:
    def __init__(self, matrix: Sparse) -> None:
        self._matrix = matrix
        self._iterates = matrix.shape[0] >= MANY

    def __call__(self, right: Floats) -> Floats:
        if self._matrix.nnz == self._matrix.shape[0]:
            return np.asarray(right / self._matrix.diagonal()[:, None])
        solved = _iterated(self._matrix, right) if self._iterates else None
        self._iterates = solved is not None
        return np.asarray(self._factors.solve(right)) if solved is None else solved

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse.linalg import splu  # It is slow to import.

        return splu(self._matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.001, options={"SymmetricMode": True})


def _iterated(matrix: Sparse, right: Floats) -> Floats | None:
    """Conjugate gradients in single precision, refined until the true residuals are small. None if they stay large."""
    scale = matrix.diagonal()[:, None] ** -0.5
    single = matrix.astype(np.float32)
    single.data *= scale[single.indices, 0] * np.repeat(scale, np.diff(single.indptr))

    def solve(columns: Floats) -> Floats | None:
        solution, residual = np.zeros_like(columns), columns * scale
        allowed = TOLERANCE * np.linalg.norm(residual, axis=0)
        for _ in range(_MOST_REFINEMENTS):
            sizes = np.maximum(np.linalg.norm(residual, axis=0), np.finfo(float).tiny)
            step = _conjugate_gradients(single, (residual / sizes).astype(np.float32), 0.8 * allowed / sizes)
            if step is None:
                return None
            solution += step * sizes * scale
            residual = (columns - matrix @ solution) * scale
            if (np.linalg.norm(residual, axis=0) <= allowed).all():
                return solution
        return None

    # The groups do not depend on the number of cores, and so no result does.
    groups = np.array_split(right, -(-right.shape[1] // _COLUMNS_AT_ONCE), axis=1)
    with ThreadPoolExecutor(min(len(groups), os.cpu_count() or 1)) as pool:
        parts = [part for part in pool.map(solve, map(np.ascontiguousarray, groups)) if part is not None]
    return np.hstack(parts) if len(parts) == len(groups) else None


def _conjugate_gradients(matrix: Sparse, right: Floats, allowed: Floats) -> Floats | None:
    """For all columns at once, which scipy's cannot do, until the norm of each residual is as `allowed`."""

    def dot(one: Floats, other: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->j", one, other))

    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    size = dot(residual, residual)
    for _ in range(_MOST_ITERATIONS):
        going = size > allowed**2
        if not going.any():
            return solution
        image = matrix @ direction
        curvature = dot(direction, image)
        if (curvature[going] <= 0).any():
            return None
        length = np.divide(size, curvature, out=np.zeros_like(size), where=going)
        solution += length * direction
        image *= length
        residual -= image
        size, last = dot(residual, residual), size
        direction *= np.divide(size, last, out=np.zeros_like(size), where=going)
        direction += residual
    return None
