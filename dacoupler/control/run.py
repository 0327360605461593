"""`dacoupler run`: start, resume or extend an experiment in a run folder."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dacoupler.adapter.model import Model
from dacoupler.analysis.task import TRUTH
from dacoupler.arrays import Bools
from dacoupler.control.analyst import warm_analyst
from dacoupler.control.failures import how_to_resume, system_fault
from dacoupler.control.forecast import Forecaster
from dacoupler.control.initial import Start, initial_files
from dacoupler.control.loop import Loop, remaining_edges
from dacoupler.control.preparation import Prepared, first_guess_of_clock, period_of, prepare, settings_of, setup_launch
from dacoupler.control.progress import Progress
from dacoupler.control.resume import fingerprint, refuse_changes, refuse_earlier_end, refuse_revisions
from dacoupler.control.setup import SetupError, run_setup
from dacoupler.control.summary import conclude, outline
from dacoupler.errors import CouplerError, InputError, Problems, RunError
from dacoupler.experiment import Experiment
from dacoupler.experiment.data import data_folder
from dacoupler.launch.job import thread_caps
from dacoupler.launch.opening import open_launcher
from dacoupler.section import Folders
from dacoupler.state.inspection import Inspector
from dacoupler.store.checkpoints import Checkpoint
from dacoupler.store.folder import RunFolder
from dacoupler.store.results import Results, keep_origin, kept_missing_cells, kept_sample


class Interrupted(KeyboardInterrupt):
    """Says how to go on."""


def run_experiment(
    experiment: Experiment,
    out: Path,
    *,
    data: Path | None = None,
    jobs: int | None = None,
    fresh: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Returns the summary. Raises InputError before any member starts, and RunError after."""
    progress = progress or Progress()
    folder = RunFolder(out)
    with experiment.citing_lines():
        folders = experiment.folders(setup=folder.setup, data=data_folder(experiment.data, data, progress.note))
    with folder.claimed() as lock:
        checkpoint = None if fresh else folder.checkpoints.newest()
        with experiment.citing_lines(), _system_faults():
            if checkpoint and checkpoint.cycle:
                prepared, checkpoint, notes = _resume(experiment, folders, folder, checkpoint)
            else:
                prepared, checkpoint, notes = _begin(experiment, folders, folder, lock)
            results = Results(folder, experiment, prepared.context.layout)
            results.rewind(checkpoint)
        for note in notes:
            progress.note(note)
        try:
            with _system_faults():
                _cycle(prepared, folder, results, checkpoint, jobs, lock, progress)
                return _stop(prepared, folder, results, "finished", notes)
        except (CouplerError, KeyboardInterrupt) as stopped:
            failed = isinstance(stopped, CouplerError)
            # The disk may be full. The committed cycles are safe all the same, and the first fault is the one to show.
            with suppress(OSError, CouplerError):
                _stop(prepared, folder, results, "failed" if failed else "interrupted", notes, str(stopped) or None)
            advice = how_to_resume((folder.checkpoints.newest() or checkpoint).cycle, folder.path)
            raise RunError(f"{stopped}\n{advice}") if failed else Interrupted(advice) from None


@contextmanager
def _system_faults() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(system_fault(error)) from error


def set_up(experiment: Experiment, folders: Folders, hold: Sequence[int] = ()) -> Start:
    """Run the setup in its empty folder, and find all that is wrong with the experiment."""
    model = Model(experiment.model, first_guess_of_clock(period_of(experiment)), folders)
    launch = setup_launch(experiment, model.clock)
    run_setup(model, launch, settings_of(experiment, TRUTH), hold)
    files = initial_files(experiment, model, launch)
    problems = Problems()
    start = Start.of(prepare(experiment, folders, files[0], problems), files, problems)
    if (experiment.ensemble.minimum or 0) > len(start.members):
        problems.add(("ensemble", "minimum"), f"this is more than the size, {len(start.members)}.")
    problems.raise_any()
    return start


