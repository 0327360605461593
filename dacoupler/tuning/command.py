"""From an experiment to a folder with the tuned one."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dacoupler.clock import window_numbers
from dacoupler.cycle.initial import Start
from dacoupler.cycle.naming import FolderNames
from dacoupler.cycle.preparation import Prepared
from dacoupler.cycle.run import set_up
from dacoupler.ensemble.composition import is_ensemble_filter
from dacoupler.errors import InputError, Problem, RunError
from dacoupler.experiment import load_experiment
from dacoupler.experiment.blanks import fill_blanks, is_drawn
from dacoupler.experiment.data import data_folder
from dacoupler.experiment.load import stated_keys
from dacoupler.experiment.overrides import Override
from dacoupler.failures import system_faults
from dacoupler.observations.table import Status
from dacoupler.progress import Progress
from dacoupler.removal import remove
from dacoupler.store import lock
from dacoupler.store.files import write_json
from dacoupler.tuning.account import account_of
from dacoupler.tuning.budget import Budget
from dacoupler.tuning.candidates import Runs
from dacoupler.tuning.guess import Guess
from dacoupler.tuning.result import EXPERIMENT, write_tuned
from dacoupler.tuning.sample import drawn_cells, rows_of, with_touched_cells
from dacoupler.tuning.search import Search
from dacoupler.tuning.settings import NAME, Pins, Settings, lacking_errors
from dacoupler.tuning.trace import MOST_WINDOWS

_LOCK = ".dacoupler-tune.lock"
_FEWEST_WINDOWS, _FEWEST_READINGS = 5, 20


def tune_experiment(
    config: str | Path,
    out: str | Path,
    overrides: Sequence[str | Override] = (),
    *,
    pin: Sequence[str] = (),
    budget: int | None = None,
    data: Path | None = None,
    jobs: int | None = None,
    fresh: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Returns what it writes to tuning.json. Raises InputError before any member starts, and RunError after."""
    progress, config, out = progress or Progress(), Path(config), Path(out)
    if config.resolve() == (out / EXPERIMENT).resolve():
        raise InputError(f"{config} would be replaced by the tuned experiment. Choose another --out.")
    experiment, stated = load_experiment(config, overrides, untuned=True), stated_keys(config, overrides)
    with experiment.citing_lines():
        data = data_folder(experiment.data, data, progress.note)
    # With one thread, the order of the sums does not depend on the machine, and a resumed search takes the same path.
    with lock.claimed(out / _LOCK, "tuning") as held, system_faults(), threadpool_limits(1):
        remove(setup := out.absolute() / "setup")
        setup.mkdir()
        with experiment.citing_lines():
            start = set_up(experiment, experiment.folders(setup=setup, data=data), [held])
            pins, allowed = Pins.of(pin, start.prepared), Budget.of(start, budget, is_complete=_is_complete(start))
            skipped = _windows_to_skip(start.prepared, pins)
        for note in start.prepared.notes:
            progress.note(note)
        progress.note(f"The tuning takes up to {allowed.limit:,} model runs.")
        prepared, home = start.prepared, experiment.provenance.file.absolute().parent
        names = FolderNames(out / "model-outputs.json", data, fresh=fresh)
        scored_after = float(prepared.edges[experiment.output.skip_cycles])
        runs = Runs(out.absolute() / "search", home, names, data, jobs, progress, allowed.windows, scored_after, fresh)
        with experiment.citing_lines():
            search = _search(prepared, stated, pins, runs, allowed, skipped)
        best = search.run()
        account = account_of(search, best)
        write_tuned(search, best, account, out)
        write_json(out / "tuning.json", account)
        runs.remove_stale()
        remove(setup)
    return account


def _is_complete(start: Start) -> bool:
    blanks = [key for key in start.prepared.experiment.provenance.blanks if key[0] != "observations"]
    return start.can_move and not blanks and not lacking_errors(start.prepared)


def _windows_to_skip(prepared: Prepared, pins: Pins) -> int:
    """In a fit, since the filter is still finding its way there. Also refuses what cannot be tuned."""
    experiment, readings = prepared.experiment, prepared.observations
    if pins.hold(NAME) and not is_ensemble_filter(experiment):
        raise InputError(
            Problem("only the settings of an ensemble filter can be fitted. Do not pin this.", ("scheme",))
        )
    count = min(len(prepared.edges) - 1, MOST_WINDOWS)
    skipped = max(experiment.output.skip_cycles, count // 16)
    windows = window_numbers(readings.time[readings.having(Status.ASSIMILATED)], prepared.edges)
    windows = windows[(windows > skipped) & (windows <= count)]
    if len(windows) < _FEWEST_READINGS or len(np.unique(windows)) < _FEWEST_WINDOWS:
        words = (
            f"errors can be found only from at least {_FEWEST_READINGS} readings in {_FEWEST_WINDOWS} windows. After "
            f"the first {skipped:,} windows there are {len(windows):,} to assimilate, in {len(np.unique(windows)):,}."
        )
        raise InputError(Problem(words, ("observations",)))
    return skipped


def _search(
    prepared: Prepared, stated: Mapping[str, Any], pins: Pins, runs: Runs, budget: Budget, skipped: int
) -> Search:
    cells = drawn_cells(prepared)
    free = runs.run("free run", _without_assimilation(stated), cells=cells)
    if free.failure:
        raise RunError(f"The model fails without any assimilation: {free.failure}")
    windows = runs.trace(free)
    knobs = Guess(prepared, free.readings(), windows, rows_of(prepared, cells), budget.members).knobs()
    if not (knobs := {key: each for key, each in knobs.items() if not pins.hold(key)}):
        raise InputError(Problem("nothing is left to tune.", place="--pin"))
    settings = Settings(stated, prepared, pins, knobs)
    return Search(prepared, settings, runs, budget, with_touched_cells(cells, windows), skipped, free)


def _without_assimilation(stated: Mapping[str, Any]) -> dict[str, Any]:
    keys = deepcopy({**stated, "scheme": "free", "model_error": {}})
    keys.get("ensemble", {}).pop("minimum", None)
    for source in keys["observations"] if isinstance(keys["observations"], list) else [keys["observations"]]:
        source.pop("reject", None)
        # The stand-in tells the readings that take the source's error from those that state the very same.
        if source.get("file") and not is_drawn(source, keys):
            source.pop("error", None)
    fill_blanks(keys)
    return keys
