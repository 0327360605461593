"""Connects the keeper to a Dask scheduler: someone else's, or one inside the keeper."""

import asyncio
import json
import time
from pathlib import Path

from distributed import Client, Scheduler, Security

from dacoupler.errors import InputError, RunError
from dacoupler.launch.cluster.installation import installation_fault
from dacoupler.launch.cluster.plan import Plan
from dacoupler.launch.cluster.security import TlsFiles, WithoutHttp, secured, security_of
from dacoupler.launch.spec import Credentials, LauncherSpec

_CONNECT_SECONDS = 20


class _Scheduler(WithoutHttp, Scheduler):
    pass


async def start_scheduler(plan: Plan) -> tuple[Scheduler, Client, TlsFiles | None]:
    spec, files = plan.spec, None
    if spec.tls is not False:
        files = TlsFiles.given(spec.tls) if isinstance(spec.tls, Credentials) else TlsFiles.temporary(plan.scratch)
    security = security_of(files)
    try:
        scheduler = await _Scheduler(
            host=spec.host,
            interface=None if spec.host else spec.interface,
            protocol="tls" if files else "tcp",
            security=security,
            dashboard=False,
        )
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"launcher: this machine cannot listen for workers: {error.__cause__ or error}. "
            "Check `host` and `interface`."
        ) from error
    return scheduler, await _connect(scheduler.address, security, _CONNECT_SECONDS), files


async def join_scheduler(spec: LauncherSpec) -> Client:
    patience = min(spec.patience, _CONNECT_SECONDS)
    written = await _address_in(spec.scheduler_file.resolve({}), patience) if spec.scheduler_file else spec.address
    address, security = secured(str(written), spec.tls)
    client = await _connect(address, security, patience)
    # The scheduler unpickles each task on its way to a worker.
    if fault := await installation_fault(client.run_on_scheduler):
        raise InputError(f"launcher: the scheduler at {address} {fault}")
    return client


async def _connect(address: str, security: Security, patience: float) -> Client:
    try:
        client: Client = await Client(
            address, security=security, timeout=patience, asynchronous=True, direct_to_workers=False, name="dacoupler"
        )
    except (OSError, ValueError) as error:
        raise RunError(
            f"the Dask scheduler at {address} cannot be reached: {error.__cause__ or error}. "
            "Check that it runs, and the launcher's address and `tls`."
        ) from error
    return client


async def _address_in(path: Path, patience: float) -> str:
    """A scheduler that was started just before the coupler may not have written its file yet."""
    deadline = time.monotonic() + patience
    while True:
        try:
            return str(json.loads(path.read_bytes())["address"])
        except (OSError, ValueError, LookupError, TypeError) as error:
            if time.monotonic() > deadline:
                raise InputError(
                    f"launcher.scheduler_file: {path} is missing, or holds no address. "
                    "Start `dask scheduler` with this --scheduler-file."
                ) from error
        await asyncio.sleep(0.1)
