"""The processes that a large analysis shares its work with. No result depends on how many there are."""

import ctypes
import os
import signal
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from dacoupler.errors import RunError
from dacoupler.launch.child import die_with_parent, may_fork
from dacoupler.launch.job import RemoteMap

T = TypeVar("T")
R = TypeVar("R")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@dataclass(frozen=True)
class Workers:
    cores: int = 1
    remote: RemoteMap | None = None

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> Generator[R, None, None]:
        """On this machine. Forks inherit the function with its data, and each has its own netCDF library."""
        if min(self.cores, len(items)) < 2 or not may_fork():
            yield from map(function, items)
            return
        # These are slow to import, and a small analysis does without.
        from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
        from multiprocessing import get_context

        # Otherwise each fork would make its own copy of the memory that this process has freed.
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(0)
        pool = ProcessPoolExecutor(min(self.cores, len(items)), get_context("fork"), _adopt, (function, os.getpid()))
        try:
            yield from pool.map(_call, items)
        except BrokenProcessPool as error:
            raise RunError(
                "a process of the analysis was killed. It may have run out of memory; try a lower -j."
            ) from error
        finally:
            pool.shutdown(cancel_futures=True)


def reuse_memory() -> None:
    """glibc hands large arrays back to the system at once, and then every block pays for fresh pages."""
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_M_MMAP_THRESHOLD, 32 << 20)
        set_option(_M_TRIM_THRESHOLD, 128 << 20)


_adopted: list[Callable[[Any], Any]] = []


def _adopt(function: Callable[[Any], Any], parent: int) -> None:
    die_with_parent(parent)
    reuse_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _adopted.append(function)


def _call(item: Any) -> Any:
    return _adopted[-1](item)
