"""Names a run's folder after all that its results depend on, so that a resumed series mixes no old ones with new."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from dacoupler.cycle.resume import is_free_to_change
from dacoupler.errors import Key
from dacoupler.experiment import Experiment
from dacoupler.experiment.inputs import digest_of, files_of, mentioned_files, model_digests, observation_inputs
from dacoupler.experiment.renames import renamed_in
from dacoupler.section import FilePath, Folders
from dacoupler.store.files import write_json


class FolderNames:
    """A file among the model's arguments or settings counts as an input, unless the model is seen to write it."""

    def __init__(self, record: Path, data: Path | None, *, fresh: bool) -> None:
        """`record` keeps those that it writes, each with the digest that it had when the first name was given."""
        self._record, self._data = record, data
        if fresh:
            record.unlink(missing_ok=True)
        self._outputs: dict[str, str] = json.loads(record.read_bytes()) if record.exists() else {}
        self._mentioned = dict(self._outputs)

    def of(self, words: str, experiment: Experiment) -> str:
        folders = experiment.folders(data=self._data)
        scripts = files_of(experiment.model.script, folders) if experiment.model.script else []
        mentioned = list(mentioned_files(experiment))
        for path in mentioned:
            if str(path) not in self._mentioned:
                self._mentioned[str(path)] = _digest(path, folders)
        facts = [
            # A script may import any module beside it, by a name that it works out.
            digest_of(module for script in scripts for module in sorted(script.parent.glob("*.py"))),
            _decisive(experiment.resolved(defaults=False), ()),
            model_digests(experiment, folders, by_date=True),
            [_digest(path, folders) for path in observation_inputs(experiment)],
            [self._mentioned[str(path)] for path in mentioned],
        ]
        digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()
        return f"{'-'.join(re.findall(r'[a-z0-9]+', words.lower()))[:80]}-{digest[:10]}"

    @property
    def outputs(self) -> list[str]:
        return list(self._outputs)

    def learn_outputs(self, experiment: Experiment) -> None:
        """To be called when a run that was just named has ended."""
        for path in dict.fromkeys(mentioned_files(experiment)):
            if self._mentioned[str(path)] != _digest(path, experiment.folders(data=self._data)):
                self._outputs[str(path)] = self._mentioned[str(path)]
                write_json(self._record, self._outputs)


def _digest(path: FilePath, folders: Folders) -> str:
    return digest_of(files_of(path, folders), by_date=True)


def _decisive(value: Any, key: Key) -> Any:
    """A run may go on to a later end, but it cannot go back to an earlier one."""
    if not isinstance(value, dict):
        return value
    kept = [name for name in value if (*key, name) == ("time", "end") or not is_free_to_change((*key, name))]
    # Under a key's first name, so that a new name does not cost a bench its runs.
    former = {present: name for name, present in renamed_in(key).items()}
    return {former.get(name, name): each for name in kept if (each := _decisive(value[name], (*key, name))) != {}}
