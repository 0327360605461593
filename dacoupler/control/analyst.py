"""Has the analyses done by a process of their own, whose crash or memory cannot take the control program down."""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from dacoupler.analysis.task import Context, Outcome, Search, Task
from dacoupler.control.failures import log_excerpt
from dacoupler.errors import RunError
from dacoupler.launch.job import Exit, thread_caps

# It has this process's import path, so that it finds the same package and the same plug-ins.
_BOOTSTRAP = """
import sys
sys.path[:] = sys.argv[3:]
from dacoupler.launch.child import die_with_parent
die_with_parent()
from dacoupler.analysis.process import serve
serve(*map(int, sys.argv[1:3]))
"""


class Analyst:
    def __init__(self, context: Context, log: Path, hold: Sequence[int]) -> None:
        """The process keeps the descriptors in `hold` open for as long as it lives."""
        self._log = log
        self._unsent: list[object] = [context]
        (requests, to_process), (from_process, replies) = os.pipe(), os.pipe()
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                [sys.executable, "-u", "-c", _BOOTSTRAP, str(requests), str(replies), *sys.path],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                # With one thread in BLAS, the order of its sums does not depend on the machine's cores.
                env=os.environ | thread_caps(1),
                pass_fds=(requests, replies, *hold),
                start_new_session=True,
            )
        os.close(requests)
        os.close(replies)
        self._requests, self._replies = os.fdopen(to_process, "wb"), os.fdopen(from_process, "rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process.returncode is None:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
        self._replies.close()
        with suppress(BrokenPipeError):
            self._requests.close()

    def analyze(self, task: Task) -> Outcome | Search:
        try:
            for message in (*self._unsent, task):
                pickle.dump(message, self._requests, pickle.HIGHEST_PROTOCOL)
            self._unsent.clear()
            self._requests.flush()
            answer: Outcome | Search = pickle.load(self._replies)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            ended = Exit(0, self._process.wait(), timed_out=False, seconds=0)
            memory = " It may have run out of memory." if ended.status == -signal.SIGKILL else ""
            raise RunError(f"cycle {task.cycle}: the analysis {ended}.{memory}\n{log_excerpt(self._log)}") from None
        return answer
