"""A model, ready to be launched: turns an adapter and a launch into a folder of inputs and a command."""

import importlib.util
import os
import re
import shutil
import stat
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dacoupler.adapter.contents import Contents
from dacoupler.adapter.spec import LOG_NAME, Adapter, script_index
from dacoupler.adapter.templates import Launch, read_template, render
from dacoupler.clock import Clock
from dacoupler.errors import InputError, Problems
from dacoupler.formats.disk import copy_file, dated_back, link_file
from dacoupler.removal import empty
from dacoupler.section import Folders, inside_folder
from dacoupler.state.restart import Restart

_SCRIPTS = Path(sys.executable).parent


@dataclass(frozen=True)
class Workspace:
    """A member's folder, filled for one attempt."""

    folder: Path
    arguments: tuple[str, ...]
    environment: Mapping[str, str]
    outputs: tuple[str, ...]
    error_files: tuple[str, ...]
    history: str | None
    observed: Mapping[str, str]  # the file of each of the adapter's `outputs`
    inputs: tuple[Path, ...]  # where the model reads its restart files
    untouched: Mapping[Path, int] = field(default_factory=dict)  # their modification times, once they are there

    @property
    def log(self) -> Path:
        return self.folder / LOG_NAME


class Model:
    def __init__(self, adapter: Adapter, clock: Clock, folders: Folders, prefix: Sequence[str] = ()) -> None:
        self.adapter, self.clock, self.folders, self._prefix = adapter, clock, folders, prefix
        self.script = adapter.script.resolve(folders) if adapter.script else None
        self._templates: dict[str, tuple[Path, str]] = {}

    @property
    def warm(self) -> bool:
        return self.script is not None and self.adapter.warm and not self._prefix

    def verify(self, launch: Launch, sample: Restart) -> None:
        """Find the mistakes that show only once the setup has run, by rendering everything for one launch."""
        problems = Problems()
        adapter, variables = self.adapter, launch.variables(self.clock, self.folders)
        for key, placed in (("link", adapter.link), ("copy", adapter.copies)):
            for name, path in placed.items():
                with problems.at(key, name):
                    path.existing(self.folders)
        for name in adapter.templates:
            with problems.at("templates", name), ExitStack() as files:
                self._rendered(name, variables | {"restart": Contents(adapter, sample, files)})
        with problems.at("outputs"):
            self._names([each.file for each in adapter.outputs.values()], variables)
        with problems.at("restart"):
            self.input_names(launch)
            self._names([pair.writes for pair in adapter.restart], variables)
        with problems.at("error_file"):
            self._names(adapter.error_file, variables)
        with problems.at("history"):
            self._names([adapter.history.file] if adapter.history else [], variables)
        with problems.at("env"):
            self.environment(launch)
        with problems.at("command" if adapter.command else "args" if adapter.args else "script"), ExitStack() as files:
            program = self._arguments(variables | {"restart": Contents(adapter, sample, files)})[0]
            if adapter.script:
                adapter.script.existing(self.folders)
            elif not self._is_placed(program) and not shutil.which(program, path=self.environment(launch).get("PATH")):
                cure = (
                    "It needs the right to execute."
                    if Path(program).is_file()
                    else "Paths are relative to the adapter."
                )
                raise InputError(f"{program!r} is not a program that can be started. {cure}")
        problems.raise_any()

    def setup_commands(self, launch: Launch, truth: Mapping[str, Any]) -> list[list[str]]:
        """These also see the settings of a twin's truth, so that they can make its files."""
        variables = launch.variables(self.clock, self.folders)
        variables["truth"] = replace(launch, settings=truth).variables(self.clock, self.folders)["settings"]
        commands = [[render(argument, variables) for argument in command] for command in self.adapter.setup_commands]
        return [[self._beside_adapter(command[0]), *self._with_script(command)[1:]] for command in commands]

    def input_names(self, launch: Launch) -> tuple[str, ...]:
        return self._names(self.adapter.input_names, launch.variables(self.clock, self.folders))

    @property
    def fixed_input_names(self) -> tuple[str, ...] | None:
        """None if the names change from launch to launch."""
        names = tuple(self.adapter.input_names)
        return None if any("{" in name for name in names) else names

    def environment(self, launch: Launch) -> dict[str, str]:
        variables = launch.variables(self.clock, self.folders) if self.adapter.env else {}
        return {name: render(value, variables) for name, value in self.adapter.env.items()}

    @property
    def is_told_the_end(self) -> bool:
        """A model that is not runs for as long as its forcing."""
        adapter = self.adapter
        texts = [read_template(each.existing(self.folders)) for each in adapter.templates.values()]
        texts += [*(adapter.command or ()), *adapter.args, *adapter.env.values()]
        return any(re.search(r"\{[{%][^}]*(?<![.\w])(end|duration)\b", text) for text in texts)

    def prepare(self, folder: Path, launch: Launch, restart: Restart | None) -> Workspace:
        return self.fill(self.lay_out(folder, launch, restart), restart)

    def lay_out(self, folder: Path, launch: Launch, restart: Restart | None) -> Workspace:
        """All but the copies. The folder starts empty, so nothing from an earlier attempt can be taken for output."""
        with ExitStack() as files:
            contents = {"restart": restart and Contents(self.adapter, restart, files)}
            return self._laid_out(folder, launch, launch.variables(self.clock, self.folders) | contents)

    def fill(self, workspace: Workspace, restart: Restart | None, *, may_link: bool = False) -> Workspace:
        """The part that moves bytes."""
        for name, path in self.adapter.copies.items():
            (workspace.folder / name).parent.mkdir(parents=True, exist_ok=True)
            _copy(path.resolve(self.folders), workspace.folder / name)
        untouched = {}
        for pair, source, target in zip(
            self.adapter.restart, restart.paths if restart else (), workspace.inputs, strict=False
        ):
            if may_link and pair.read_only:
                link_file(source, target)
                untouched[target], untouched[source] = target.stat().st_mtime_ns, source.stat().st_mtime_ns
            else:
                copy_file(source, target)
                untouched[target] = dated_back(target)
        return replace(workspace, untouched=untouched)

    def _laid_out(self, folder: Path, launch: Launch, variables: Mapping[str, Any]) -> Workspace:
        try:
            empty(folder)
        except FileNotFoundError:
            folder.mkdir(parents=True)

        def place(name: str) -> Path:
            if "/" in name:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            return folder / name

        for name, path in self.adapter.link.items():
            place(name).symlink_to(path.resolve(self.folders).absolute())
        for name in self.adapter.templates:
            place(name).write_bytes(self._rendered(name, variables).encode(errors="surrogateescape"))
            if os.access(self._templates[name][0], os.X_OK):
                (folder / name).chmod(0o755)
        inputs = tuple(map(place, self._names(self.adapter.input_names, variables)))
        outputs = self._names([pair.writes for pair in self.adapter.restart], variables)
        observed = {name: self._names([each.file], variables)[0] for name, each in self.adapter.outputs.items()}
        for name in (*outputs, *observed.values()):
            if "/" in name and "*" not in str(Path(name).parent):
                place(name)
        error_files = self._names(self.adapter.error_file, variables)
        history = self._names([self.adapter.history.file], variables)[0] if self.adapter.history else None
        arguments = (*(render(each, variables) for each in self._prefix), *self._arguments(variables))
        return Workspace(folder, arguments, self.environment(launch), outputs, error_files, history, observed, inputs)

    def _rendered(self, name: str, variables: Mapping[str, Any]) -> str:
        if name not in self._templates:
            path = self.adapter.templates[name].existing(self.folders)
            self._templates[name] = path, read_template(path)
        path, source = self._templates[name]
        return render(source, variables, path)

    def _names(self, templates: Sequence[str], variables: Mapping[str, Any]) -> tuple[str, ...]:
        try:
            return tuple(inside_folder(render(name, variables)) if "{" in name else name for name in templates)
        except ValueError as error:
            raise InputError(str(error)) from error

    def _arguments(self, variables: Mapping[str, Any]) -> tuple[str, ...]:
        rendered = [render(argument, variables) for argument in self.adapter.command or self.adapter.args]
        if self.script:
            return (*(() if self.warm else (sys.executable,)), str(self.script), *rendered)
        program = rendered[0] if self._is_placed(rendered[0]) else self._beside_adapter(rendered[0])
        return (program, *self._with_script(rendered)[1:])

    def _with_script(self, command: Sequence[str]) -> list[str]:
        """As in [python, model.py]. Any other argument may name a file that the model is about to write."""
        found = list(command)
        if (index := script_index(command)) and not self._is_placed(f"./{command[index]}"):
            beside = self.folders["adapter"] / command[index]
            found[index] = str(beside) if beside.is_file() else command[index]
        return found

    def _is_placed(self, program: str) -> bool:
        placed = [*self.adapter.link, *self.adapter.copies, *self.adapter.templates]
        return "/" in program and any(Path(program).is_relative_to(name) for name in placed)

    def _beside_adapter(self, program: str) -> str:
        """As in a shell, a bare name means a program on the PATH first."""
        beside = self.folders["adapter"] / program
        return (
            str(beside) if beside.is_file() and ("/" in program or not shutil.which(program)) else _installed(program)
        )


def _installed(program: str) -> str:
    """pip puts programs beside its Python, which need not be on the PATH."""
    return program if "/" in program or shutil.which(program) else shutil.which(program, path=_SCRIPTS) or program


def is_installed(name: str) -> bool:
    """As a program, or as a Python package."""
    return bool(shutil.which(_installed(name)) or (name.isidentifier() and importlib.util.find_spec(name)))


def _copy(source: Path, target: Path) -> None:
    """The copy is the member's own to change, even if the original is read-only. Templates take precedence."""
    if source.is_dir():
        target.mkdir(exist_ok=True)
        for child in source.iterdir():
            _copy(child, target / child.name)
    elif not os.path.lexists(target):
        copy_file(source, target)
        target.chmod(stat.S_IMODE(source.stat().st_mode) | stat.S_IWUSR)
