"""What the search needs to know of each window of a run: a sample of its readings, and of its members' states."""

import pickle
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dacoupler.analysis.observe import Comparison
from dacoupler.analysis.parameters import as_controls
from dacoupler.analysis.revision import Treatment
from dacoupler.analysis.simulated import sites_of
from dacoupler.analysis.task import Context, Task
from dacoupler.arrays import Floats, Ints
from dacoupler.covariance.noise import drop_empty_columns
from dacoupler.covariance.taper import Sites
from dacoupler.ensemble.members import Ensemble
from dacoupler.observations.table import Observations, Status
from dacoupler.state.directions import nearest_turn
from dacoupler.state.restart import OpenRestarts
from dacoupler.tuning.knobs import Values, error_key

MOST_WINDOWS = 1000
_READINGS, _READINGS_PER_WINDOW, _NEIGHBOURS = 12_000, (64, 400), 16
_MOST_TOUCHED_CELLS = 1500


@dataclass(frozen=True)
class Slope:
    """H for the traced readings, on the cells of one field that they touch."""

    cells: Ints
    background: Floats
    matrix: Floats


@dataclass(frozen=True)
class Window:
    """Values of the state have a row for each sampled cell, and then for each parameter."""

    cycle: int
    elapsed: float
    members: list[str]
    first: Floats  # (values,): the centre that the window started from
    last: Floats
    first_anomalies: Floats  # (values, members)
    last_anomalies: Floats
    readings: Observations  # assimilated ones only
    places: Ints  # the same number for all readings of a source at one place
    sites: Sites
    anomalies: Floats  # (readings, members)
    weight: float
    slopes: Mapping[str, Slope]
    error_shares: Floats  # each reading's error, as a multiple of its source's; NaN where it states its own

    @property
    def departure(self) -> Floats:
        return np.asarray(self.readings.value - self.readings.outcome["forecast"])

    def errors(self, values: Values) -> Floats:
        """What the readings' errors would be with these settings."""
        errors = self.readings.error.copy()
        for source in set(self.readings.source.tolist()):
            std, fraction = (values.get(error_key(source, part), 0) for part in ("std", "fraction"))
            rows = (self.readings.source == source) & np.isfinite(self.error_shares) & bool(std or fraction)
            errors[rows] = self.error_shares[rows] * np.hypot(std, fraction * self.readings.value[rows])
        return errors


