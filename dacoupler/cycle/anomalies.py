"""Stored ensembles: a run keeps one, and `enoi` opens one."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dacoupler.analysis.observe import Comparison
from dacoupler.analysis.parameters import as_controls
from dacoupler.analysis.revision import Treatment
from dacoupler.analysis.task import Context, Task
from dacoupler.analysis.update import state_in
from dacoupler.arrays import Floats
from dacoupler.ensemble.members import Member
from dacoupler.ensemble.stored import ANOMALY_MARK, KeptAnomalies, StoredEnsemble, StoredRestarts, deviations
from dacoupler.errors import InputError
from dacoupler.experiment import Experiment
from dacoupler.formats import File
from dacoupler.formats.registry import NETCDF, format_of, open_file
from dacoupler.schemes.scheme import StoredMembers
from dacoupler.section import FilePath, Folders
from dacoupler.state.directions import nearest_turn
from dacoupler.state.field import result_name
from dacoupler.state.inspection import Inspector
from dacoupler.state.layout import Layout
from dacoupler.state.records import Timeline
from dacoupler.state.restart import Restart, number_in
from dacoupler.store.anomalies import write_anomaly


def logarithms_in(experiment: Experiment) -> list[str]:
    return [name for name, spec in experiment.parameters.items() if spec.log]


@dataclass(frozen=True)
class AnomalyKeeper:
    """It holds one member at a time. The anomalies are the forecast's, before this cycle's model error."""

    folder: Path
    every: int

    def __call__(self, context: Context, task: Task, comparison: Comparison) -> None:
        if task.window.cycle % self.every:
            return
        members, centre, specs = task.forecasts.ordinary, task.forecasts.centre, context.experiment.single_parameters
        fields, scale = context.layout.fields, np.sqrt(len(members) / (len(members) - (not task.forecasts.central)))

        def controls(member: Member) -> dict[str, Floats]:
            """`enoi` takes no `transform` of the state."""
            read = state_in(context, member.restart)
            values = {
                name: each if fields[name].transform else Treatment.of(context, name).forward(each)
                for name, each in read.items()
            }
            return values | dict(zip(specs, map(np.asarray, as_controls(specs, [member])[:, 0]), strict=True))

        def gaps(member: Member, origin: dict[str, Floats]) -> dict[str, Floats]:
            return {
                name: nearest_turn(each - origin[name], 0, fields[name].period if name in fields else 0)
                for name, each in controls(member).items()
            }

        middle = first = controls(centre[0])
        for member in centre[1:]:
            middle = {name: middle[name] + each / len(centre) for name, each in gaps(member, first).items()}
        for member in members:
            anomaly = {
                name: np.asarray(scale * each, fields[name].precision if name in fields else float)
                for name, each in gaps(member, middle).items()
            }
            path = self.folder / f"{task.window.cycle:06}-{member.name}.nc"
            write_anomaly(path, anomaly, logarithms_in(context.experiment))


def sets_of(patterns: Sequence[FilePath], folders: Folders, size: int | None) -> list[tuple[Path, ...]]:
    """Each member's files, from a file or a glob for each restart pair."""
    found = [pattern.matches(folders) for pattern in patterns]
    count = max(map(len, found))
    for pattern, paths in zip(patterns, found, strict=True):
        if len(paths) not in (1, size or count):
            raise InputError(
                f"{pattern} matches {len(paths)} files, but {size or count} are needed: one for each member."
            )
    return [tuple(paths[index % len(paths)] for paths in found) for index in range(count)]


def stored_ensemble(
    wanted: StoredMembers, context: Context, folders: Folders, timeline: Timeline, time: tuple[float, float]
) -> StoredEnsemble:
    """Raises InputError."""
    experiment, layout = context.experiment, context.layout
    paths = list(dict.fromkeys(path for pattern in wanted.files for path in pattern.matches(folders)))
    if any(kinds := [*map(_is_anomaly, paths)]):
        if not all(kinds):
            raise InputError(f"{paths[kinds.index(False)]} is no kept anomaly, and other files here are.")
        values = np.array([_parameters_of_anomaly(path, experiment, layout) for path in paths])
        parameters = dict(zip(experiment.single_parameters, values.T, strict=True))
        return KeptAnomalies([Restart((path,), (0,)) for path in paths], parameters, wanted.weight)

    pairs = len(layout.formats) - layout.own_files
    if len(wanted.files) != pairs:
        raise InputError(f"give one glob for each of the model's {pairs} restart files, in their order.")
    if len(sets := sets_of(wanted.files, folders, None)) < 2:
        raise InputError(f"{paths[0]} alone has no covariance. Give a glob that matches several files.")
    inspector = Inspector(layout.of_model, timeline)
    members = [inspector.inspect(each, *time, any_time=True) for each in sets]
    parameters = {
        name: deviations(np.array([_parameter_of_restart(each, name, layout, log=spec.log) for each in members]))
        for name, spec in experiment.single_parameters.items()
    }
    return StoredRestarts(members, parameters, wanted.weight, layout.formats, logarithms_in(experiment))


def _is_anomaly(path: Path) -> bool:
    if not isinstance(format_of(path), type(NETCDF)):
        return False
    with open_file(path, NETCDF) as file:
        return ANOMALY_MARK in file.attributes


def _parameters_of_anomaly(path: Path, experiment: Experiment, layout: Layout) -> list[float]:
    """Also checks that the file is of this state."""
    shapes = {name: field.shape for name, field in layout.fields.items()} | dict.fromkeys(
        experiment.single_parameters, ()
    )
    with open_file(path, NETCDF) as file:
        for name, shape in shapes.items():
            _check_anomaly(file, name, shape, is_log=name in logarithms_in(experiment))
        return [float(file[result_name(name)].decoded(...)) for name in experiment.single_parameters]


def _check_anomaly(file: File, name: str, shape: tuple[int, ...], *, is_log: bool) -> None:
    variable, cure = (
        file.variables.get(result_name(name)),
        "Keep the anomalies of a run that estimates the same things.",
    )
    if variable is None:
        raise InputError(f"{file.path} has no {name}. {cure}")
    if tuple(variable.sizes.values()) != shape:
        raise InputError(f"{file.path} has {name} on another grid. {cure}")
    if (variable.text("transform") == "log") != is_log:
        raise InputError(f"{file.path} has {name} with{'out' * is_log} `log`. {cure}")


def _parameter_of_restart(restart: Restart, name: str, layout: Layout, *, log: bool) -> float:
    value = number_in(restart, name, layout.formats)
    if not np.isfinite(value) or (log and value <= 0):
        raise InputError(
            f"{restart.paths[0]} has no {'positive ' * log}number called {name}, which is to be estimated. Add each "
            "member's value, or use the anomalies of a run with `output.keep_anomalies`, which hold the parameters."
        )
    return float(np.log(value) if log else value)
