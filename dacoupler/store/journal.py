"""What each cycle found out, in files that only grow. A checkpoint says how many of their bytes count."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dacoupler.arrays import Array
from dacoupler.errors import InputError
from dacoupler.observations.table import COLUMNS, Observations

_OBSERVATIONS, _CYCLES = "observations.npys", "cycles.jsonl"


class Journal:
    def __init__(self, folder: Path) -> None:
        self.paths = {name: folder / name for name in (_OBSERVATIONS, _CYCLES)}

    def rewind(self, lengths: Mapping[str, int]) -> None:
        for name, path in self.paths.items():
            path.parent.mkdir(exist_ok=True)
            path.touch()
            if path.stat().st_size < lengths.get(name, 0):
                raise InputError(
                    f"{path} has been removed or changed, so the run cannot go on. Restore it, or use --fresh."
                )
            os.truncate(path, lengths.get(name, 0))

    def append(self, observations: Observations, diagnostics: Mapping[str, float]) -> dict[str, int]:
        """Returns the files' new lengths."""
        if len(observations):
            with self.paths[_OBSERVATIONS].open("ab") as file:
                np.save(file, _as_records(observations), allow_pickle=False)
        with self.paths[_CYCLES].open("a") as lines:
            lines.write(json.dumps(diagnostics) + "\n")
        return {name: path.stat().st_size for name, path in self.paths.items()}

    def observations(self, lengths: Mapping[str, int]) -> Observations:
        parts = []
        if lengths.get(_OBSERVATIONS):
            with self.paths[_OBSERVATIONS].open("rb") as file:
                while file.tell() < lengths[_OBSERVATIONS]:
                    parts.append(_from_records(np.load(file, allow_pickle=False)))
        return Observations.joined(parts)

    def diagnostics(self, lengths: Mapping[str, int]) -> list[dict[str, float]]:
        if not lengths.get(_CYCLES):
            return []
        with self.paths[_CYCLES].open("rb") as file:
            return [json.loads(line) for line in file.read(lengths[_CYCLES]).splitlines()]


def _as_records(observations: Observations) -> Array:
    columns = {name: getattr(observations, name) for name in COLUMNS}
    columns = {name: values.astype(str) if values.dtype == object else values for name, values in columns.items()}
    columns |= {f"position {name}": values for name, values in observations.position.items()}
    columns |= {f"outcome {name}": values for name, values in observations.outcome.items()}
    records = np.empty(len(observations), [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        records[name] = values
    return records


def _from_records(records: Array) -> Observations:
    def group(prefix: str) -> dict[str, Array]:
        return {
            name.removeprefix(prefix): records[name] for name in records.dtype.names or () if name.startswith(prefix)
        }

    columns = {
        name: records[name].astype(object) if records[name].dtype.kind == "U" else records[name] for name in COLUMNS
    }
    return Observations(**columns, position=group("position "), outcome=group("outcome "))
