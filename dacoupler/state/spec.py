"""What an adapter can say about the content of its restart files. CF metadata makes most of it needless."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from dacoupler.clock import Duration, Moment
from dacoupler.formats import Format
from dacoupler.formats.spec import FileSpec
from dacoupler.formula import ModelFormula
from dacoupler.geometry import Length
from dacoupler.section import (
    FilePath,
    FrozenDict,
    LocalName,
    Named,
    NonNegative,
    Number,
    OneOrMore,
    Positive,
    Section,
    Whole,
    shorthand,
)
from dacoupler.state.transforms import Logarithm, Logit, Transform


def _name_for(key: str) -> BeforeValidator:
    """Let a bare name stand for a mapping with that one key."""
    return shorthand(lambda value: {key: value} if isinstance(value, str) else value, str)


def _by_own_name(value: object) -> object:
    names = [value] if isinstance(value, str) else value
    return {str(name): name for name in names} if isinstance(names, list) else names


def _empty_if_blank(value: object) -> object:
    return {} if value is None else value


class AxisSpec(Section):
    """Where the positions along one axis come from: a variable, or a regular spacing along a dimension."""

    variable: str | None = None
    """The variable that holds the positions."""
    dimension: str | None = None
    """Instead of `variable`: the dimension along which the cells are evenly spaced."""
    start: Number = 0.0
    """With `dimension`: the position of the first cell."""
    step: Number = 1.0
    """With `dimension`: the distance from one cell to the next."""

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if (self.variable is None) == (self.dimension is None) or self.step == 0:
            raise ValueError("name a `variable`, or a `dimension` with a `start` and a `step` other than 0.")
        return self


class VerticalSpec(Section):
    variable: str | None = None
    """The depth or height of the layers: one per layer, or one per cell, in the grid file or the restart."""
    positive: Literal["up", "down"] | None = None
    """The direction in which its values grow, where the file does not say."""
    sigma: str | None = None
    """Instead of `variable`: each layer's place in the water column, from -1 at the bottom to 0 at the surface."""
    bottom: str | None = None
    """The depth of the bed, positive down: a variable, or a number in metres."""
    surface: str | None = None
    """The height of the water surface, positive up: a variable, or a number in metres."""
    dimension: str | None = None
    """The dimension of the layers, where no variable describes them."""
    top: Literal["first", "last"] | None = None
    """Which layer lies at the surface, where nothing else tells."""
    marks: Literal["middle", "top", "bottom", "thickness"] = "middle"
    """What `variable` gives of each layer. A thickness needs `top`."""
    remap: Length | None = None
    """Analyze on fixed depths this far apart, for members whose layers differ in place or number."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.sigma and (self.variable or not self.bottom):
            raise ValueError("`sigma` needs `bottom`, and goes without `variable`.")
        if self.marks != "middle" and not self.variable:
            raise ValueError("`marks` needs the `variable` that it speaks of.")
        if self.marks == "thickness" and not self.top:
            raise ValueError("say with `top` whether the first or the last layer lies at the surface.")
        return self


class MaskSpec(Section):
    variable: str
    """The variable that tells water from land, in the restart or the grid file."""
    land: Number = 0.0
    """The value that marks the cells to leave alone."""


class LevelsSpec(Section):
    """A dimension that holds several time levels of one variable. Each gets the same increment."""

    dimension: str
    """The name of that dimension."""
    current: Annotated[int | str, Field(union_mode="left_to_right")] = -1
    """The index of the newest level, from 0, or the variable that holds it. That level is the one that is observed."""
    first: Literal[0, 1] = 0
    """The number by which that variable calls the first level: 1 in Fortran."""

    @property
    def index(self) -> int:
        """A file whose levels rotate is seen with the newest last."""
        return -1 if isinstance(self.current, str) else self.current


class GridSpec(Section):
    coordinates: (
        Annotated[Named[Annotated[AxisSpec, _name_for("variable")]], shorthand(_by_own_name, str | list[str])] | None
    ) = None
    """The horizontal coordinates: a list of variables, or a mapping from x and y, or lon and lat."""
    vertical: Annotated[VerticalSpec, _name_for("variable")] | None = None
    """Where the layers lie. A bare name stands for `variable`."""
    mask: Annotated[MaskSpec, _name_for("variable")] | None = None
    """The cells to leave alone, besides those with a fill value. A bare name stands for `variable`."""
    levels: Annotated[LevelsSpec, _name_for("dimension")] | None = None
    """A dimension of time levels, which all get the same increment. A bare name stands for `dimension`."""


class Bounded(Section):
    min: Number | None = None
    """Lower values are raised to this."""
    max: Number | None = None
    """Higher values are lowered to this."""

    @model_validator(mode="after")
    def _bounds_leave_room(self) -> Self:
        if self.bounds[0] >= self.bounds[1]:
            raise ValueError("`min` must be less than `max`.")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        return -float("inf") if self.min is None else self.min, float("inf") if self.max is None else self.max


class StateVariable(GridSpec, Bounded):
    also: OneOrMore[str] = ()
    """Variables that hold other time levels of this one, and get the same increment."""
    units: str | None = None
    """The unit, where the file states none."""
    nan_is_dry: bool = False
    """Whether the model may write NaN into cells that had a value, or fill values into half of them."""
    period: Positive | None = None
    """360 for a direction in degrees, where its `standard_name` does not show it to be one."""
    follows: ModelFormula | None = None
    """A formula of other variables. It gets the increment that this implies, and no other."""
    optional: bool = False
    """In an adapter: it is part of the state only if the experiment lists it, or something that it follows."""
    transform: Literal["log", "logit"] | None = None
    """Update its logarithm, or its logit between `min` and `max`. Readings of it are transformed too. All errors are
    still given in its own unit."""
    offset: NonNegative = 0.0
    """With `log`, for values that reach 0: the transform is log(value + offset)."""
    conserve: StrictBool | str = False
    """Each member keeps the total that its forecast had. The coordinates tell the cells' sizes, or else give the name
    of the variable that holds them."""

    @model_validator(mode="after")
    def _treatment_is_possible(self) -> Self:
        if self.transform == "logit" and (self.min is None or self.max is None):
            raise ValueError("`logit` needs both a `min` and a `max`.")
        if self.offset and self.transform != "log":
            raise ValueError("`offset` goes with `transform: log`.")
        if (self.transform or self.conserve) and (self.follows or self.period):
            raise ValueError("`transform` and `conserve` go without `follows` and `period`.")
        return self

    @property
    def transformation(self) -> Transform | None:
        if self.transform == "log":
            return Logarithm(self.offset, self.bounds[0])
        return Logit(*self.bounds) if self.transform else None


class DerivedSpec(Section):
    formula: ModelFormula
    """Of a member's variables and the grid file's, with sum, mean and integral over dimensions or `depth`."""
    rescale: OneOrMore[str] = ()
    """The variables that are scaled to fit it. With them it may be listed in `state`."""
    units: str | None = None
    """The unit of the result, where it does not follow from those of the inputs."""
    period: Positive | None = None
    """360 for a direction in degrees."""


class VectorSpec(Section):
    """It gives the observables NAME.east, .north, .speed, .direction (towards) and .from_direction."""

    x: str
    """The component along the grid's x."""
    y: str
    """The component at a right angle to its left."""
    angle: str | None = None
    """The variable with the angle from east to x, anticlockwise; without a unit, in radians. By default the
    coordinates tell."""


