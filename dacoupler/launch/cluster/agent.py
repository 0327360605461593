"""Our presence inside a Dask worker. The functions at the end are what the keeper calls, on the worker's event loop.

A worker has threads, and may be someone else's. So it only relays: members come from a fork server, and the analysis
runs in mappers. All of them end when their pipe from the worker closes.
"""

import asyncio
import os
import pickle
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from dacoupler.errors import RunError
from dacoupler.launch import errands
from dacoupler.launch.cluster import claims
from dacoupler.launch.cluster.mapper import Mappers
from dacoupler.launch.job import Exit, Job
from dacoupler.launch.local import LocalLauncher

# An agent that has not heard from its keeper for this long ends its members.
LEASE_SECONDS = 120
# A batch system ends a job's processes one by one. A failure counts as a process's own if the worker outlives it.
_SETTLE_SECONDS = 0.3


class GoneError(Exception):
    """The worker, or our agent in it, has ended."""


class UnfitError(Exception):
    """Completes the sentence "The worker at … "."""


class _Agent:
    def __init__(self, key: str, launcher: LocalLauncher) -> None:
        self.launcher, self.mappers = launcher, Mappers()
        self.fault = ""
        self._key, self._loop = key, asyncio.get_running_loop()
        self._awaited: dict[int, asyncio.Future[Exit]] = {}
        self._lease = self._loop.call_later(LEASE_SECONDS, self.leave)
        self._loop.add_reader(launcher, self._collect)

    def renew(self) -> None:
        self._lease.cancel()
        self._lease = self._loop.call_later(LEASE_SECONDS, self.leave)

    async def run(self, job: Job) -> Exit:
        try:
            ticket = self.launcher.submit(job)
        except RunError as error:
            self.fault = str(error)
            raise GoneError from None
        self._awaited[ticket] = self._loop.create_future()
        return await self._awaited[ticket]

    def leave(self) -> asyncio.Future[None]:
        """The result is done when the members are gone."""
        del _agents[self._key]
        self._lease.cancel()
        self._loop.remove_reader(self.launcher)
        self.mappers.close()
        for awaited in self._awaited.values():
            if not awaited.done():
                awaited.set_exception(GoneError())
        return self._loop.run_in_executor(None, self.launcher.close)

    def _collect(self) -> None:
        try:
            for ended in self.launcher.wait(0):
                if not (awaited := self._awaited.pop(ended.ticket)).done():
                    awaited.set_result(ended)
        except RunError as error:
            self.fault = str(error)
            self.leave()


# One worker may serve several runs.
_agents: dict[str, _Agent] = {}


def _agent(key: str) -> _Agent:
    if key not in _agents:
        raise GoneError
    return _agents[key]


async def admit(key: str, cores: int, environment: Mapping[str, str], script: Path | None, scratch: Path) -> None:
    cure = "Put it on a file system that all nodes share, under the same path."
    if not os.access(scratch, os.W_OK):
        raise UnfitError(f"cannot see the run folder, {scratch.parents[1]}, or write to it. {cure}")
    if script and not os.access(script, os.R_OK):
        raise UnfitError(f"cannot see the model, {script}. {cure}")
    agent = _agents[key] = _Agent(key, LocalLauncher(cores, environment, script=script))
    # The server answers once it is warm. On a busy file system that may take longer than a lease.
    probe = asyncio.create_task(agent.run(Job(["true"], scratch, Path(os.devnull))))
    while (await asyncio.wait([probe], timeout=LEASE_SECONDS / 6))[1]:
        agent.renew()
    if probe.exception():
        await asyncio.sleep(_SETTLE_SECONDS)
        raise UnfitError(f"cannot run members: {agent.fault}")


async def renew(key: str) -> None:
    _agent(key).renew()


async def dismiss(key: str) -> None:
    with suppress(GoneError):
        await _agent(key).leave()


async def run_job(key: str, job: Job, claim: Path) -> tuple[Exit, bool]:
    """Also returns whether the job awaits a release."""
    agent = _agent(key)
    if not claims.take(claim):
        raise GoneError
    if job.errand and not await _attend(key, job.errand, None):
        return Exit(0, 1, timed_out=False, seconds=0), False
    ended = await agent.run(job)
    if ended.status and not ended.timed_out:
        await asyncio.sleep(_SETTLE_SECONDS)
        _agent(key)
    if job.errand:
        await _attend(key, job.errand, ended)
    return ended, agent.launcher.lingers(ended.ticket)


async def _attend(key: str, errand: str, ended: Exit | None) -> bool:
    answer = await map_item(key, pickle.dumps((errands.do, (errand, ended))))
    _agent(key)
    return bool(answer and pickle.loads(answer)[0])


async def release(key: str, ticket: int) -> None:
    try:
        _agent(key).launcher.release(ticket)
    except RunError:
        raise GoneError from None


async def map_item(key: str, request: bytes) -> bytes | None:
    """None if the item's process died."""
    answer = await _agent(key).mappers.answer(request)
    if answer is None:
        await asyncio.sleep(_SETTLE_SECONDS)
    return answer
