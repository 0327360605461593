"""A stored ensemble, which is never run: restart files, or the anomalies that a run has kept."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dacoupler.arrays import Floats, Ints
from dacoupler.formats.registry import NETCDF, open_file
from dacoupler.state.directions import nearest_turn
from dacoupler.state.field import Field, result_name
from dacoupler.state.restart import Box, Formats, OpenRestarts, Restart

# The global attribute of a file with one anomaly. Each of its variables is a matrix of columns by layers.
ANOMALY_MARK = "dacoupler_anomaly"


@dataclass(frozen=True)
class StoredEnsemble(ABC):
    """It gives a square root of its covariance, with 0 in the cells that any member lacks."""

    members: Sequence[Restart]
    parameters: Mapping[str, Floats]  # each one's anomalies
    weight: float

    @abstractmethod
    def _anomalies(self, field: Field, slabs: slice) -> Floats:
        """(columns, layers, members). Their mean square is the variance."""

    @property
    def _scale(self) -> float:
        return float(np.sqrt(self.weight / len(self.members)))

    def of_slabs(self, field: Field, slabs: slice) -> Floats:
        anomalies = self._anomalies(field, slabs)
        return np.where(np.isfinite(anomalies).all(axis=2, keepdims=True), self._scale * anomalies, 0)

    def of_cells(self, field: Field, cells: Ints, blocks: Sequence[slice]) -> Floats:
        """(cells, members), read block by block. The cells are in ascending order."""
        parts, layers = [np.zeros((0, len(self.members)))], field.shape[1]
        for columns in map(field.columns_in, blocks):
            if len(own := cells[(cells >= columns.start * layers) & (cells < columns.stop * layers)]):
                slabs = Box(field, own).slabs
                root = self.of_slabs(field, slabs).reshape(-1, len(self.members))
                parts.append(root[own - field.columns_in(slabs).start * layers])
        return np.concatenate(parts)

    def of_parameters(self, names: Collection[str]) -> Floats:
        return self._scale * np.array([self.parameters[name] for name in names])


@dataclass(frozen=True)
class KeptAnomalies(StoredEnsemble):
    def _anomalies(self, field: Field, slabs: slice) -> Floats:
        def read(path: Path) -> Floats:
            with open_file(path, NETCDF) as file:
                return file[result_name(field.name)].decoded((field.columns_in(slabs), slice(None)))

        return np.stack([read(each.paths[0]) for each in self.members], axis=2)


@dataclass(frozen=True)
class StoredRestarts(StoredEnsemble):
    formats: Formats
    logarithms: Collection[str]  # the fields that are estimated so

    def _anomalies(self, field: Field, slabs: slice) -> Floats:
        if field.file >= len(self.members[0].paths):  # The forcing's noise is in no file of the model.
            return np.zeros((*field.part(slabs).shape, len(self.members)))
        with OpenRestarts(self.formats) as files:
            values = np.stack([files.read(each, field, slabs) for each in self.members], axis=2)
        with np.errstate(all="ignore"):
            values = np.log(values) if field.name in self.logarithms else values
        return deviations(nearest_turn(values, values[..., :1], field.period))


def deviations(values: Floats) -> Floats:
    """From their mean along the last axis, and widened for the degree of freedom that the mean has cost."""
    count = values.shape[-1]
    return np.asarray((values - values.mean(axis=-1, keepdims=True)) * np.sqrt(count / (count - 1)))
