"""What every launcher does."""

from pathlib import Path

import pytest
from launch.clusters import REMOTE, await_slots, exits_of, finish, opened, pid_in, shell
from support import is_alive, wait_until

from dacoupler.launch.job import Job

pytestmark = pytest.mark.parametrize("keys", ["local", *REMOTE], indirect=True)


@pytest.fixture(scope="class")
def script(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.py"
    path.write_text("import sys\nprint('sqlite3' in sys.modules, 'distributed' in sys.modules)\nimport sqlite3\n")
    return path


@pytest.fixture(scope="class")
def launcher(keys, script):
    with opened(keys, script.parent, jobs=3, script=script) as launcher:
        await_slots(launcher, 3)
        yield launcher


class TestWithOneLauncher:
    def test_a_job_gets_its_arguments_folder_environment_and_log(self, launcher):
        folder = Path("a $folder")
        folder.mkdir()
        arguments = ["sh", "-c", 'echo "$0" "$SEA" "$TIDE"; pwd >&2', "$(two words)"]
        ended = finish(launcher, Job(arguments, folder, Path("log"), {"TIDE": "ebb"}))
        assert (ended.status, ended.timed_out, ended.lost) == (0, False, False)
        assert Path("log").read_text() == f"$(two words) north ebb\n{folder.absolute()}\n"

    def test_each_failure_comes_back_under_its_own_ticket(self, launcher):
        jobs = [shell("exit 7"), shell("kill -KILL $$"), Job(["./absent"], Path(), Path("log"))]
        tickets = [launcher.submit(job) for job in jobs]
        outcomes = [(ended.ticket, ended.status, ended.lost) for ended in exits_of(launcher, 3)]
        assert outcomes == [(ticket, status, False) for ticket, status in zip(tickets, [7, -9, 127], strict=True)]
        assert "./absent cannot be started" in Path("log").read_text()

    def test_a_script_starts_warm_and_not_from_a_dask_process(self, launcher, script):
        finish(launcher, Job([str(script)], Path(), Path("log"), warm=True))
        assert Path("log").read_text() == "True False\n"

    def test_a_timeout_ends_the_whole_group(self, launcher):
        ended = finish(launcher, shell("sleep 600 & echo $! > child; wait", timeout=3))
        assert ended.timed_out
        assert not ended.lost
        wait_until(lambda: not is_alive(pid_in("child")))

    def test_what_a_job_leaves_running_lives_until_its_release(self, launcher):
        ended = finish(launcher, shell("sleep 600 & echo $! > child"))
        finish(launcher, shell("true"))
        assert is_alive(pid_in("child"))
        launcher.release(ended.ticket)
        launcher.release(ended.ticket)
        wait_until(lambda: not is_alive(pid_in("child")))
        assert finish(launcher, shell("true")).status == 0

    def test_jobs_fill_the_slots_and_no_more_and_each_runs_once(self, launcher):
        for number in range(8):
            launcher.submit(shell(f"echo {number} >> began; until [ -e go ]; do sleep 0.02; done"))
        wait_until(lambda: Path("began").exists() and len(Path("began").read_text().split()) >= 3)
        assert launcher.wait(0.3) == []
        assert sorted(Path("began").read_text().split()) == ["0", "1", "2"]
        Path("go").touch()
        assert {ended.status for ended in exits_of(launcher, 8)} == {0}
        assert sorted(Path("began").read_text().split()) == [*"01234567"]

    def test_the_analysis_gets_no_workers_unasked(self, launcher, keys):
        assert launcher.remote_map is None
        assert launcher.is_remote == bool(keys)


def test_closing_ends_jobs_and_what_they_left_even_if_they_ignore_it(keys):
    with opened(keys, ".") as launcher:
        finish(launcher, shell("sleep 600 & echo $! > left"))
        launcher.submit(shell("trap '' TERM; echo $$ > running; sleep 600"))
        pids = [pid_in("left"), pid_in("running")]
        assert all(map(is_alive, pids))
    assert not any(map(is_alive, pids))
