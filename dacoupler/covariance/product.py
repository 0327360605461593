"""A product of sparse matrices that is applied factor by factor, since it would be many times as large as they are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import matmul
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse

from dacoupler.arrays import Floats, Ints, Sparse, in_steps, scaled_rows

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Product:
    factors: Sequence[Sparse]

    @property
    def shape(self) -> tuple[int, int]:
        return self.factors[0].shape[0], self.factors[-1].shape[1]

    @property
    def T(self) -> Self:
        return type(self)([each.T for each in reversed(self.factors)])

    def __matmul__(self, right: Floats) -> Floats:
        for factor in reversed(self.factors):
            right = factor @ right
        return right

    def __getitem__(self, rows: Ints | slice) -> Self:
        return type(self)([self.factors[0][rows], *self.factors[1:]])

    def _in_parts(self) -> Iterator[Sparse]:
        for rows in in_steps(max(1, self.shape[0]), _ROWS_AT_ONCE):
            yield reduce(matmul, self[rows].factors)

    @cached_property
    def variances(self) -> Floats:
        return np.concatenate([variances(part) for part in self._in_parts()])


Root: TypeAlias = Sparse  # or a Product


def factors_of(root: Root) -> Sequence[Sparse]:
    return root.factors if isinstance(root, Product) else [root]


def multiplied_out(root: Root) -> Sparse:
    return reduce(matmul, factors_of(root))


def variances(root: Root) -> Floats:
    """The diagonal of root rootᵀ."""
    if isinstance(root, Product):
        return root.variances
    rows = root.tocsr()
    return np.asarray(sparse.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape).sum(axis=1))


def rows_scaled(root: Root, factors: Floats) -> Root:
    first, *rest = factors_of(root)
    return Product([scaled_rows(first, factors), *rest])


def side_by_side(root: Root, other: Sparse) -> Root:
    first, *rest = factors_of(root)
    passing = sparse.eye_array(other.shape[1], format="csr")
    return Product(
        [
            sparse.hstack([first, other], format="csr"),
            *(sparse.block_diag([each, passing], format="csr") for each in rest),
        ]
    )
