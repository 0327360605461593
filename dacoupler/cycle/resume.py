"""What may differ between a run and the command that continues it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.arrays import Array
from dacoupler.clock import round_off, window_numbers
from dacoupler.cycle.preparation import Prepared
from dacoupler.errors import InputError, Key, Problem, Problems, listed
from dacoupler.experiment import Experiment
from dacoupler.experiment.inputs import model_digests
from dacoupler.experiment.renames import renamed_in
from dacoupler.experiment.upgrades import upgraded
from dacoupler.formats import BadFileError
from dacoupler.observations.table import COMPARED, Observations, Status, row_codes
from dacoupler.section import Folders
from dacoupler.state.inspection import Inspector
from dacoupler.store.checkpoints import Checkpoint
from dacoupler.store.folder import RunFolder

# These change no result of a committed cycle.
_FREE_TO_CHANGE = (
    "time.end",
    "data*",
    "output.keep_cycles",
    "output.keep_anomalies",
    "output.skip_cycles",
    "output.report",
    "launcher*",
    "ensemble.minimum",
    "observations.*.file*",
    "model.forcing.*.file",
    "observations.*.accept_revisions",
    *(
        f"model.{key}*"
        for key in ("timeout", "retries", "grace", "warm", "requires", "error_file", "error_text", "log_file")
    ),
    "model.may_be_nan*",
    "model.verify_all",
    "model.state.*.offset",
    "model.restart.*.read_only",
    "scheme.localization.method",
    "scheme.localization.nodes_per_radius",
)


def fingerprint(experiment: Experiment, folders: Folders) -> dict[str, Any]:
    return {
        "keys": experiment.resolved(),
        "stated": experiment.resolved(defaults=False),
        "files": model_digests(experiment, folders),
    }


def is_free_to_change(key: Key) -> bool:
    return any(fnmatchcase(".".join(map(str, key)), each) for each in _FREE_TO_CHANGE)


def refuse_changes(old: Mapping[str, Any], new: Mapping[str, Any], experiment: Experiment, folder: Path) -> list[str]:
    """Returns the warnings. A changed model file is allowed, since mending it is how a failed run gets going again."""
    problems = Problems()
    for key, was, now in _differences(upgraded(old["keys"], experiment), new["keys"], new["stated"], ()):
        is_added_source = key[0] == "observations" and len(key) == 2 and was is None
        if not is_added_source and not is_free_to_change(key):
            problems.add(key, f"this was {_shown(was)} when {folder} was started, and is now {_shown(now)}.")
    if problems.found:
        cure = "To keep that run, choose another --out or restore these keys. To replace it, use --fresh."
        raise InputError(*problems.found, Problem(cure, place=str(folder)))
    return changed_files(old, new["files"])


def changed_files(old: Mapping[str, Any], digests: Mapping[str, str]) -> list[str]:
    """Returns the warnings."""
    changed = [name for name, digest in digests.items() if old["files"].get(name, digest) != digest]
    if not changed:
        return []
    setup = " The setup runs again only if its folder is removed." if old["keys"]["model"]["setup"] else ""
    return [f"Warning: {listed(changed)} changed since the committed cycles ran. `run --fresh` runs them again.{setup}"]


def committed_edges(prepared: Prepared, folder: RunFolder, checkpoint: Checkpoint) -> list[float]:
    """The start of the run, and the end of each cycle up to the checkpoint."""
    return [prepared.edges[0], *(cycle["time"] for cycle in folder.journal.diagnostics(checkpoint.journal))]


def refuse_spoiled_ensemble(prepared: Prepared, folder: RunFolder, checkpoint: Checkpoint) -> None:
    """`latest` leads into the checkpoint, and someone may have moved its files or run the model there."""
    longest_cycle = np.diff(committed_edges(prepared, folder, checkpoint)).max(initial=0)
    inspector = Inspector(prepared.context.layout, prepared.timeline)
    try:
        for restart in checkpoint.ensemble.restarts if checkpoint.cycle else ():
            if inspector.inspect(restart.paths, checkpoint.time, longest_cycle) != restart:
                raise BadFileError(f"{restart.paths[0]} has other records now.")
    except (BadFileError, FileNotFoundError) as error:
        cause = f"{error.filename} is gone." if isinstance(error, FileNotFoundError) else error
        raise InputError(
            f"the newest ensemble of {folder.shown} has been changed: {cause} Restore it, or use `run --fresh`."
        ) from error


def _differences(old: Any, new: Any, stated: Any, key: Key) -> Iterator[tuple[Key, Any, Any]]:
    """A key that a later release has added, and that is at its default, is no difference."""
    if isinstance(old, dict) and isinstance(new, dict):
        old, stated = {renamed_in(key).get(name, name): each for name, each in old.items()}, stated or {}
        for name in {**old, **stated}:
            yield from _differences(old.get(name), new.get(name), stated.get(name), (*key, name))
    elif isinstance(old, list) and isinstance(new, list) and (key == ("observations",) or len(old) == len(new)):
        for index, each in enumerate(zip_longest(old, new, stated or ())):
            yield from _differences(*each, (*key, index))
    elif old != new:
        yield key, old, new


def _shown(value: Any) -> str:
    return "absent" if value is None else repr(value)[:80]


def refuse_earlier_end(prepared: Prepared, checkpoint: Checkpoint) -> None:
    is_fixed = prepared.experiment.time is not None and not isinstance(prepared.experiment.time.end, str)
    if is_fixed and prepared.edges[-1] < checkpoint.time - round_off(checkpoint.time):
        message = (
            f"the run has reached {prepared.clock.show(checkpoint.time)} already. Give a later end, or use --fresh."
        )
        raise InputError(Problem(message, ("time", "end")))


def unprocessed(prepared: Prepared, journal: Observations, reached: float) -> Observations:
    """The observations as read now that the journal does not hold: late ones, pending ones, and unusable ones."""
    table = prepared.observations
    window = window_numbers(table.time, np.array([prepared.edges[0], reached]))
    passed = window == 1
    both = Observations.joined([journal, table[passed]])
    codes = row_codes([*both.identity(), _known_values(prepared.experiment, both)])
    is_new = np.ones(len(table), bool)
    is_new[passed] = ~np.isin(codes[len(journal) :], codes[: len(journal)]) & ~table.derived[passed]
    return table.flagged(passed, Status.LATE).flagged(window > 1, Status.PENDING)[is_new]


def refuse_revisions(prepared: Prepared, journal: Observations, reached: float) -> list[str]:
    """Returns the warnings."""
    experiment, rest = prepared.experiment, unprocessed(prepared, journal, reached)
    late = rest[rest.having(Status.LATE)]
    used = journal[journal.having(*COMPARED) & ~journal.derived]
    codes = row_codes(Observations.joined([late, used]).identity())
    revised = np.isin(codes[: len(late)], codes[len(late) :])
    problems = Problems()
    for index, source in enumerate(experiment.observations):
        rows = late[revised & (late.source == index)]
        if len(rows) and not source.accept_revisions:
            problems.add(
                ("observations", index),
                f"{len(rows):,} readings that the run has used have changed since, the first at "
                f"{prepared.clock.show(rows.time[0])}. Use --fresh to run with the new values, or set "
                "`accept_revisions: true` to go on from the old ones.",
            )
    problems.raise_any()
    return [
        f"Warning: {len(late):,} observations fall in cycles that are committed already. They are marked late."
    ] * bool(len(late))


def _known_values(experiment: Experiment, observations: Observations) -> Array:
    drawn = [index for index, source in enumerate(experiment.observations) if experiment.twin and source.draw]
    return np.where(np.isin(observations.source, drawn), np.nan, observations.value)


def all_observations(prepared: Prepared, journal: Observations, reached: float) -> Observations:
    merged = Observations.joined([journal, unprocessed(prepared, journal, reached)])
    # A twin's values are left out of the order, so that the rows stay where they were planned.
    order = replace(merged, value=_known_values(prepared.experiment, merged)).order()
    return merged[order]
