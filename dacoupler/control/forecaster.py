"""Runs members over one window, verifies what they wrote, and tries again where that is worth it."""

import secrets
import shutil
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from dacoupler.adapter.model import Model, Workspace
from dacoupler.adapter.spec import LOG_NAME
from dacoupler.adapter.templates import Launch
from dacoupler.adapter.verdict import reported_failure, written_history, written_state
from dacoupler.analysis.task import is_ordinary
from dacoupler.control.failures import log_excerpt
from dacoupler.control.progress import Progress
from dacoupler.errors import InputError, RunError
from dacoupler.launch.job import Exit, Job, Launcher
from dacoupler.state.history import History
from dacoupler.state.inspection import Inspector
from dacoupler.state.netcdf import BadFileError
from dacoupler.state.restart import Restart

_LOOK_AGAIN_SECONDS = 0.1
# Jobs stand ready in the launcher's queue, so that no core waits while a folder is filled or the disk is flushed.
_JOBS_AHEAD = 64
# While that queue is long, exits are dealt with in batches. Waking for each would take twice the processor time.
_BATCH_SECONDS = 0.025


@dataclass
class _Attempt:
    launch: Launch
    number: int
    workspace: Workspace
    ticket: int
    patient_until: float = 0.0


@dataclass
class MemberRuns:
    restarts: dict[str, Restart] = field(default_factory=dict)
    histories: dict[str, Path] = field(default_factory=dict)
    lost: list[str] = field(default_factory=list)
    model_runs: int = 0
    model_seconds: float = 0.0


class Forecaster:
    def __init__(
        self, model: Model, launcher: Launcher, inspector: Inspector, folder: Path, progress: Progress
    ) -> None:
        self._model, self._launcher, self._inspector = model, launcher, inspector
        self._folder, self._progress = folder, progress
        self._last_folders: dict[str, Path] = {}
        self.remote_map = launcher.remote_map
        shutil.rmtree(folder, ignore_errors=True)

    @property
    def slots(self) -> int:
        return self._launcher.slots

    def run(
        self,
        launches: Sequence[Launch],
        starts: Mapping[str, Restart],
        *,
        may_lose: int | None = 0,
        history: History | None = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> MemberRuns:
        """Raises RunError when a special member, or more than `may_lose` others, have used up their attempts.

        With None, any may be lost. `meanwhile` is called once, when the first members are under way.
        """
        waiting = deque((launch, 1) for launch in launches)
        running: dict[int, _Attempt] = {}
        awaiting_output: list[_Attempt] = []
        done = MemberRuns()
        while waiting or running or awaiting_output:
            while waiting and len(running) < 2 * self.slots + _JOBS_AHEAD:
                launch, number = waiting.popleft()
                attempt = self._start(launch, number, starts[launch.member])
                running[attempt.ticket] = attempt
            if meanwhile:
                meanwhile()
                meanwhile = None
            if len(running) > 6 * self.slots and not self._launcher.is_remote:
                time.sleep(_BATCH_SECONDS)

            faults: list[tuple[_Attempt, str]] = []
            for ended in self._launcher.wait(_LOOK_AGAIN_SECONDS if awaiting_output else None):
                attempt = running.pop(ended.ticket)
                done.model_runs += 1
                done.model_seconds += ended.seconds
                if fault := self._fault_of(attempt, ended):
                    faults.append((attempt, fault))
                else:
                    attempt.patient_until = time.monotonic() + self._model.adapter.grace
                    awaiting_output.append(attempt)
            awaiting_output = [each for each in awaiting_output if not self._is_settled(each, history, done, faults)]
            for attempt, fault in faults:
                self._launcher.release(attempt.ticket)
                if self._may_retry(attempt, fault, done, may_lose):
                    waiting.appendleft((attempt.launch, attempt.number + 1))
        # A model orders its cells alike in every cycle, so one look is enough.
        self._inspector = replace(self._inspector, checks_order=False)
        # In the order of the launches, whatever the order in which they ended.
        done.restarts = {each.member: done.restarts[each.member] for each in launches if each.member in done.restarts}
        return done

    def _start(self, launch: Launch, number: int, restart: Restart) -> _Attempt:
        adapter = self._model.adapter
        try:
            workspace = self._model.prepare(self._folder_for(launch.member), launch, restart.paths)
        except InputError as error:
            raise RunError(f"{_who(launch)}: {error}") from error
        timeout = float(adapter.timeout) if adapter.timeout else None
        job = Job(
            workspace.arguments, workspace.folder, workspace.log, workspace.environment, timeout, self._model.warm
        )
        return _Attempt(launch, number, workspace, self._launcher.submit(job))

    def _folder_for(self, member: str) -> Path:
        """A remote attempt that was given up may still be writing, so the next one gets a folder of its own."""
        if not self._launcher.is_remote:
            return self._folder / member
        if member in self._last_folders:
            shutil.rmtree(self._last_folders[member], ignore_errors=True)
        self._last_folders[member] = self._folder / f"{member}.{secrets.token_hex(4)}"
        return self._last_folders[member]

    def _fault_of(self, attempt: _Attempt, ended: Exit) -> str | None:
        if ended.status or ended.timed_out or ended.lost:
            return f"the model {ended}."
        reported = reported_failure(self._model.adapter, attempt.workspace)
        return reported and f"the model exited with 0, but {reported}"

    def _is_settled(
        self, attempt: _Attempt, history: History | None, done: MemberRuns, faults: list[tuple[_Attempt, str]]
    ) -> bool:
        """On a network file system, output may appear some time after the exit."""
        launch, workspace = attempt.launch, attempt.workspace
        try:
            if history:
                done.histories[launch.member] = written_history(workspace, history, launch.start, launch.end)
            done.restarts[launch.member] = written_state(workspace, self._inspector, launch.start, launch.end)
        except BadFileError as error:
            if time.monotonic() < attempt.patient_until:
                return False
            faults.append((attempt, f"the model exited with 0, but {str(error).replace(f'{workspace.folder}/', '')}"))
        else:
            self._launcher.release(attempt.ticket)
        return True

    def _may_retry(self, attempt: _Attempt, fault: str, done: MemberRuns, may_lose: int | None) -> bool:
        launch, adapter = attempt.launch, self._model.adapter
        if attempt.number <= adapter.retries:
            self._progress.note(f"{_who(launch)}: {fault} Trying again.")
            return True
        if may_lose is None:
            done.lost.append(launch.member)
            self._progress.note(f"Warning: {_who(launch)}: {fault} This trial of the window is given up.")
            return False
        if is_ordinary(launch.member) and len(done.lost) < may_lose:
            done.lost.append(launch.member)
            self._progress.note(f"Warning: {_who(launch)}: {fault} It is drawn anew from the posterior.")
            return False
        tries = f" That was attempt {attempt.number}." if attempt.number > 1 else ""
        too_few = (
            " Too few members are left for `ensemble.minimum`." if done.lost and is_ordinary(launch.member) else ""
        )
        logs = [attempt.workspace.folder / name for name in dict.fromkeys([LOG_NAME, adapter.log_file])]
        raise RunError("\n".join([f"{_who(launch)}: {fault}{tries}{too_few}", *map(log_excerpt, logs)]))


def _who(launch: Launch) -> str:
    return f"member {launch.member}, cycle {launch.cycle}"
