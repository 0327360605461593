"""An entry of a model's `outputs`, and the field that stands for it."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from dacoupler.arrays import Floats
from dacoupler.clock import Duration
from dacoupler.formats import Format
from dacoupler.formats.declaration import Declaration
from dacoupler.formats.spec import format_for
from dacoupler.geometry import Space
from dacoupler.observations.keys import ReadingKeys
from dacoupler.section import FrozenDict, LocalName, Named, Positive
from dacoupler.state.directions import period_of
from dacoupler.state.field import Access, Computed, Field
from dacoupler.state.grid import Grid
from dacoupler.state.layout import Layout
from dacoupler.state.vertical import DEPTH, Profile, Vertical

TABLE_FORMATS = ("csv", "noos", "profiles")


class OutputSpec(ReadingKeys):
    file: LocalName
    """Its name in the member's folder: a template, which may be a glob."""
    format: str | None = None
    """csv for any table, noos, profiles, or a restart's format. By default the content tells."""
    variables: Named[Declaration] = FrozenDict()
    """As for a restart, where the file is no table."""
    stations: Named[str] = FrozenDict()
    """For a file with a variable or a column for each station: the station's name, and that."""
    elapsed: Duration | None = None
    """The file's times count from the window's start, in steps of this length."""
    first: Literal["start", "step"] | None = None
    """With `step`: the first record is of the window's start, or a step later. By default their number tells."""
    period: Positive | None = None
    """360 for a direction in degrees."""

    @property
    def kind(self) -> Format | None:
        return None if self.format in TABLE_FORMATS else format_for(self.format, self.variables, same_layout=False)

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        _ = self.kind
        if self.start or (self.step and (self.elapsed or "time" in self.columns)):
            raise ValueError("an output's `step` counts from each window's start. It goes without `start` or times.")
        if self.first and not self.step:
            raise ValueError("`first` goes with `step`.")
        if sum(map(bool, (self.stations, self.wide, self.value or "value" in self.columns))) > 1:
            raise ValueError("say in one way where the values are: with `value`, `stations` or `wide`.")
        return self


@dataclass(frozen=True, eq=False)
class Output(Computed):
    spec: OutputSpec

    def read(self, field: Field, member: Access, slabs: slice) -> Floats:
        raise TypeError(f"{field.name} is in no restart.")


# What an output takes after, where there is no state.
_NOWHERE = Field(
    "",
    0,
    (),
    {},
    Grid({}, Space(), ()),
    None,
    np.ones((1, 1), bool),
    (-np.inf, np.inf),
    False,
    {},
    np.dtype("f8"),
    {},
    "",
)


def is_output(field: Field) -> bool:
    return isinstance(field.computed, Output)


def output_field(name: str, spec: OutputSpec, layout: Layout) -> Field:
    """Its observations may give a place on the model's grid, and a depth."""
    host = max(layout.fields.values(), key=lambda each: len(each.grid.space.axes), default=_NOWHERE)
    return replace(
        host,
        name=name,
        sizes={DEPTH: 1, **host.grid.sizes},
        vertical=Vertical(DEPTH, DEPTH, Profile(DEPTH, None, (DEPTH,), (DEPTH,), np.zeros(1)), True, is_length=True),
        water=host.grid.located[:, None],
        attributes={"long_name": name} | ({"units": spec.units} if spec.units else {}),
        labels={},
        description=name,
        period=spec.period or period_of(name, {"units": spec.units or ""}),
        level=None,
        halo=(),
        computed=Output(spec),
        follows=None,
        transform=None,
        conserved=None,
    )
