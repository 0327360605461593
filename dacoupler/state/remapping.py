"""Layers that differ from member to member, seen on fixed depths. Only an increment is interpolated back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from dacoupler.arrays import Floats, Sparse
from dacoupler.errors import InputError
from dacoupler.geometry import Length
from dacoupler.state.field import Access, Computed, Field
from dacoupler.state.vertical import DEPTH, Profile, Vertical

_MOST_DEPTHS = 5000


@dataclass(frozen=True, eq=False)
class Remapped(Computed):
    takes_increments_whole: ClassVar = False

    layered: Field  # as the file has it
    depths: Floats

    @property
    def changes(self) -> Sequence[Field]:
        return (self.layered,)

    def _nodes(self, member: Access, slabs: slice) -> Floats:
        span = self.layered.columns_in(slabs)
        return np.where(self.layered.active[span], self.layered.layers_of(member).nodes[span], np.nan)

    def read(self, field: Field, member: Access, slabs: slice) -> Floats:
        return interpolated(self.depths[None], self._nodes(member, slabs), member.read(self.layered, slabs))

    def add(self, field: Field, member: Access, slabs: slice, increment: Floats) -> None:
        known = np.where(field.active[field.columns_in(slabs)], increment, np.nan)
        back = interpolated(self._nodes(member, slabs), np.broadcast_to(self.depths, known.shape), known)
        member.add(self.layered, slabs, np.nan_to_num(back))

    def slope_of_layers(self, field: Field, member: Access) -> Sparse:
        """What `add` does, as (the layers' cells, the field's cells)."""
        nodes = self._nodes(member, slice(0, field.slabs))
        columns, layers = np.nonzero(np.isfinite(nodes))
        last = field.active.sum(axis=1)[columns].clip(min=1) - 1
        place = (nodes[columns, layers] / self.depths[1]).clip(0, last)
        above, rows = place.astype(int), np.tile(columns * nodes.shape[1] + layers, 2)
        cells = np.tile(columns * len(self.depths), 2) + np.concatenate([above, np.minimum(above + 1, last)])
        weights = np.concatenate([1 - (place - above), place - above])
        return sparse.csr_array((weights, (rows, cells)), (nodes.size, field.active.size))


def remapped(layered: Field, step: Length, sample: Access) -> Field:
    vertical = layered.vertical
    if not vertical or not vertical.is_length or vertical.downward is None or vertical.is_air:
        raise InputError(
            f"the layers of {layered.name} need depths: a `variable`, and `positive` if that is not stated."
        )
    if layered.shape[1] != layered.sizes[vertical.dim] or layered.period:
        raise InputError(f"{layered.name} is a direction, or has another dimension beside its layers and its grid.")
    columns = layered.layers_of(sample)
    nodes = np.where(layered.active & np.isfinite(sample.read(layered)), columns.nodes, np.nan)
    lowest = np.fmax.reduce(nodes, axis=1)
    reach = np.fmax(
        columns.bottom, lowest + (lowest - np.fmax.reduce(np.where(nodes < lowest[:, None], nodes, 0), 1)) / 2
    )
    reach = np.where(np.isfinite(columns.bottom + lowest), columns.bottom, reach)
    count = np.ceil(np.fmax.reduce(reach) / step.amount - 1e-9) + 1
    if not 1 < count <= _MOST_DEPTHS:
        raise InputError(f"the first file's layers reach {np.fmax.reduce(reach):g} m, so this makes {count:g} depths.")
    depths = step.amount * np.arange(count)
    sizes = {
        DEPTH if dim == vertical.dim else dim: len(depths) if dim == vertical.dim else size
        for dim, size in layered.sizes.items()
        if dim == vertical.dim or dim in layered.grid.sizes
    }
    return replace(
        layered,
        sizes=sizes,
        vertical=Vertical(DEPTH, DEPTH, Profile(DEPTH, None, (DEPTH,), (DEPTH,), depths), True, is_length=True),
        water=depths < reach[:, None] + step.amount * (1 - 1e-9),
        labels={},
        halo=(),
        # Layers come and go.
        computed=Remapped(replace(layered, nan_is_dry=True), depths),
    )


def interpolated(targets: Floats, nodes: Floats, values: Floats) -> Floats:
    """Row by row, between nodes in any order, of which some may be missing. Beyond them the outermost value holds."""
    nodes = np.where(np.isfinite(values), nodes, np.nan)
    order = np.argsort(nodes, axis=1)
    nodes, values = (np.take_along_axis(each, order, axis=1) for each in (nodes, values))
    targets = np.broadcast_to(targets, (len(nodes), targets.shape[1]))
    passed, last = np.zeros(targets.shape, int), np.isfinite(nodes).sum(axis=1, keepdims=True) - 1
    for column in nodes.T:
        passed += column[:, None] <= targets
    above, below = (passed - 1).clip(0, last.clip(min=0)), passed.clip(0, last.clip(min=0))
    (start, first), (end, second) = (
        (np.take_along_axis(nodes, at, axis=1), np.take_along_axis(values, at, axis=1)) for at in (above, below)
    )
    share = np.divide(targets - start, end - start, out=np.zeros(targets.shape), where=end > start)
    return np.asarray(np.where(np.isfinite(targets + start), first + share * (second - first), np.nan))
