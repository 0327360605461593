"""The layout of a model's state, learned once from one member's restart files and the grid file."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from dataclasses import field as default
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.cf.catalogue import Catalogue
from dacoupler.errors import InputError, Problems, blaming, not_among
from dacoupler.formats import Format
from dacoupler.formats.codec import Codec
from dacoupler.formats.declaration import Declaration
from dacoupler.formats.described import Described
from dacoupler.formats.npz import LONE_ARRAY
from dacoupler.formats.registry import open_file
from dacoupler.state.coordinates import apart_from
from dacoupler.state.derivation import Derivation
from dacoupler.state.describing import Label, field_of, labels_of, with_depths
from dacoupler.state.evaluation import Constant
from dacoupler.state.field import Field
from dacoupler.state.grid import Grid
from dacoupler.state.halos import check_halo
from dacoupler.state.levels import with_newest_last
from dacoupler.state.masks import outside_valid_range, without_undeclared_fills
from dacoupler.state.restart import Formats, MemberFiles, OpenRestarts, Restart, formats_of
from dacoupler.state.sizes import cell_sizes
from dacoupler.state.spec import StateSpec, VectorSpec, VerticalSpec
from dacoupler.state.vectors import PARTS, vectors_in


@dataclass(frozen=True, eq=False)
class Layout:
    fields: Mapping[str, Field]
    labels: Mapping[str, Mapping[str, Label]]  # by field, then by coordinate
    formats: Formats = ()
    others: Mapping[str, Field] = default(default_factory=dict)  # no part of the state, but observed or read
    vectors: Mapping[str, VectorSpec] = default(default_factory=dict)
    grid_format: Format | None = None
    own_files: int = 0  # how many of a member's files, the last ones, are the package's and not the model's
    verticals: Mapping[str, VerticalSpec | None] = default(default_factory=dict)  # as stated, by stored field

    @cached_property
    def all(self) -> dict[str, Field]:
        return {**self.others, **self.fields}

    @cached_property
    def stored(self) -> dict[str, Field]:
        """The fields that an analysis changes, as the files have them."""
        return {own.name: own for each in self.fields.values() for own in each.as_stored}

    @property
    def of_model(self) -> "Layout":
        """Without the package's own files."""
        count = len(self.formats) - self.own_files
        fields = {name: each for name, each in self.fields.items() if each.file < count}
        return replace(self, fields=fields, formats=self.formats[:count], own_files=0)

    @property
    def has_single_precision(self) -> bool:
        return any(field.precision == "f4" or field.resolution for field in self.stored.values())

    @cached_property
    def surface_depth(self) -> float:
        """That of the top layer. In a model of the air it is the lowest."""
        depths = np.concatenate([np.ravel(each.depths) for each in self.fields.values() if each.depths is not None])
        are_lengths = any(each.vertical and each.vertical.is_length for each in self.fields.values())
        if any(each.vertical and each.vertical.gives_pressure for each in self.fields.values()):
            return float(np.nanmax(depths))
        return float(depths[np.nanargmin(np.abs(depths) if are_lengths else depths)])

    def without_undeclared_fills(self, sample: Restart) -> tuple["Layout", list[str]]:
        """Also returns the warnings."""
        with OpenRestarts(self.formats) as files:
            found = {
                name: (field, []) if field.computed else without_undeclared_fills(field, sample, files)
                for name, field in self.fields.items()
            }
            ranges = [
                warning for field in self.stored.values() for warning in outside_valid_range(field, sample, files)
            ]
        fields = {name: field for name, (field, _) in found.items()}
        return replace(self, fields=fields), [
            warning for _, warnings in found.values() for warning in warnings
        ] + ranges


def discover_layout(spec: StateSpec, sample: Restart, grid_file: Path | None, stated: Formats = ()) -> Layout:
    formats = formats_of(sample.paths, stated, spec.variables_named)
    with ExitStack() as stack:
        restarts = []
        for index, (path, kind) in enumerate(zip(sample.paths, formats, strict=True)):
            if kind:
                with open_file(path, kind) as first:
                    if list(first.variables) == [LONE_ARRAY] and len(formats) == len(spec.variables_named) == 1:
                        kind = Described(kind, dict.fromkeys(spec.state, Declaration()))
                    kind = formats[index] = with_newest_last(kind.like(first), spec)
            restarts.append(stack.enter_context(open_file(path, kind)) if kind else None)
        with blaming("grid"):
            grid = stack.enter_context(open_file(grid_file, spec.grid_format)) if grid_file else None
        catalogue = Catalogue(
            restarts, sample.records, grid, time=spec.time.variable, time_dim=spec.time.dimension, about=spec.state
        )
        stored, labels = _stored_state(spec, catalogue)
        member = MemberFiles(stack.enter_context(OpenRestarts(formats)), sample)
        derivation = Derivation(spec, catalogue, member, vectors_in(spec, catalogue), {}, labels)
        fields = _state(spec, stored, derivation, member)
    others = {name: each for name, each in derivation.fields.items() if name not in fields}
    # A file without state is only handed on, so the model may write it in another format than it was given in.
    read = {each.file for each in (*fields.values(), *others.values()) if not isinstance(each.computed, Constant)}
    formats = [kind if file in read or any(stated[file : file + 1]) else None for file, kind in enumerate(formats)]
    own_labels = with_depths({name: derivation.labels[name] for name in fields}, fields)
    verticals = {own.name: spec.variable(own.name).vertical for each in fields.values() for own in each.as_stored}
    return Layout(fields, own_labels, formats, others, derivation.vectors, spec.grid_format, verticals=verticals)


