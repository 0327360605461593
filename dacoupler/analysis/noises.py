"""From the noise that an experiment describes to its square root on the model's grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.covariance.noise import BlockNoise, Noise, NoiseSpec, smoothing_kernel
from dacoupler.covariance.streams import Streams
from dacoupler.errors import InputError, Problems, blaming
from dacoupler.geometry import Length, Places, Space
from dacoupler.section import Folders
from dacoupler.state.field import Field
from dacoupler.state.layout import Layout, read_on_field

_MOST_DRAWS_KEPT = 4_000_000


def build_noises(
    specs: Mapping[str, NoiseSpec], layout: Layout, folders: Folders, grid_file: Path | None
) -> dict[str, Noise]:
    problems = Problems()
    noises, kernels = {}, dict[object, Sparse]()
    for name, spec in specs.items():
        with problems.at(name):
            if (field := layout.fields[name]).follows:
                raise InputError(f"{name} follows other variables, and gets its noise from them. Remove this.")
            with blaming("field"):
                std = np.broadcast_to(_std(spec, field, folders, grid_file, layout), field.shape)
            with blaming("length"):
                if (key := (spec.length, field.grid.space, field.shape[0], field.grid.points.tobytes())) not in kernels:
                    kernels[key] = _across(spec, field)
                noises[name] = Noise(
                    kernels[key],
                    _down(spec, field),
                    std,
                    spec.fraction,
                    field.transform.slope if field.transform else None,
                )
    problems.raise_any()
    return noises


def _std(spec: NoiseSpec, field: Field, folders: Folders, grid_file: Path | None, layout: Layout) -> Floats:
    if spec.field is None:
        return np.array(spec.std)
    path = spec.field.file.existing(folders) if spec.field.file else grid_file
    if path is None:
        raise InputError("name the `file` that holds this field, since the model has no `grid`.")
    values = read_on_field(path, spec.field.variable, field, None if spec.field.file else layout.grid_format)
    if (~(values >= 0) & field.active).any():
        raise InputError(f"{spec.field.variable} in {path} is negative or missing in cells that are part of the state.")
    return np.hypot(spec.std, np.nan_to_num(values))


def _across(spec: NoiseSpec, field: Field) -> Sparse:
    space = field.grid.space
    if spec.length is None or not space.axes:
        return sparse.eye_array(field.shape[0], format="csr")
    return smoothing_kernel(Places(space, field.grid.points), space.measure(spec.length))


def _down(spec: NoiseSpec, field: Field) -> Sparse:
    """Other layer dimensions than the vertical, such as species, stay independent."""
    product = sparse.eye_array(1, format="csr")
    for dim, size in field.layer_sizes.items():
        factor = sparse.eye_array(size, format="csr")
        if field.vertical and dim == field.vertical.dim:
            if spec.layers:
                factor = _along_line(np.arange(float(size)), Length(spec.layers))
            elif spec.length and field.grid.space.axes:
                factor = sparse.csr_array(np.ones((size, 1)))
            elif spec.length:  # A single column has no other distance than the vertical one.
                levels = field.vertical.levels
                factor = _along_line(
                    np.ravel(levels.values) * (levels.metres if spec.length.in_metres else 1), spec.length
                )
        product = sparse.kron(product, factor, format="csr")
    return product


def _along_line(levels: Floats, length: Length) -> Sparse:
    return smoothing_kernel(Places(Space(("level",)), np.nan_to_num(levels)[:, None]), length.amount)


@dataclass(frozen=True)
class FieldNoise:
    """One variable's model error in one cycle."""

    noise: Noise
    streams: Streams
    count: int  # of draws
    observed_knots: Ints | None = None  # this variable's knots that the observations touch
    first_row: int = 0  # where they start among those of all variables

    def draws(self, knots: Ints) -> Floats:
        """Neighbouring blocks share most of their knots, and those of a mesh in random order all of them."""
        if self.noise.knot_count * self.count > _MOST_DRAWS_KEPT:
            return self.noise.draws(knots, self.streams, self.count)
        return self._all_draws[knots]

    @cached_property
    def _all_draws(self) -> Floats:
        return self.noise.draws(np.arange(self.noise.knot_count), self.streams, self.count)

    def over(self, columns: Ints, centre: Floats) -> "BlockError":
        return BlockError(self, self.noise.over(columns, centre))


@dataclass(frozen=True)
class BlockError:
    """The same over one block, as a scheme sees it."""

    whole: FieldNoise
    root: BlockNoise

    def draws(self) -> Floats:
        return self.root @ self.whole.draws(self.root.knots)

    def spread(self, at_knots: Floats) -> Floats:
        if (observed := self.whole.observed_knots) is None or not len(observed):
            return np.zeros((*self.root.std.shape, at_knots.shape[1]), self.root.std.dtype)
        places = np.searchsorted(observed, self.root.knots).clip(max=len(observed) - 1)
        values: Floats = at_knots[self.whole.first_row + places] * (observed[places] == self.root.knots)[:, None]
        return self.root @ values
