"""Processes that are forked ahead of their jobs.

After each fork the server faults anew on every page that it writes, so forks in a row are cheaper than forks between
other work. And those made during the analysis use a core that would be idle.
"""

import marshal
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from dacoupler.launch import child
from dacoupler.launch.warm import WarmScript

MOST_SPARES = 24


class Spares:
    def __init__(self, private: Sequence[int], script: WarmScript | None) -> None:
        """The descriptors in `private` are closed in each process."""
        self._private, self._script, self._server = private, script, os.getpid()
        self._pipes: dict[int, int] = {}  # by process id

    def __len__(self) -> int:
        return len(self._pipes)

    def fork(self) -> None:
        orders, pipe = os.pipe()
        pid = os.fork()
        if not pid:
            child.await_job(orders, self._server, [pipe, *self._private, *self._pipes.values()], self._script)
        os.close(orders)
        self._pipes[pid] = pipe

    def employ(self, job: dict[str, Any]) -> int:
        """Returns the id of the process, and of its group."""
        pid = next(iter(self._pipes))
        # Both sides set the group, so that it exists whichever of them runs first.
        with suppress(OSError):
            os.setpgid(pid, pid)
        # If it has just been killed, that is the job's exit.
        with suppress(BrokenPipeError), os.fdopen(self._pipes.pop(pid), "wb") as pipe:
            marshal.dump(job, pipe)
        return pid

    def dismiss(self, pid: int) -> None:
        """A process that loses its pipe ends, if it has not already."""
        if pid in self._pipes:
            os.close(self._pipes.pop(pid))
