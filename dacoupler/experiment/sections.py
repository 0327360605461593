"""The keys of an experiment file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    AliasChoices,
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
from dacoupler.errors import InputError, Key, not_among
from dacoupler.experiment.bench import Bench
from dacoupler.experiment.document import Origins
from dacoupler.forcing.spec import ForcingError
from dacoupler.geometry import Length
from dacoupler.launch.spec import LauncherSpec
from dacoupler.observations.source import Source
from dacoupler.schemes import Filter, Iterative, Localization, Scheme
from dacoupler.schemes.registry import build_scheme, describe_scheme
from dacoupler.schemes.scheme import localization_of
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
    forms = kind | Literal["observations"]
    return PlainValidator(lambda value: FOLLOW if str(value).lower() == FOLLOW else kind.parse(value), forms)


class Period(Section):
    start: Moment
    """A date, which is in UTC unless it names a zone, or a plain number in the model's own unit."""
    end: Annotated[Moment | Literal["observations"], _or_observations(Moment), PlainSerializer(str)]
    """Written like `start`. With `observations`, the run goes as far as they reach."""
    every: Annotated[Duration | Literal["observations"], _or_observations(Duration), PlainSerializer(str)]
    """The length of a window. With `observations`, the model stops whenever there are some."""
    calendar: Annotated[str, AfterValidator(_known_calendar)] | None = None
    """standard, noleap, all_leap, 360_day or julian. By default that of the initial restart file."""


class Ensemble(Section):
    size: Several | None = None
    """The number of members. By default the number of initial files, or 20 where there is one."""
    seed: Whole = 0
    """The seed of all random numbers. The same seed gives the same results."""
    initial: OneOrMore[FilePath] = ()
    """For each restart pair, one file or a glob with one per member. By default what the setup writes."""
    spread: Named[NoiseOption] = FrozenDict()
    """By state variable: the noise that is added to each member's initial state."""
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
    damping: Annotated[Number, Field(gt=0, le=1, validation_alias=AliasChoices("damping", "relaxation"))] = 1.0
    """The share of each cycle's correction that is carried into the next."""
    timescale: Duration | None = None
    """With it the parameter is an AR(1) process about its setting; without it, a constant."""

    @model_validator(mode="before")
    @classmethod
    def _is_damped_once(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.keys() >= {"damping", "relaxation"}:
            raise ValueError("`relaxation` is the former name of `damping`. Remove it.")
        return keys

    @property
    def relaxation(self) -> float:
        """The former name of `damping`."""
        return self.damping

    def nearest(self, value: float) -> float:
        """Within the bounds."""
        return min(max(value, self.bounds[0]), self.bounds[1])

    def fault_of(self, setting: object) -> str | None:
        """Why it cannot be estimated about this setting."""
        if isinstance(setting, bool) or not isinstance(setting, int | float):
            return f"only a number can be estimated, and this setting is {setting!r}."
        if self.log and setting <= 0:
            return f"only a positive setting has a logarithm, and this one is {setting}."
        return None if self.nearest(setting) == setting else f"the setting, {setting}, lies outside these bounds."


class Twin(Section):
    """The truth, as far as it differs from the model."""

    settings: Settings = FrozenDict()
    """The truth's own values of the model's settings."""
    initial: OneOrMore[FilePath] = ()
    """The truth's initial file for each restart pair. By default the ensemble's."""
    spread: Named[NoiseOption] = FrozenDict()
    """By state variable: noise for the truth's initial state."""
    model_error: Named[NoiseOption] = FrozenDict()
    """By state variable: noise for the truth in each cycle."""
    forcing_error: Named[ForcingError] = FrozenDict()
    """By forcing variable: noise for the truth."""
    parameters: Named[Parameter] = FrozenDict()
    """Settings that are drawn at random for the truth."""
    seed: Whole | None = None
    """For the truth and the observations' noise. By default the ensemble's."""


class Data(Section):
    url: Annotated[str, Field(pattern=r"^https?://")]
    """The address of the folder to download from."""
    files: Named[Annotated[str, Field(pattern=r"^(sha256:)?[0-9a-fA-F]{64}$")]]
    """Each file's name, with its SHA-256 checksum."""

    @model_validator(mode="after")
    def _names_stay_in_the_cache(self) -> Self:
        for name in self.files:
            inside_folder(name)
        return self


class Output(Section):
    keep_cycles: bool = False
    """Keep every cycle's restart files."""
    keep_anomalies: Count | None = None
    """Keep the members' forecast anomalies of every so many cycles, in `anomalies/`, for `enoi`."""
    every_cycles: Count = 1
    """Write the fields to analysis.nc and its kin only in every so many cycles. Scores still come from all."""
    skip_cycles: Whole = 0
    """Leave the first cycles out of the scores."""
    free_run: bool = True
    """Run the model without assimilation too, for comparison."""
    report: bool = True
    """Write report.html when the run ends."""


class Forecasts(Section):
    """Forecasts from the estimate that start during the run, and are scored against the later observations."""

    every_cycles: Count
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
    blanks: Sequence[Key] = ()  # those that were left out for `tune` to find, and hold stand-ins


def _described(scheme: Scheme, info: SerializationInfo) -> dict[str, Any]:
    return describe_scheme(scheme, defaults=not info.exclude_defaults)


class Experiment(Section):
    folder: Annotated[str | None, Field(exclude=True)] = None
    """Where this file's paths and `{{ experiment }}` start from. By default the folder that it lies in."""
    model: Adapter
    """How to run the model and what its files hold: an `adapter`, or an adapter's keys."""
    time: Period | None = None
    """The period, and the windows that it is divided into. Only `analyze` can do without."""
    ensemble: Ensemble = Ensemble()
    """The members, and what they start from."""
    model_error: Named[NoiseOption] = FrozenDict()
    """By state variable: the error that the model makes in one cycle (Q)."""
    forcing_error: Named[ForcingError] = FrozenDict()
    """By column or variable of a file under `model.forcing`: its noise, which the analysis corrects."""
    parameters: Named[Parameter] = FrozenDict()
    """The settings to estimate, by name. The name of a state variable makes that a field to estimate."""
    observations: OneOrMore[Source] = ()
    """The sources of observations."""
    scheme: Annotated[Scheme, PlainValidator(build_scheme), PlainSerializer(_described)] = VEnKF()
    """The method of assimilation: a name, or a mapping with the `name` and its options. By default venkf."""
    twin: Twin | None = None
    """Run a truth, and draw the observations from it. The keys say how it differs from the model."""
    data: Data | None = None
    """Files to download once, which paths reach as `{{ data }}/name`. `--data DIR` names a folder that holds them."""
    forecasts: Forecasts | None = None
    """Forecasts that start during the run, and are scored against the later observations."""
    bench: Bench | None = None
    """What `dacoupler bench` compares."""
    launcher: LauncherSpec = LauncherSpec()
    """Where the members run. A bare name stands for `name`."""
    output: Output = Output()
    """What a run keeps and scores."""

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
        return localization_of(self.scheme)

    @property
    def smooths(self) -> bool:
        return isinstance(self.scheme, Iterative) and self.scheme.smooths

    @property
    def lag(self) -> int:
        return self.scheme.lag if isinstance(self.scheme, Filter) else 0

    @property
    def parts(self) -> int:
        return self.scheme.parts if isinstance(self.scheme, Filter) else 1

    @property
    def series(self) -> list[str]:
        """The result files that get a record in every cycle."""
        wanted = {
            "analysis": True,
            "free": self.output.free_run,
            "truth": self.twin,
            "smoothed": self.smooths or self.lag,
        }
        return list(filter(wanted.get, wanted))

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
