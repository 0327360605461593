"""The keys of an adapter."""

import re
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from dacoupler.clock import Duration
from dacoupler.forcing.spec import ForcingSpec
from dacoupler.formats import Format
from dacoupler.formats.spec import FileSpec, format_for
from dacoupler.observations.outputs import OutputSpec
from dacoupler.section import (
    Count,
    FilePath,
    FrozenDict,
    LocalName,
    Named,
    NonNegative,
    OneOrMore,
    Section,
    Whole,
    as_list,
    inside_folder,
    shorthand,
)
from dacoupler.state.restart import Formats
from dacoupler.state.spec import StateSpec

LOG_NAME = "model.log"
_INTERPRETER = re.compile(r"(.*/)?(python[\d.]*|(ba|z|da)?sh|Rscript|julia|perl|java)|\{\{ *python *\}\}")


def script_index(command: Sequence[str]) -> int | None:
    """Which argument is the script that an interpreter runs."""
    after = next((index + 1 for index, each in enumerate(command) if _INTERPRETER.fullmatch(each)), len(command))
    index = next((index for index in range(after, len(command)) if not command[index].startswith("-")), None)
    return index if index and re.fullmatch(r"[^\s]{1,200}\.(py|sh|[Rr]|jl|pl|jar)", command[index]) else None


def _by_file_name(value: object) -> object:
    if isinstance(value, dict):
        return value
    paths = as_list(value)
    assert isinstance(paths, list | tuple)
    named = {PurePosixPath(str(path)).name: path for path in paths}
    if len(named) < len(paths):
        raise ValueError("two of these have the same name. Give a mapping from each name to its file.")
    return named


def _argument_list(value: object) -> object:
    if isinstance(value, str):
        raise ValueError("give a list of arguments, such as [./model, input.nml]. No shell is involved.")
    return value


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return FrozenDict({key: _frozen(each) for key, each in value.items()})
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    return str(value) if isinstance(value, str) else value


def _as_file(value: object) -> object:
    return {"file": value} if isinstance(value, str) else value


def _names_inside_folder(files: dict[str, Any]) -> dict[str, Any]:
    for name in files:
        inside_folder(name)
    return files


Arguments = Annotated[tuple[str, ...], BeforeValidator(_argument_list)]
Files = Annotated[Named[FilePath], AfterValidator(_names_inside_folder)]
Settings = Annotated[dict[str, Any], AfterValidator(_frozen)]


class RestartPair(FileSpec):
    reads: LocalName = ""
    """The file that the model starts from. The name is a template. A model that starts from a template needs none."""
    writes: LocalName = ""
    """The file that it leaves. The name is a template, and may be a glob. Only `analyze` can do without."""
    same_layout: bool = True
    """Text and binary: a file whose lines or records differ from the first file's means that the member has failed."""
    read_only: bool = False
    """The model leaves the file that it `reads` as it is, so that it is linked into its folder and not copied."""

    @model_validator(mode="after")
    def _writes_elsewhere(self) -> Self:
        if self.read_only and self.reads and self.reads == self.writes:
            raise ValueError("the model writes to the file that it reads, so that cannot be `read_only`.")
        return self

    @property
    def kind(self) -> Format | None:
        return format_for(self.format, self.variables, same_layout=self.same_layout)


class SpinUp(Section):
    """One run of the model up to the experiment's start. What it writes is what the ensemble starts from."""

    spin_up: str
    """Its length, or the time that it starts at: a template."""
    initial: OneOrMore[FilePath] = ()
    """For each restart pair, the file that it starts from. Without them, templates see no `restart`."""


