"""Opens the launcher that an experiment asks for."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from dacoupler.launch.attended import Attended
from dacoupler.launch.cluster.launcher import ClusterLauncher
from dacoupler.launch.cluster.plan import Plan
from dacoupler.launch.job import Launcher
from dacoupler.launch.local import LocalLauncher, available_cores
from dacoupler.launch.spec import LauncherSpec


def open_launcher(
    spec: LauncherSpec,
    *,
    jobs: int | None,
    threads: int,
    environment: Mapping[str, str],
    script: Path | None,
    hold: Sequence[int],
    folder: Path,
    note: Callable[[str], None],
) -> AbstractContextManager[Launcher]:
    """`jobs` limits the members at a time, each of which uses `threads`. `folder` is the launcher's own."""
    if spec.name == "local":
        return Attended(
            LocalLauncher(jobs or max(1, available_cores() // threads), environment, script=script, hold=hold)
        )
    plan = Plan(spec, jobs, threads, dict(environment), script and script.absolute(), folder.absolute())
    return ClusterLauncher(plan, hold, note)
