"""Real clusters on loopback, and what the launchers' tests do with them."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
from support import COMMAND, toy, wait_until

from dacoupler.launch.job import Job
from dacoupler.launch.opening import open_launcher
from dacoupler.launch.spec import LauncherSpec

# tools/with-slurm sets this, so that no test ever submits to a real cluster.
HAS_SLURM = bool(os.environ.get("WITH_SLURM"))
REMOTE = ["dask", *["slurm"] * HAS_SLURM]
SLURM = {"name": "slurm", "workers": 2, "cores": 2, "memory": "1GiB", "host": "127.0.0.1", "wait": "2min"}
ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def dask_program(name, folder, *arguments):
    command = [sys.executable, "-m", f"distributed.cli.dask_{name}", "--scheduler-file", "scheduler.json"]
    with (folder / f"{name}.log").open("ab") as log:
        process = subprocess.Popen([*command, *ON_LOOPBACK, *arguments], cwd=folder, stderr=log, start_new_session=True)
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def opened(keys, folder, *, jobs=None, threads=1, script=None):
    return open_launcher(
        LauncherSpec.model_validate(keys),
        jobs=jobs,
        threads=threads,
        environment={"SEA": "north"},
        script=script,
        hold=(),
        folder=Path(folder, "launcher"),
        note=print,
    )


def shell(command, **options):
    return Job(["sh", "-c", command], Path.cwd(), Path("log").absolute(), **options)


def exits_of(launcher, count):
    """In the order of the tickets."""
    exits = []
    while len(exits) < count:
        ended = launcher.wait(60)
        assert ended, "the jobs never ended"
        exits += ended
    return sorted(exits, key=lambda each: each.ticket)


def finish(launcher, job):
    ticket = launcher.submit(job)
    (ended,) = exits_of(launcher, 1)
    assert ended.ticket == ticket
    return ended


def await_slots(launcher, count):
    wait_until(lambda: not launcher.wait(0) and launcher.slots == count)


def pid_in(name):
    wait_until(lambda: Path(name).exists() and Path(name).read_text().endswith("\n"))
    return int(Path(name).read_text())


def worker_of(member):
    """A member's parent is the fork server."""
    return psutil.Process(member).parent().parent()


def queued():
    return subprocess.check_output(["squeue", "--noheader", "--format=%T"], text=True).split()


@contextmanager
def hanging_run(keys):
    """Yields the coupler and the processes of a member that hangs in cycle 2, the first time only."""
    Path("pids").mkdir()
    places = {"pids": str(Path("pids").absolute()), "unless": str(Path("hung").absolute())}
    config = toy(model={"retries": 1, "settings": {"fault": "hang", "once": True, **places}})
    command = [*COMMAND, "run", config, "--out", "run", "--set", f"launcher={json.dumps(keys)}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as coupler:
        try:
            wait_until(lambda: len([*Path("pids").iterdir()]) == 2 or coupler.poll() is not None)
            assert coupler.poll() is None, coupler.stdout.read()
            pids = [int(path.name) for path in Path("pids").iterdir()]
            yield coupler, sorted(pids, key=lambda pid: psutil.Process(pid).ppid() in pids)
        finally:
            coupler.kill()