class Adapter(StateSpec):
    adapter: str | None = None
    """A bundled adapter, or a folder with an adapter.yaml. The other keys override its own."""
    command: Annotated[Arguments, Field(min_length=1)] | None = None
    """The program and its arguments, each a template. No shell is involved."""
    script: FilePath | None = None
    """Instead of `command`: a Python file."""
    args: Arguments = ()
    """The script's arguments, each a template."""
    warm: bool = True
    """Fork the script from a server that has imported the well-known libraries that it needs."""
    requires: Named[str] = FrozenDict()
    """Programs or Python packages that must be installed, each with advice on how."""
    setup: tuple[Annotated[Arguments, Field(min_length=1)] | SpinUp, ...] = ()
    """Commands that run once, in the folder `{{ setup }}`, and perhaps a spin-up after them."""
    templates: Files = FrozenDict()
    """Files to render into each member's folder: the name there, and the template."""
    link: Annotated[Files, shorthand(_by_file_name, str | list[str])] = FrozenDict()
    """Files or folders to link into each member's folder: a list, or a mapping from the names there."""
    copies: Annotated[Files, shorthand(_by_file_name, str | list[str]), Field(alias="copy")] = FrozenDict()
    """The same, but copied, so that the model may change them."""
    restart: OneOrMore[RestartPair] = ()
    """The file that the model reads and the one that it writes, or a list of such pairs."""
    outputs: Named[Annotated[OutputSpec, shorthand(_as_file, str)]] = FrozenDict()
    """What the model writes as it runs, by the names that it is observed under. A bare name stands for `file`."""
    forcing: Annotated[
        Named[Annotated[ForcingSpec, shorthand(_as_file, str)]], AfterValidator(_names_inside_folder)
    ] = FrozenDict()
    """Files that drive the model, by their names in each member's folder. A bare path stands for `file`."""
    settings: Settings = FrozenDict()
    """Values that templates see as `settings`. Any number among them can be estimated."""
    backward: StrictBool | Named[str] = False
    """The model can run with end < start. A mapping also names, for some settings, the number in the restart file
    that holds the value which such a run has found."""
    env: Named[str] = FrozenDict()
    """Environment variables for the model and its setup. The values are templates."""
    threads: Count = 1
    """The threads that each member may use."""
    timeout: Duration | None = None
    """Wall-clock time for one member in one cycle. A bare number is in seconds."""
    retries: Whole = 1
    """How often a member that fails is run again in one cycle."""
    grace: NonNegative = 5.0
    """Seconds to wait for output that is not there, or not whole, when the model has exited."""
    error_file: OneOrMore[LocalName] = ()
    """A file whose presence means failure."""
    error_text: OneOrMore[Annotated[str, Field(min_length=1)]] = ()
    """Text whose presence in the log means failure."""
    log_file: LocalName = LOG_NAME
    """The model's own log, if it does not write to standard output."""

    @property
    def formats(self) -> Formats:
        return [pair.kind for pair in self.restart]

    @property
    def input_names(self) -> list[str]:
        """Templates."""
        return [pair.reads or f"restart-{index + 1}.in" for index, pair in enumerate(self.restart)]

    @property
    def setup_commands(self) -> list[tuple[str, ...]]:
        return [each for each in self.setup if not isinstance(each, SpinUp)]

    @property
    def spin_up(self) -> SpinUp | None:
        return next((each for each in self.setup if isinstance(each, SpinUp)), None)

    @property
    def recovered(self) -> Mapping[str, str]:
        return {} if isinstance(self.backward, bool) else self.backward

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.command and self.script:
            raise ValueError("give `command` or `script`, not both.")
        if self.command and self.args:
            raise ValueError("`args` goes with `script`. Put a command's arguments in `command`.")
        if any(isinstance(each, SpinUp) for each in self.setup[:-1]):
            raise ValueError("a `spin_up` must be the last entry of `setup`.")
        if twice := self.outputs.keys() & {*self.state, *self.derived}:
            raise ValueError(f"{min(twice)} is an output, so it cannot be under `state` or `derived` too. Rename it.")
        placed = [*self.templates, *self.link, *self.copies, *self.forcing, *self.input_names, LOG_NAME]
        outputs = [pair.writes for pair in self.restart if pair.writes not in (pair.reads, "")]
        names = [str(PurePosixPath(name)) for name in placed + outputs]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two files in the member's folder would be called {name!r}. Rename one.")
            if any(PurePosixPath(link) in PurePosixPath(name).parents for link in self.link):
                raise ValueError(f"{name!r} lies in a linked folder, which all members share. Use `copy` for it.")
        return self
