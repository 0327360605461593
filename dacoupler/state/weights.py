"""The size of each cell along a dimension, for integrals and for means over depth."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.cf.catalogue import Catalogue, spread_over
from dacoupler.cf.roles import VERTICAL
from dacoupler.errors import InputError
from dacoupler.geometry import EARTH_RADIUS
from dacoupler.state.field import Access, Field
from dacoupler.state.placement import Layered
from dacoupler.state.spec import StateSpec, VerticalSpec


def interfaces_of(field: Field, spec: StateSpec, catalogue: Catalogue) -> Field | None:
    """Good only for its layers, which are the interfaces between the field's: if the files have those."""
    vertical, owner = field.vertical, catalogue.find(field.slots[0].path, catalogue.entries[0])
    if not vertical or not owner or vertical.marks or not (levels := catalogue.find(vertical.levels.path, owner)):
        return None
    count, candidates = field.sizes[vertical.dim] + 1, catalogue.near(levels)
    if (bounds := catalogue.find(levels.attribute("bounds"), levels)) and not vertical.formula:
        candidates = [levels.moved(("interface",), _joined(bounds.values()), "interfaces"), *candidates]
    for entry in (each for each in candidates if each.role == VERTICAL):
        extra = [dim for dim in entry.long_sizes if dim not in levels.sizes]
        if len(extra) == 1 and entry.sizes[extra[0]] == count and len(entry.long_sizes) == len(levels.long_sizes):
            sizes = {
                extra[0] if dim == vertical.dim else dim: n + (dim == vertical.dim) for dim, n in field.sizes.items()
            }
            stated = spec.variable(field.name).vertical or VerticalSpec()
            with suppress(InputError):
                found = Layered(owner, sizes, extra[0], field.grid, catalogue, spec, spec.levels).vertical(
                    entry, stated
                )
                if found.is_length and found.formula is vertical.formula:
                    return replace(field, sizes=sizes, vertical=found)
    return None


def _joined(bounds: Floats) -> Floats:
    """The interfaces. Two layers may state theirs with different round-off."""
    ordered = np.sort(bounds, axis=None)
    return np.asarray(ordered[np.diff(ordered, prepend=-np.inf) > 1e-6 * np.abs(ordered).max()])


def thicknesses(field: Field, interfaces: Field | None, member: Access) -> Floats:
    """On the field's dimensions, in metres."""
    assert field.vertical
    columns = field.layers_of(member)
    order = np.argsort(columns.nodes, axis=1)
    nodes, sizes = np.take_along_axis(columns.nodes, order, axis=1), np.empty(order.shape)
    edges = _interfaces(nodes, columns.bottom)
    if interfaces:
        stated = np.sort(interfaces.layers_of(member).nodes, axis=1)
        stated += np.where(field.vertical.guesses_surface, -stated[:, :1], 0)
        enclose = ((stated[:, :-1] <= nodes) & (nodes <= stated[:, 1:])).all(axis=1, keepdims=True)
        edges = np.where(enclose, stated, edges)
    np.put_along_axis(sizes, order, np.diff(edges, axis=1), axis=1)
    dims = [*field.grid.sizes, field.vertical.dim]
    return spread_over(np.nan_to_num(sizes).reshape(*field.grid.sizes.values(), -1), dims, field.sizes)


def _interfaces(nodes: Floats, bottom: Floats) -> Floats:
    """Those that have the nodes in their layers' middles, if there are such; and else halfway between the nodes."""
    exact = np.zeros((len(nodes), nodes.shape[1] + 1))
    for layer, node in enumerate(nodes.T):
        exact[:, layer + 1] = 2 * node - exact[:, layer]
    following = np.column_stack([nodes[:, 1:], np.full(len(nodes), np.nan)])
    lowest, is_last = np.fmax.reduce(exact, axis=1), np.isfinite(nodes) & np.isnan(following)
    fits = ~((exact[:, 1:] <= nodes) | (exact[:, 1:] >= following)).any(axis=1)
    fits &= ~(np.abs(lowest - bottom) > 1e-5 * bottom)
    halfway = np.column_stack([np.zeros(len(nodes)), (nodes + following) / 2])
    end = np.where(np.isfinite(bottom)[:, None], bottom[:, None], 2 * nodes - halfway[:, :-1])
    halfway[:, 1:] = np.where(is_last, end, halfway[:, 1:])
    return np.where(fits[:, None], exact, halfway)


def widths(field: Field, dim: str) -> Floats:
    """On the field's dimensions: in the coordinate's unit, or in metres along a longitude or a latitude."""
    grid, labels = field.grid, field.labels.get(dim)
    along = next((each for each in grid.coordinates if each.dims == (dim,)), None)
    if along is None and dim in grid.sizes:
        raise InputError(f"{dim} has no coordinate of its own to integrate by. Multiply by the cells' sizes, and sum.")
    positions = along.values if along else labels.numbers if labels else np.arange(float(field.sizes[dim]))
    known, sizes = np.isfinite(positions), np.zeros(len(positions))
    sizes[known] = np.abs(np.gradient(positions[known])) if known.sum() > 1 else 1
    shaped = spread_over(sizes, [dim], field.sizes)
    if not along or not grid.space.geographic:
        return shaped
    latitude = grid.coordinates[1]
    shrinking = (
        np.cos(np.radians(spread_over(latitude.values, latitude.dims, field.sizes))) if along.axis == "lon" else 1
    )
    return np.asarray(np.radians(shaped) * EARTH_RADIUS * shrinking)
