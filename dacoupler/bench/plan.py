"""From a `bench` section to its entries, and to the runs that each is scored on."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dacoupler.cycle.naming import FolderNames
from dacoupler.ensemble.composition import ensemble_size
from dacoupler.errors import InputError, Problem, Problems, not_among
from dacoupler.experiment import Experiment, load_experiment
from dacoupler.experiment.bench import Bench, BenchEntry
from dacoupler.experiment.overrides import Override
from dacoupler.observations.table import COMPARED, Observations
from dacoupler.schemes.registry import scheme_name

MOST_ENTRIES = 2000
_SIZE, _SEED = "ensemble.size", "ensemble.seed"


@dataclass(frozen=True)
class Entry:
    """One row of the table."""

    label: str
    family: str  # the label without the ensemble's size
    experiment: Experiment
    seeds: Sequence[int]
    config: Path
    changes: Sequence[str | Override]


@dataclass(frozen=True)
class Case:
    """One run of an entry."""

    entry: Entry
    seed: int
    station: str | None  # the one that is withheld for this run
    experiment: Experiment
    name: str


def plan_entries(config: Path, overrides: Sequence[str | Override], base: Experiment) -> list[Entry]:
    bench, origin = base.bench or Bench(), base.provenance.origins.of
    shared = [*overrides, Override.of("output.report", False), Override.of("output.free_run", True)]
    shared.append(Override.of("output.every_cycles", 1))  # Its scores come from the fields.
    if base.twin:
        # The truth stays the same when an entry changes the model.
        written = base.provenance.written
        truth = written["model"].get("settings", {}) | written["twin"].get("settings", {})
        shared += [Override.of("twin.seed", base.twin_seed), Override.of("twin.settings", truth)]
    entries: dict[str, Entry] = {}
    problems = Problems()
    for number, (index, own, swept) in enumerate(_combinations(bench)):
        if number == MOST_ENTRIES:
            raise InputError(Problem(f"this makes over {MOST_ENTRIES:,} entries, which is the limit.", ("bench",)))
        key = ("bench", "schemes", index)
        with problems.at(), _naming(own):
            changes = [*shared, *[Override.of("scheme", dict(own.scheme), origin(key))] * bool(own.scheme)]
            changes += [Override.of(_full(path), value, origin((*key, "set", path))) for path, value in own.set.items()]
            changes += [
                Override.of(_full(path), value, origin((*(key if path in own.sweep else key[:1]), "sweep", path)))
                for path, value in swept.items()
            ]
            experiment = load_experiment(config, changes)
            has_members = ensemble_size(experiment) > 0
            family = _family(own, experiment, {path: each for path, each in swept.items() if path != _SIZE})
            is_sized = has_members and (_SIZE in swept or (_SIZE in own.set and not own.label))
            label = f"{family}, {experiment.ensemble.size} members" if is_sized else family
            # Without members, neither their number nor their seed changes a result.
            seeds = (bench.seeds if _SEED not in {**own.set, **swept} else None) or [experiment.ensemble.seed]
            entry = Entry(label, family, experiment, seeds if has_members else seeds[:1], config, changes)
            if label in entries and _essence(entries[label].experiment) != _essence(experiment):
                raise InputError(Problem(f"another entry is called {label!r} too. Give each its own `label`.", key))
            entries.setdefault(label, entry)
    problems.raise_any()
    return list(entries.values())


@contextmanager
def _naming(own: BenchEntry) -> Iterator[None]:
    """A sweep may suit one scheme and not another."""
    try:
        yield
    except InputError as error:
        entry = own.label or own.scheme.get("name")
        named = [
            replace(each, message=f"{each.message} This is in the entry {entry}.")
            if each.key[:1] == ("scheme",)
            else each
            for each in error.problems
        ]
        raise InputError(*(named if entry else error.problems)) from None


def _full(path: str) -> str:
    """A scheme's option may go without its section."""
    first = re.split(r"[.\[]", path)[0]
    return (
        f"scheme.{path}" if first == "localization" or (first == path and path not in Experiment.model_fields) else path
    )


def _combinations(bench: Bench) -> Iterator[tuple[int, BenchEntry, dict[str, Any]]]:
    for index, own in enumerate(bench.schemes or [BenchEntry(scheme={})]):
        sweep = {path: values for path, values in bench.sweep.items() if path not in own.set} | dict(own.sweep)
        for values in itertools.product(*sweep.values()):
            yield index, own, dict(zip(sweep, values, strict=True))


def _family(own: BenchEntry, experiment: Experiment, swept: Mapping[str, Any]) -> str:
    stated = {} if own.label else {**own.scheme, **own.set}
    settings = {path: each for path, each in {**stated, **swept}.items() if path not in ("name", "scheme.name", _SIZE)}
    words = [_in_words(path.removeprefix("scheme."), value) for path, value in settings.items()]
    return ", ".join([own.label or scheme_name(experiment.scheme), *words])


def _in_words(path: str, value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(_in_words(name, each) for name, each in value.items())
    return f"{path.removeprefix('model.settings.').removeprefix('localization.')} {value}"


def _essence(experiment: Experiment) -> dict[str, Any]:
    keys = experiment.resolved()
    return keys if ensemble_size(experiment) else keys | {"ensemble": keys["ensemble"] | {"size": None}}


def plan_cases(entry: Entry, observations: Observations, variable: str, names: FolderNames) -> list[Case]:
    """`observations` are those of the entry's reference run."""
    cases = []
    for seed, station in itertools.product(entry.seeds, _stations(entry.experiment, observations, variable)):
        changes = [*entry.changes, Override.of(_SEED, seed)]
        for index in set(observations.source[observations.station == station].tolist()):
            if (withheld := entry.experiment.observations[index].withhold) is not True:
                kept = [each if isinstance(each, str) else each.model_dump(mode="json") for each in withheld or ()]
                is_listed = isinstance(entry.experiment.provenance.written["observations"], list)
                changes.append(Override.of(f"observations{f'[{index}]' * is_listed}.withhold", [*kept, station]))
        experiment = load_experiment(entry.config, changes)
        words = f"{entry.label} seed {seed} {station or ''}"
        cases.append(Case(entry, seed, station, experiment, names.of(words, experiment)))
    return cases


def _stations(experiment: Experiment, observations: Observations, variable: str) -> Sequence[str | None]:
    wanted = experiment.bench.withhold if experiment.bench else None
    if not wanted:
        return [None]
    usable = observations.having(*COMPARED) & (observations.variable == variable)
    named = sorted(set(observations.station[usable].tolist()) - {""})
    problems = Problems()
    if not named:
        problems.add(("bench", "withhold"), f"no observation of {variable} names its station.")
    for name in () if wanted == "each" or not named else set(wanted) - set(named):
        problems.add(("bench", "withhold"), not_among(name, named, f"a station that observes {variable}"))
    problems.raise_any()
    return named if wanted == "each" else list(dict.fromkeys(wanted))


def withholds(experiment: Experiment, variable: str) -> bool:
    return any(source.withhold for source in experiment.observations if source.quantity == variable)
