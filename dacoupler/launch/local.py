"""Runs jobs on this machine, through a server process that outlives the coupler just long enough to end them."""

import json
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from dacoupler.errors import RunError
from dacoupler.launch.job import Exit, Job

# The package's own folder goes last on the path, for a checkout that is not installed.
_BOOTSTRAP = (
    "import sys; sys.path.append(sys.argv[1]); from dacoupler.launch.server import main; sys.path.pop(); main()"
)
# A log must show how far a job got, even if the job is killed.
_UNBUFFERED = {"PYTHONUNBUFFERED": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalLauncher:
    """`script` is the one that warm jobs run. `warm_up` is a module, a function in it and that function's arguments,
    which the server calls once. It keeps the descriptors in `hold` open until its last job is gone.
    """

    is_remote = False
    remote_map = None

    def __init__(
        self,
        slots: int,
        environment: Mapping[str, str],
        *,
        script: Path | None = None,
        warm_up: Sequence[str] = (),
        hold: Sequence[int] = (),
    ) -> None:
        self.slots = slots
        self._tickets = 0
        self._groups: dict[int, int] = {}
        self._received = b""
        requests, self._requests = os.pipe()
        self._replies, replies = os.pipe()
        options = {
            "slots": slots,
            "script": script and str(script),
            "warm_up": warm_up,
            "fds": [requests, replies, *hold],
        }
        self._server = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP, str(Path(__file__).parents[2]), json.dumps(options)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            env={**os.environ, **_UNBUFFERED, **environment},
            pass_fds=(requests, replies, *hold),
            # Out of reach of Ctrl-C, and of whatever kills the coupler's process group.
            start_new_session=True,
        )
        os.close(requests)
        os.close(replies)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """The server ends all its jobs when it finds the pipe closed."""
        os.close(self._requests)
        os.close(self._replies)
        if not self._tickets:
            self._server.kill()
        if self._server.wait():
            for group in self._groups.values():
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(group, signal.SIGKILL)

    def submit(self, job: Job) -> int:
        self._tickets += 1
        self._send(
            {**vars(job), "ticket": self._tickets, "folder": str(job.folder.absolute()), "log": str(job.log.absolute())}
        )
        return self._tickets

    def release(self, ticket: int) -> None:
        if self._groups.pop(ticket, None):
            self._send({"release": ticket})

    def wait(self, timeout: float | None = None) -> list[Exit]:
        deadline = None if timeout is None else time.monotonic() + timeout
        exits: list[Exit] = []
        poller = select.poll()
        poller.register(self._replies, select.POLLIN)
        while not exits and poller.poll(None if deadline is None else 1000 * max(0, deadline - time.monotonic())):
            chunk = os.read(self._replies, 65536)
            if not chunk:
                raise self._server_died()
            *lines, self._received = (self._received + chunk).split(b"\n")
            for reply in map(json.loads, lines):
                if "group" in reply:
                    self._groups[reply["ticket"]] = reply["group"]
                    continue
                if not reply.pop("lingers"):
                    self._groups.pop(reply["ticket"], None)
                exits.append(Exit(**reply))
        return exits

    def _send(self, request: Mapping[str, Any]) -> None:
        pending = json.dumps(request).encode() + b"\n"
        try:
            while pending:
                pending = pending[os.write(self._requests, pending) :]
        except BrokenPipeError:
            raise self._server_died() from None

    def _server_died(self) -> RunError:
        ended = Exit(0, self._server.wait(), timed_out=False, seconds=0)
        return RunError(f"the process that starts the jobs {ended}. If a library cannot be forked, set `warm: false`.")
