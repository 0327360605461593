"""The keys of `model.forcing` and of `forcing_error`."""

from typing import Literal, Self

from pydantic import StrictBool, model_validator

from dacoupler.clock import Duration
from dacoupler.formats import Format
from dacoupler.formats.declaration import Declaration
from dacoupler.formats.spec import format_for
from dacoupler.geometry import Length
from dacoupler.observations.keys import TableKeys
from dacoupler.section import FilePath, FrozenDict, Named, NonNegative, Number, OneOrMore
from dacoupler.state.spec import Bounded

Cut = Literal["covering", "ending", "starting"]


class ForcingSpec(TableKeys):
    """`columns` can also give a name to one or several columns or variables, for `forcing_error`."""

    file: FilePath
    """The original, which is never changed."""
    format: str | None = None
    """csv for any table in text, or a restart's format. By default the content tells."""
    variables: Named[Declaration] = FrozenDict()
    """As for a restart, where the file is no table."""
    cut: StrictBool | Cut = False
    """Keep only the records `covering` the window, or one for each step `ending` or `starting` in it. `true` is the
    first for a model that is told the window's end or duration, and else the second."""
    missing: OneOrMore[Number] | None = None
    """The numbers that stand for 'no value', and get no noise. They replace the usual ones, -999 and its kin."""
    fixed_columns: StrictBool | None = None
    """Whether a changed number must keep its place in a table's line. By default it must if the columns line up."""

    @property
    def kind(self) -> Format | None:
        return None if self.format == "csv" else format_for(self.format, self.variables, same_layout=False)

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        _ = self.kind
        if (self.start is None) != (self.step is None):
            raise ValueError("`start` and `step` go together.")
        return self


class ForcingError(Bounded):
    """Noise on a forcing variable, record by record. `min` and `max` bound the forcing itself."""

    std: NonNegative
    """The standard deviation; with `log`, that of the natural logarithm."""
    log: bool = False
    """Multiply by the exponential of the noise, instead of adding it."""
    timescale: Duration | None = None
    """The time in which its correlation falls to 1/e. Without it, each member's noise never changes."""
    length: Length | None = None
    """L in a horizontal correlation close to exp(-d²/2L²). Without it, all places have the same noise."""
