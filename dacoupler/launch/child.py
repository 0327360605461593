"""What a freshly forked process does to become a job."""

import ctypes
import os
import signal
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from dacoupler.launch.warm import WarmScript

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_CANNOT_START = 127
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_libc = ctypes.PyDLL(None)
_prctl = getattr(_libc, "prctl", lambda *_: 0)  # Linux only
_whole_exit, _c_flush = ctypes.pythonapi.Py_Exit, _libc.fflush


def adopt_orphans() -> None:
    _prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def die_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL), 0, 0, 0)


def become(job: Mapping[str, Any], server: int, private: Sequence[int], script: WarmScript | None) -> NoReturn:
    try:
        os.setpgid(0, 0)
        die_with_parent()
        if os.getppid() != server:
            os._exit(_CANNOT_START)
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGCHLD, *STOP_SIGNALS):
            signal.signal(number, signal.SIG_DFL)
        for descriptor in private:
            os.close(descriptor)
        log = os.open(job["log"], os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        os.dup2(log, 1)
        os.dup2(log, 2)
        os.close(log)
        os.chdir(job["folder"])
        os.environ.update(job["environment"], PWD=job["folder"])

        if job["warm"] and script:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            _exit(script.run(job["arguments"]))
        # Python ignores these two, and an ignored signal stays ignored in the program that replaces it.
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        os.execvp(job["arguments"][0], job["arguments"])
    except (OSError, ValueError) as error:
        print(f"{job['arguments'][0]} cannot be started: {error}", file=sys.stderr)
    finally:
        os._exit(_CANNOT_START)


def _exit(status: int) -> NoReturn:
    """The whole exit of Python and of C lets every library finish its open files. It is slow, so it runs only then."""
    _c_flush(None)
    # The listing itself takes one descriptor beside the three standard ones.
    if len(os.listdir("/dev/fd")) > 4:  # noqa: PTH208
        _whole_exit(status)
    os._exit(status)
