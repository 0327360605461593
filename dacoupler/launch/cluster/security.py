"""Who may connect. Anyone who reaches one of Dask's ports without TLS can run code as its owner."""

import ipaddress
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from distributed import Security
from distributed.comm.addressing import parse_host_port

from dacoupler.errors import InputError
from dacoupler.launch.spec import Credentials


class WithoutHttp:
    """Schedulers and workers serve their logs and state over plain HTTP, and have no setting to stop that."""

    def start_http_server(self, *_: Any, **__: Any) -> None:
        pass


@dataclass(frozen=True)
class TlsFiles:
    ca: Path
    cert: Path
    key: Path

    @classmethod
    def given(cls, credentials: Credentials) -> Self:
        paths = (credentials.ca, credentials.cert, credentials.key or credentials.cert)
        files = cls(*(path.existing({}).absolute() for path in paths))
        try:
            security_of(files).get_connection_args("client")
        except OSError as error:
            raise InputError(f"launcher.tls: these are not PEM files that belong together: {error}.") from error
        return files

    @classmethod
    def temporary(cls, folder: Path) -> Self:
        made = Security.temporary()
        path = folder / "credentials.pem"
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(made.tls_worker_cert + made.tls_worker_key)
        return cls(path, path, path)


def security_of(files: TlsFiles | None) -> Security:
    if not files:
        return Security(require_encryption=False)
    own = {
        f"tls_{role}_{part}": str(path)
        for role in ("client", "scheduler", "worker")
        for part, path in (("cert", files.cert), ("key", files.key))
    }
    return Security(require_encryption=True, tls_ca_file=str(files.ca), **own)


def secured(address: str, tls: bool | Credentials | None) -> tuple[str, Security]:
    """How to connect to someone else's scheduler: its address with a protocol, and our side's credentials."""
    security = security_of(TlsFiles.given(tls)) if isinstance(tls, Credentials) else Security()
    protocol, _, place = address.rpartition("://")
    has_credentials = bool(security.tls_ca_file and security.tls_client_cert)
    protocol = protocol or ("tls" if tls or (has_credentials and tls is None) else "tcp")
    address = f"{protocol}://{place}"
    if protocol == "tls":
        if tls is False:
            raise InputError(f"launcher.tls: this is false, but the scheduler is at {address}. Give its credentials.")
        if not has_credentials:
            raise InputError(f"launcher.tls: {address} needs credentials. Give the files `ca`, `cert` and `key`.")
        return address, security
    if tls or (tls is None and not _is_loopback(parse_host_port(place, 8786)[0])):
        raise InputError(
            f"launcher: {address} is not encrypted, so anyone who reaches it can run code on its workers. "
            "Start the scheduler with TLS, or accept the risk with `tls: false`."
        )
    return address, security_of(None)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
