"""Experiments from Python. docs/python.md shows the use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from dacoupler.bench import bench_experiment
from dacoupler.cycle.forecast import QUANTILES, Horizon, forecast_run
from dacoupler.cycle.run import run_experiment
from dacoupler.cycle.status import run_status
from dacoupler.errors import InputError
from dacoupler.experiment import Experiment, load_experiment
from dacoupler.experiment.overrides import Override
from dacoupler.progress import Progress
from dacoupler.report import write_bench_report, write_report, write_tuning_report
from dacoupler.report.automatic import reporting, try_to_draw
from dacoupler.tuning import tune_experiment

Place: TypeAlias = str | Path


def load(config: Place, changes: Mapping[str, Any] | None = None) -> Experiment:
    """A validated, immutable experiment. `changes` maps keys such as "ensemble.size" to values, as --set does."""
    return load_experiment(config, _overrides(changes))


def run(
    experiment: Experiment | Place,
    out: Place | None = None,
    *,
    data: Place | None = None,
    jobs: int | None = None,
    fresh: bool = False,
    progress: Progress | None = None,
) -> "Run":
    """Run, resume or extend an experiment, like `dacoupler run`. Raises InputError or RunError."""
    experiment = experiment if isinstance(experiment, Experiment) else load(experiment)
    folder = Path(out or Path("runs") / experiment.provenance.file.stem)
    progress = progress or Notes()
    _check_jobs(jobs)
    with reporting(folder, progress, wanted=experiment.output.report):
        run_experiment(experiment, folder, data=Path(data) if data else None, jobs=jobs, fresh=fresh, progress=progress)
    return open_run(folder)


def open_run(folder: Place) -> "Run":
    """A finished, running or failed run."""
    run_status(Path(folder))
    return Run(Path(folder).absolute())


def run_bench(
    config: Place,
    out: Place,
    changes: Mapping[str, Any] | None = None,
    *,
    data: Place | None = None,
    jobs: int | None = None,
    fresh: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run or resume a bench, like `dacoupler bench`. Returns the content of bench.json."""
    _check_jobs(jobs)
    progress, folder = progress or Notes(), Path(data) if data else None
    results = bench_experiment(config, out, _overrides(changes), data=folder, jobs=jobs, fresh=fresh, progress=progress)
    try_to_draw(write_bench_report, Path(out), progress)
    return results


def tune(
    config: Place,
    out: Place,
    changes: Mapping[str, Any] | None = None,
    *,
    pin: Sequence[str] | str = (),
    budget: int | None = None,
    data: Place | None = None,
    jobs: int | None = None,
    fresh: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run or resume a tuning, like `dacoupler tune`. Returns the content of tuning.json."""
    _check_jobs(jobs)
    progress, folder, pins = progress or Notes(), Path(data) if data else None, [pin] if isinstance(pin, str) else pin
    account = tune_experiment(
        config,
        out,
        _overrides(changes),
        pin=pins,
        budget=budget,
        data=folder,
        jobs=jobs,
        fresh=fresh,
        progress=progress,
    )
    try_to_draw(write_tuning_report, Path(out), progress)
    return account


class Notes(Progress):
    """Prints the notes, and nothing else."""

    def note(self, text: str) -> None:
        print(text)


@dataclass(frozen=True)
class Forecast:
    fields: xr.Dataset
    stations: xr.Dataset


@dataclass(frozen=True)
class Run:
    """A run folder. Each result is opened anew when asked for, and its values are read only when used."""

    folder: Path

    @property
    def summary(self) -> dict[str, Any]:
        return run_status(self.folder)

    @property
    def analysis(self) -> xr.Dataset:
        return self._open("analysis")

    @property
    def free(self) -> xr.Dataset:
        return self._open("free")

    @property
    def truth(self) -> xr.Dataset:
        return self._open("truth")

    @property
    def smoothed(self) -> xr.Dataset:
        return self._open("smoothed")

    @property
    def observations(self) -> xr.Dataset:
        return self._open("observations")

    @property
    def diagnostics(self) -> xr.Dataset:
        return self._open("diagnostics")

    @property
    def scored_forecasts(self) -> xr.Dataset:
        """The forecasts that were launched and scored during the run."""
        return self._open("scored_forecasts")

    def report(self) -> Path:
        """Write report.html anew."""
        return write_report(self.folder)

    def forecast(
        self,
        duration: str | float | timedelta | None = None,
        *,
        until: str | float | datetime | None = None,
        out: Place | None = None,
        changes: Mapping[str, Any] | None = None,
        quantiles: Sequence[float] | float = QUANTILES,
        data: Place | None = None,
        jobs: int | None = None,
    ) -> Forecast:
        """An ensemble forecast from the newest analysis, like `dacoupler forecast`."""
        _check_jobs(jobs)
        target = Path(out or f"{self.folder}-forecast")
        forecast_run(
            self.folder,
            target,
            Horizon(_plain(duration), _plain(until)),
            _overrides(changes),
            quantiles=np.atleast_1d(quantiles).tolist(),
            data=Path(data) if data else None,
            jobs=jobs,
            progress=Notes(),
        )
        return Forecast(*(_dataset(target / name) for name in ("forecast.nc", "stations.nc")))

    def _open(self, name: str) -> xr.Dataset:
        path = self.folder / f"{name}.nc"
        if not path.exists():
            present = ", ".join(sorted(each.stem for each in self.folder.glob("*.nc"))) or "none yet"
            raise InputError(f"{self.folder} has no {path.name}. Its results are: {present}.")
        return _dataset(path)


def _check_jobs(jobs: int | None) -> None:
    if jobs is not None and jobs < 1:
        raise InputError("`jobs` must be at least 1, or None for all cores.")


def _dataset(path: Path) -> xr.Dataset:
    return xr.open_dataset(path, engine="netcdf4", decode_timedelta=False)


def _overrides(changes: Mapping[str, Any] | None) -> list[Override]:
    return [Override.of(key, _plain(value), "changes") for key, value in (changes or {}).items()]


def _plain(value: Any) -> Any:
    """As YAML would have it: without numpy's numbers, tuples, paths or dates."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind != "M":
        return value.tolist()
    if isinstance(value, timedelta):
        return f"{value.total_seconds()}s"
    return value if value is None or isinstance(value, int | float) else str(value)
