"""Where the cells of an output lie: like those of a state variable, its host, except where its file says otherwise."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dacoupler.cf.catalogue import Catalogue, Entry
from dacoupler.cf.roles import last_name
from dacoupler.cf.times import counts_records
from dacoupler.errors import InputError
from dacoupler.formats import File
from dacoupler.state.derivation import without_dimensions
from dacoupler.state.describing import field_of
from dacoupler.state.field import Field, Slot
from dacoupler.state.grid import Grid
from dacoupler.state.layout import Layout
from dacoupler.state.spec import StateSpec, StateVariable, VerticalSpec
from dacoupler.state.vertical import Profile
from dacoupler.units import metres_in, pascals_in


@dataclass(frozen=True)
class Hosted:
    field: Field
    record_dim: str | None
    factor: float  # from the readings' horizontal positions to its own


def hosted(file: File, entry: Entry, layout: Layout, index: int) -> Hosted | None:
    """None if it is no field. `index` is the output's among the member's files."""
    if host := _host_of(entry, layout):
        record_dim = next((dim for dim in entry.long_sizes if dim not in host.sizes), None)
        field = _as_its_file_says(host, _Output(file, entry.path, record_dim, index), layout)
        return Hosted(field, record_dim, _unit_ratio(host.grid, field.grid))
    # It may lack the ghost cells, or be a part of the grid.
    output = _Output(file, entry.path, next(filter(counts_records, entry.sizes), None), index)
    own = output.described() if len(entry.long_sizes.keys() - {output.record_dim}) > 1 else None
    if own and len(own.grid.sizes) == 2 and not any(each.is_index for each in own.grid.coordinates):
        for host in sorted(layout.stored.values(), key=lambda each: bool(each.vertical) != bool(own.vertical)):
            if host.grid.space.axes == own.grid.space.axes:
                return Hosted(_apart(own, host, output, layout), output.record_dim, _unit_ratio(host.grid, own.grid))
    return None


@dataclass(frozen=True)
class _Output:
    file: File
    path: str
    record_dim: str | None
    index: int

    @cached_property
    def catalogue(self) -> Catalogue:
        files = [*[None] * self.index, self.file]
        return Catalogue(files, [0] * len(files), time_dim=self.record_dim, about=[self.path])

    def described(self, vertical: VerticalSpec | None = None) -> Field | None:
        with suppress(InputError):
            spec, entry = StateSpec.model_validate({"state": self.path}), self.catalogue.in_restart(self.path)
            return field_of(self.path, entry, StateVariable(vertical=vertical), spec, self.catalogue)
        return None


def _apart(own: Field, host: Field, output: _Output, layout: Layout) -> Field:
    """On other columns than the host's, it cannot borrow that one's layers. It can borrow the model's keys for them."""
    if host.vertical and host.vertical.dim in own.sizes and (keys := layout.verticals.get(host.name)):
        if not (keyed := output.described(keys)):
            raise InputError(
                f"{output.file.path} has {own.name} on other cells than the restart, and lacks the variables that the "
                "model's `vertical` names. Have the model write those into it, or observe the state instead."
            )
        own = replace(keyed, grid=own.grid)
    return _with_water_of(own, host)


def _completed(own: Grid, host: Grid) -> Grid:
    """With the host's coordinate along a dimension that has none."""
    theirs = {each.dims: each for each in host.coordinates}
    is_partial = len({each.is_index for each in own.coordinates}) > 1
    if not is_partial or own.sizes != host.sizes or {each.dims for each in own.coordinates} != theirs.keys():
        return own
    mine = {each.dims: each for each in own.in_unit_of(host.space).coordinates if not each.is_index}
    coordinates = tuple(
        replace(each, values=mine[dims].values) if dims in mine else each for dims, each in theirs.items()
    )
    return replace(own, space=host.space, coordinates=coordinates)


def _with_water_of(field: Field, host: Field) -> Field:
    """Each cell is what the host's nearest one is. Beyond the host's own cells lie its ghosts."""
    grid = host.grid.other if host.grid.other and host.grid.other.space.axes == field.grid.space.axes else host.grid
    if field.grid is host.grid:
        water = host.water
    else:
        located, tree = np.flatnonzero(grid.located), grid.space.tree(grid.points[grid.located])
        gaps, nearest = tree.query(
            grid.space.points(np.nan_to_num(field.grid.positions) * _unit_ratio(field.grid, grid))
        )
        is_ghost = (gaps > 0.75 * tree.query(tree.data[nearest], k=[2])[0][:, 0]) & bool(host.halo)
        water = host.water[located[nearest]] & ~is_ghost[:, None]
    if water.shape[1] > 1:
        if field.depths is not None and host.depths is not None:
            mine, theirs = (np.fmax.reduce(each, axis=0) for each in (field.depths, host.depths))
            is_alike = len(mine) == len(theirs) and (np.argsort(mine) == np.argsort(theirs)).all()
            water = (
                water
                if is_alike
                else water[:, np.nan_to_num(np.abs(mine[:, None] - theirs), nan=np.inf).argmin(axis=1)]
            )
        elif water.shape[1] != field.shape[1]:
            water = np.asarray(water.any(axis=1, keepdims=True))
    return replace(field, water=water if field.grid is host.grid else field.water & water)


