"""The ocean job as a cycle on four hosts, against the local result. One is cut off until Dask gives it up.

The hosts are network namespaces on a bridge of their own, each with a Dask worker under TLS. The members are MPI
programs. It needs root, iproute2, mpicc and netCDF's C library.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml
from cluster import results_in
from distributed import Security
from jobs import NOON, write_ocean
from measuring import COUPLER, measure

HOSTS, CYCLES, ADDRESS = 4, 4, "tls://10.77.0.1:8786"
# Dask would wait five minutes for a silent worker.
ENVIRONMENT = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "15s"}
DASK = [sys.executable, "-m", "dask"]
# Each member notes the host that it runs on.
MEMBER = 'ip netns identify >> "$0"; exec mpirun --allow-run-as-root --oversubscribe --bind-to none -np 2 "$1"'


def name_of(host: int) -> str:
    """Host 0 has the bridge, the scheduler and the coupler."""
    return f"dacoupler-{os.getpid()}-{host}"


def ip(host: int, *words: str) -> None:
    subprocess.run(["ip", "-n", name_of(host), *words], check=True)


@contextmanager
def network() -> Iterator[None]:
    with ExitStack() as stack:
        for host in range(HOSTS + 1):
            subprocess.run(["ip", "netns", "add", name_of(host)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name_of(host)], check=False)
            if host:
                ip(0, "link", "add", f"to{host}", "type", "veth", "peer", "name", "net", "netns", name_of(host))
                ip(0, "link", "set", f"to{host}", "master", "net", "up")
            else:
                ip(0, "link", "add", "net", "type", "bridge")
            ip(host, "address", "add", f"10.77.0.{host + 1}/24", "dev", "net")
            for link in ("lo", "net"):
                ip(host, "link", "set", link, "up")
        yield


@contextmanager
def running_on(host: int, command: list[str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("ab") as output:
        arguments = ["ip", "netns", "exec", name_of(host), *command]
        process = subprocess.Popen(arguments, stdout=output, stderr=output, env=ENVIRONMENT, cwd=log.parent)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def write_experiment(folder: Path, side: int) -> Path:
    write_ocean(folder, side, images=30_000 * side**2 // 200**2)
    source = Path(__file__).with_name("ocean_member.c")
    subprocess.run(["mpicc", "-O2", source, "-lnetcdf", "-o", folder / "member"], check=True)
    for table in folder.glob("*.csv"):
        header, rows = table.read_text().split("\n", 1)
        days = (rows.replace(NOON, f"2020-01-{day:02}T00:00Z") for day in range(3, 3 + CYCLES))
        table.write_text("\n".join([header, "".join(days)]))
    experiment = yaml.safe_load((config := folder / "experiment.yaml").read_text())
    command = ["sh", "-c", MEMBER, str(folder / "hosts.log"), str(folder / "member")]
    experiment["model"] |= {"command": command, "restart": {"reads": "in.nc", "writes": "out.nc", "read_only": True}}
    experiment |= {"time": {"start": NOON, "end": f"2020-01-{2 + CYCLES:02}T00:00Z", "every": "1d"}}
    experiment |= {"ensemble": {"initial": "members/*.nc"}, "output": {"report": False}}
    config.write_text(yaml.safe_dump(experiment, sort_keys=False))
    return config


def run_on_hosts(config: Path, runs: int) -> None:
    folder, security = config.parent, Security.temporary()
    (folder / "cert.pem").write_text(security.tls_client_cert)
    (folder / "key.pem").write_text(security.tls_client_key)
    tls, visits = ["--tls-ca-file=cert.pem", "--tls-cert=cert.pem", "--tls-key=key.pem"], folder / "hosts.log"
    launcher = {"name": "dask", "address": ADDRESS, "tls": {"ca": "cert.pem", "cert": "cert.pem", "key": "key.pem"}}
    worker = [*DASK, "worker", ADDRESS, *tls, "--nthreads=1", "--interface=net", "--no-dashboard", "--no-nanny"]
    visits.write_text("")
    with network(), ExitStack() as stack:

        def start(host: int, command: list[str], log: str) -> subprocess.Popen[bytes]:
            return stack.enter_context(running_on(host, command, folder / log))

        start(0, [*DASK, "scheduler", f"--host={ADDRESS}", *tls, "--dashboard-address=127.0.0.1:0"], "scheduler.log")
        workers = {host: start(host, worker, f"worker-{host}.log") for host in range(1, HOSTS + 1)}
        coupler = start(
            0, [*COUPLER, "run", config.name, "--out=hosts", f"--set=launcher={json.dumps(launcher)}"], "run.log"
        )
        while coupler.poll() is None and not (
            len(seen := visits.read_text().split()) > 0.3 * runs and seen[-1] == name_of(1)
        ):
            time.sleep(0.01)
        ip(0, "link", "set", "to1", "down")
        while coupler.poll() is None and "is gone" not in (folder / "run.log").read_text():
            time.sleep(0.2)
        ip(0, "link", "set", "to1", "up")
        back = len(visits.read_text().split())
        while coupler.poll() is None:
            if workers[1].poll() is not None:  # A worker that Dask has given up ends itself, and a service restarts it.
                workers[1] = start(1, worker, "worker-1.log")
            time.sleep(0.2)
    said, seen = (folder / "run.log").read_text(), visits.read_text().split()
    if coupler.returncode:
        sys.exit(said)
    print("\n".join(each for each in said.splitlines() if "is gone" in each or "lost with" in each))
    print(f"Members by host: {sorted(Counter(each[-1] for each in seen).items())}.")
    print(f"Host 1 ran {seen[back:].count(name_of(1))} of its members after it came back.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=200, help="of the ocean, in cells")
    side = parser.parse_args().side
    with TemporaryDirectory() as scratch:
        config = write_experiment(folder := Path(scratch), side)
        print(f"Locally: {measure([*COUPLER, 'run', config, '--out', folder / 'local']).seconds:.0f} s.", flush=True)
        began, runs = time.perf_counter(), len((folder / "hosts.log").read_text().splitlines())
        run_on_hosts(config, runs)
        ours, local = results_in(folder / "hosts"), results_in(folder / "local")
        if differing := sorted(str(path) for path in {*ours, *local} if ours.get(path) != local.get(path)):
            sys.exit(f"These differ: {', '.join(differing)}")
        print(f"On {HOSTS} hosts: {time.perf_counter() - began:.0f} s. All {len(ours)} files have the local bits.")


if __name__ == "__main__":
    main()
