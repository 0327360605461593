"""Which cell each pixel of a picture shows. With that, one way of drawing serves every kind of grid."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dacoupler.arrays import Bools, Floats, Ints

_PIXELS, _SECTION_PIXELS = 120_000, (160, 360)
# A long, narrow domain is stretched to these proportions.
_TALLEST, _WIDEST = 0.45, 3.5
# On a mesh a cell reaches this share of the way to its eighth neighbour. What lies further from all is outside.
_REACH = 0.8


@dataclass(frozen=True)
class Raster:
    cells: Ints  # (rows from the lowest y, columns), with -1 outside the grid
    extent: Floats  # ((lowest x, lowest y), (highest x, highest y))
    is_stretched: bool


def rasterize(positions: Floats, scale: float | None) -> Raster:
    """`positions` is (rows, columns, 2) for a structured grid, or (cells, 2) for a mesh.

    `scale` is the length of a unit of x in units of y, or None if the two cannot be compared.
    """
    flat = positions.reshape(-1, 2)
    located = np.flatnonzero(np.isfinite(flat).all(axis=1))
    low, high = flat[located].min(axis=0), flat[located].max(axis=0)
    span = np.where(high > low, high - low, 1)
    metric = np.array([scale, 1]) if scale else 1 / span
    tree = KDTree(flat[located] * metric)
    if positions.ndim == 3 and min(positions.shape[:2]) > 1:
        steps = np.stack([_steps(positions, axis).reshape(-1, 2) for axis in (0, 1)], axis=-1)[located]
        halves = np.nan_to_num(np.abs(steps).sum(axis=-1) / 2)
    else:
        steps, neighbours = None, min(9, len(located))
        reach = _REACH * tree.query(tree.data, [neighbours])[0][:, 0] if neighbours > 1 else np.ones(1)
        halves = reach[:, None] / metric / 2
    extent = np.array([(flat[located] - halves).min(axis=0), (flat[located] + halves).max(axis=0)])
    extent += np.where(extent[1] > extent[0], 0, [[-0.5], [0.5]])

    width, height = np.diff(extent, axis=0)[0]
    true_aspect = width * scale / height if scale else 2.0
    aspect = np.clip(true_aspect, _TALLEST, _WIDEST)
    counts = round((_PIXELS * aspect) ** 0.5), round((_PIXELS / aspect) ** 0.5)
    centres = (_centres(extent[0, axis], extent[1, axis], counts[axis]) for axis in (0, 1))
    pixels = np.stack(np.meshgrid(*centres), axis=-1).reshape(-1, 2)
    # Far from the grid an exact search is slow, and its answer is thrown away.
    furthest = 2.1 * np.linalg.norm(halves * metric, axis=1).max() or np.inf
    distances, nearest = tree.query(pixels * metric, distance_upper_bound=furthest)
    nearest = nearest.clip(max=len(located) - 1)
    if steps is None:
        cells, inside = located[nearest], distances <= reach[nearest]
    else:
        cells, inside = _containing(positions, located[nearest], steps[nearest], pixels)
        inside &= np.isfinite(distances)
    return Raster(np.where(inside, cells, -1).reshape(counts[::-1]), extent, bool(aspect != true_aspect))


def _steps(positions: Floats, axis: int) -> Floats:
    """The way from a cell to the next along one index, taken from one side where the other has no cell."""
    differences = np.diff(positions, axis=axis)
    before, after = (np.insert(differences, at, np.nan, axis=axis) for at in (0, differences.shape[axis]))
    return np.where(np.isnan(before), after, np.where(np.isnan(after), before, (before + after) / 2))


def _containing(positions: Floats, nearest: Ints, steps: Floats, pixels: Floats) -> tuple[Ints, Bools]:
    """Among slanted or flat cells the nearest centre may be another cell's, so the offset is measured in indices."""
    shape = positions.shape[:2]
    dx, dy = (pixels - positions.reshape(-1, 2)[nearest]).T
    (x_down, x_across), (y_down, y_across) = steps.transpose(1, 2, 0)
    with np.errstate(all="ignore"):
        offsets = np.array([dx * y_across - dy * x_across, dy * x_down - dx * y_down])
        offsets /= x_down * y_across - x_across * y_down
    offsets, indices = np.nan_to_num(offsets, nan=0, posinf=0, neginf=0), np.array(np.unravel_index(nearest, shape))
    inside = (np.abs(indices + offsets - (np.array(shape)[:, None] - 1) / 2) < np.array(shape)[:, None] / 2).all(axis=0)
    # Uneven spacing alone makes offsets of up to one, and there the nearest centre is right.
    indices = indices + np.where(np.abs(offsets) >= 1, offsets.round(), 0)
    cells = np.ravel_multi_index(tuple(np.where(inside, indices, 0).astype(int)), shape, mode="clip")
    return cells, inside & np.isfinite(positions.reshape(-1, 2)[cells]).all(axis=1)


def rasterize_section(x: Floats, depths: Floats) -> Raster:
    """Upright columns at `x`, each with its layers at its own `depths`, (columns, layers)."""
    order = np.argsort(x, kind="stable")
    sides = _edges(x[order])
    layers = [np.argsort(row)[: np.isfinite(row).sum()] for row in depths]
    floors = [_edges(row[own]) for row, own in zip(depths, layers, strict=True)]
    known = np.concatenate(floors)
    low, high = (known.min(), known.max()) if len(known) and np.ptp(known) else (0, 1)
    cells = np.full(_SECTION_PIXELS, -1)
    across, down = _centres(sides[0], sides[-1], cells.shape[1]), _centres(low, high, cells.shape[0])
    for at, column in enumerate(order[(np.searchsorted(sides, across) - 1).clip(0, len(x) - 1)]):
        numbers = np.concatenate([[-1], column * depths.shape[1] + layers[column], [-1]])
        cells[:, at] = numbers[np.searchsorted(floors[column], down)]
    return Raster(cells, np.array([[sides[0], low], [sides[-1], high]]), is_stretched=False)


def _edges(centres: Floats) -> Floats:
    if len(centres) < 2:
        return np.concatenate([centres - 0.5, centres + 0.5])
    between = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - between[0]], between, [2 * centres[-1] - between[-1]]])


def _centres(low: float, high: float, count: int) -> Floats:
    return np.linspace(low, high, 2 * count + 1)[1::2]


def run_lengths(cells: Ints) -> tuple[Ints, Ints]:
    """The values and the lengths of the runs of equal pixels, row after row. No run goes past the end of a row."""
    begins = np.ones(cells.shape, bool)
    begins[:, 1:] = cells[:, 1:] != cells[:, :-1]
    starts = np.flatnonzero(begins)
    return cells.ravel()[starts], np.diff(starts, append=cells.size)