def _host_of(entry: Entry, layout: Layout) -> Field | None:
    """A state variable on the same cells, perhaps without its layers."""

    def unlikeness(field: Field) -> tuple[bool, bool]:
        """Staggered variables may share their dimensions."""
        is_same = last_name(field.slots[0].path).lower() == entry.name.lower()
        return not is_same, not any(each.name in entry.named_coordinates for each in field.grid.coordinates)

    stored = sorted(layout.stored.values(), key=unlikeness)
    for field in [*stored, *(without_dimensions(each, list(each.layer_sizes)) for each in stored)]:
        # A lone record is one too.
        others = [
            dim for dim, size in entry.sizes.items() if dim not in field.sizes and (size > 1 or counts_records(dim))
        ]
        is_alike = field.sizes and field.sizes.items() <= entry.sizes.items() and field.active.size > 1
        if is_alike and len(others) <= 1 and not any(dim in each.sizes for dim in others for each in stored):
            return field
    return None


def _as_its_file_says(host: Field, output: _Output, layout: Layout) -> Field:
    own, catalogue = output.described(), output.catalogue
    entry, host = catalogue.in_restart(output.path), replace(host, slots=(Slot(output.path),))
    own = own and replace(own, grid=_completed(own.grid, host.grid))
    if own and _lies_elsewhere(own.grid, host.grid):
        return _apart(own, host, output, layout)
    if not (vertical := host.vertical):
        return host
    terms = {name: _in_output(each, entry, catalogue) for name, each in vertical.terms.items()}
    vertical = replace(vertical, levels=_in_output(vertical.levels, entry, catalogue), terms=terms)
    other = own.vertical if own and own.grid.sizes == host.grid.sizes else None
    if other and other.dim == vertical.dim and other.is_length:
        if other.levels.path != vertical.levels.path:
            vertical = vertical if other.guesses_surface else other
        elif catalogue.require(other.levels.path, entry).attribute("positive") and not vertical.formula:
            vertical = replace(vertical, downward=other.downward)
    if vertical.levels.file == output.index:  # Its layers may come in another order than those of the mask.
        levels = vertical.levels.read(output.file[vertical.levels.path], 0)
        vertical = replace(vertical, levels=replace(vertical.levels, values=levels))
    return _with_water_of(replace(host, vertical=vertical), host)


def _in_output(profile: Profile, owner: Entry, catalogue: Catalogue) -> Profile:
    """The variable of the same name there, if there is one."""
    found = catalogue.find(profile.path, owner)
    if not found or set(found.long_sizes) != set(profile.own_dims) or profile.picks:
        return profile
    units, order = found.attribute("units"), [profile.own_dims.index(dim) for dim in found.long_sizes]
    if not profile.regridding:
        profile = replace(profile, dims=tuple(profile.dims[at] for at in order), values=profile.values.transpose(order))
    metres = metres_in(units) or pascals_in(units) or profile.metres
    return replace(profile, path=found.path, file=owner.file, own_dims=tuple(found.long_sizes), metres=metres)


def _unit_ratio(grid: Grid, other: Grid) -> float:
    """From the one's positions to the other's."""
    known = grid.space.metres_per_unit, other.space.metres_per_unit
    return known[0] / known[1] if known[0] and known[1] else 1


def _lies_elsewhere(own: Grid, host: Grid) -> bool:
    """By more than a tenth of the usual step from cell to cell."""
    host = host.other if host.other and host.other.space.axes == own.space.axes else host
    if any(each.is_index for each in (*own.coordinates, *host.coordinates)) or own.space.axes != host.space.axes:
        return False
    if own.sizes != host.sizes or own.size < 2:
        return False
    positions = replace(own, sizes=host.sizes).positions * _unit_ratio(own, host)
    steps, gaps = (
        np.abs(host.space.offsets(one, other)).sum(axis=1)
        for one, other in ((host.positions[1:], host.positions[:-1]), (positions, host.positions))
    )
    return bool((gaps > 0.1 * np.nanmedian(steps)).any())
