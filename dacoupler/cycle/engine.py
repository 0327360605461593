"""Starts the processes that a loop needs, and ends them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from dacoupler.analysis.workers import Workers
from dacoupler.arrays import Bools
from dacoupler.cycle.analyst import Analyst
from dacoupler.cycle.loop import Loop
from dacoupler.cycle.preparation import Prepared
from dacoupler.cycle.searches import Searches
from dacoupler.ensemble.perturbing import Perturber
from dacoupler.ensemble.runner import Runner
from dacoupler.launch.job import thread_caps
from dacoupler.launch.local import cores_for
from dacoupler.launch.opening import open_launcher
from dacoupler.progress import Progress
from dacoupler.state.inspection import Inspector
from dacoupler.state.spoilage import Spoilage
from dacoupler.store.folder import RunFolder
from dacoupler.store.results import Results


@contextmanager
def runner_for(
    prepared: Prepared,
    missing: Mapping[str, Bools],
    members: Path,
    jobs: int | None,
    hold: Sequence[int],
    progress: Progress,
) -> Iterator[Runner]:
    model, layout = prepared.model, prepared.context.layout
    excused = {name: cells for name, cells in missing.items() if not layout.stored[name].nan_is_dry}
    spoilage = Spoilage.of(model.adapter, layout, prepared.sample)
    inspector = Inspector(layout, prepared.timeline, excused, spoilage=spoilage)
    environment = thread_caps(model.adapter.threads) | model.environment(prepared.first_launch)
    with open_launcher(
        prepared.experiment.launcher,
        jobs=jobs,
        threads=model.adapter.threads,
        environment=environment,
        script=model.script if model.warm else None,
        hold=hold,
        folder=members.with_name("launcher"),
        note=progress.note,
    ) as launcher:
        perturber = Perturber(prepared.experiment, prepared.forcing, members / ".forcing")
        yield Runner(model, launcher, inspector, members, progress, perturber)


@contextmanager
def loop_for(
    prepared: Prepared,
    missing: Mapping[str, Bools],
    folder: RunFolder,
    results: Results,
    jobs: int | None,
    lock: int,
    progress: Progress,
) -> Iterator[Loop]:
    with (
        Analyst(prepared.context, folder.path / "analysis.log", [lock]) as analyst,
        runner_for(prepared, missing, folder.members, jobs, [lock], progress) as runner,
    ):
        workers = Workers(cores_for(jobs), runner.launcher.remote_map)
        yield Loop(prepared, runner, analyst, results, Searches(folder.searches), workers, progress)
