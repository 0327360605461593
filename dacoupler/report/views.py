"""The ways to look at a field: maps of its layers, a section, a line along its one axis, or a profile."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.report.content import Axis, with_units
from dacoupler.report.raster import Raster, rasterize, rasterize_section
from dacoupler.report.thinning import evenly
from dacoupler.state.field import Field
from dacoupler.state.grid import Grid
from dacoupler.state.layout import Layout

_MOST_ON_A_LINE, _MOST_DOWN_A_SECTION = 600, 50
_PLAIN_UNITS = {"lon": "degrees east", "lat": "degrees north"}


@dataclass(frozen=True, eq=False)
class Picture:
    """A raster whose pixels count the cells of a view."""

    raster: Raster
    x_axis: Axis
    y_axis: Axis
    is_map: bool


@dataclass(frozen=True, eq=False)
class Curve:
    positions: Floats
    axis: Axis
    is_upright: bool = False


@dataclass(frozen=True)
class View:
    label: str
    columns: Ints
    layers: Ints  # one for each of the columns
    shape: Picture | Curve
    is_thinned: bool = False


class Viewer:
    """Fields on one grid share the picture of its map."""

    def __init__(self, layout: Layout, most_cells: int, most_layers: int) -> None:
        self._layout, self._most_cells, self._most_layers = layout, most_cells, most_layers
        layered = sum(field.vertical is not None for field in layout.fields.values())
        self._most_across = max(25, 300 // max(2, layered))
        self._maps: dict[Grid, tuple[Ints, Picture]] = {}

    def views(self, field: Field) -> Iterator[View]:
        axes, is_layered = len(field.grid.coordinates), field.vertical is not None
        down = _vertical_axis(field)
        if not axes:
            yield _profile(field, down)
            return
        if is_layered and axes == 1:
            yield _section(field, down, _along_line(field.grid, field.grid.size), self._most_across, 0, "section")
        if axes == 2 and field.grid not in self._maps:
            self._maps[field.grid] = _map(field.grid, self._most_cells)
        shape: Picture | Curve
        if axes == 2:
            columns, shape = self._maps[field.grid]
        else:
            columns = _along_line(field.grid, _MOST_ON_A_LINE)
            shape = Curve(field.grid.positions[columns, 0], _axis(field.grid, 0))
        is_thinned = len(columns) < field.grid.located.sum() or field.shape[1] > self._most_layers
        for layer, label in self._layers(field):
            yield View(label, columns, np.full(len(columns), layer), shape, is_thinned)
        if is_layered and len(field.grid.sizes) == 2:
            yield from _cuts(field, down, self._most_across)

    def _layers(self, field: Field) -> Iterator[tuple[int, str]]:
        """From the top down, if it is known which is the top."""
        count, depths = field.shape[1], _depths(field, evenly(field.grid.size, 2000))
        known = np.isfinite(depths)
        usual = np.where(known, depths, 0).sum(axis=0) / known.sum(axis=0).clip(1)
        order = np.argsort(usual, kind="stable")
        for layer in order[evenly(count, self._most_layers)] if self._most_layers > 1 else order[:1]:
            indices = np.unravel_index(layer, tuple(field.layer_sizes.values())) if count > 1 else ()
            label = ", ".join(f"{dim} {index}" for dim, index in zip(field.layer_sizes, indices, strict=False))
            if field.vertical and field.vertical.is_length:
                label += f" (mean depth {usual[layer]:.3g} m)"
            yield int(layer), label or "all cells"


def unwrapped(grid: Grid, positions: Floats) -> Floats:
    """Positions on the grid's axes, with longitudes that run on across the date line as the grid does."""
    if not grid.space.geographic:
        return positions
    degrees = np.unique(np.floor(grid.coordinates[0].values[np.isfinite(grid.coordinates[0].values)]))
    gaps = np.diff(degrees, append=degrees[0] + 360)
    widest = int(gaps.argmax()) if gaps.max() > 2 * gaps[-1] else -1
    west = degrees[widest + 1] - max(0, gaps[widest] - 1) / 2
    return np.column_stack([(positions[:, 0] - west) % 360 + west, positions[:, 1]])


def _axis(grid: Grid, index: int) -> Axis:
    coordinate = grid.coordinates[index]
    return Axis(with_units(coordinate.axis, _PLAIN_UNITS.get(coordinate.axis, coordinate.units)))


def _along_line(grid: Grid, most: int) -> Ints:
    located = np.flatnonzero(grid.located)
    return located[np.argsort(grid.positions[located, 0], kind="stable")][evenly(len(located), most)]


