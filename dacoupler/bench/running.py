"""Runs a bench: first the references, and then all other runs side by side."""

import pickle
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dacoupler.bench.entry import Order
from dacoupler.bench.plan import Case, Entry, plan_cases, plan_entries, withholds
from dacoupler.bench.ranking import ranked
from dacoupler.bench.scoring import Score, score_run
from dacoupler.bench.writing import RESULTS, write_results
from dacoupler.cycle.naming import FolderNames
from dacoupler.cycle.reference import Reference, reference_experiment
from dacoupler.cycle.run import run_experiment
from dacoupler.ensemble.composition import runs_per_window
from dacoupler.errors import CouplerError, InputError, Problem, listed
from dacoupler.experiment import Experiment, load_experiment
from dacoupler.experiment.data import data_folder
from dacoupler.experiment.overrides import Override
from dacoupler.failures import system_faults
from dacoupler.launch.job import Job, sibling_command, thread_caps
from dacoupler.launch.local import LocalLauncher, available_cores
from dacoupler.progress import Progress
from dacoupler.removal import remove
from dacoupler.store import lock

_LOCK = ".dacoupler-bench.lock"


def bench_experiment(
    config: str | Path,
    out: str | Path,
    overrides: Sequence[str | Override] = (),
    *,
    data: Path | None = None,
    jobs: int | None = None,
    fresh: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Returns what it writes to bench.json. A run that fails is recorded there, and raises nothing."""
    progress, out = progress or Progress(), Path(out)
    base = load_experiment(config, overrides)
    with base.citing_lines():
        variable, against_truth = _yardstick(base)
        entries = plan_entries(Path(config), overrides, base)
        data = data_folder(base.data, data, progress.note)
    with lock.claimed(out / _LOCK, "bench") as held, system_faults():
        names = FolderNames(out / "model-outputs.json", data, fresh=fresh)
        runner = _Runner(out.absolute(), data and data.absolute(), jobs, held, progress)
        references, failures = runner.references(entries, names, fresh=fresh)
        if names.outputs:
            progress.note(f"The model seems to write {listed(names.outputs)}, so a change there runs nothing anew.")
        if fresh:
            _discard_all_but(references.values(), out.absolute())
        with base.citing_lines():
            cases = [
                case
                for entry in entries
                if entry.label in references
                for case in plan_cases(entry, references[entry.label].observations(), variable, names)
            ]
        scores: dict[str, Score | str] = {}
        for case, failure in runner.run(cases, references):
            score = failure or score_run(out / "runs" / case.name, case, variable, against_truth)
            scores[case.name] = score
            outcome = f"failed: {score}" if isinstance(score, str) else f"RMSE {score.figures['analysis_rmse']:.4g}"
            without = f", without {case.station}" if case.station else ""
            progress.note(f"run {len(scores)}/{len(cases)}: {case.entry.label}, seed {case.seed}{without}: {outcome}")
        for entry in entries:
            if entry.label in failures:
                cases.append(Case(entry, entry.seeds[0], None, entry.experiment, f"not run: {entry.label}"))
                scores[cases[-1].name] = failures[entry.label]
        results = {
            "experiment": Path(config).name,
            "variable": variable,
            "against": "truth" if against_truth else "withheld observations",
            **next(iter(references.values())).description(variable),
            "entries": ranked(entries, cases, scores),
        }
        return write_results(out, results, cases, scores)


def _discard_all_but(references: Iterable[Reference], out: Path) -> None:
    """Not before a reference has run anew, so that a mistake in the experiment costs nothing."""
    stale = set((out / "references").iterdir()) - {each.folder for each in references}
    for path in (*stale, *(out / name for name in (*RESULTS, "runs", "logs"))):
        remove(path)


def _yardstick(experiment: Experiment) -> tuple[str, bool]:
    """The variable to rank by, and whether against the truth."""
    if not experiment.observations:
        raise InputError(Problem("a bench needs observations.", ("observations",)))
    bench = experiment.bench
    variable = (bench and bench.variable) or experiment.observations[0].variable
    in_turn = bool(bench and bench.withhold)
    if experiment.twin and not in_turn and variable not in experiment.model.state and not (bench and bench.variable):
        variable = next(iter(experiment.model.state))
    # The truth of an output or a derived quantity is known only where it is observed.
    has_truth = bool(experiment.twin) and not in_turn and variable in experiment.model.state
    if not has_truth:
        observed = [source.quantity for source in experiment.observations if source.variable == variable]
        variable = variable if variable in observed or not observed else observed[0]
    if not has_truth and not in_turn and not withholds(experiment, variable):
        raise InputError(
            Problem(
                f"there is no truth, and no observation of {variable} is withheld, so nothing can judge the schemes. "
                "Add `bench: {withhold: each}`, or a source's `withhold`, or `twin:`.",
                ("bench",),
            )
        )
    return variable, has_truth


@dataclass(frozen=True)
class _Runner:
    out: Path
    data: Path | None
    jobs: int | None
    lock: int
    progress: Progress

    def references(
        self, entries: Sequence[Entry], names: FolderNames, *, fresh: bool
    ) -> tuple[dict[str, Reference], dict[str, str]]:
        """By label, and the failures apart. Only entries that change the model or the observations need their own."""
        references: dict[str, Reference] = {}
        errors: dict[Reference, CouplerError | None] = {}
        for entry in entries:
            experiment = reference_experiment(entry.experiment)
            name = names.of("reference", experiment)
            reference = references[entry.label] = Reference(self.out / "references" / name)
            if reference not in errors:
                self.progress.note(f"Running {'the truth and ' * bool(experiment.twin)}the free run.")
                errors[reference] = None
                try:
                    run_experiment(experiment, reference.folder, data=self.data, jobs=self.jobs, fresh=fresh)
                except CouplerError as error:
                    errors[reference] = error
                finally:
                    names.learn_outputs(experiment)
        if all(errors.values()):
            raise next(filter(None, errors.values()))
        failures = {
            label: f"its free run failed: {str(errors[each]).splitlines()[0]}"
            for label, each in references.items()
            if errors[each]
        }
        return {label: each for label, each in references.items() if label not in failures}, failures

    def run(self, cases: Sequence[Case], references: Mapping[str, Reference]) -> Iterator[tuple[Case, str | None]]:
        """Each case as it ends, with its failure. The longest go first, so that the cores stay busy to the end."""
        cores = self.jobs or available_cores()
        is_local = all(case.experiment.launcher.name == "local" for case in cases)
        threads = 1 if self.jobs else max(case.experiment.model.threads for case in cases)
        slots = max(1, min(len(cases), cores // threads)) if is_local else 1
        jobs = max(1, cores // threads // slots) if is_local else self.jobs
        waiting = deque(sorted(cases, key=lambda case: runs_per_window(case.experiment), reverse=True))
        running: dict[int, tuple[Case, Path]] = {}
        (self.out / "logs").mkdir(exist_ok=True)
        with LocalLauncher(slots, thread_caps(1), hold=[self.lock]) as launcher:
            while waiting or running:
                while waiting and len(running) < slots:
                    case = waiting.popleft()
                    order = Order(
                        case.experiment, self.out / "runs" / case.name, self.data, jobs, references[case.entry.label]
                    )
                    log = self.out / "logs" / f"{case.name}.log"
                    log.unlink(missing_ok=True)
                    log.with_suffix(".order").write_bytes(pickle.dumps(order))
                    command = sibling_command("dacoupler.bench.entry", str(log.with_suffix(".order")))
                    running[launcher.submit(Job(command, Path.cwd(), log))] = case, log
                for ended in launcher.wait():
                    case, log = running.pop(ended.ticket)
                    launcher.release(ended.ticket)
                    reason = log.read_text(errors="replace").strip().partition("\n")[0]
                    yield case, f"{reason or f'it {ended}.'} See logs/{log.name}." if ended.status else None
