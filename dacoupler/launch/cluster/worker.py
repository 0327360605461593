"""The program of a batch job: one Dask worker, which ends when it loses its scheduler.

`dask worker` would open an HTTP port, and its nanny would hide a death that the keeper must see.
"""

import argparse
import asyncio
import os
from pathlib import Path

from distributed import Worker
from distributed.comm import get_address_host
from distributed.utils import get_ip

from dacoupler.launch.cluster.security import TlsFiles, WithoutHttp, security_of


class _Worker(WithoutHttp, Worker):
    pass


async def _work(options: argparse.Namespace) -> None:
    worker = await _Worker(
        options.scheduler,
        name=options.name,
        nthreads=options.nthreads,
        interface=options.interface,
        # By default it would listen on every interface, and not just on the one that leads to the scheduler.
        host=None if options.interface else get_ip(get_address_host(options.scheduler)),
        death_timeout=options.death_timeout,
        local_directory=options.local_directory,
        security=security_of(options.tls and TlsFiles(*options.tls)),
        # The memory is for the members. The batch system enforces it.
        memory_limit=0,
        dashboard=False,
    )
    await worker.finished()
    os._exit(0)


def main() -> None:
    """dask-jobqueue writes the command line."""
    parser = argparse.ArgumentParser(allow_abbrev=False)
    for name in ("scheduler", "--name", "--interface", "--death-timeout", "--local-directory", "--memory-limit"):
        parser.add_argument(name)
    parser.add_argument("--nthreads", type=int)
    parser.add_argument("--tls", nargs=3, type=Path)
    asyncio.run(_work(parser.parse_args()))


if __name__ == "__main__":
    main()