class GridFile(FileSpec):
    file: FilePath
    """Its path."""


class TimeSpec(Section):
    """How a restart file tells its time."""

    variable: str | None = None
    """The variable that holds the time."""
    dimension: str | None = None
    """The dimension of the records, where no time variable lies on it. The last record is used."""
    attribute: str | None = None
    """A global attribute that holds the time."""
    units: str | None = None
    """CF units, such as `days since 2000-01-01`, where the file states none."""
    step: Duration | None = None
    """The length of a step, for a model that counts steps."""
    origin: Moment | None = None
    """The time of step 0. By default the start of the experiment."""
    tolerance: Duration | None = None
    """How far the file's time may lie from the window's end. By default a ten-thousandth of the window."""
    check: bool = True
    """With `false`, the file's time is ignored and its last record is used."""


class HistorySpec(Section):
    """A file that the model writes as it runs. Observations inside a window are compared with it."""

    file: LocalName
    """Its name in the member's folder: a template, which may be a glob."""
    variables: Named[str] | None = None
    """For each state variable that it holds, the name there. By default all that are observed, under their own."""
    stations: str | None = None
    """The variable with the stations' names, if it holds station series instead of fields."""
    time: str | None = None
    """Its time variable, where that is not found by itself."""


def _time_shorthand(value: object) -> object:
    return {"check": value} if isinstance(value, bool) else {"variable": value} if isinstance(value, str) else value