def _map(grid: Grid, most: int) -> tuple[Ints, Picture]:
    shape = tuple(grid.sizes.values())
    columns: Ints
    if len(shape) == 2:
        rows = evenly(shape[0], max(2, round(shape[0] * math.sqrt(most / grid.size))))
        columns = rows[:, None] * shape[1] + evenly(shape[1], max(2, most // len(rows)))
        columns = columns if grid.located[columns].any() else _spaced_out(grid, most)
    else:
        columns = _spaced_out(grid, most)
    positions = unwrapped(grid, grid.positions[columns.ravel()])
    scale = 1.0 if len({each.units for each in grid.coordinates}) == 1 else None
    if grid.space.geographic:
        scale = max(0.2, math.cos(math.radians(np.nanmean(positions[:, 1]))))
    positions = positions.reshape(*columns.shape, 2)
    if grid.space.geographic and any((np.abs(np.diff(positions[..., 0], axis=at)) > 180).any() for at in (0, -1)):
        # A grid that is torn at the map's edge has no usable neighbours there.
        positions = positions.reshape(-1, 2)
    return columns.ravel(), Picture(rasterize(positions, scale), _axis(grid, 0), _axis(grid, 1), is_map=True)


def _spaced_out(grid: Grid, most: int) -> Ints:
    """One cell of a mesh in each square, so that its fine parts are thinned and its coarse ones are not."""
    located = np.flatnonzero(grid.located)
    if len(located) <= most:
        return located
    positions = grid.positions[located]
    shares = (positions - positions.min(axis=0)) / np.where(np.ptp(positions, axis=0), np.ptp(positions, axis=0), 1)
    side = math.isqrt(most)
    squares = (shares * side).astype(int).clip(max=side - 1) @ [side, 1]
    return np.sort(located[np.unique(squares, return_index=True)[1]])


def _depths(field: Field, columns: Ints) -> Floats:
    """(columns, layers); the layers' indices where the field has no vertical."""
    depths = np.arange(float(field.shape[1]))[None] if field.depths is None else field.depths
    return np.broadcast_to(depths, field.shape)[columns]


def _vertical_layers(field: Field, most: int) -> Ints:
    """Down the vertical dimension, at the first index of any other, such as species."""
    if field.vertical is None:
        return evenly(field.shape[1], most)
    numbers = np.arange(field.shape[1]).reshape(tuple(field.layer_sizes.values()))
    layers = numbers[tuple(slice(None) if dim == field.vertical.dim else 0 for dim in field.layer_sizes)]
    return np.asarray(layers[evenly(len(layers), most)])


def _vertical_axis(field: Field) -> Axis:
    if field.vertical is None:
        return Axis(f"{' × '.join(field.layer_sizes) or 'cell'} (index)", whole=True)
    if field.vertical.is_length:
        return Axis(with_units("depth", "m"), downward=True)
    sign = "−" if field.vertical.downward is False else ""
    return Axis(with_units(sign + field.vertical.name, ""), downward=field.vertical.downward is not None)


def _profile(field: Field, down: Axis) -> View:
    layers = _vertical_layers(field, _MOST_ON_A_LINE)
    curve = Curve(_depths(field, np.zeros(1, int))[0, layers], down, field.vertical is not None)
    return View("profile", np.zeros_like(layers), layers, curve, len(layers) < field.shape[1])


def _cuts(field: Field, down: Axis, most: int) -> Iterator[View]:
    """Along each index of the grid, through the row that has the most water."""
    grid = field.grid
    numbers = np.arange(grid.size).reshape(tuple(grid.sizes.values()))
    wet = np.broadcast_to(field.water.any(axis=1), grid.size).reshape(numbers.shape)
    for rows, counts in ((numbers, wet.sum(axis=1)), (numbers.T, wet.sum(axis=0))):
        fullest = np.flatnonzero(counts == counts.max())
        columns = rows[fullest[len(fullest) // 2]]
        columns = columns[grid.located[columns]]
        if len(columns) > 1:
            positions = unwrapped(grid, grid.positions[columns])
            along = int(np.ptp(positions, axis=0).argmax())
            where = f"{grid.space.axes[1 - along]} = {positions[:, 1 - along].mean():.6g}"
            yield _section(field, down, columns, most, along, f"section along {grid.space.axes[along]}, near {where}")


def _section(field: Field, down: Axis, columns: Ints, most: int, along: int, label: str) -> View:
    is_thinned = len(columns) > most or field.shape[1] > _MOST_DOWN_A_SECTION
    columns, layers = columns[evenly(len(columns), most)], _vertical_layers(field, _MOST_DOWN_A_SECTION)
    depths = _depths(field, columns)[:, layers]
    x = unwrapped(field.grid, field.grid.positions[columns])[:, along]
    picture = Picture(rasterize_section(x, depths), _axis(field.grid, along), down, is_map=False)
    return View(label, np.repeat(columns, len(layers)), np.tile(layers, len(columns)), picture, is_thinned)
