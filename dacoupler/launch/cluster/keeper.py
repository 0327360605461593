"""The process that owns the cluster. When its pipe closes, for whatever reason, it takes down all that it started."""

import asyncio
import json
import logging
import os
import pickle
import shutil
import sys
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

from dacoupler.errors import CouplerError, InputError
from dacoupler.launch.child import STOP_SIGNALS
from dacoupler.launch.cluster.batch import Batch
from dacoupler.launch.cluster.dispatch import Dispatcher
from dacoupler.launch.cluster.lending import lending
from dacoupler.launch.cluster.plan import Plan
from dacoupler.launch.cluster.pool import Pool
from dacoupler.launch.cluster.scheduler import join_scheduler, start_scheduler

_LONGEST_REQUEST = 2**26


class Keeper:
    def __init__(self, plan: Plan, replies: asyncio.WriteTransport) -> None:
        self._plan, self._replies = plan, replies
        self._requests: asyncio.Queue[dict[str, Any]] = asyncio.Queue()

    async def keep(self, requests: asyncio.StreamReader) -> None:
        async with AsyncExitStack() as teardown:
            teardown.callback(shutil.rmtree, self._plan.scratch, ignore_errors=True)
            # The teardown lies outside the task that gets cancelled, so that nothing cuts it short.
            serving = asyncio.create_task(self._serve(teardown))
            listening = asyncio.create_task(self._listen(requests))
            for number in STOP_SIGNALS:
                asyncio.get_running_loop().add_signal_handler(number, listening.cancel)
            listening.add_done_callback(lambda _: serving.cancel())
            await asyncio.wait([serving])
            if not serving.cancelled() and (error := serving.exception()):
                self._report(error)

    async def _listen(self, requests: asyncio.StreamReader) -> None:
        async for line in requests:
            self._requests.put_nowait(json.loads(line))

    async def _serve(self, teardown: AsyncExitStack) -> None:
        plan = self._plan
        async with asyncio.TaskGroup() as tasks:
            if plan.spec.name == "dask":
                client = await join_scheduler(plan.spec)
            else:
                batch = Batch(plan, self._note)
                scheduler, client, credentials = await start_scheduler(plan)
                teardown.push_async_callback(batch.cancel_all)
                tasks.create_task(batch.tend(scheduler, credentials))
            pool = Pool(client, plan, tasks, self._note, lambda slots: self._reply(slots=slots))
            teardown.push_async_callback(pool.dismiss_all)
            if plan.spec.analysis:
                self._reply(socket=str(await teardown.enter_async_context(lending(pool))))
            tasks.create_task(pool.tend())
            dispatcher = Dispatcher(pool, plan, self._reply)
            while True:
                tasks.create_task(dispatcher.handle(await self._requests.get()))

    def _reply(self, **reply: object) -> None:
        self._replies.write(json.dumps(reply).encode() + b"\n")

    def _note(self, text: str) -> None:
        self._reply(note=text)

    def _report(self, error: BaseException) -> None:
        logging.error("The keeper stops.", exc_info=error)
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        unforeseen = f"the cluster failed: {error!r}. See {self._plan.folder / 'keeper.log'}."
        text = str(error) if isinstance(error, CouplerError) else unforeseen
        self._reply(error=text, is_input=isinstance(error, InputError))


async def _keep(plan: Plan, requests: int, replies: int) -> None:
    loop = asyncio.get_running_loop()
    reader = asyncio.StreamReader(_LONGEST_REQUEST)
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), os.fdopen(requests, "rb"))
    writer, _ = await loop.connect_write_pipe(asyncio.Protocol, os.fdopen(replies, "wb"))
    await Keeper(plan, writer).keep(reader)
    # Dask's own farewell waits for peers that may be gone, and the next run waits for our lock.
    os._exit(0)


def main() -> None:
    options = json.loads(sys.argv[2])
    asyncio.run(_keep(pickle.loads(Path(options["plan"]).read_bytes()), *options["fds"][:2]))
