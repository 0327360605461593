"""Keeps each member's total: x ← bounded(x - λσ), with σ the cell's analysis spread and one λ for each member.

A first pass over the field sums what some values of λ would add. The second takes the two that lie around zero, and
mixes their results. The total is linear in that mix, so it is met to round-off, and the bounds hold too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dacoupler.arrays import Floats

_POSITIVE = np.array([1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 16, 128, 2000])
SHIFTS = np.concatenate([-_POSITIVE[::-1], [0], _POSITIVE])
_ZERO = len(_POSITIVE)


@dataclass(frozen=True)
class Balance:
    shifts: Floats  # (2, members)
    shares: Floats  # of the two results

    @classmethod
    def of(cls, gains: Floats) -> Self:
        """From what each of the `SHIFTS` adds to each total. If no shift restores one, that member stays as it was."""
        shifts, shares = np.zeros((2, 2, gains.shape[1]))
        for member, own in enumerate(gains.T):
            way = np.arange(_ZERO, len(SHIFTS)) if own[_ZERO] > 0 else np.arange(_ZERO, -1, -1)
            if not own[_ZERO]:
                shares[0, member] = 1
            elif len(beyond := np.flatnonzero(own[way] * np.sign(own[_ZERO]) <= 0)):
                near, far = way[beyond[0] - 1], way[beyond[0]]
                share = own[near] / (own[near] - own[far])
                shifts[:, member], shares[:, member] = SHIFTS[[near, far]], (1 - share, share)
        return cls(shifts, shares)

    def __getitem__(self, members: slice) -> Self:
        return type(self)(self.shifts[:, members], self.shares[:, members])

    def mixed(self, shifted: Callable[[Floats], Floats]) -> Floats:
        near, far = map(shifted, self.shifts)
        return np.asarray((near * self.shares[0] + far * self.shares[1]).astype(near.dtype))
