"""Names a run's folder after all that its results depend on, so that a resumed bench mixes no old ones with new."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dacoupler.control.resume import file_digest, is_free_to_change
from dacoupler.errors import InputError, Key
from dacoupler.experiment import Experiment
from dacoupler.section import FilePath, Folders


def folder_name(words: str, experiment: Experiment, folders: Folders) -> str:
    keys = _decisive(experiment.resolved(defaults=False), ())
    files = [file_digest(path) or (path.stat().st_size, path.stat().st_mtime) for path in _inputs(experiment, folders)]
    digest = hashlib.sha256(json.dumps([keys, files], sort_keys=True).encode()).hexdigest()
    return f"{'-'.join(re.findall(r'[a-z0-9]+', words.lower()))[:80]}-{digest[:10]}"


def _decisive(value: Any, key: Key) -> Any:
    """A run may go on to a later end, but it cannot go back to an earlier one."""
    if not isinstance(value, dict):
        return value
    kept = [name for name in value if (*key, name) == ("time", "end") or not is_free_to_change((*key, name))]
    return {name: each for name in kept if (each := _decisive(value[name], (*key, name))) != {}}


def _inputs(experiment: Experiment, folders: Folders) -> Iterator[Path]:
    """The files that the experiment names, those among the model's arguments and settings, and a script's modules."""
    model, twin = experiment.model, experiment.twin
    texts = [*(model.command or model.args), *(each for command in model.setup for each in command)]
    texts += [each for each in experiment.settings_of(True).values() if isinstance(each, str)]
    named = [model.script, model.grid, *model.templates.values(), *model.link.values(), *model.copies.values()]
    named += [*experiment.ensemble.initial, *(twin.initial if twin else ())]
    named += [FilePath(each, folders["adapter"]) for each in texts if each and "*" not in each]
    for source in experiment.observations:
        named += [*source.file, source.stations if isinstance(source.stations, FilePath) else None]
    for path in filter(None, named):
        with suppress(InputError, OSError, ValueError):
            yield from path.matches(folders)
    if model.script and model.script.starts_from != "setup":
        yield from sorted(model.script.resolve(folders).parent.glob("*.py"))
