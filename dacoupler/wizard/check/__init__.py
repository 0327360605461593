"""`dacoupler check`: find out in a few model runs whether a set-up will work."""

import math
from collections.abc import Iterator
from pathlib import Path

from dacoupler.cycle.engine import runner_for
from dacoupler.cycle.run import set_up
from dacoupler.errors import RunError, listed
from dacoupler.experiment import Experiment
from dacoupler.experiment.data import data_folder
from dacoupler.launch.local import available_cores
from dacoupler.launch.spec import LauncherSpec
from dacoupler.progress import Progress
from dacoupler.removal import scratch_folder
from dacoupler.wizard.check.behaviour import behaviour
from dacoupler.wizard.check.finding import Finding, Verdict
from dacoupler.wizard.check.outlook import cost, usable_observations
from dacoupler.wizard.check.places import where_readings_land
from dacoupler.wizard.check.trials import Trials

__all__ = ["Finding", "Verdict", "check_experiment"]


def check_experiment(
    experiment: Experiment, *, data: Path | None = None, jobs: int | None = None, progress: Progress | None = None
) -> Iterator[Finding]:
    """Works in a temporary folder. Raises InputError for what `run` would refuse."""
    progress = progress or Progress()
    # The temporary folder is not on a shared file system.
    experiment = experiment.model_copy(update={"launcher": LauncherSpec(prefix=experiment.launcher.prefix)})
    with scratch_folder("dacoupler-check-") as folder:
        (folder / "setup").mkdir()
        with experiment.citing_lines():
            start = set_up(
                experiment,
                experiment.folders(setup=folder / "setup", data=data_folder(experiment.data, data, progress.note)),
            )
        for note in start.prepared.notes:
            progress.note(note)
        yield usable_observations(start.prepared)
        yield from where_readings_land(start.prepared, start.files[0])
        with runner_for(start.prepared, start.missing_cells(), folder / "members", 1, (), Progress()) as runner:
            trials = Trials(start, runner, folder)
            try:
                first = trials.run(trials.initial)
            except RunError as error:
                cure = "Mend the command, the templates or `restart`. The other checks need a model that runs."
                yield Finding(Verdict.FAILED, f"The model does not run as the adapter says: {error}", cure)
                return
            reached = start.prepared.clock.show(trials.edges[1])
            yield Finding(Verdict.OK, f"The model starts, and writes its state for {reached}.")
            for name, values in trials.written[first].items():
                words = f"It writes {name}: {listed((f'{each:.4g}' for each in values), 6)}."
                cure = "Where it is nan, the output does not reach the reading's place or depth."
                yield (
                    Finding(Verdict.WARNING, words, cure)
                    if any(map(math.isnan, values))
                    else Finding(Verdict.OK, words)
                )
            yield from behaviour(trials, first)
            yield cost(trials, first, jobs or max(1, available_cores() // experiment.model.threads))
