"""A constant offset b for each station, with variance v: d ← d - b and S ← S + v; then b ← b + v S⁻¹ d, v ← v - v² S⁻¹.

Its covariance with the state is not carried from one cycle to the next. In time the state takes up part of a bias's
error, and hides it. So once v has fallen, it falls at only a third of that rate.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from dacoupler.analysis.task import Context
from dacoupler.arrays import Array, Floats, Ints, Sparse
from dacoupler.covariance.streams import Streams
from dacoupler.observations.table import Observations
from dacoupler.schemes import Gain, Innovations
from dacoupler.schemes.iterative import Memory
from dacoupler.schemes.sizing import affordable

_KEYS, _VALUES, _VARIANCES = "biases: stations", "biases: values", "biases: variances"
_STATIONS_AT_ONCE, _STANDARD_ERRORS = 200, 2


def stations_of(context: Context, observations: Observations) -> tuple[Ints, list[str]]:
    """The readings that have a bias, and for each its source and station. Without a name, the place stands for that."""
    sources = [index for index, each in enumerate(context.experiment.observations) if each.bias]
    rows = np.flatnonzero(np.isin(observations.source, sources))
    axes = sorted(observations.position.items())

    def place(row: int) -> str:
        known = (f"{axis} {values[row]:.9g}" for axis, values in axes if np.isfinite(values[row]))
        return ", ".join(known) or str(observations.variable[row])

    return rows, [f"{observations.source[row]}:{observations.station[row] or place(row)}" for row in rows.tolist()]


@dataclass(frozen=True)
class Biases:
    keys: list[str]
    values: Floats
    variances: Floats
    of_readings: Sparse  # (readings, stations), with a 1 for each reading that has a bias

    @classmethod
    def of(cls, context: Context, memory: Memory, observations: Observations) -> Self:
        """Stations that are new join those that the run knows."""
        known = memory[_KEYS].tolist() if _KEYS in memory else []
        rows, own = stations_of(context, observations)
        places = {key: place for place, key in enumerate(dict.fromkeys([*known, *own]))}
        variances = np.concatenate([memory.get(_VARIANCES, []), _first_variances(context, [*places][len(known) :])])
        values = np.concatenate([memory.get(_VALUES, []), np.zeros(len(places) - len(known))])
        entries = np.ones(len(rows)), (rows, np.array([places[key] for key in own], int))
        return cls(list(places), values, variances, sparse.csr_array(entries, (len(observations), len(places))))

    @property
    def root(self) -> Sparse:
        return sparse.csr_array(self.of_readings * np.sqrt(self.variances))

    def learned(self, context: Context, seen: Innovations | None, streams: Streams) -> dict[str, Array]:
        """As the next window's memory. The stations' columns come first in the root of the shared errors."""
        values, variances = self.values.copy(), self.variances.copy()
        if seen and self.of_readings.nnz:
            seen = affordable(seen if seen.stored is None else replace(seen, anomalies=seen.stored, weight=1), streams)
            ensemble, static = context.experiment.scheme.covariance_weights
            gain = Gain(seen, context.experiment.localization, ensemble=ensemble, static=static)
            root, solved = (
                sparse.csc_array(seen.error_root)[:, : len(values)],
                gain.solve(seen.departure[:, None])[:, 0],
            )
            # A filter that is still finding the truth misses by far more than S says. v only ever falls, so a bias
            # would keep what it learned from that for good.
            misfit = float(seen.departure @ solved) / len(solved)
            doubt = misfit**2 if misfit > 1 + _STANDARD_ERRORS * np.sqrt(2 / len(solved)) else 1
            values += np.sqrt(variances) * (root.T @ solved) / doubt
            rates = (1 + 2 * variances / _first_variances(context, self.keys)) / 3 / doubt
            present = np.flatnonzero(np.diff(root.indptr))
            for first in range(0, len(present), _STATIONS_AT_ONCE):
                columns = root[:, some := present[first : first + _STATIONS_AT_ONCE]].toarray()
                variances[some] *= (1 - rates[some] * np.einsum("ij,ij->j", columns, gain.solve(columns))).clip(0, 1)
        return {_KEYS: np.array(self.keys), _VALUES: values, _VARIANCES: variances} if self.keys else {}


def _first_variances(context: Context, keys: list[str]) -> Floats:
    specs = (context.experiment.observations[int(key.partition(":")[0])].bias for key in keys)
    return np.array([each.std**2 for each in specs if each])


def described(memory: Memory) -> list[dict[str, Any]]:
    """For the summary."""
    rows = (
        zip(*(memory[each].tolist() for each in (_KEYS, _VALUES, _VARIANCES)), strict=True) if _KEYS in memory else ()
    )
    return [
        {"source": int(key.partition(":")[0]), "station": key.partition(":")[2], "bias": value, "spread": variance**0.5}
        for key, value, variance in rows
    ]
