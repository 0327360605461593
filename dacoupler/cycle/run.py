"""`dacoupler run`: start, resume or extend an experiment in a run folder."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dacoupler.adapter.model import Model
from dacoupler.adapter.templates import Launch
from dacoupler.analysis.lagged import as_far_as_smoothed
from dacoupler.cycle.anomalies import AnomalyKeeper
from dacoupler.cycle.conclusion import conclude, outline
from dacoupler.cycle.engine import loop_for
from dacoupler.cycle.initial import Start, initial_files
from dacoupler.cycle.preparation import Prepared, forcing_of, prepare, setup_launch
from dacoupler.cycle.reference import Reference
from dacoupler.cycle.resume import (
    fingerprint,
    refuse_changes,
    refuse_earlier_end,
    refuse_revisions,
    refuse_spoiled_ensemble,
)
from dacoupler.cycle.setup import SetupError, run_setup, spin_up
from dacoupler.cycle.spans import Span, first_guess_of_clock, period_of
from dacoupler.ensemble.members import Role
from dacoupler.errors import CouplerError, InputError, Problems, RunError
from dacoupler.experiment import Experiment
from dacoupler.experiment.data import data_folder
from dacoupler.experiment.inputs import files_of, mentioned_files, model_inputs, observation_inputs
from dacoupler.experiment.portable import pack
from dacoupler.failures import how_to_resume, system_faults
from dacoupler.launch.local import cores_for
from dacoupler.progress import Progress
from dacoupler.section import Folders
from dacoupler.store.checkpoints import Checkpoint
from dacoupler.store.files import replace_file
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
    reference: Reference | None = None,
    keepers: Sequence[Callable[..., None]] = (),
) -> dict[str, Any]:
    """Returns the summary. Raises InputError before any member starts, and RunError after."""
    progress = progress or Progress()
    folder = RunFolder(out)
    with experiment.citing_lines():
        folders = experiment.folders(setup=folder.setup, data=data_folder(experiment.data, data, progress.note))
    with folder.claimed() as lock:
        checkpoint = None if fresh else folder.checkpoint_to_resume()
        with experiment.citing_lines(), system_faults():
            if checkpoint and (checkpoint.cycle or _is_inside_first_window(checkpoint, experiment, folders, folder)):
                prepared, checkpoint, notes = _resume(experiment, folders, folder, lock, checkpoint)
            else:
                prepared, checkpoint, notes = _begin(experiment, folders, folder, lock, reference, cores_for(jobs))
            if every := experiment.output.keep_anomalies:
                keepers = [*keepers, AnomalyKeeper(folder.anomalies, every)]
            prepared = replace(prepared, context=replace(prepared.context, keepers=keepers))
            results = Results(folder, experiment, prepared.context.layout)
            results.rewind(checkpoint)
            replace_file(folder.path / "experiment.json", pack(experiment, folders.get("data"), folder.path))
            if checkpoint.ensemble.the(Role.FREE) or not experiment.output.free_run:
                reference = None
            elif reference is None:
                raise InputError(f"{out} is an entry of a bench. Continue it with `dacoupler bench`.")
        for note in notes:
            progress.note(note)
        try:
            with system_faults():
                if len(prepared.edges_from(checkpoint.time)) > 1:
                    folder.write_summary(outline(prepared, checkpoint, "running"))
                    missing = kept_missing_cells(folder, list(prepared.context.layout.stored))
                    with loop_for(prepared, missing, folder, results, jobs, lock, progress) as loop:
                        replace(loop, reference=reference).run(checkpoint)
                return _stop(prepared, folder, results, "finished", notes)
        except (CouplerError, KeyboardInterrupt) as stopped:
            failed = isinstance(stopped, CouplerError)
            # The disk may be full. The committed cycles are safe all the same, and the first fault is the one to show.
            with suppress(OSError, CouplerError):
                _stop(prepared, folder, results, "failed" if failed else "interrupted", notes, str(stopped) or None)
            if isinstance(stopped, InputError) and stopped.problems[0].key[:1] == ("launcher",):
                raise experiment.provenance.origins.cited(stopped.problems) from None
            advice = how_to_resume((folder.checkpoints.newest() or checkpoint).cycle, folder.path)
            raise RunError(f"{stopped}\n{advice}") if failed else Interrupted(advice) from None


def _is_inside_first_window(
    checkpoint: Checkpoint, experiment: Experiment, folders: Folders, folder: RunFolder
) -> bool:
    """A calibration may be one long window. Until a cycle is committed, any change starts the run over."""
    return bool(folder.searches.read_newest()) and checkpoint.experiment == fingerprint(experiment, folders)


def set_up(experiment: Experiment, folders: Folders, hold: Sequence[int] = (), *, in_bench: bool = False) -> Start:
    """Run the setup in its empty folder, and find all that is wrong with the experiment."""
    files = initial_files(experiment, *_run_setup(experiment, folders, hold), may_leave_out=in_bench)
    problems = Problems()
    start = Start.of(
        prepare(experiment, folders, files[0], Span.of_run(experiment, files[0]), problems), files, problems
    )
    if 0 < start.size < (experiment.ensemble.minimum or 0):
        problems.add(("ensemble", "minimum"), f"this is more than the size, {start.size}.")
    problems.raise_any()
    return start


def _run_setup(experiment: Experiment, folders: Folders, hold: Sequence[int]) -> tuple[Model, Launch]:
    model = Model(experiment.model, first_guess_of_clock(period_of(experiment)), folders)
    launch = setup_launch(experiment, model.clock)
    run_setup(model, launch, experiment.settings_of(True), hold)
    if experiment.model.spin_up and not experiment.ensemble.initial:
        spin_up(model, launch, forcing_of(model), hold)
    return model, launch


def _begin(
    experiment: Experiment, folders: Folders, folder: RunFolder, lock: int, reference: Reference | None, cores: int
) -> tuple[Prepared, Checkpoint, list[str]]:
    try:
        _refuse_inputs_inside(experiment, folders, folder)
        with folder.starting_over():
            start = set_up(experiment, folders, [lock], in_bench=reference is not None)
    except InputError as error:
        if not isinstance(error, SetupError):
            folder.remove_if_unused()
        raise
    prepared = start.prepared
    keep_origin(folder, prepared.sample, start.missing_cells())
    Results(folder, experiment, prepared.context.layout).create(prepared.clock)
    is_shared = reference and experiment.output.free_run and reference.fits(prepared)
    notes = list(prepared.notes)
    checkpoint = start.write(folder.checkpoints.begin(), notes, references=not is_shared, cores=cores)
    checkpoint = replace(checkpoint, experiment=fingerprint(experiment, folders))
    if not start.can_move:
        notes.append(
            "Warning: all members start alike. Unless the model is random, they need `spread` or `model_error`."
        )
    return prepared, folder.checkpoints.commit(checkpoint), notes


def _refuse_inputs_inside(experiment: Experiment, folders: Folders, folder: RunFolder) -> None:
    for written in (*model_inputs(experiment), *observation_inputs(experiment), *mentioned_files(experiment)):
        for path in files_of(written, folders):
            if folder.would_discard(path):
                raise InputError(
                    f"{path} would be removed with the old run. Copy it elsewhere first, or choose another --out."
                )


def _resume(
    experiment: Experiment, folders: Folders, folder: RunFolder, lock: int, checkpoint: Checkpoint
) -> tuple[Prepared, Checkpoint, list[str]]:
    current = fingerprint(experiment, folders)
    notes = refuse_changes(checkpoint.experiment, current, experiment, folder.shown)
    if folder.lacks_setup:
        with folder.setting_up_again():
            _run_setup(experiment, folders, [lock])
    problems = Problems()
    sample = kept_sample(folder, len(experiment.model.restart))
    span = Span.of_run(experiment, sample, checkpoint.time if checkpoint.cycle else None)
    known = len(checkpoint.experiment["keys"]["observations"]) if checkpoint.cycle else 0
    prepared = prepare(experiment, folders, sample, span, problems, known_sources=known)
    problems.raise_any()
    refuse_spoiled_ensemble(prepared, folder, checkpoint)
    refuse_earlier_end(prepared, checkpoint)
    notes += refuse_revisions(prepared, folder.journal.observations(checkpoint.journal), checkpoint.time)
    verb = "Resuming" if len(prepared.edges_from(checkpoint.time)) > 1 else "Nothing is left to run"
    place = f"after cycle {checkpoint.cycle}" if checkpoint.cycle else "inside the first window"
    notes.append(f"{verb} {place}, at {prepared.clock.show(checkpoint.time)}.")
    return prepared, replace(checkpoint, experiment=current), [*prepared.notes, *notes]


def _stop(
    prepared: Prepared, folder: RunFolder, results: Results, status: str, notes: Sequence[str], error: str | None = None
) -> dict[str, Any]:
    checkpoint = folder.checkpoints.newest()
    if checkpoint is None:
        raise RunError(f"the checkpoints in {folder.shown} are gone.")
    results.rewind(checkpoint)
    results.complete(checkpoint, as_far_as_smoothed(prepared.context, checkpoint.with_past(prepared.experiment.lag)))
    folder.checkpoints.recall()
    results.settle(checkpoint, flush=True)
    folder.checkpoints.tidy()
    return conclude(folder, prepared, checkpoint, status, notes, error)
