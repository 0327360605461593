"""What the launchers with workers do beyond the common contract."""

import os
import signal
from pathlib import Path

import pytest
from launch.clusters import REMOTE, await_slots, exits_of, hanging_run, opened, pid_in, shell, worker_of
from support import assert_same_results, is_alive, run, toy, wait_until

from dacoupler.store.folder import RunFolder

pytestmark = pytest.mark.parametrize("keys", REMOTE, indirect=True)


def test_a_dead_worker_loses_the_job_that_had_started_and_no_other(keys):
    with opened(keys, ".", threads=2) as launcher:
        await_slots(launcher, 2)
        launcher.submit(shell("echo $$ >> started; exec sleep 600"))
        member = pid_in("started")
        # With two threads a member, the first worker is full, and this one must go to the other.
        launcher.submit(shell("echo $$ > probe; until [ -e go ]; do sleep 0.02; done"))
        busy, idle = worker_of(member), worker_of(pid_in("probe"))
        assert busy != idle
        Path("go").touch()
        exits_of(launcher, 1)

        idle.suspend()
        for name in "ab":
            launcher.submit(shell(f"echo {name} >> later"))
        assert launcher.wait(0.3) == []
        for worker in (busy, idle):
            worker.kill()
        outcomes = [(ended.lost, ended.status == 0) for ended in exits_of(launcher, 3)]
        assert outcomes == [(True, False), (False, True), (False, True)]
        assert not is_alive(member)
        assert Path("started").read_text() == f"{member}\n"
        assert sorted(Path("later").read_text().split()) == ["a", "b"]


def test_results_are_the_local_ones_though_a_worker_is_killed_half_way(keys):
    with hanging_run(keys) as (coupler, (member, _)):
        worker_of(member).kill()
        output, _ = coupler.communicate(timeout=120)
    assert coupler.returncode == 0, output
    assert "member 001, cycle 2: the model was lost with its worker. Trying again." in " ".join(output.split())
    run(toy(), out="local", jobs=2)
    assert_same_results("local", "run")


def test_a_killed_coupler_takes_its_members_along_and_frees_the_run(keys):
    with hanging_run(keys) as (coupler, pids):
        worker = worker_of(pids[0])
        os.kill(coupler.pid, signal.SIGKILL)
    wait_until(lambda: not RunFolder(Path("run")).is_claimed)
    assert not any(map(is_alive, pids))
    assert not [*Path("run/launcher").glob("scratch-*")]
    if keys["name"] == "dask":
        assert is_alive(worker.pid)
    else:
        wait_until(lambda: not is_alive(worker.pid))
