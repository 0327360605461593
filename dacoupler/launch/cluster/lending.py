"""The keeper's side of a map on the workers: it passes items and results on, unopened."""

import asyncio
import pickle
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from dacoupler.errors import RunError
from dacoupler.launch.cluster import agent
from dacoupler.launch.cluster.agent import GoneError
from dacoupler.launch.cluster.mapping import COUNT, framed
from dacoupler.launch.cluster.pool import Pool

# An item that kills whatever works on it must not go round for ever.
_ATTEMPTS = 3


@asynccontextmanager
async def lending(pool: Pool) -> AsyncIterator[Path]:
    """Yields the socket. Its folder is the user's alone, and local, as a socket needs."""
    with TemporaryDirectory(prefix="dacoupler-") as folder:
        path = Path(folder, "map")
        with closing(await asyncio.start_unix_server(partial(_relay, pool), path)):
            yield path


async def _relay(pool: Pool, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer), suppress(ConnectionError, asyncio.IncompleteReadError):
        request = await reader.readexactly(*COUNT.unpack(await reader.readexactly(COUNT.size)))
        writer.write(COUNT.pack(pool.cores))
        writer.write(framed(await _answer(pool, request)))
        await writer.drain()


async def _answer(pool: Pool, request: bytes) -> bytes:
    for _ in range(_ATTEMPTS):
        with suppress(GoneError):
            async with pool.reserved(1) as worker:
                if answer := await worker.work(agent.map_item, request):
                    return answer
    failure = f"a part of the analysis died on the workers {_ATTEMPTS} times. They may need more memory."
    return pickle.dumps((None, RunError(failure)))
