import asyncio
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from launch.clusters import dask_program, opened, pid_in, shell
from support import is_alive, toy, wait_until

from dacoupler.errors import InputError, RunError
from dacoupler.experiment import load_experiment
from dacoupler.launch.cluster import agent, claims
from dacoupler.launch.cluster.security import TlsFiles, secured
from dacoupler.launch.spec import LauncherSpec


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"workers": 3}, "launcher.workers: the local launcher has no use for this. Remove it, or set `name` to slurm"),
        ({"name": "slurm", "address": "a:1"}, "launcher.address: the slurm launcher has no use for this"),
        ("dask", "either `address` or `scheduler_file`"),
        ("slrum", "'slurm'"),
        ({"name": "slurm", "queue": "a; reboot"}, "launcher.queue: this must be one word"),
        ({"name": "slurm", "directives": ["--qos=a\nreboot"]}, "this must be one line"),
        ({"name": "slurm", "memory": 16}, "launcher.memory: this must be a size"),
        ({"name": "slurm", "walltime": 60}, "launcher.walltime: this needs a unit"),
        ({"name": "slurm", "tls": {"ca": "a.pem"}}, "launcher.tls.cert: this key is required"),
    ],
)
def test_a_mistake_in_the_section_is_explained(keys, complaint):
    with pytest.raises(InputError) as caught:
        load_experiment(toy(launcher=keys))
    assert complaint in str(caught.value)


@pytest.mark.parametrize("name", ["local", "slurm"])
def test_a_bare_name_will_do_and_survives_the_summary(name):
    experiment = load_experiment(toy(launcher=name))
    assert LauncherSpec.model_validate(experiment.resolved()["launcher"]) == LauncherSpec(name=name)


def test_without_the_extra_the_cure_is_named():
    source = (
        "import sys; sys.modules.update(dict.fromkeys(['dask', 'distributed', 'dask_jobqueue', 'cloudpickle']))\n"
        "from dacoupler.cli import main; main()"
    )
    config = toy(launcher={"name": "slurm", "host": "127.0.0.1"})
    ended = subprocess.run([sys.executable, "-c", source, "run", config], capture_output=True, text=True)
    assert ended.returncode
    assert "dacoupler[cluster]" in ended.stderr
    assert "Traceback" not in ended.stderr


def test_a_worker_must_fit_a_member():
    with pytest.raises(InputError, match="a member takes 4 cores"):
        opened({"name": "slurm", "cores": 2, "host": "127.0.0.1"}, ".", threads=4)


def test_beyond_loopback_only_an_explicit_false_does_without_tls():
    """`secured` only decides, and connects to nothing."""
    with pytest.raises(InputError, match="is not encrypted"):
        secured("tcp://head.invalid:8786", None)
    with pytest.raises(InputError, match="needs credentials"):
        secured("tls://head.invalid:8786", None)
    assert secured("head.invalid:8786", False)[0] == "tcp://head.invalid:8786"
    assert secured("[::1]:8786", None)[0] == "tcp://[::1]:8786"


def test_a_scheduler_that_is_not_there_is_reported():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        keys = {"name": "dask", "address": f"127.0.0.1:{deaf.getsockname()[1]}", "wait": "0.2s"}
        with pytest.raises(RunError, match="cannot be reached"), opened(keys, "."):
            pass


def test_a_worker_that_cannot_see_a_file_says_so(dask):
    with pytest.raises(RunError, match="cannot see the model"), opened(dask, ".", script=Path("absent.py")):
        pass
    with pytest.raises(agent.UnfitError, match="cannot see the run folder"):
        asyncio.run(agent.admit("key", 1, {}, None, Path("run/launcher/scratch")))


def test_a_worker_without_the_package_says_so():
    lacking = ["--no-nanny", "--local-directory", ".", "--preload", "import sys; sys.modules['dacoupler'] = None"]
    with (
        dask_program("scheduler", Path.cwd(), "--port", "0"),
        dask_program("worker", Path.cwd(), *lacking),
        pytest.raises(RunError, match=r"the worker at \S+ lacks dacoupler"),
        opened({"name": "dask", "scheduler_file": "scheduler.json"}, "."),
    ):
        pass


def test_a_scheduler_with_tls_is_joined_and_its_death_ends_the_wait():
    pem = str(TlsFiles.temporary(Path.cwd()).ca)
    tls = ["--tls-ca-file", pem, "--tls-cert", pem, "--tls-key", pem]
    keys = {"name": "dask", "scheduler_file": "scheduler.json", "tls": {"ca": pem, "cert": pem}}
    with (
        dask_program("scheduler", Path.cwd(), "--port", "0", *tls) as scheduler,
        dask_program("worker", Path.cwd(), "--no-nanny", "--protocol", "tls", "--local-directory", ".", *tls),
        opened(keys, ".") as launcher,
    ):
        launcher.submit(shell("echo $$ > member; exec sleep 600"))
        member = pid_in("member")
        scheduler.kill()
        with pytest.raises(RunError, match="connection to the Dask scheduler was lost"):
            [launcher.wait(60) for _ in range(2)]
        wait_until(lambda: not is_alive(member))


def test_an_agent_starts_no_revoked_job_and_ends_its_members_when_the_keeper_falls_silent(monkeypatch):
    async def scenario():
        await agent.admit("key", 1, {}, None, Path.cwd())
        assert claims.take(Path("revoked"))
        with pytest.raises(agent.GoneError):
            await agent.run_job("key", shell("touch ran"), Path("revoked"))

        running = asyncio.create_task(agent.run_job("key", shell("echo $$ > member; exec sleep 600"), Path("claim")))
        member = await asyncio.to_thread(pid_in, "member")
        monkeypatch.setattr(agent, "LEASE_SECONDS", 0.01)
        await agent.renew("key")
        with pytest.raises(agent.GoneError):
            await asyncio.wait_for(running, 60)
        return member

    assert not is_alive(asyncio.run(scenario()))
    assert not Path("ran").exists()
