"""The keys of an experiment file."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    PrivateAttr,
    SerializationInfo,
    model_validator,
)

from dacoupler.adapter.spec import Adapter, Settings
from dacoupler.clock import CALENDARS, Duration, Moment, calendar_name
from dacoupler.covariance.noise import NoiseOption
from dacoupler.errors import InputError, not_among
from dacoupler.experiment.bench import Bench
from dacoupler.experiment.document import Origins
from dacoupler.geometry import Length
from dacoupler.launch.spec import LauncherSpec
from dacoupler.observations.source import Source
from dacoupler.schemes import Iterative, Localization, Scheme
from dacoupler.schemes.registry import build_scheme, describe_scheme
from dacoupler.schemes.venkf import VEnKF
from dacoupler.section import (
    Count,
    FilePath,
    FrozenDict,
    Named,
    Number,
    OneOrMore,
    Positive,
    Section,
    Several,
    Whole,
    inside_folder,
)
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
    """A setting that is estimated. Under the name of a state variable it is a field, such as a map of friction."""

    std: Positive
    """The prior's standard deviation; with `log`, that of the natural logarithm."""
    log: bool = False
    """Estimate the logarithm, which keeps the parameter positive."""
    length: Length | None = None
    """For a field: the correlation length of its prior."""
    relaxation: Annotated[Number, Field(gt=0, le=1)] = 1.0
    """The share of each cycle's correction that is carried into the next."""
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
    free_run: bool = True
    """Run the model without assimilation too, for comparison."""
    report: bool = True
    """Write report.html when the run ends."""


class Forecasts(Section):
    """Forecasts from the estimate that start during the run, and are scored against the later observations."""

    every: Count
    """The cycles from the start of one to the next."""
    leads: Annotated[OneOrMore[Duration], Field(min_length=1)]
    """The lead times to score."""


@dataclass(frozen=True)
class Provenance:
    """Where an experiment was written."""

    file: Path = Path("experiment.yaml")
    adapter: Path = Path()
    origins: Origins = field(default_factory=Origins)
    written: Mapping[str, Any] = field(default_factory=dict)  # the keys as plain data, with the adapter's filled in


def _described(scheme: Scheme, info: SerializationInfo) -> dict[str, Any]:
    return describe_scheme(scheme, defaults=not info.exclude_defaults)


class Experiment(Section):
    model: Adapter
    time: Period | None = None
    ensemble: Ensemble = Ensemble()
    model_error: Named[NoiseOption] = FrozenDict()
    parameters: Named[Parameter] = FrozenDict()
    observations: OneOrMore[Source] = ()
    scheme: Annotated[Scheme, PlainValidator(build_scheme), PlainSerializer(_described)] = VEnKF()
    twin: Twin | None = None
    data: Data | None = None
    forecasts: Forecasts | None = None
    bench: Bench | None = None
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

    @property
    def single_parameters(self) -> dict[str, Parameter]:
        return {name: spec for name, spec in self.parameters.items() if name not in self.model.state}

    @property
    def localization(self) -> Localization | None:
        found = getattr(self.scheme, "localization", None)
        return found if isinstance(found, Localization) else None

    @property
    def smooths(self) -> bool:
        return isinstance(self.scheme, Iterative) and self.scheme.smooths

    def settings_of(self, is_truth: bool) -> dict[str, Any]:
        return {**self.model.settings, **(self.twin.settings if self.twin and is_truth else {})}

    def folders(self, **others: Path | None) -> Mapping[str, Path]:
        own = {"adapter": self.provenance.adapter.absolute(), "experiment": self.provenance.file.absolute().parent}
        return own | {name: path.absolute() for name, path in others.items() if path}

    def resolved(self, *, defaults: bool = True) -> dict[str, Any]:
        """All keys, with the adapter's and the defaults filled in, and paths as they were written."""
        dumped = self.model_dump(mode="json", by_alias=True, exclude_defaults=not defaults, exclude={"bench"})
        described: dict[str, Any] = _without_nan(dumped)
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
