"""Finds the dimension of a variable's layers, and the variable that describes them."""

from collections.abc import Mapping

import numpy as np

from dacoupler.cf.catalogue import Catalogue, Entry
from dacoupler.cf.roles import VERTICAL, role_by_name
from dacoupler.state.spec import VerticalSpec
from dacoupler.state.vertical import DEPTH, PRESSURE, LoneLevel
from dacoupler.units import metres_in, pascals_in


def find_layers(
    owner: Entry, sizes: Mapping[str, int], spec: VerticalSpec, catalogue: Catalogue
) -> tuple[str | None, Entry | None]:
    """Their dimension, and the variable that describes them."""
    name = spec.variable or spec.sigma
    levels = catalogue.require(name, owner) if name else _described_levels(owner, sizes, catalogue)
    if levels and spec.dimension not in (None, *levels.sizes) and not name:
        levels = None
    return _layer_dim([dim for dim, size in sizes.items() if size > 1], sizes, levels, spec), levels


def lone_level(owner: Entry, catalogue: Catalogue) -> LoneLevel | None:
    """From a scalar coordinate, or one of length one."""
    for entry in catalogue.near(owner):
        is_own = entry.name in owner.named_coordinates or owner.sizes.get(entry.name) == 1
        if not is_own or entry.long_sizes or not np.isfinite(value := abs(float(entry.values()))):
            continue
        units, standard_name = entry.attribute("units"), entry.attribute("standard_name")
        if (pascals := pascals_in(units)) and "sea" not in entry.description:
            return LoneLevel(PRESSURE, value * pascals / 100)
        is_depth = entry.attribute("positive").lower() == "down" or standard_name == DEPTH
        if (metres := metres_in(units)) and (is_depth or standard_name == "height"):
            return LoneLevel(DEPTH if is_depth else "height", value * metres)
    return None


def _described_levels(owner: Entry, sizes: Mapping[str, int], catalogue: Catalogue) -> Entry | None:
    long_dims = {dim for dim, size in sizes.items() if size > 1}
    vertical = [
        entry
        for entry in catalogue.near(owner)
        if entry is not owner and entry.long_sizes and entry.role == VERTICAL
        # FVCOM gives sigma at the nodes, also for what lies on the faces.
        if entry.lies_within(sizes) or (entry.name in long_dims and entry.attribute("formula_terms"))
    ]
    layer_dims = {dim for dim in long_dims if role_by_name(dim) == VERTICAL}
    layer_dims |= {entry.name for entry in vertical if tuple(entry.sizes) == (entry.name,)}
    with_formula = [entry for entry in vertical if entry.attribute("formula_terms")]
    layer_dims |= {dim for entry in with_formula if len(entry.long_sizes) == 1 for dim in entry.long_sizes}
    named = [entry for entry in vertical if entry.name in owner.named_coordinates]

    def rank(entry: Entry) -> tuple[bool, ...]:
        """A variable that only numbers the layers says least."""
        is_placing = entry in with_formula or bool(metres_in(entry.attribute("units")))
        return not is_placing, entry not in named, entry.name not in long_dims

    # A map of the bed is called depth too, but it does not run along the layers.
    return next(
        (
            entry
            for entry in sorted(vertical, key=rank)
            if (entry in named or len(entry.long_sizes) == 1 or entry.attribute("positive") or entry in with_formula)
            and (layer_dims & set(entry.sizes) or (entry in named and _adds_a_dimension(entry, owner, catalogue)))
        ),
        None,
    )


def _adds_a_dimension(levels: Entry, owner: Entry, catalogue: Catalogue) -> bool:
    horizontal = {dim for entry in catalogue.near(owner) if entry.role not in (None, VERTICAL) for dim in entry.sizes}
    return bool(set(levels.long_sizes) - horizontal)


def _layer_dim(long_dims: list[str], sizes: Mapping[str, int], levels: Entry | None, spec: VerticalSpec) -> str | None:
    if spec.dimension:
        return spec.dimension if spec.dimension in long_dims else None
    by_name = [dim for dim in long_dims if role_by_name(dim) == VERTICAL]
    if levels is None:
        return by_name[0] if by_name else None
    if shared := [dim for dim in by_name if levels.sizes.get(dim) == sizes[dim]]:
        return shared[0]
    if not levels.lies_within(sizes) and not by_name and len(long_dims) <= 2:
        # The model's `vertical` also reaches variables without layers, such as the water level.
        return None
    dims = levels.dims_among(sizes, VERTICAL)
    return next((dim for dim in dims if dim in by_name), dims[0] if dims else None)
