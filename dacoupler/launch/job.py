"""What a launcher is asked to do, and what it answers."""

import json
import signal
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_THREAD_POOLS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "JULIA_NUM_THREADS",
)


def thread_caps(threads: int) -> dict[str, str]:
    return dict.fromkeys(_THREAD_POOLS, str(threads))


@dataclass(frozen=True)
class Job:
    arguments: Sequence[str]
    folder: Path
    log: Path
    environment: Mapping[str, str] = field(default_factory=dict)
    timeout: float | None = None
    warm: bool = False  # the first argument is the Python script that the launcher was warmed for
    errand: str | None = None  # see errands.py. If its first part fails, the job ends at once


@dataclass(frozen=True)
class Exit:
    ticket: int
    status: int  # negative for a signal
    timed_out: bool
    seconds: float
    lost: bool = False  # with its worker, so that it may still be running somewhere

    def __str__(self) -> str:
        if self.lost:
            return "was lost with its worker"
        if self.timed_out:
            return f"was stopped by the timeout after {self.seconds:.3g} s"
        if self.status >= 0:
            return f"exited with {self.status}"
        return f"was ended by signal {-self.status} ({signal.strsignal(-self.status)})"


class RemoteMap(Protocol):
    """It can be pickled, and is called in the analysis process while no member runs."""

    def __call__(self, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
        """The results in order, with only a few held at a time. An item may be worked on twice."""


class Launcher(Protocol):
    @property
    def slots(self) -> int:
        """How many jobs run at a time."""

    @property
    def is_remote(self) -> bool:
        """Whether a job can outlive our knowledge of it. Then no folder may be used twice."""

    @property
    def remote_map(self) -> RemoteMap | None:
        """Lends the workers to the analysis, if the experiment asks for that."""

    def submit(self, job: Job) -> int:
        """Queue a job, and return its ticket."""

    def wait(self, timeout: float | None = None) -> list[Exit]:
        """The jobs that have ended since the last call. Empty only after the timeout."""

    def release(self, ticket: int) -> None:
        """End whatever an ended job left running."""


def sibling_command(module: str, *arguments: str) -> list[str]:
    """Calls a module's `main` with this process's import path, so that it finds the same package and plug-ins."""
    source = f"import json, sys; sys.path[:] = json.loads(sys.argv.pop()); from {module} import main; main()"
    return [sys.executable, "-u", "-c", source, *arguments, json.dumps(sys.path)]
