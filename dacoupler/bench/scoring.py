"""The scores of one run, against the truth or against withheld observations."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dacoupler.arrays import Floats, rms
from dacoupler.bench.plan import Case
from dacoupler.crps import gaussian_crps
from dacoupler.formats.registry import open_file
from dacoupler.observations.table import Observations, Status, groups_of
from dacoupler.state.field import result_name
from dacoupler.store.folder import RunFolder

ROOT_MEAN_SQUARES = ("analysis_rmse", "forecast_rmse", "free_rmse", "spread")
MEANS = ("bias", "crps")


@dataclass(frozen=True)
class Score:
    figures: dict[str, float]
    count: int  # of the cycles or the observations behind the figures
    times: Floats
    errors: Floats  # of the analysis, at those times
    surprise: float  # the late departures, as a multiple of the size that the filter expected
    members: int
    model_runs: int
    wall_seconds: float


def score_run(path: Path, case: Case, variable: str, against_truth: bool) -> Score | str:
    """Or else the reason why it has none."""
    folder, skipped = RunFolder(path), case.experiment.output.skip_cycles
    checkpoint, summary = folder.checkpoints.newest(), folder.summary()
    assert checkpoint is not None
    assert summary is not None
    cycles = folder.journal.diagnostics(checkpoint.journal)
    if skipped >= len(cycles):
        return f"output.skip_cycles leaves none of its {len(cycles)} cycles to score."
    times = np.array([cycle["time"] for cycle in cycles])
    if against_truth:
        series = {kind: np.array([cycle[f"{variable}_{kind}"] for cycle in cycles]) for kind in ROOT_MEAN_SQUARES}
        figures = {kind: float(values[skipped:].mean()) for kind, values in series.items()}
        figures |= _against_truth(path, result_name(variable), range(skipped, len(cycles)))
        if all(f"{variable}_crps" in cycle for cycle in cycles):
            figures["crps"] = float(np.mean([cycle[f"{variable}_crps"] for cycle in cycles[skipped:]]))
        count, errors = len(cycles) - skipped, series["analysis_rmse"]
    else:
        table = folder.journal.observations(checkpoint.journal)
        chosen = table.having(Status.WITHHELD) & ~table.derived & (table.variable == variable)
        table = table[chosen & (table.station == case.station) if case.station else chosen]
        scored = table[table.time > times[skipped - 1]] if skipped else table
        if not len(scored):
            return f"no withheld observation of {variable} could be compared with the model."
        figures, count = _against_observations(scored), len(scored)
        windows = np.searchsorted(times, table.time).clip(max=len(times) - 1)
        errors = np.full(len(times), np.nan)
        for rows in groups_of(windows):
            errors[windows[rows[0]]] = rms(table.outcome["analysis"][rows] - table.value[rows])
    late = [cycle["innovation_ratio"] for cycle in cycles[len(cycles) // 2 :] if "innovation_ratio" in cycle]
    surprise, seconds = float(np.mean(late)) if late else 1.0, sum(summary["timings"].values())
    return Score(figures, count, times, errors, surprise, summary["members"], summary["model_runs"], seconds)


def _against_truth(folder: Path, name: str, records: range) -> dict[str, float]:
    """Record by record, since a series may not fit in memory."""
    means = []
    with open_file(folder / "analysis.nc") as analysis, open_file(folder / "truth.nc") as truth:
        for record in records:
            errors = (analysis[name].decoded(record) - truth[name].decoded(record)).ravel()
            known, spread = np.isfinite(errors), analysis[f"{name}_spread"].decoded(record).ravel()
            means.append([errors[known].mean(), gaussian_crps(errors[known], spread[known]).mean()])
    return dict(zip(MEANS, np.mean(means, axis=0).tolist(), strict=True))


def _against_observations(table: Observations) -> dict[str, float]:
    errors = {kind: table.outcome[kind] - table.value for kind in ("analysis", "forecast", "free")}
    spread = table.outcome["spread"]
    # A reading is the true value plus its own error, so the distribution that it is held against includes that.
    crps = gaussian_crps(errors["analysis"], np.hypot(spread, table.error))
    crps = np.where(np.isfinite(of_members := table.outcome.get("crps", np.nan)), of_members, crps)
    figures = {f"{kind}_rmse": rms(each) for kind, each in errors.items()} | {"spread": rms(spread)}
    return figures | {"bias": float(errors["analysis"].mean()), "crps": float(crps.mean())}
