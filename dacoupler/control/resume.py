"""What may differ between a run and the command that continues it."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.arrays import Array
from dacoupler.clock import round_off, window_numbers
from dacoupler.control.preparation import Prepared
from dacoupler.errors import InputError, Key, Problem, Problems, listed
from dacoupler.experiment import Experiment
from dacoupler.observations.table import COMPARED, Observations, Status, row_codes
from dacoupler.section import Folders
from dacoupler.store.checkpoints import Checkpoint

# These change no result of a committed cycle.
_FREE_TO_CHANGE = (
    "time.end",
    "data*",
    "output.keep_cycles",
    "output.skip_cycles",
    "output.report",
    "launcher*",
    "ensemble.minimum",
    "observations.*.file*",
    "observations.*.accept_revisions",
    *(
        f"model.{key}*"
        for key in ("timeout", "retries", "grace", "warm", "requires", "error_file", "error_text", "log_file")
    ),
)
_LARGEST_HASHED = 50_000_000


def fingerprint(experiment: Experiment, folders: Folders) -> dict[str, Any]:
    model = experiment.model
    paths = [*filter(None, [model.script]), *model.templates.values(), *model.link.values(), *model.copies.values()]
    files = {
        str(path): path.resolve(folders)
        for path in [*paths, *experiment.ensemble.initial]
        if path.starts_from != "setup"
    }
    return {
        "keys": experiment.resolved(),
        "stated": experiment.resolved(defaults=False),
        "files": {name: file_digest(path) for name, path in files.items()},
    }


def is_free_to_change(key: Key) -> bool:
    return any(fnmatchcase(".".join(map(str, key)), each) for each in _FREE_TO_CHANGE)


def file_digest(path: Path) -> str:
    """Empty for what is no file, or too large to read for this."""
    if not path.is_file() or path.stat().st_size > _LARGEST_HASHED:
        return ""
    return hashlib.sha256(path.read_bytes()).hexdigest()


def refuse_changes(old: Mapping[str, Any], new: Mapping[str, Any], folder: Path) -> list[str]:
    """Returns the warnings. A changed model file is allowed, since mending it is how a failed run gets going again."""
    problems = Problems()
    for key, was, now in _differences(old["keys"], new["keys"], new["stated"], ()):
        is_added_source = key[0] == "observations" and len(key) == 2 and was is None
        if not is_added_source and not is_free_to_change(key):
            problems.add(key, f"this was {_shown(was)} when {folder} was started, and is now {_shown(now)}.")
    if problems.found:
        cure = "To keep that run, choose another --out or restore these keys. To replace it, use --fresh."
        raise InputError(*problems.found, Problem(cure, place=str(folder)))
    changed = [name for name, digest in new["files"].items() if old["files"].get(name, digest) != digest]
    return (
        [f"Warning: {listed(changed)} changed since the committed cycles ran. --fresh runs them again."]
        if changed
        else []
    )


def _differences(old: Any, new: Any, stated: Any, key: Key) -> Iterator[tuple[Key, Any, Any]]:
    """A key that a later release has added, and that is at its default, is no difference."""
    if isinstance(old, dict) and isinstance(new, dict):
        stated = stated or {}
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