def _state_shorthand(value: object) -> object:
    names = [value] if isinstance(value, str) else value
    return {str(name): {} for name in names} if isinstance(names, list) else names


class StateSpec(GridSpec):
    """The keys of GridSpec hold for every variable that does not give its own."""

    state: Annotated[
        Named[Annotated[StateVariable, shorthand(_empty_if_blank, None)]],
        shorthand(_state_shorthand, str | list[str]),
    ] = FrozenDict()
    """The variables that the analysis may change. Only `particles`, or an estimate of `parameters`, can do without."""
    derived: Named[Annotated[DerivedSpec, _name_for("formula")]] = FrozenDict()
    """Quantities that can be observed, by their formulas. A bare formula stands for `formula`."""
    vectors: Named[VectorSpec] = FrozenDict()
    """Vectors by their components along the grid. Those with CF's standard names are current, wind and ice."""
    halo: Named[Whole | tuple[Whole, Whole]] = FrozenDict()
    """By dimension: the ghost cells at each end, or at the first and the last."""
    fixed_halo: bool = False
    """The ghost cells hold boundary values, and never follow cells that they happen to equal."""
    grid: Annotated[GridFile | FilePath, Field(union_mode="left_to_right")] | None = None
    """A file with the coordinates, depths and masks that the restart lacks: its path, or a mapping."""
    coordinate_unit: Literal["m", "km", "cm", "mm", "ft"] | None = None
    """The unit of horizontal coordinates that state none."""
    crs: str | None = None
    """The projection of x and y, such as EPSG:28992, where the files have no `grid_mapping`."""
    may_be_nan: StrictBool | OneOrMore[str] = False
    """Variables outside `state` in which the model may write NaN where there was a value, or `true` for all."""
    verify_all: bool = False
    """Look for NaN in all that is outside `state`. By default a large restart is sampled, elsewhere in each cycle."""
    periodic: Named[Positive] = FrozenDict()
    """Coordinates that wrap, with their period."""
    time: Annotated[TimeSpec, shorthand(_time_shorthand, str | bool)] = TimeSpec()
    """How a restart file tells its time, where CF metadata does not. A bare name stands for `variable`, and `false` for
    `check: false`."""
    history: Annotated[HistorySpec, _name_for("file")] | None = None
    """A file that the model writes as it runs, to compare with the observations inside a window. A bare name stands for
    `file`."""

    @property
    def variables_named(self) -> list[str]:
        """Those that the state is, or is worked out from."""
        formulas = [*(each.formula for each in self.derived.values()), *(each.follows for each in self.state.values())]
        return [*self.state, *(name for each in formulas if each for name in re.findall(r"\w+", each.text))]

    @property
    def grid_path(self) -> FilePath | None:
        return self.grid.file if isinstance(self.grid, GridFile) else self.grid

    @property
    def grid_format(self) -> Format | None:
        return self.grid.kind if isinstance(self.grid, GridFile) else None

    def variable(self, name: str) -> StateVariable:
        """A variable's own keys, completed by those of the model."""
        own = self.state.get(name) or StateVariable()
        inherited = {key: getattr(self, key) for key in GridSpec.model_fields if key not in own.model_fields_set}
        return own.model_copy(update=inherited)
