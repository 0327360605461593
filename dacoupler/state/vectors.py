"""Vectors whose components lie along a grid that may be turned."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.cf.catalogue import Catalogue
from dacoupler.cf.roles import role_by_name
from dacoupler.errors import InputError
from dacoupler.state.field import Access, Computed, Field
from dacoupler.state.grid import Grid
from dacoupler.state.spec import StateSpec, VectorSpec

# Of a vector called {0}. Its cosine and sine are interpolated, and so are a little short.
PARTS = {
    "east": "({0}.x * {0}.cos - {0}.y * {0}.sin) / hypot({0}.cos, {0}.sin)",
    "north": "({0}.x * {0}.sin + {0}.y * {0}.cos) / hypot({0}.cos, {0}.sin)",
    "speed": "hypot({0}.x, {0}.y)",
    "direction": "57.29577951308232 * atan2({0}.east, {0}.north)",
    "from_direction": "57.29577951308232 * atan2(-{0}.east, -{0}.north)",
}
# With CF's aliases. The blank takes x or y, and in the second list eastward or northward.
_ALONG_GRID = {
    "current": (
        *(f"{kind}sea_water_{{}}_velocity" for kind in ("", "surface_", "barotropic_")),
        *(f"{kind}{{}}_sea_water_velocity" for kind in ("", "surface_", "baroclinic_", "barotropic_")),
    ),
    "wind": ("{}_wind",),
    "ice": ("sea_ice_{}_velocity",),
}
_BY_COMPASS = {
    "current": tuple(f"{kind}{{}}_sea_water_velocity" for kind in ("", "surface_", "baroclinic_", "barotropic_")),
    "wind": ("{}_wind", "grid_{}_wind"),
    "ice": ("{}_sea_ice_velocity",),
}
USUAL = tuple(_ALONG_GRID)
_USUAL_COMPONENT = r"[uv](bar|vel|o|n|c|a|10m?|wind|ice)?|vo(zo|me)crt[xy]"


def vectors_in(spec: StateSpec, catalogue: Catalogue) -> dict[str, VectorSpec]:
    """Those that are stated, and those that standard names show, if a component is in the state."""
    found: dict[str, VectorSpec] = {}
    for name, standard_names in _usual_pairs():
        pair = [
            [each for each in catalogue.entries if each.attribute("standard_name") == own] for own in standard_names
        ]
        named = [
            [state for state in spec.state for each in entries if each.variable.is_called(state, each.path)]
            for entries in pair
        ]
        if all(pair) and any(named):
            x, y = (own[0] if own else entries[0].path for own, entries in zip(named, pair, strict=True))
            found.setdefault(name, VectorSpec(x=x, y=y))
    return found | dict(spec.vectors)


def _usual_pairs() -> Iterator[tuple[str, tuple[str, str]]]:
    for table, parts in (_ALONG_GRID, ("x", "y")), (_BY_COMPASS, ("eastward", "northward")):
        for name, patterns in table.items():
            yield from ((name, (each.format(parts[0]), each.format(parts[1]))) for each in patterns)


def turn_of_lone_component(field: Field) -> float:
    """In degrees, if a variable that belongs to no known vector looks like a component along its grid."""
    standard_name = field.attributes.get("standard_name", "")
    is_along = re.search("(^|_)([xy]|grid_(east|north)ward)_", standard_name) or (
        re.fullmatch(_USUAL_COMPONENT, field.name.lower()) and not re.search("east|north", field.description)
    )
    if not is_along or field.computed or len(field.grid.space.axes) < 2:
        return 0
    with suppress(InputError):
        return largest_turn(
            replace(
                field, computed=Turn(field.grid, 0, True), sizes=field.grid.sizes, water=field.grid.located[:, None]
            )
        )
    return 0


def part_named(standard_name: str) -> str | None:
    """Which part of a vector a file says that it holds."""
    found = re.search(r"(?<!grid_)(east|north)ward", standard_name)
    return found[1] if found else None


@dataclass(frozen=True, eq=False)
class Turn(Computed):
    """The cosine or the sine of the angle from east to a grid's x."""

    grid: Grid
    part: int
    is_turned: bool

    @cached_property
    def values(self) -> Floats:
        angles = _angles(self.grid) if self.is_turned else np.zeros(self.grid.size)
        return np.asarray((np.cos, np.sin)[self.part](angles))[:, None]

    def read(self, field: Field, member: Access, slabs: slice) -> Floats:
        return self.values[field.columns_in(slabs)]


def largest_turn(cosine: Field | None) -> float:
    """In degrees. Where a variable holds the angles, they are taken to be there for a reason."""
    if cosine is None or not isinstance(cosine.computed, Turn):
        return 0 if cosine is None else 90
    return float(np.degrees(np.arccos(np.fmin.reduce(cosine.computed.values[cosine.active], initial=1))))


def _angles(grid: Grid) -> Floats:
    """On a plane that is not tied to the globe, y is north. On a mesh, x is that of its coordinates."""
    plane, globe = (grid.other, grid) if grid.space.geographic else (grid, grid.other)
    is_structured = len(grid.sizes) == 2
    is_curved = is_structured and all(len(each.dims) == 2 for each in (plane or grid).coordinates)
    if plane and grid.projection and not is_curved:
        step = 1e-6 * (np.nanmax(np.abs(plane.positions)) or 1)
        here, ahead = (grid.projection.to_lon_lat(plane.positions + np.array([sign * step, 0])) for sign in (-1, 1))
        return _bearings(ahead - here, here[:, 1])
    if not is_structured or not (is_curved or (plane and globe)):
        return np.zeros(grid.size)
    placed = globe or grid
    positions = placed.positions
    if not globe and grid.projection:
        positions = grid.projection.to_lon_lat(positions)
    axis, sign = _x_axis(grid.sizes, None if is_curved else plane)
    lines = np.moveaxis(positions.reshape(*grid.sizes.values(), 2), axis, 0)
    steps, nothing = np.diff(lines, axis=0), np.zeros_like(lines[:1])
    is_on_globe = bool(globe or grid.projection)
    if is_on_globe:
        steps[..., 0] = (steps[..., 0] + 180) % 360 - 180
    steps = np.nan_to_num(steps)
    both = sign * np.moveaxis(np.concatenate([nothing, steps]) + np.concatenate([steps, nothing]), 0, axis)
    return _bearings(both.reshape(-1, 2), positions[:, 1] if is_on_globe else np.zeros(grid.size))


def _x_axis(sizes: Mapping[str, int], plane: Grid | None) -> tuple[int, float]:
    """Which of two dimensions x runs along, and which way."""
    if plane:
        x = plane.coordinates[0]
        return list(sizes).index(x.dims[0]), float(np.sign(np.nanmedian(np.diff(x.values))))
    first, second = map(role_by_name, sizes)
    return (0 if first in ("x", "lon") or second in ("y", "lat") or next(iter(sizes)).lower() == "i" else 1), 1


def _bearings(steps: Floats, latitudes: Floats) -> Floats:
    return np.asarray(np.arctan2(steps[:, 1], steps[:, 0] * np.cos(np.radians(latitudes))))