@dataclass(frozen=True)
class Tracer:
    """A keeper for a run. It leaves the withheld readings out."""

    folder: Path
    cells: Mapping[str, Ints]
    windows: int  # of the run

    def __call__(self, context: Context, task: Task, comparison: Comparison) -> None:
        if (cycle := task.window.cycle) > MOST_WINDOWS:
            return
        forecasts, rows = task.forecasts, np.flatnonzero(comparison.observations.having(Status.ASSIMILATED))
        rows = rows[
            _sampled(comparison.observations[rows], int(np.clip(_READINGS // self.windows, *_READINGS_PER_WINDOW)))
        ]
        readings = comparison.observations[rows]
        readings = replace(readings, outcome={k: v for k, v in readings.outcome.items() if k not in ("truth", "rank")})
        starts = Ensemble(task.window.first.by_name[each.name] for each in forecasts.active)
        (first, first_anomalies), (last, last_anomalies) = (self._states(context, each) for each in (starts, forecasts))
        window = Window(
            cycle,
            task.window.end - task.window.start,
            list(forecasts.ordinary.by_name),
            first,
            last,
            first_anomalies,
            last_anomalies,
            readings,
            places_of(readings),
            sites_of(context, readings),
            comparison.anomalies[rows],
            1 / max(1, len(forecasts.ordinary) - (not forecasts.central)),
            _slopes(comparison, rows),
            _error_shares(context, readings),
        )
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / f"{cycle}.pickle").write_bytes(pickle.dumps(window))

    def _states(self, context: Context, ensemble: Ensemble) -> tuple[Floats, Floats]:
        """A cell that any member lacks has no anomalies."""
        members, parts = Ensemble([*ensemble.ordinary, *filter(None, [ensemble.central])]), []
        with OpenRestarts(context.layout.formats) as files:
            for name, cells in self.cells.items():
                field = context.layout.fields[name]
                values = Treatment.of(context, name).forward(files.read_cells(members.restarts, field, cells))
                parts.append(nearest_turn(values, values[:, :1], field.period))
        values = np.vstack([*parts, as_controls(context.experiment.single_parameters, members)])
        centre = values[:, -1] if ensemble.central else values.mean(axis=1)
        anomalies = values[:, : len(ensemble.ordinary)] - centre[:, None]
        return centre, np.where(np.isfinite(values).all(axis=1, keepdims=True), anomalies, 0).astype(np.float32)

    def read(self) -> list[Window] | None:
        """None if some are lost."""
        try:
            paths = (self.folder / f"{cycle + 1}.pickle" for cycle in range(min(self.windows, MOST_WINDOWS)))
            return [pickle.loads(path.read_bytes()) for path in paths]
        except (OSError, pickle.UnpicklingError, EOFError, AttributeError, ImportError):
            return None


def places_of(readings: Observations) -> Ints:
    """Scattered numbers, which depend on nothing but the source, the station and the position."""
    codes = readings.source.astype(np.uint64) + np.uint64(1)
    for axis in sorted(readings.position):
        bits = np.nan_to_num(readings.position[axis] + 0.0, nan=np.pi).view(np.uint64)
        codes = (codes ^ bits ^ (bits >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        codes ^= codes >> np.uint64(32)
    names = np.array([zlib.crc32(name.encode(errors="replace")) for name in readings.station.tolist()], np.uint64)
    return np.asarray(codes + names)


def _sampled(readings: Observations, most: int) -> Ints:
    """Some patches of neighbours, which show the lengths; the same ones in each window, as far as the places are."""
    if len(readings) <= most:
        return np.arange(len(readings))
    order, chosen = np.argsort(places_of(readings), kind="stable"), []
    positions = np.nan_to_num(np.array([*readings.position.values()]).reshape(-1, len(readings)).T)
    steps = [np.median(gaps) if len(gaps := np.diff(np.unique(each))) else 1 for each in positions.T]
    positions = positions / np.maximum(steps, np.ptp(positions, axis=0) / 100)
    sources = np.unique(readings.source)
    for patch in range(max(len(sources), 3 * most // 4 // _NEIGHBOURS)):
        own = order[readings.source[order] == sources[patch % len(sources)]]
        anchor = positions[own[patch // len(sources) % len(own)]]
        chosen.append(own[np.argsort(((positions[own] - anchor) ** 2).sum(axis=1), kind="stable")[:_NEIGHBOURS]])
    return np.unique(np.concatenate([*chosen, order[: most // 4]]))


def _slopes(comparison: Comparison, rows: Ints) -> dict[str, Slope]:
    parts: dict[str, list[tuple[Ints, Slope]]] = {}
    for each in comparison.simulated.linearized:
        _, here, there = np.intersect1d(rows, each.rows, return_indices=True)
        matrix, used = drop_empty_columns(each.matrix[there])
        if 0 < len(used) <= _MOST_TOUCHED_CELLS:
            slope = Slope(each.cells[used], np.nan_to_num(each.background[used]), matrix.toarray())
            parts.setdefault(each.field.name, []).append((here, slope))
    slopes = {}
    for name, own in parts.items():
        cells = np.unique(np.concatenate([each.cells for _, each in own]))
        slopes[name] = whole = Slope(cells, np.zeros(len(cells)), np.zeros((len(rows), len(cells))))
        for own_rows, part in own:
            at = np.searchsorted(cells, part.cells)
            whole.background[at] = part.background
            whole.matrix[np.ix_(own_rows, at)] += part.matrix
    return slopes


def _error_shares(context: Context, readings: Observations) -> Floats:
    shares = np.full(len(readings), np.nan)
    for index, source in enumerate(context.experiment.observations):
        rows = readings.source == index
        shares[rows] = readings.error[rows] / source.errors_of(readings.value[rows])
    return np.where(readings.derived | np.isclose(shares, 1, rtol=1e-9), shares, np.nan)
