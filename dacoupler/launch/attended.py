"""Does the jobs' errands on this machine, each in a fork, so that they share out the cores as the jobs do."""

import os
import signal
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from dacoupler.launch import errands
from dacoupler.launch.child import STOP_SIGNALS, die_with_parent
from dacoupler.launch.job import Exit, Job
from dacoupler.launch.local import LocalLauncher

_LOOK_SECONDS = 0.005


class Attended:
    """A local launcher for jobs that may have errands. A job keeps its slot while they are done."""

    is_remote = False
    remote_map = None

    def __init__(self, launcher: LocalLauncher) -> None:
        self.slots, self._launcher, self._count = launcher.slots, launcher, 0
        self._waiting: deque[tuple[int, Job]] = deque()
        self._forks: dict[int, tuple[int, Job, Exit | None]] = {}  # by process
        self._running: dict[int, tuple[int, Job]] = {}  # by the launcher's ticket
        self._tickets: dict[int, int] = {}  # the launcher's, by ours

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for pid in self._forks:
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
        self._launcher.close()

    def submit(self, job: Job) -> int:
        self._count += 1
        if job.errand:
            self._waiting.append((self._count, job))
            self._admit()
        else:
            self._start(self._count, job)
        return self._count

    def wait(self, timeout: float | None = None) -> list[Exit]:
        deadline, exits = time.monotonic() + (float("inf") if timeout is None else timeout), list[Exit]()
        while True:
            left = None if timeout is None else max(0, deadline - time.monotonic())
            for ended in self._launcher.wait(_LOOK_SECONDS if self._forks else left):
                ticket, job = self._running.pop(ended.ticket)
                if job.errand:
                    self._fork(ticket, job, replace(ended, ticket=ticket))
                else:
                    exits.append(replace(ended, ticket=ticket))
            exits += self._reap()
            self._admit()
            if exits or time.monotonic() >= deadline:
                return exits

    def release(self, ticket: int) -> None:
        if ticket in self._tickets:
            self._launcher.release(self._tickets.pop(ticket))

    def _start(self, ticket: int, job: Job) -> None:
        self._tickets[ticket] = self._launcher.submit(job)
        self._running[self._tickets[ticket]] = ticket, job

    def _admit(self) -> None:
        while self._waiting and len(self._forks) + len(self._running) < self.slots:
            self._fork(*self._waiting.popleft(), None)

    def _fork(self, ticket: int, job: Job, ended: Exit | None) -> None:
        assert job.errand
        errands.shared_in(Path(job.errand).parent)  # Read here, it is read once.
        parent = os.getpid()
        if pid := os.fork():
            self._forks[pid] = ticket, job, ended
            return
        try:
            die_with_parent(parent)
            for number in STOP_SIGNALS:
                signal.signal(number, signal.SIG_IGN)
            os._exit(0 if errands.do(job.errand, ended) else 1)
        finally:
            os._exit(1)

    def _reap(self) -> list[Exit]:
        exits = []
        for pid in list(self._forks):
            if (found := os.waitpid(pid, os.WNOHANG))[0]:
                ticket, job, ended = self._forks.pop(pid)
                if ended or found[1]:
                    exits.append(ended or Exit(ticket, 1, timed_out=False, seconds=0))
                else:
                    self._start(ticket, job)
        return exits
