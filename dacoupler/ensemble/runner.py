"""Gets the members' jobs of one window done, and tries again where that is worth it."""

import secrets
import shutil
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, product
from pathlib import Path

from dacoupler.adapter.model import Model, Workspace
from dacoupler.adapter.templates import Launch
from dacoupler.ensemble.job import LOOK_AGAIN_SECONDS, MemberError, MemberJob, OutputError
from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.ensemble.perturbing import Perturber
from dacoupler.errors import RunError
from dacoupler.failures import log_excerpt
from dacoupler.launch.errands import Errands, outcome
from dacoupler.launch.job import Exit, Job, Launcher
from dacoupler.observations.outputs.sampling import Wanted
from dacoupler.progress import Progress
from dacoupler.state.history import History
from dacoupler.state.inspection import Inspector

# From this many bytes on, a member is staged and verified where it runs. For fewer, that costs more than it saves.
_LARGE_RESTART = 4_000_000
# Jobs stand ready in the launcher's queue, so that no core waits while a folder is filled or the disk is flushed.
_JOBS_AHEAD = 64
# While that queue is long, exits are dealt with in batches. Waking for each would take twice the processor time.
_BATCH_SECONDS = 0.025


@dataclass
class MemberRuns:
    forecasts: Ensemble = field(default_factory=Ensemble)
    lost: int = 0
    model_runs: int = 0
    model_seconds: float = 0.0


@dataclass(frozen=True)
class _Attempt:
    job: MemberJob
    workspace: Workspace
    command: Job

    @classmethod
    def staged(cls, job: MemberJob, folder: Path, errands: Errands | None) -> "_Attempt":
        workspace = job.lay_out(folder)
        if not errands:
            return cls(job, job.fill(workspace), job.run(workspace))
        errand = errands.add(partial(job.fill, workspace), job.verify_patiently)
        return cls(job, workspace, replace(job.run(workspace), errand=errand))

    def verified(self, ended: Exit) -> Member:
        """Raises MemberError."""
        if ended.lost or not self.command.errand:
            return self.job.verify(self.workspace, ended)
        try:
            member: Member = outcome(self.command.errand)
        except EOFError:
            raise MemberError(
                "the process that stages and verifies it has died. It may have run out of memory."
            ) from None
        return member


@dataclass
class Runner:
    model: Model
    launcher: Launcher
    inspector: Inspector
    folder: Path
    progress: Progress
    perturber: Perturber
    _outputs_seen: set[str] = field(default_factory=set)
    _last_folders: dict[str, Path] = field(default_factory=dict)

    def __post_init__(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def run(
        self,
        members: Ensemble,
        launch_of: Callable[[Member], Launch],
        *,
        may_lose: int | None = 0,
        history: History | None = None,
        outputs: Sequence[Wanted] = (),
        meanwhile: Callable[[], None] | None = None,
        may_link: bool = False,
    ) -> MemberRuns:
        """Raises RunError when a special member, or more than `may_lose` others, have used up their attempts.

        With None, any may be lost. `meanwhile` is called once, when the first members are under way.
        """
        (perturber := self.perturber).seat(members)
        waiting = deque(
            MemberJob(
                each,
                launch_of(each),
                self.model,
                self.inspector,
                history,
                outputs,
                perturber.forcing,
                perturber.of(each),
                may_link,
            )
            for each in members
        )
        errands = self._errands(members, [self.model, self.inspector, history, outputs, perturber.forcing])
        running: dict[int, _Attempt] = {}
        ended: list[tuple[_Attempt, Exit, float]] = []  # with the time until which output may appear
        forecasts: dict[str, Member] = {}
        runs, launcher = MemberRuns(), self.launcher
        while waiting or running or ended:
            while waiting and len(running) < 2 * launcher.slots + _JOBS_AHEAD:
                job = waiting.popleft()
                attempt = _Attempt.staged(job, self._folder_for(job.member), errands)
                running[launcher.submit(attempt.command)] = attempt
            if meanwhile:
                meanwhile()
                meanwhile = None
            if len(running) > 6 * launcher.slots and not launcher.is_remote:
                time.sleep(_BATCH_SECONDS)
            for each in launcher.wait(LOOK_AGAIN_SECONDS if ended else None):
                runs.model_runs += 1
                runs.model_seconds += each.seconds
                ended.append((running.pop(each.ticket), each, time.monotonic() + self.model.adapter.grace))

            to_verify, ended = ended, []
            for attempt, each, patient_until in to_verify:
                job = attempt.job
                try:
                    forecasts[job.member.name] = attempt.verified(each)
                    launcher.release(each.ticket)
                except MemberError as fault:
                    if isinstance(fault, OutputError) and not errands and time.monotonic() < patient_until:
                        ended.append((attempt, each, patient_until))
                        continue
                    launcher.release(each.ticket)
                    if self._may_retry(job, attempt.workspace, fault, runs, may_lose):
                        waiting.appendleft(job.again())
        self._note_cautions(outputs, forecasts.values())
        # A model orders its cells alike in every cycle, so one look is enough.
        self.inspector = replace(self.inspector, checks_order=False)
        return replace(runs, forecasts=Ensemble(forecasts[each.name] for each in members if each.name in forecasts))

    def _note_cautions(self, outputs: Sequence[Wanted], members: Iterable[Member]) -> None:
        for member, wanted in product(islice(members, 1), outputs):
            if (name := wanted.field.name) not in self._outputs_seen:
                self._outputs_seen.add(name)
                for caution in wanted.cautions(member.outputs[name]):
                    self.progress.note(caution)

    def _errands(self, members: Ensemble, shared: Sequence[object]) -> Errands | None:
        size = sum(path.stat().st_size for each in members[:1] for path in each.restart.paths)
        return Errands(self.folder / ".errands", filter(None, shared)) if size >= _LARGE_RESTART else None

    def _folder_for(self, member: Member) -> Path:
        """A remote attempt that was given up may still be writing, so the next one gets a folder of its own."""
        if not self.launcher.is_remote:
            return self.folder / member.name
        if member.name in self._last_folders:
            shutil.rmtree(self._last_folders[member.name], ignore_errors=True)
        self._last_folders[member.name] = self.folder / f"{member.name}.{secrets.token_hex(4)}"
        return self._last_folders[member.name]

    def _may_retry(
        self, job: MemberJob, workspace: Workspace, fault: MemberError, runs: MemberRuns, may_lose: int | None
    ) -> bool:
        is_ordinary = job.member.role is Role.ORDINARY
        if job.attempt <= self.model.adapter.retries:
            self.progress.note(f"{job}: {fault} Trying again.")
            return True
        if may_lose is None or (is_ordinary and runs.lost < may_lose):
            runs.lost += 1
            fate = "This trial of the window is given up" if may_lose is None else "It is drawn anew from the posterior"
            self.progress.note(f"Warning: {job}: {fault} {fate}.")
            return False
        tries = f" That was attempt {job.attempt}." if job.attempt > 1 else ""
        too_few = " Too few members are left for `ensemble.minimum`." if runs.lost and is_ordinary else ""
        raise RunError("\n".join([f"{job}: {fault}{tries}{too_few}", *map(log_excerpt, job.logs(workspace))]))
