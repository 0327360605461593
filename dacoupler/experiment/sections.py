"""The keys of an experiment file."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, PrivateAttr, model_validator

from dacoupler.adapter.spec import Adapter, Settings, inside_folder
from dacoupler.clock import CALENDARS, Duration, Moment, calendar_name
from dacoupler.covariance.noise import NoiseOption
from dacoupler.errors import InputError, not_among
from dacoupler.experiment.document import Origins
from dacoupler.launch.spec import LauncherSpec
from dacoupler.observations.source import Source
from dacoupler.schemes import Scheme
from dacoupler.schemes.registry import build_scheme, describe_scheme
from dacoupler.schemes.venkf import VEnKF
from dacoupler.section import FilePath, FrozenDict, Named, OneOrMore, Positive, Section, Several, Whole
from dacoupler.state.spec import Bounded

FOLLOW = "observations"
DEFAULT_SIZE = 20


def _known_calendar(name: str) -> str:
    if calendar_name(name) not in CALENDARS:
        raise ValueError(not_among(name, CALENDARS, "a calendar"))
    return calendar_name(name)


def _or_observations(kind: type[Moment] | type[Duration]) -> PlainValidator:
    return PlainValidator(lambda value: FOLLOW if str(value).lower() == FOLLOW else kind.parse(value), str | float)


class Period(Section):
    start: Moment
    end: Annotated[Moment | Literal["observations"], _or_observations(Moment), PlainSerializer(str)]
    """With `observations`, the run goes as far as they reach."""
    every: Annotated[Duration | Literal["observations"], _or_observations(Duration), PlainSerializer(str)]
    """The length of a window. With `observations`, the model stops whenever there are some."""
    calendar: Annotated[str, AfterValidator(_known_calendar)] | None = None
    """By default that of the initial restart file."""


class Ensemble(Section):
    size: Several | None = None
    """By default the number of initial files, or 20 where there is one."""
    seed: Whole = 0
    initial: OneOrMore[FilePath] = ()
    """For each restart pair, one file or a glob with one per member. By default what the setup writes."""
    spread: Named[NoiseOption] = FrozenDict()
    minimum: Several | None = None
    """A cycle goes on if this many members succeed. The others are drawn anew from the posterior."""


class Parameter(Bounded):
    """A setting that is estimated."""

    std: Positive
    timescale: Duration | None = None
    """With it the parameter is an AR(1) process about its setting; without it, a constant."""


class Twin(Section):
    """The truth, as far as it differs from the model."""

    settings: Settings = FrozenDict()
    initial: OneOrMore[FilePath] = ()
    spread: Named[NoiseOption] = FrozenDict()
    model_error: Named[NoiseOption] = FrozenDict()
    parameters: Named[Parameter] = FrozenDict()
    """Settings that are drawn at random for the truth."""
    seed: Whole | None = None
    """For the truth and the observations' noise. By default the ensemble's."""


class Data(Section):
    url: Annotated[str, Field(pattern=r"^https?://")]
    files: Named[Annotated[str, Field(pattern=r"^(sha256:)?[0-9a-fA-F]{64}$")]]

    @model_validator(mode="after")
    def _names_stay_in_the_cache(self) -> Self:
        for name in self.files:
            inside_folder(name)
        return self


class Output(Section):
    keep_cycles: bool = False
    """Keep every cycle's restart files."""
    skip_cycles: Whole = 0
    """Leave the first cycles out of the scores."""


@dataclass(frozen=True)
class Provenance:
    """Where an experiment was written."""

    file: Path = Path("experiment.yaml")
    adapter: Path = Path()
    origins: Origins = field(default_factory=Origins)


class Experiment(Section):
    model: Adapter
    time: Period | None = None
    ensemble: Ensemble = Ensemble()
    model_error: Named[NoiseOption] = FrozenDict()
    parameters: Named[Parameter] = FrozenDict()
    observations: OneOrMore[Source] = ()
    scheme: Annotated[Scheme, PlainValidator(build_scheme), PlainSerializer(describe_scheme)] = VEnKF()
    twin: Twin | None = None
    data: Data | None = None
    launcher: LauncherSpec = LauncherSpec()
    output: Output = Output()

    _provenance: Provenance = PrivateAttr(Provenance())

    def written_at(self, provenance: Provenance) -> Self:
        copy = self.model_copy()
        copy._provenance = provenance
        return copy

    @property
    def provenance(self) -> Provenance:
        return self._provenance

    @property
    def twin_seed(self) -> int:
        return self.twin.seed if self.twin and self.twin.seed is not None else self.ensemble.seed

    def folders(self, **others: Path | None) -> Mapping[str, Path]:
        own = {"adapter": self.provenance.adapter.absolute(), "experiment": self.provenance.file.absolute().parent}
        return own | {name: path.absolute() for name, path in others.items() if path}

    def resolved(self) -> dict[str, Any]:
        """All keys, with the adapter's and the defaults filled in, and paths as they were written."""
        described: dict[str, Any] = _without_nan(self.model_dump(mode="json", by_alias=True))
        return described

    @contextmanager
    def citing_lines(self) -> Iterator[None]:
        """Add the file and the line to the mistakes that the block finds at keys of this experiment."""
        try:
            yield
        except InputError as error:
            raise self.provenance.origins.cited(error.problems) from None


def _without_nan(value: Any) -> Any:
    """JSON has no word for NaN or infinity, and NaN differs from itself."""
    if isinstance(value, dict):
        return {key: _without_nan(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
