"""The workers that are fit for our jobs, and which of their cores are free.

The keeper chooses the worker for each task, and ties the task to it. Left to itself, Dask would run the tasks of a dead
worker again elsewhere, and knows nothing of tasks that take several cores.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import CancelledError
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from distributed import Client, KilledWorker

from dacoupler.clock import time_words
from dacoupler.errors import RunError
from dacoupler.launch.cluster import agent
from dacoupler.launch.cluster.agent import GoneError, UnfitError
from dacoupler.launch.cluster.installation import installation_fault
from dacoupler.launch.cluster.plan import Plan

T = TypeVar("T")
_SURVEY_SECONDS = 0.2
_FAREWELL_SECONDS = 5
_SILENT_SECONDS = 30


@dataclass(eq=False)
class Worker:
    client: Client
    address: str
    cores: int
    busy: int = 0
    key: str = field(default_factory=lambda: secrets.token_hex(8))  # of our agent there
    gone: asyncio.Event = field(default_factory=asyncio.Event)

    async def work(self, function: Callable[..., Awaitable[T]], *arguments: object) -> T:
        """Call the agent as a task, so that the scheduler sees the load. Raises GoneError."""
        future = self.client.submit(function, self.key, *arguments, workers=[self.address], pure=False)
        try:
            result: T = await self._unless_gone(future)
        finally:
            future.release()
        return result

    async def tell(self, function: Callable[..., Awaitable[None]], *arguments: object) -> None:
        """Call the agent at once, however busy the worker is. Raises GoneError."""
        await self.run(function, self.key, *arguments)

    async def run(self, function: Callable[..., object], *arguments: object) -> object:
        answers = await self._unless_gone(self.client.run(function, *arguments, workers=[self.address]))
        return answers[self.address]

    async def _unless_gone(self, call: Awaitable[Any]) -> Any:
        answer, departure = asyncio.ensure_future(call), asyncio.create_task(self.gone.wait())
        try:
            await asyncio.wait([answer, departure], return_when=asyncio.FIRST_COMPLETED)
            if answer.done():
                return answer.result()
        except (GoneError, OSError, KilledWorker, CancelledError) as error:
            logging.warning("Giving up %s: %r", self.address, error)
            self.gone.set()
        finally:
            answer.cancel()
            departure.cancel()
        raise GoneError


class Pool:
    def __init__(
        self,
        client: Client,
        plan: Plan,
        tasks: asyncio.TaskGroup,
        note: Callable[[str], None],
        announce_slots: Callable[[int], None],
    ) -> None:
        self._client, self._plan, self._tasks = client, plan, tasks
        self._note, self._announce_slots = note, announce_slots
        self._known: dict[str, Worker] = {}
        self._ready: list[Worker] = []
        self._unfit: dict[Worker, str] = {}
        self._turn, self._change = asyncio.Lock(), asyncio.Event()

    @property
    def cores(self) -> int:
        return sum(worker.cores for worker in self._ready)

    @asynccontextmanager
    async def reserved(self, cores: int) -> AsyncIterator[Worker]:
        """First come, first served, on the worker with the most room."""
        async with self._turn:
            while not (free := [w for w in self._ready if w.cores - w.busy >= cores and not w.gone.is_set()]):
                self._change.clear()
                await self._change.wait()
            worker = max(free, key=lambda each: each.cores - each.busy)
            worker.busy += cores
        try:
            yield worker
        finally:
            worker.busy -= cores
            self._change.set()

    async def tend(self) -> None:
        patience, last_staffed, has_warned = self._plan.spec.patience, time.monotonic(), False
        while True:
            await self._survey()
            if self._ready:
                last_staffed, has_warned = time.monotonic(), False
            elif self._unfit and len(self._unfit) == len(self._known):
                raise RunError(next(iter(self._unfit.values())))
            elif time.monotonic() > last_staffed + patience:
                raise RunError(
                    f"no worker has come in {time_words(patience)}. "
                    "Look for the cause in the queue or at the scheduler, or raise `launcher.wait`."
                )
            elif time.monotonic() > last_staffed + _SILENT_SECONDS and not has_warned:
                # Slurm, for one, accepts a job that fits none of its nodes.
                self._note(f"Still waiting for a worker, up to {time_words(patience)}. See the queue for the reason.")
                has_warned = True
            await asyncio.sleep(_SURVEY_SECONDS)

    async def dismiss_all(self) -> None:
        await asyncio.gather(*map(self._dismiss, self._known.values()))

    async def _survey(self) -> None:
        try:
            if self._client.status != "running":
                raise ConnectionError
            present: dict[str, int] = await self._client.nthreads()
        except OSError as error:
            raise RunError("the connection to the Dask scheduler was lost. Check that it still runs.") from error
        for address, worker in self._known.items():
            if address not in present:
                worker.gone.set()
        for address in present.keys() - self._known.keys():
            self._known[address] = Worker(self._client, address, present[address])
            self._tasks.create_task(self._employ(self._known[address]))

    async def _employ(self, worker: Worker) -> None:
        """One worker's time with us. If it is given up but lives on, the next survey finds it as a new one."""
        with suppress(GoneError):
            if fault := await self._admit(worker):
                self._unfit[worker] = f"the worker at {worker.address} {fault}"
                if len(self._unfit) < len(self._known):
                    self._note(f"Warning: {self._unfit[worker]} It is left out.")
                await worker.gone.wait()
                del self._unfit[worker]
            else:
                await self._keep_on(worker)
        del self._known[worker.address]
        await self._dismiss(worker)

    async def _admit(self, worker: Worker) -> str | None:
        """Returns what is wrong with the worker."""
        plan = self._plan
        if worker.cores < plan.threads:
            return f"has too few threads for a member, which takes {plan.threads}. Start it with a larger --nthreads."
        try:
            if fault := await installation_fault(worker.run):
                return fault
            await worker.tell(agent.admit, worker.cores, plan.environment, plan.script, plan.scratch)
        except UnfitError as error:
            return str(error)
        except GoneError:
            # A worker that has died soon leaves the scheduler's list. One that stays there cannot be reached.
            worker.gone.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(worker.gone.wait(), _FAREWELL_SECONDS)
                raise
            return "does not answer its scheduler. Check the `interface` that it listens on, and the firewall."
        return None

    async def _keep_on(self, worker: Worker) -> None:
        self._ready.append(worker)
        self._recount()
        with suppress(GoneError):
            while not worker.gone.is_set():
                try:
                    await asyncio.wait_for(worker.gone.wait(), agent.LEASE_SECONDS / 6)
                except TimeoutError:
                    await worker.tell(agent.renew)
        self._ready.remove(worker)
        self._note(f"The worker at {worker.address} is gone.")
        self._recount()

    def _recount(self) -> None:
        self._change.set()
        if slots := sum(worker.cores // self._plan.threads for worker in self._ready):
            self._announce_slots(min(slots, self._plan.jobs or slots))

    async def _dismiss(self, worker: Worker) -> None:
        """An agent that does not hear this leaves when its lease runs out."""
        with suppress(Exception):
            async with asyncio.timeout(_FAREWELL_SECONDS):
                if self._client.status == "running" and worker.address in await self._client.nthreads():
                    await self._client.run(agent.dismiss, worker.key, workers=[worker.address])
