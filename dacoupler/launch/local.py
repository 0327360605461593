"""Runs jobs on this machine, through a server process that outlives the coupler just long enough to end them."""

import os
import signal
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dacoupler.errors import RunError
from dacoupler.launch.job import Exit
from dacoupler.launch.piped import PipedLauncher

# A log must show how far a job got, even if the job is killed.
_UNBUFFERED = {"PYTHONUNBUFFERED": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cores_for(jobs: int | None) -> int:
    return min(jobs or available_cores(), available_cores())


class LocalLauncher(PipedLauncher):
    """`script` is the one that warm jobs run. The descriptors in `hold` stay open until the last job is gone."""

    is_remote = False
    remote_map = None

    def __init__(
        self,
        slots: int,
        environment: Mapping[str, str],
        *,
        script: Path | None = None,
        hold: Sequence[int] = (),
    ) -> None:
        self.slots = slots
        self._groups: dict[int, int] = {}
        options = {"slots": slots, "script": script and str(script)}
        super().__init__("dacoupler.launch.server", options, {**_UNBUFFERED, **environment}, hold)

    def close(self) -> None:
        if not self._tickets:
            self._server.kill()
        super().close()
        if self._server.returncode:
            for group in self._groups.values():
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(group, signal.SIGKILL)

    def wait(self, timeout: float | None = None) -> list[Exit]:
        exits = super().wait(timeout)
        for ended in exits:
            if not self.lingers(ended.ticket):
                self._groups.pop(ended.ticket, None)
        return exits

    def release(self, ticket: int) -> None:
        if self.lingers(ticket):
            self._groups.pop(ticket, None)
        super().release(ticket)

    def _hear(self, reply: Mapping[str, Any]) -> None:
        self._groups[reply["ticket"]] = reply["group"]

    def _died(self, ended: Exit) -> RunError:
        return RunError(f"the process that starts the jobs {ended}. If a library cannot be forked, set `warm: false`.")
