"""Finds the field that a name stands for: a variable, a derived quantity, a reduction, or a part of a vector."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dacoupler.cf.catalogue import Catalogue
from dacoupler.errors import InputError, Problem, blaming, listed, not_among
from dacoupler.formula import ModelFormula, Reduction
from dacoupler.formula_units import unit_as_written
from dacoupler.geometry import Space
from dacoupler.state.describing import Label, field_of, labels_of
from dacoupler.state.directions import period_of
from dacoupler.state.evaluation import Evaluated, dims_within
from dacoupler.state.field import Access, Field
from dacoupler.state.grid import Grid
from dacoupler.state.halos import with_halo
from dacoupler.state.remapping import Remapped, remapped
from dacoupler.state.spec import StateSpec, StateVariable, VectorSpec
from dacoupler.state.vectors import PARTS, Turn
from dacoupler.state.vertical import DEPTH
from dacoupler.state.weights import interfaces_of, widths
from dacoupler.units import degrees_in


@dataclass
class Derivation:
    spec: StateSpec
    catalogue: Catalogue
    sample: Access
    vectors: Mapping[str, VectorSpec]
    fields: dict[str, Field]  # it adds to those that it is given
    labels: dict[str, Mapping[str, Label]]
    _grids: dict[Grid, Grid] = field(default_factory=dict)
    _pending: list[str] = field(default_factory=list)

    def finished(self, stored: Field) -> Field:
        """With its ghost cells, and on the depths that it is analyzed on."""
        found = with_halo(stored, self.spec.halo, self._grids, is_fixed=self.spec.fixed_halo)
        vertical = self.spec.variable(stored.name).vertical
        if not (vertical and vertical.remap and found.vertical):
            return found
        with blaming("vertical", "remap"):
            found = remapped(found, vertical.remap, self.sample)
        assert found.vertical
        depths = Label((DEPTH,), found.vertical.levels.values, {"long_name": DEPTH, "units": "m", "positive": "down"})
        self.labels[found.name] = self._within(found, stored) | {DEPTH: depths}
        return found

    def called(self, name: str) -> Field:
        if name in self._pending:
            raise InputError(f"{name} is defined by way of itself ({listed(self._pending)}).")
        if name not in self.fields:
            self._pending.append(name)
            try:
                self.fields[name] = self._new(name)
            finally:
                self._pending.pop()
        return self.fields[name]

    def _new(self, name: str) -> Field:
        if name in self.spec.derived:
            return self._derived(name)
        if reduction := Reduction.called(name):
            return self._reduced(name, reduction)
        vector, _, part = name.rpartition(".")
        return self._of_vector(name, vector, part) if vector in self.vectors else self._stored(name)

    def _stored(self, name: str) -> Field:
        owner = next(each for each in self.catalogue.entries if each.file is not None)
        if (entry := self.catalogue.find(name, owner)) is None:
            known = [*self.spec.derived, *(each.path for each in self.catalogue.entries)]
            raise InputError(not_among(name, known, "a variable of the restart or the grid file"))
        for other in (
            self.fields[each] for each in self.fields if each in self.spec.state and each not in self.spec.derived
        ):
            if (other.file, other.slots[0].path) == (entry.file, entry.path):
                return other
        try:
            found = field_of(name, entry, self.spec.variable(name), self.spec, self.catalogue)
        except InputError:  # The model's keys need not suit a single number, or a variable on other cells.
            found = field_of(name, entry, StateVariable(levels=self.spec.levels), self.spec, self.catalogue)
        self.labels[name] = labels_of(found, entry, self.catalogue)
        return self.finished(found)

    def _on_own_layers(self, found: Field) -> Field:
        """Fixed depths end at the first file's bed, so they would give every member that file's column."""
        computed = found.computed
        if isinstance(computed, Remapped):
            return computed.layered
        is_remapped = any(isinstance(each.computed, Remapped) for each in leaves_of(found))
        if not isinstance(computed, Evaluated) or computed.over or not is_remapped:
            return found
        computed = replace(computed, inputs={name: self._on_own_layers(each) for name, each in computed.inputs.items()})
        host = computed.host
        return replace(
            found, sizes=host.sizes, vertical=host.vertical, water=host.water, labels=host.labels, computed=computed
        )

    def evaluated(self, name: str, formula: ModelFormula, units: str | None = None) -> Field:
        computed = Evaluated(formula, {each: self.called(each) for each in formula.names})
        implied = unit_as_written(formula, {each: own.units for each, own in computed.inputs.items()})
        units = implied if units is None else units
        self.labels[name] = self.labels.get(computed.host.name, {})
        return replace(
            computed.host,
            name=name,
            bounds=(-np.inf, np.inf),
            attributes={"long_name": name} | ({"units": units} if units else {}),
            description=f"{name}; {computed.host.description if formula.is_plain_name else ''}",
            resolution=0,
            period=computed.host.period * formula.is_plain_name,
            halo=(),
            computed=computed,
            follows=None,
        )

    def _derived(self, name: str) -> Field:
        own, state = self.spec.derived[name], self.spec.state.get(name)
        found = self.evaluated(name, own.formula, own.units or (state and state.units) or None)
        found = replace(found, period=own.period or found.period or period_of(name, found.attributes))
        if not state:
            return found
        if not own.rescale:
            raise InputError("it is derived, so say with `rescale` which variables are scaled to change it.")
        assert isinstance(found.computed, Evaluated)
        found.computed.check()
        parts = [self.called(each) for each in own.rescale]
        for part in parts:
            dims_within(found, part)
            if isinstance(part.computed, Remapped):
                raise InputError(
                    f"{part.name} is to be scaled, which `remap` does not allow. Give it a `vertical` without."
                )
            if part.computed or part.name in self.spec.state:
                raise InputError(f"{part.name} is to be scaled, so it must be in the restart, and not under `state`.")
        if twice := [each.name for each in leaves_of(found) if each.name in self.spec.state]:
            raise InputError(
                f"{twice[0]} is under `state` too, so its correction would count twice. Move it to `rescale`."
            )
        for other in (each for each in self.spec.state if each != name and each in self.spec.derived):
            scaled = {self.called(each) for each in self.spec.derived[other].rescale}
            shared = [each.name for each in (*parts, *leaves_of(found)) if each in scaled]
            if shared := shared or [each.name for each in scaled if each.slots[0].path in _layers_behind(found)]:
                raise InputError(
                    f"{other} scales {shared[0]}, which would undo its own fit. Keep one of the two in `state`."
                )
        if not set(parts) & set(leaves_of(found)):
            raise InputError(
                f"its formula has none of {listed(own.rescale)}, so scaling them would not change it. "
                "Name them in it, as in `sum(x * thickness, layer)` for `integral(x, depth)`."
            )
        return replace(found, bounds=state.bounds, computed=replace(found.computed, parts=parts))

    def _reduced(self, name: str, reduction: Reduction) -> Field:
        inner = self._on_own_layers(self.evaluated(name, reduction.of))
        assert isinstance(inner.computed, Evaluated)
        if inner.period:
            raise InputError(f"{reduction.of} is a direction, which {name} cannot add up. Reduce its components.")
        vertical, long = inner.vertical, [dim for dim, size in inner.sizes.items() if size > 1]
        over = reduction.over or tuple(
            DEPTH if vertical and vertical.is_length and dim == vertical.dim else dim for dim in long
        )
        computed = replace(inner.computed, kind=reduction.kind, over=over or tuple(inner.sizes))
        computed.check()
        for stated, dim in zip(computed.over, computed.reduced, strict=True):
            if dim not in inner.sizes:
                raise InputError(not_among(dim, [*inner.sizes, *[DEPTH] * bool(vertical)], f"a dimension in {name}"))
            has_depths = vertical and vertical.is_length and vertical.downward is not None
            if stated == DEPTH != dim and reduction.kind != "sum" and not has_depths:
                raise InputError(
                    f"the layers in {name} have no depths. Give a `vertical`, or name the dimension {dim}."
                )
            if reduction.kind == "integral" and not (vertical and has_depths and dim == vertical.dim):
                widths(inner, dim)
        if vertical and vertical.dim in computed.reduced and reduction.kind != "sum":
            computed = replace(computed, interfaces=interfaces_of(computed.host, self.spec, self.catalogue))
        found = without_dimensions(inner, computed.reduced)
        self.labels[name] = self._within(found, inner)
        units = _integrated(inner, computed.reduced) if reduction.kind == "integral" else inner.units
        attributes = {"long_name": name} | ({"units": units} if units else {})
        return replace(found, computed=computed, attributes=attributes, period=0)

    def _within(self, found: Field, origin: Field) -> dict[str, Label]:
        own = self.labels.get(origin.name, {})
        return {name: each for name, each in own.items() if set(each.dims) <= found.sizes.keys() & origin.sizes.keys()}

    def _of_vector(self, name: str, vector: str, part: str) -> Field:
        own = self.vectors[vector]
        x, y = self.called(own.x), self.called(own.y)
        if x.units and y.units and x.units != y.units:
            raise InputError(f"{own.x} is in {x.units} and {own.y} in {y.units}. Give both the same `units`.")
        if part in ("x", "y"):
            return x if part == "x" else y
        if part in ("cos", "sin", "angle") and own.angle:
            angle = self.called(own.angle)
            if not angle.units and np.nanmax(np.abs(self.sample.read(angle))) > 2 * np.pi + 1e-3:
                raise InputError(
                    f"{own.angle} states no unit, and is too large for radians. Give it `units: degree` under "
                    "`variables`, or turn it into a derived quantity with those `units`."
                )
            factor = float(np.radians(degrees_in(angle.units) or 1)) if angle.units else 1.0
            if part == "angle":
                return replace(angle, name=name, period=2 * np.pi / factor)
            return replace(self.evaluated(name, ModelFormula.parse(f"{part}({factor!r} * {vector}.angle)")), period=0)
        if part in ("cos", "sin"):
            is_turned = "eastward" not in x.attributes.get("standard_name", "").replace("grid_eastward", "")
            flat = without_dimensions(x, list(x.layer_sizes))
            computed = Turn(x.grid, part == "sin", is_turned)
            return replace(flat, name=name, water=x.grid.located[:, None], attributes={}, computed=computed, halo=())
        if part not in PARTS:
            raise InputError(not_among(part, PARTS, f"a part of the vector {vector}"))
        is_direction = part.endswith("direction")
        found = self.evaluated(
            name, ModelFormula.parse(PARTS[part].format(vector)), "degree" if is_direction else x.units
        )
        return replace(found, period=360 * is_direction)

    def following(self, follower: Field, formula: ModelFormula) -> Field:
        with blaming("follows"):
            leader = self.evaluated(f"what {follower.name} follows", formula)
            assert isinstance(leader.computed, Evaluated)
            leader.computed.check()
            if leader.shape != follower.shape or list(leader.grid.sizes.values()) != list(follower.grid.sizes.values()):
                raise InputError(f"this lies on {dict(leader.sizes)}, and {follower.name} on {dict(follower.sizes)}.")
            inputs = {each.name for each in leaves_of(leader)}
            inputs |= {
                name
                for name, each in self.fields.items()
                if each.slots[0].path in _layers_behind(leader) and name != follower.name
            }
            if circle := [name for name in inputs if name in self.spec.state and self.spec.state[name].follows]:
                raise InputError(Problem(f"{circle[0]} follows others itself. Put its formula in its place."))
        return replace(follower, follows=leader)


def leaves_of(found: Field) -> list[Field]:
    """The fields that a formula comes down to, and those on the way."""
    inputs = found.computed.inputs.values() if isinstance(found.computed, Evaluated) else ()
    return [leaf for each in inputs for leaf in (each, *leaves_of(each))]


def _layers_behind(found: Field) -> set[str]:
    """The paths of the variables that place the layers, where a formula weighs by those."""
    reductions = [each.computed for each in (found, *leaves_of(found)) if isinstance(each.computed, Evaluated)]
    return {
        profile.path
        for each in reductions
        if (vertical := each.host.vertical) and vertical.dim in each.reduced and each.kind != "sum"
        for profile in (vertical.levels, *vertical.terms.values())
    }


def without_dimensions(origin: Field, dims: list[str]) -> Field:
    """What is left of a field's cells once it has been summed along some dimensions."""
    sizes, grid, vertical = {dim: n for dim, n in origin.sizes.items() if dim not in dims}, origin.grid, origin.vertical
    if grid.sizes.keys() & set(dims):
        coordinates = tuple(each for each in grid.coordinates if each.dims and not set(each.dims) & set(dims))
        axes = tuple(each.axis for each in coordinates)
        periods = {axis: period for axis, period in grid.space.periods.items() if axis in axes}
        across = {dim: sizes[dim] for dim in sizes if any(dim in each.dims for each in coordinates)}
        grid = Grid(across, Space(axes, grid.space.metres_per_unit if axes else None, periods), coordinates)
        is_alike_everywhere = vertical and not vertical.terms and vertical.levels.dims == (vertical.dim,)
        vertical = vertical if is_alike_everywhere else None
    found = replace(origin, sizes=sizes, grid=grid, vertical=None if vertical and vertical.dim in dims else vertical)
    water = origin.on_own_dims(origin.active).any(axis=tuple(map(list(origin.sizes).index, dims)))
    water = np.broadcast_to(found.as_matrix(np.asarray(water, float), list(sizes)) > 0, found.shape)
    return replace(found, water=water, labels={dim: each for dim, each in origin.labels.items() if dim in sizes})


def _integrated(inner: Field, dims: list[str]) -> str:
    """The unit, if it is known."""
    along = {
        each.dims[0]: "m" if inner.grid.space.geographic else each.units for each in inner.grid.coordinates if each.dims
    }
    along |= {inner.vertical.dim: "m"} if inner.vertical and inner.vertical.is_length else {}
    units = [inner.units, *(along.get(dim, "") for dim in dims)]
    return " ".join(f"({each})" if "/" in each else each for each in units) if all(units) else ""
