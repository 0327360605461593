"""The keys of an experiment's `launcher`."""

import re
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import AfterValidator, ValidationInfo, field_validator, model_validator

from dacoupler.clock import Duration
from dacoupler.section import Count, FilePath, OneOrMore, Section

QUEUES = ("slurm", "pbs", "lsf", "sge")
_CLUSTERS = ("dask", *QUEUES)
# The launchers that a key is for. The keys that are not listed are for the batch queues.
_FITS = {
    **dict.fromkeys(("name", "prefix"), ("local", *_CLUSTERS)),
    **dict.fromkeys(("analysis", "wait", "tls"), _CLUSTERS),
    **dict.fromkeys(("address", "scheduler_file"), ("dask",)),
}


def _shaped(pattern: str, wanted: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text) or not text.isprintable():
            raise ValueError(f"this must be {wanted}, not {text!r}.")
        return text

    return AfterValidator(check)


def _with_unit(duration: Duration) -> Duration:
    if not duration.in_seconds:
        raise ValueError("this needs a unit, as in 90s, 30min or 12h.")
    return duration


def _without_braces(path: FilePath) -> FilePath:
    if path.starts_from:
        raise ValueError(f"{{{{ {path.starts_from} }}}} is not known here. Give the path from this file's folder.")
    return path


# A word or a line goes into a job script, where more than that would become a command.
_Word: TypeAlias = Annotated[str, _shaped(r"\w[\w.,:@+/=-]*", "one word of letters, digits and . , : @ + / = - _")]
_Line: TypeAlias = Annotated[str, _shaped(r"-.+", "one line that starts with a dash, such as --qos=long")]
_Size: TypeAlias = Annotated[str, _shaped(r"(?i)(?=.*[1-9])\d+(\.\d+)? ?[MGT]i?B?", "a size such as 500MB or 16GiB")]
_Address: TypeAlias = Annotated[str, _shaped(r"(\w+://)?[\w.:\[\]-]+:\d{1,5}", "an address such as tls://head:8786")]
_Time: TypeAlias = Annotated[Duration, AfterValidator(_with_unit)]
_File: TypeAlias = Annotated[FilePath, AfterValidator(_without_braces)]


class Credentials(Section):
    ca: _File
    """The certificate of the authority that signed both sides' certificates, in PEM."""
    cert: _File
    """Our certificate."""
    key: _File | None = None
    """Its private key, unless the certificate's file holds it."""


class LauncherSpec(Section):
    name: Literal["local", "dask", "slurm", "pbs", "lsf", "sge"] = "local"
    """Where members run: on this machine, on a Dask scheduler's workers, or on workers started in a batch queue."""
    prefix: tuple[str, ...] = ()
    """Arguments that go before each member's command, such as [srun, -n, 4]."""
    analysis: bool = False
    """Spread the analysis over the workers too."""
    wait: _Time | None = None
    """How long to go without any worker before giving up. By default 5min for dask, and 1d for a batch queue."""
    tls: bool | Credentials | None = None
    """The files `ca`, `cert` and `key`, or false for no TLS. By default a batch queue's workers get temporary
    credentials, and dask uses those in Dask's own configuration, or none on loopback."""

    address: _Address | None = None
    """The Dask scheduler, such as tls://head:8786."""
    scheduler_file: _File | None = None
    """The file that `dask scheduler --scheduler-file` writes, in place of `address`."""

    workers: Count = 1
    """How many batch jobs to keep in the queue. Each is one worker, on one node."""
    cores: Count | None = None
    """The cores of each worker. By default those of one member, the model's `threads`."""
    memory: _Size | None = None
    """The memory of each worker with all its members, such as 16GiB. By default 2GiB a core."""
    walltime: _Time = Duration.parse("1h")
    """The time limit of each worker. One that reaches it is replaced."""
    queue: _Word | None = None
    """The queue or partition."""
    account: _Word | None = None
    """The account or project to charge."""
    interface: _Word | None = None
    """The network interface for the coupler and the workers to listen on, such as ib0."""
    host: _Word | None = None
    """The name or address at which the coupler listens for its workers. It takes precedence over `interface` there."""
    directives: OneOrMore[_Line] = ()
    """More options for the job script's header, without the leading #SBATCH or its like: [--qos=long]."""
    prologue: OneOrMore[str] = ()
    """Shell commands that run in each job before its worker starts: [module load netcdf]."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_name(cls, value: object) -> object:
        return {"name": value} if isinstance(value, str) else value

    @field_validator("*")
    @classmethod
    def _fits_the_name(cls, value: object, info: ValidationInfo) -> object:
        key, name = str(info.field_name), info.data.get("name")
        fitting = _FITS.get(key, QUEUES)
        if name and name not in fitting and value != cls.model_fields[key].default:
            raise ValueError(f"the {name} launcher has no use for this. Remove it, or set `name` to {_or(fitting)}.")
        return value

    @model_validator(mode="after")
    def _names_one_scheduler(self) -> Self:
        if self.name == "dask" and bool(self.address) == bool(self.scheduler_file):
            raise ValueError("the dask launcher needs either `address` or `scheduler_file`. Give one of the two.")
        return self

    @property
    def patience(self) -> float:
        """`wait`, in seconds."""
        return float(self.wait or Duration.parse("5min" if self.name == "dask" else "1d"))


def _or(names: tuple[str, ...]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
