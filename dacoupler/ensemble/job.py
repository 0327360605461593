"""One attempt to run one member over one window: stage its folder, run the model, and verify what it left."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from dacoupler.adapter.model import Model, Workspace
from dacoupler.adapter.spec import LOG_NAME
from dacoupler.adapter.templates import Launch
from dacoupler.adapter.verdict import changed_input, only_match, reported_failure, written_history, written_state
from dacoupler.ensemble.members import Member
from dacoupler.errors import InputError, RunError
from dacoupler.forcing.supply import Forcing, Perturbation
from dacoupler.formats import BadFileError
from dacoupler.launch.job import Exit, Job
from dacoupler.observations.outputs.sampling import Wanted
from dacoupler.state.history import History
from dacoupler.state.inspection import Inspector

LOOK_AGAIN_SECONDS = 0.1


class MemberError(Exception):
    """Another attempt may succeed."""


class OutputError(MemberError):
    """On a network file system, output may still appear some time after the exit."""


@dataclass(frozen=True)
class MemberJob:
    """It needs nothing but the file system and its own fields, which can be pickled."""

    member: Member
    launch: Launch
    model: Model
    inspector: Inspector
    history: History | None  # if its history file is wanted
    outputs: Sequence[Wanted] = ()
    forcing: Forcing = field(default_factory=Forcing)
    perturbation: Perturbation | None = None
    may_link: bool = False  # whether the run could do without the files that it starts from
    attempt: int = 1

    def __str__(self) -> str:
        return f"member {self.member.name}, cycle {self.launch.cycle}"

    def again(self) -> Self:
        return replace(self, attempt=self.attempt + 1)

    def lay_out(self, folder: Path) -> Workspace:
        with self._named():
            return self.model.lay_out(folder, self.launch, self.member.restart)

    def fill(self, workspace: Workspace) -> Workspace:
        with self._named():
            filled = self.model.fill(workspace, self.member.restart, may_link=self.may_link)
            self.forcing.supply(workspace.folder, (self.launch.start, self.launch.end), self.perturbation)
        return filled

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise RunError(f"{self}: {error}") from error

    def run(self, workspace: Workspace) -> Job:
        """What a launcher is to start."""
        timeout = float(limit) if (limit := self.model.adapter.timeout) else None
        return Job(
            workspace.arguments, workspace.folder, workspace.log, workspace.environment, timeout, self.model.warm
        )

    def verify(self, workspace: Workspace, ended: Exit) -> Member:
        """The member at the window's end. Raises MemberError."""
        if not ended.lost and (path := changed_input(self.model.adapter, workspace, self.member.restart)):
            raise RunError(f"{self}: the model has changed {path.name}. Remove `read_only` from that restart.")
        if ended.status or ended.timed_out or ended.lost:
            raise MemberError(f"the model {ended}.")
        if reported := reported_failure(self.model.adapter, workspace):
            raise MemberError(f"the model exited with 0, but {reported}")
        start, end = self.launch.start, self.launch.end
        try:
            history = written_history(workspace, self.history, start, end) if self.history else None
            restart = written_state(workspace, self.inspector, self.member.restart, (start, end), self.launch.cycle)
            outputs = {}
            for wanted in self.outputs:
                name = wanted.field.name
                outputs[name] = only_match(workspace.folder, workspace.observed[name], f"its output {name}")
                wanted.values(outputs[name], restart)
            return replace(self.member, restart=restart, history=history, outputs=outputs)
        except BadFileError as error:
            raise OutputError(
                f"the model exited with 0, but {str(error).replace(f'{workspace.folder}/', '')}"
            ) from error

    def verify_patiently(self, workspace: Workspace, ended: Exit) -> Member:
        """Where waiting holds up no other member."""
        patient_until = time.monotonic() + self.model.adapter.grace
        while time.monotonic() < patient_until:
            with suppress(OutputError):
                return self.verify(workspace, ended)
            time.sleep(LOOK_AGAIN_SECONDS)
        return self.verify(workspace, ended)

    def logs(self, workspace: Workspace) -> list[Path]:
        return [workspace.folder / name for name in dict.fromkeys([LOG_NAME, self.model.adapter.log_file])]
