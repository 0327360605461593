"""Where a variable's layers lie: at depths, heights or pressures that are fixed, or vary, or follow from a formula."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dacoupler.arrays import Bools, Floats
from dacoupler.cf.parametric import Parametric
from dacoupler.formats import Variable
from dacoupler.state.staggering import Regridding

# The names under which a level can be given whatever the model has: in metres below the surface, in metres above the
# model's datum, and, in the air, in hectopascals.
DEPTH, ALTITUDE, PRESSURE = "depth", "altitude", "pressure"
_LEEWAY = 10  # metres, over which the water near a level may be alike


@dataclass(frozen=True, eq=False)
class Profile:
    """A variable that helps to place the layers. One that lives in a restart file is read anew in each cycle."""

    path: str
    file: int | None
    own_dims: tuple[str, ...]
    dims: tuple[str, ...]  # those of `values`, by the state variable's names
    values: Floats
    metres: float = 1.0  # or pascals, in one of its units; 1 also if that is not stated
    picks: Mapping[str, int] = field(default_factory=dict)  # the one index that is read along some dimensions
    regridding: Regridding | None = None  # if it lies on other points than the state variable
    home: int | None = None  # the restart file of one that stays where it is, but may differ from member to member

    def read(self, variable: Variable, record: int) -> Floats:
        index = tuple(
            slice(None) if dim in self.own_dims else self.picks.get(dim, record if size > 1 else 0)
            for dim, size in variable.sizes.items()
        )
        values = variable.decoded(index or ...)
        return self.regridding(values, self.own_dims) if self.regridding else values


@dataclass(frozen=True)
class LoneLevel:
    """In metres, or a pressure in hectopascals."""

    kind: str  # depth, height or pressure
    value: float

    def is_far_from(self, levels: Floats) -> Bools:
        """It does not tell how thick its layer is."""
        reach = self.value / 10 if self.kind == PRESSURE else _LEEWAY + self.value / 2
        return np.asarray(np.abs(np.abs(levels) - self.value) > reach)

    @property
    def unit(self) -> str:
        return "hPa" if self.kind == PRESSURE else "m"


@dataclass(frozen=True)
class Columns:
    """The layers at some places."""

    nodes: Floats  # (places, layers): they grow downwards, if the direction is known
    surface: Floats  # (places,): its height above the datum
    bottom: Floats  # (places,): in the terms of the nodes, or NaN


@dataclass(frozen=True, eq=False)
class Vertical:
    dim: str
    name: str  # observations may give their level under this name, in the model's own terms
    levels: Profile
    downward: bool | None = None  # whether the levels grow with depth, if known
    is_length: bool = False  # whether the layers have depths
    formula: Parametric | None = None
    # The formula's; or else any of depth and eta, for the bed and the surface, and the top layer's thickness.
    terms: Mapping[str, Profile] = field(default_factory=dict)
    guesses_surface: bool = False  # its heights count from a datum, and the files do not say where the water ends
    marks: str = ""  # top, bottom or thickness, if the levels are not the layers' middles
    from_ground: bool = False  # its heights count from the ground, whose own height is eta
    obstacle: str = ""  # why a formula cannot be worked out

    @property
    def is_air(self) -> bool:
        return bool(self.formula and self.formula.is_air)

    @property
    def gives_pressure(self) -> bool:
        return bool(self.formula and self.formula.gives_pressure)

    @property
    def stated_metres(self) -> float:
        """In one unit of a position that is given under `name`. A depth is in metres, even if the levels are not."""
        return 1.0 if self.name == DEPTH else self.levels.metres

    @property
    def stated_levels(self) -> Floats:
        """As observations give them under `name`."""
        return self.levels.values * (self.levels.metres / self.stated_metres)

    def read(self, position: Mapping[str, Floats], count: int) -> tuple[Floats, Floats]:
        """Positions as depths below the surface, and in the model's own terms. Each is NaN where it is not meant."""
        nowhere = np.full(count, np.nan)
        depth, own = position.get(DEPTH, nowhere), position.get(self.name, nowhere) * self.stated_metres
        if self.name != DEPTH:
            return depth, own
        if self.formula:
            return depth, nowhere
        # Where the levels are depths too, only a negative one can be meant as the model has it.
        are_depths = self.is_length and (self.downward or np.nanmax(self.levels.values) <= 0)
        return np.where(depth >= 0, depth, np.nan) if are_depths else nowhere, own

    def columns(self, around: Callable[[Profile], Floats], mean: Callable[[Floats], Floats]) -> Columns:
        """`around` gives a profile in the cells around each place, and `mean` interpolates that to the place."""
        terms = {name: around(each) for name, each in self.terms.items()}
        here = {name: mean(each) for name, each in terms.items()}
        levels = mean(around(self.levels))
        zero, nowhere = np.zeros(len(levels)), np.full(len(levels), np.nan)
        if self.marks:
            return self.marked(levels, {name: each[:, 0] for name, each in here.items()})
        if self.formula and self.formula.is_air:
            ground = sum((here[name][:, 0] for name in here.keys() & {"orog", "zsurf1", "zsurf2"}), zero)
            bottom = (here["ps"][:, 0] if "ps" in here else nowhere) if self.gives_pressure else zero
            return Columns(mean(self.formula(terms)), ground, bottom)
        surface = here["eta"][:, 0] if "eta" in here else zero
        if self.guesses_surface:
            surface = surface_above(levels, here["thickness"][:, 0] if "thickness" in here else None)
        bottom = here["depth"][:, 0] + surface if "depth" in here else nowhere
        if not self.formula:
            return Columns(self.as_depths(levels, surface[:, None]), surface, bottom)
        nodes = self.formula(here) if self.formula.is_linear else mean(self.formula(terms))
        return Columns(np.where(bottom[:, None] <= 0, np.nan, nodes), surface, bottom)

    def marked(self, levels: Floats, terms: Mapping[str, Floats]) -> Columns:
        """From the layers' tops, bottoms or thicknesses. Tops that count upwards do so from the bed."""
        surface: Floats = terms.get("eta", 0) + np.zeros(len(levels))
        if self.marks == "thickness":
            order = slice(None, None, 1 if self.downward else -1)
            bases = np.nancumsum(levels[:, order], axis=1)[:, order]
            return Columns(np.where(levels > 0, bases - levels / 2, np.nan), surface, np.nansum(levels, axis=1))
        edges = self.as_depths(levels, np.zeros(1))
        ranks = np.argsort(edges, axis=1)
        ordered = np.take_along_axis(edges, ranks, axis=1)
        if self.marks == "top":
            surface, last = -ordered[:, 0], np.isfinite(ordered).sum(axis=1, keepdims=True) - 1
            lowest, above = (np.take_along_axis(ordered, at.clip(min=0), axis=1)[:, 0] for at in (last, last - 1))
            bottom = terms.get("depth", np.where(lowest < 0, 0, 2 * lowest - above))
            others = np.column_stack([ordered[:, 1:], np.full(len(ordered), np.nan)])
            others = np.where(np.isnan(others), np.broadcast_to(bottom, len(others))[:, None], others)
        else:
            bottom, others = np.fmax.reduce(ordered, axis=1), np.column_stack([-surface, ordered[:, :-1]])
        nodes = np.empty(edges.shape)
        np.put_along_axis(nodes, ranks, (ordered + others) / 2 + surface[:, None], axis=1)
        return Columns(nodes, surface, bottom + surface)

    def as_depths(self, levels: Floats, surface: Floats) -> Floats:
        return (-levels if self.downward is False else levels) + surface * (not self.from_ground)


def surface_above(heights: Floats, thickness: Floats | None = None, leeway: float = 3) -> Floats:
    """The top of the highest layer, for (places, layers). Heights that end `leeway` layers below 0 count from 0."""
    second, top = np.sort(np.nan_to_num(heights, nan=-np.inf), axis=1)[:, -2:].T
    if thickness is not None:
        return np.asarray(top + thickness / 2)
    with np.errstate(invalid="ignore"):
        gap = np.where(np.isfinite(second), top - second, np.abs(top))
        return np.where((top <= 0) & (top >= -gap * (leeway + 1e-6)), 0, top + gap / 2)


def reach_above(top: Floats, second: Floats, surface: Floats | float = 0) -> Floats:
    """The least depth that the top layer stands for: 0, unless the layers above it have been left out."""
    step = second - top
    return np.where(top - np.maximum(surface, 0) > _LEEWAY + 4 * step, top - step, 0)