def _stored_state(spec: StateSpec, catalogue: Catalogue) -> tuple[dict[str, Field], dict[str, Mapping[str, Label]]]:
    problems = Problems()
    fields: dict[str, Field] = {}
    labels: dict[str, Mapping[str, Label]] = {}
    for name in (name for name in spec.state if name not in spec.derived):
        with problems.at("state", name):
            entry = catalogue.in_restart(name)
            field = field_of(name, entry, spec.variable(name), spec, catalogue)
            shared = next((other.grid for other in fields.values() if _same(other.grid, field.grid)), field.grid)
            fields[name] = replace(field, grid=shared)
            labels[name] = labels_of(field, entry, catalogue)
    problems.raise_any()
    grids = [field.grid for field in fields.values()]
    return with_shared_spaces(
        {name: replace(each, grid=apart_from(each.grid, grids)) for name, each in fields.items()}
    ), labels


def _state(
    spec: StateSpec, stored: Mapping[str, Field], derivation: Derivation, sample: MemberFiles
) -> dict[str, Field]:
    """The `derivation` is left with all else that can be observed."""
    problems = Problems()
    for name, field in stored.items():
        with problems.at("state", name):
            derivation.fields[name] = derivation.finished(field)
    problems.raise_any()
    for name in spec.derived:
        with problems.at("derived", name):
            derivation.called(name)
    for vector, part in product(derivation.vectors, PARTS):
        with problems.at("vectors", vector) if vector in spec.vectors else suppress(InputError):
            derivation.called(f"{vector}.{part}")
    problems.raise_any()
    fields = {name: derivation.fields[name] for name in spec.state}
    for name, own in spec.state.items():
        with problems.at("state", name):
            fields[name] = derivation.following(fields[name], own.follows) if own.follows else fields[name]
        with problems.at("state", name, "conserve"):
            sizes = cell_sizes(fields[name], spec, derivation.catalogue, sample) if own.conserve else None
            if own.conserve or own.transform:
                fields[name] = replace(fields[name], transform=own.transformation, conserved=sizes)
        if own.transform == "log":
            fields[name] = _above_zero(fields[name], own.offset, sample.files.codec(sample.restart, fields[name]))
    axes = {name for field in fields.values() for name in field.grid.names}
    for name in spec.periodic.keys() - axes:
        problems.add(("periodic", name), not_among(name, axes, "a horizontal coordinate"))
    with problems.at():
        check_halo(spec.halo, derivation.fields)
    problems.raise_any()
    return fields


def _above_zero(field: Field, offset: float, codec: Codec) -> Field:
    """A file that holds values in steps must not round one to where it has no logarithm."""
    step = max(field.resolution, abs(codec.scale) * (codec.stored.kind != "f"))
    return replace(field, bounds=(max(field.bounds[0], 0.6 * step - offset), field.bounds[1])) if step else field


def _same(grid: Grid, other: Grid) -> bool:
    return (
        list(grid.sizes.items()) == list(other.sizes.items())
        and grid.names == other.names
        and np.array_equal(grid.positions, other.positions, equal_nan=True)
    )


def with_shared_spaces(fields: Mapping[str, Field]) -> dict[str, Field]:
    """Grids on the same axes agree on the unit and the periods, even if only one of them states these."""
    grids: dict[int, Grid] = {}
    for field in fields.values():
        spaces = [other.grid.space for other in fields.values() if other.grid.space == field.grid.space]
        units = {space.metres_per_unit for space in spaces} - {None}
        if len(units) > 1:
            raise InputError(
                f"the grids on {', '.join(field.grid.space.axes)} are in different units. Use a grid file."
            )
        periods = {axis: period for space in spaces for axis, period in space.periods.items()}
        space = replace(field.grid.space, metres_per_unit=next(iter(units), None), periods=periods)
        grids.setdefault(id(field.grid), replace(field.grid, space=space))
    return {name: replace(field, grid=grids[id(field.grid)]) for name, field in fields.items()}


def read_on_field(path: Path, name: str, field: Field, kind: Format | None = None) -> Floats:
    """A variable of any file whose shape fits the field's, as (columns or 1, layers or 1)."""
    with open_file(path, kind) as file:
        entry = Catalogue([file], [-1]).in_restart(name)
        return field.as_matrix(entry.values(), entry.dims_among(field.sizes))
