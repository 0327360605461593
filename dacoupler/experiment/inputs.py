"""The files that an experiment's results depend on, as far as its keys tell."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from pydantic import BaseModel

from dacoupler.adapter.spec import script_index
from dacoupler.errors import InputError
from dacoupler.experiment.sections import Experiment
from dacoupler.launch.imports import local_modules
from dacoupler.schemes import Scheme
from dacoupler.section import FilePath, Folders

_LARGEST_HASHED = 50_000_000


def model_inputs(experiment: Experiment) -> list[FilePath]:
    """All but the observations. A program that is not in the adapter's folder matches no file."""
    model = experiment.model
    programs = [
        each for index, each in enumerate(model.command or ()) if index in (0, script_index(model.command or ()))
    ]
    programs += [each for command in model.setup_commands for each in command]
    named = _paths_in([section for key, section in experiment if key != "observations"])
    return [*named, *_beside_adapter(programs, experiment)]


def observation_inputs(experiment: Experiment) -> list[FilePath]:
    return list(_paths_in(experiment.observations))


def mentioned_files(experiment: Experiment) -> list[FilePath]:
    """The model's arguments and settings, any of which may name an input, an output, or no file at all."""
    model = experiment.model
    settings = [*model.settings.values(), *experiment.settings_of(True).values()]
    return _beside_adapter([*(model.command or ())[1:], *model.args, *settings], experiment)


def _beside_adapter(values: Iterable[object], experiment: Experiment) -> list[FilePath]:
    texts = (each for each in values if isinstance(each, str) and each and "*" not in each)
    return [FilePath(each, experiment.provenance.adapter.absolute()) for each in texts]


def _paths_in(value: object) -> Iterator[FilePath]:
    if isinstance(value, FilePath):
        yield value
    elif isinstance(value, BaseModel):
        yield from _paths_in(dict(value))
    elif isinstance(value, Scheme):
        yield from value.stored_members.files if value.stored_members else ()
    elif isinstance(value, Mapping | tuple | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _paths_in(each)


def files_of(path: FilePath, folders: Folders) -> list[Path]:
    """What the setup makes is no input."""
    try:
        return [] if path.starts_from == "setup" else path.matches(folders)
    except (InputError, OSError, ValueError):
        return []


def digest_of(files: Iterable[Path], *, by_date: bool = False) -> str:
    """Empty without files. Of a large file it takes the size, and with `by_date` the date, which a copy may lose."""
    parts: list[object] = []
    for path in files:
        stat = path.stat()
        if stat.st_size > _LARGEST_HASHED:
            parts.append((stat.st_size, by_date and stat.st_mtime))
        else:
            parts.append(hashlib.sha256(path.read_bytes()).hexdigest())
    return hashlib.sha256(repr(parts).encode()).hexdigest() if parts else ""


def model_digests(experiment: Experiment, folders: Folders, *, by_date: bool = False) -> dict[str, str]:
    """By the paths as they were written, so that a project may move."""
    files: dict[str, list[Path]] = {}
    for path in model_inputs(experiment):
        files.setdefault(str(path), []).extend(files_of(path, folders))
    for script in files_of(experiment.model.script, folders) if experiment.model.script else ():
        files |= {os.path.relpath(module, script.parent): [module] for module in list(local_modules(script))[1:]}
    return {name: digest_of(each, by_date=by_date) for name, each in files.items() if each}