def _begin(
    experiment: Experiment, folders: Folders, folder: RunFolder, lock: int
) -> tuple[Prepared, Checkpoint, list[str]]:
    try:
        with folder.starting_over():
            start = set_up(experiment, folders, [lock])
            _refuse_inputs_inside(start, folder)
    except InputError as error:
        if not isinstance(error, SetupError):
            folder.remove_if_unused()
        raise
    prepared = start.prepared
    keep_origin(folder, prepared.sample, start.missing_cells())
    Results(folder, experiment, prepared.context.layout).create(prepared.clock)
    restarts, parameters = start.write(folder.checkpoints.begin())
    checkpoint = Checkpoint(0, float(prepared.edges[0]), restarts, parameters, fingerprint(experiment, folders))
    notes = list(prepared.notes)
    if not start.can_move:
        notes.append(
            "Warning: all members start alike. Unless the model is random, they need `spread` or `model_error`."
        )
    return prepared, folder.checkpoints.commit(checkpoint), notes


def _refuse_inputs_inside(start: Start, folder: RunFolder) -> None:
    for restart in [*start.files, *filter(None, [start.truth])]:
        for path in restart.paths:
            if folder.would_discard(path):
                raise InputError(
                    f"{path} would be removed with the old run. Copy it elsewhere first, or choose another --out."
                )


def _resume(
    experiment: Experiment, folders: Folders, folder: RunFolder, checkpoint: Checkpoint
) -> tuple[Prepared, Checkpoint, list[str]]:
    current = fingerprint(experiment, folders)
    notes = refuse_changes(checkpoint.experiment, current, folder.shown)
    problems = Problems()
    prepared = prepare(experiment, folders, kept_sample(folder, len(experiment.model.restart)), problems)
    problems.raise_any()
    refuse_earlier_end(prepared, checkpoint)
    notes += refuse_revisions(prepared, folder.journal.observations(checkpoint.journal), checkpoint.time)
    verb = "Resuming" if len(remaining_edges(prepared, checkpoint)) > 1 else "Nothing is left to run"
    notes.append(f"{verb} after cycle {checkpoint.cycle}, at {prepared.clock.show(checkpoint.time)}.")
    return prepared, replace(checkpoint, experiment=current), [*prepared.notes, *notes]


@contextmanager
def forecaster_for(
    prepared: Prepared,
    missing: Mapping[str, Bools],
    members: Path,
    jobs: int | None,
    hold: Sequence[int],
    progress: Progress,
) -> Iterator[Forecaster]:
    model, layout = prepared.model, prepared.context.layout
    excused = {name: cells for name, cells in missing.items() if not layout.fields[name].nan_is_dry}
    environment = thread_caps(model.adapter.threads) | model.environment(prepared.launch("000", 1, *prepared.edges[:2]))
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
        yield Forecaster(model, launcher, Inspector(layout, prepared.timeline, excused), members, progress)


def _cycle(
    prepared: Prepared,
    folder: RunFolder,
    results: Results,
    checkpoint: Checkpoint,
    jobs: int | None,
    lock: int,
    progress: Progress,
) -> None:
    if len(remaining_edges(prepared, checkpoint)) < 2:
        return
    folder.write_summary(outline(prepared, checkpoint, "running"))
    missing = kept_missing_cells(folder, list(prepared.context.layout.fields))
    with (
        forecaster_for(prepared, missing, folder.members, jobs, [lock], progress) as forecaster,
        warm_analyst(prepared.context, folder.work, [lock]) as analyst,
    ):
        Loop(prepared, forecaster, analyst, results, progress).run(checkpoint)


def _stop(
    prepared: Prepared, folder: RunFolder, results: Results, status: str, notes: Sequence[str], error: str | None = None
) -> dict[str, Any]:
    checkpoint = folder.checkpoints.newest()
    if checkpoint is None:
        raise RunError(f"the checkpoints in {folder.shown} are gone.")
    results.rewind(checkpoint)
    results.settle(checkpoint, flush=True)
    return conclude(folder, prepared, checkpoint, status, notes, error)
