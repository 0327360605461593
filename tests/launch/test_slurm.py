"""What only a real Slurm can show. `make test-slurm` runs these."""

import subprocess
from pathlib import Path

import pytest
from launch.clusters import SLURM, await_slots, exits_of, finish, hanging_run, opened, pid_in, queued, shell
from support import assert_same_results, is_alive, run, toy, wait_until

from dacoupler.errors import InputError, RunError
from dacoupler.launch.job import Job


@pytest.fixture(autouse=True)
def _nothing_stays_in_the_queue():
    wait_until(lambda: not queued())
    yield
    wait_until(lambda: not queued())


def test_results_are_the_local_ones():
    run(toy(), out="local")
    run(toy(launcher=SLURM))
    assert_same_results("local", "run")


def test_a_killed_coupler_leaves_neither_running_nor_pending_jobs():
    with hanging_run(SLURM | {"workers": 4}) as (coupler, _):
        assert {"RUNNING", "PENDING"} == set(queued())
        coupler.kill()
    wait_until(lambda: not queued())


def test_a_worker_at_its_wall_time_loses_its_job_and_is_replaced():
    with opened(SLURM | {"workers": 1, "cores": 1}, ".") as launcher:
        launcher.submit(shell("echo $SLURM_JOB_ID > job; echo $$ > member; exec sleep 600"))
        launcher.submit(shell("echo $SLURM_JOB_ID > next"))
        member = pid_in("member")
        # Slurm looks at the limits only twice a minute, so a limit that is over already saves most of the wait.
        subprocess.run(["scontrol", "update", f"JobId={pid_in('job')}", "EndTime=now+1"], check=True)
        assert [(ended.lost, ended.status == 0) for ended in exits_of(launcher, 2)] == [(True, False), (False, True)]
        assert pid_in("next") != pid_in("job")
        assert not is_alive(member)


def test_a_prefix_starts_several_tasks_for_each_of_two_members_on_one_worker():
    with opened(SLURM | {"workers": 1, "cores": 4}, ".", threads=2) as launcher:
        await_slots(launcher, 2)
        meet = 'echo $0$SLURM_PROCID >> ranks; until [ "$(wc -l < ranks)" = 4 ]; do sleep 0.05; done'
        for member in "ab":
            arguments = ["srun", "--overlap", "-n", "2", "-c", "1", "sh", "-c", meet, member]
            launcher.submit(Job(arguments, Path(), Path("log")))
        assert [ended.status for ended in exits_of(launcher, 2)] == [0, 0], Path("log").read_text()
    assert sorted(Path("ranks").read_text().split()) == ["a0", "a1", "b0", "b1"]


def test_tls_can_be_switched_off_and_an_interface_named():
    with opened(SLURM | {"workers": 1, "tls": False, "host": None, "interface": "lo"}, ".") as launcher:
        assert finish(launcher, shell("true")).status == 0
        assert "tcp://127.0.0.1" in "".join(path.read_text() for path in Path("launcher").glob("*.err"))


def test_an_unknown_queue_is_reported():
    with pytest.raises(InputError, match=r"sbatch refused.*nvalid partition"), opened(SLURM | {"queue": "absent"}, "."):
        pass


def test_jobs_that_end_before_they_connect_are_reported_with_their_log():
    keys = SLURM | {"workers": 1, "prologue": ["echo no such module >&2", "exit 1"]}
    with pytest.raises(RunError, match=r"(?s)ended before its worker connected.*no such module"), opened(keys, "."):
        pass


def test_the_wait_for_a_first_worker_has_a_limit():
    keys = SLURM | {"directives": ["--hold"], "wait": "2s"}
    with pytest.raises(RunError, match="no worker has come in 2 s"), opened(keys, "."):
        pass
