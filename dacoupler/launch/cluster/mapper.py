"""The processes beside a worker that do the analysis's items and the jobs' errands, each one at a time.

They are not the worker's threads, since the netCDF library is not thread-safe, and BLAS has one setting a process.
"""

import asyncio
import os
import pickle
import threading
import traceback
from asyncio.subprocess import PIPE, Process
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from queue import SimpleQueue
from typing import Any, BinaryIO

import cloudpickle

from dacoupler.launch.cluster.mapping import COUNT, framed
from dacoupler.launch.job import thread_caps
from dacoupler.launch.piped import python_command


class Mappers:
    """They start on demand, and stay for the next analysis."""

    def __init__(self) -> None:
        self._idle: list[Process] = []
        self._inputs: list[asyncio.StreamWriter] = []

    async def answer(self, request: bytes) -> bytes | None:
        """None if the mapper died."""
        self._idle = [each for each in self._idle if each.returncode is None]
        mapper = self._idle.pop() if self._idle else await self._start()
        assert mapper.stdin
        assert mapper.stdout
        mapper.stdin.write(framed(request))
        try:
            (size,) = COUNT.unpack(await mapper.stdout.readexactly(COUNT.size))
            answer = await mapper.stdout.readexactly(size)
        except asyncio.IncompleteReadError:
            return None
        self._idle.append(mapper)
        return answer

    def close(self) -> None:
        for pipe in self._inputs:
            pipe.close()

    async def _start(self) -> Process:
        mapper = await asyncio.create_subprocess_exec(
            *python_command(__name__), stdin=PIPE, stdout=PIPE, env=os.environ | thread_caps(1)
        )
        assert mapper.stdin
        self._inputs.append(mapper.stdin)
        return mapper


@lru_cache(maxsize=1)
def _function_in(path: Path) -> Callable[[Any], object]:
    function: Callable[[Any], object] = pickle.loads(path.read_bytes())
    return function


def _outcome(request: bytes) -> bytes:
    try:
        match pickle.loads(request):
            case Path() as path, item:
                result = _function_in(path)(item)
            case function, arguments:
                result = function(*arguments)
        return bytes(cloudpickle.dumps((result, None)))
    except Exception as error:
        return _pickled_failure(error)


def _pickled_failure(error: Exception) -> bytes:
    trace = "".join(traceback.format_exception(error))
    error.add_note(f"On the worker:\n{trace}")
    try:
        failure = bytes(cloudpickle.dumps((None, error)))
        pickle.loads(failure)
    except Exception:
        return pickle.dumps((None, RuntimeError(trace)))
    return failure


def _listen(pipe: BinaryIO, requests: SimpleQueue[bytes]) -> None:
    """The pipe's end is the process's, even in the middle of an item, which another worker may have by then."""
    try:
        while header := pipe.read(COUNT.size):
            requests.put(pipe.read(*COUNT.unpack(header)))
    finally:
        os._exit(0)


def main() -> None:
    pipe, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the function prints belongs in the worker's log.
    requests: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=[pipe, requests], daemon=True).start()
    while True:
        answers.write(framed(_outcome(requests.get())))
        answers.flush()
