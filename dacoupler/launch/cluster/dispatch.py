"""Sees each of the coupler's jobs through to its exit."""

import asyncio
import secrets
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dacoupler.launch.cluster import agent, claims
from dacoupler.launch.cluster.agent import GoneError
from dacoupler.launch.cluster.plan import Plan
from dacoupler.launch.cluster.pool import Pool, Worker
from dacoupler.launch.job import Exit, Job


class Dispatcher:
    def __init__(self, pool: Pool, plan: Plan, reply: Callable[..., None]) -> None:
        self._pool, self._plan, self._reply = pool, plan, reply
        self._limit = asyncio.Semaphore(plan.jobs or sys.maxsize)
        self._lingering: dict[int, tuple[Worker, int]] = {}  # with the ticket that the job has on its worker

    async def handle(self, request: dict[str, Any]) -> None:
        if "release" in request:
            worker, ticket = self._lingering.pop(request["release"])
            with suppress(GoneError):
                await worker.tell(agent.release, ticket)
            return
        ticket, folder, log = (request.pop(key) for key in ("ticket", "folder", "log"))
        job = Job(folder=Path(folder), log=Path(log), **request)
        async with self._limit:
            while not (ended := await self._offer(ticket, job)):
                pass
        self._reply(**vars(ended), lingers=ticket in self._lingering)

    async def _offer(self, ticket: int, job: Job) -> Exit | None:
        """None if the worker went before it had started the job."""
        claim = self._plan.scratch / f"claim-{ticket}-{secrets.token_hex(4)}"
        async with self._pool.reserved(self._plan.threads) as worker:
            began = time.monotonic()
            try:
                ended, lingers = await worker.work(agent.run_job, job, claim)
            except GoneError:
                if claims.take(claim):
                    return None
                return Exit(ticket, -signal.SIGKILL, timed_out=False, seconds=time.monotonic() - began, lost=True)
        claim.unlink(missing_ok=True)
        if lingers:
            self._lingering[ticket] = worker, ended.ticket
        return replace(ended, ticket=ticket)
