"""The initial ensemble: from one file plus `spread`, or from one file per member."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dacoupler.adapter.model import Model
from dacoupler.adapter.templates import Launch
from dacoupler.analysis.editing import move_to_mean, perturb
from dacoupler.analysis.noises import build_noises
from dacoupler.analysis.parameters import first_values
from dacoupler.analysis.task import CENTRAL, FREE, TRUTH, is_bystander, member_names
from dacoupler.analysis.whole import first_covariance
from dacoupler.arrays import Bools
from dacoupler.control.preparation import Prepared, grid_file
from dacoupler.covariance.noise import Noise, NoiseSpec
from dacoupler.covariance.streams import Streams
from dacoupler.errors import InputError, Problems, blaming
from dacoupler.experiment.sections import DEFAULT_SIZE, Experiment
from dacoupler.schemes import Iterative
from dacoupler.section import FilePath, Folders
from dacoupler.state.inspection import ABSURD, Inspector
from dacoupler.state.restart import OpenRestarts, Restart
from dacoupler.store.checkpoints import ENSEMBLE, REFERENCE, Checkpoint


def initial_files(
    experiment: Experiment, model: Model, launch: Launch, *, may_leave_out: bool
) -> list[tuple[Path, ...]]:
    """One set of restart files, or one per member. With `may_leave_out`, a smaller ensemble takes the first ones."""
    with blaming("ensemble", "initial"):
        if experiment.ensemble.initial:
            patterns, size = experiment.ensemble.initial, experiment.ensemble.size
            if may_leave_out and size and len(sets := _sets_of(patterns, model.folders, None)) > size:
                return sets[:size]
            return _sets_of(patterns, model.folders, size)
        paths = tuple(model.folders["setup"] / name for name in model.input_names(launch))
        for path in paths:
            if not path.is_file():
                raise InputError(
                    f"the setup wrote no {path.name}. Have it write one, or name the file to start from here."
                )
        return [paths]


def _sets_of(patterns: Sequence[FilePath], folders: Folders, size: int | None) -> list[tuple[Path, ...]]:
    found = [pattern.matches(folders) for pattern in patterns]
    count = max(map(len, found))
    for pattern, paths in zip(patterns, found, strict=True):
        if len(paths) not in (1, size or count):
            raise InputError(
                f"{pattern} matches {len(paths)} files, but {size or count} are needed: one for each member."
            )
    return [tuple(paths[index % len(paths)] for paths in found) for index in range(count)]


def targets_in(
    folder: Path, prepared: Prepared, names: Sequence[str], cycle: int, start: float, end: float
) -> dict[str, list[Path]]:
    """Where a checkpoint keeps each member's files: under the names that the model reads in the window given."""
    fixed = prepared.model.fixed_input_names
    return {
        name: [
            Path(folder, REFERENCE if is_bystander(name) else ENSEMBLE, name, each)
            for each in fixed or prepared.model.input_names(prepared.launch(name, cycle, start, end))
        ]
        for name in names
    }


@dataclass(frozen=True)
class Start:
    """The initial files, inspected, and the noise that will be added to their copies."""

    prepared: Prepared
    files: Sequence[Restart]
    truth: Restart | None
    spread: Mapping[str, Noise]
    truth_spread: Mapping[str, Noise]

    @classmethod
    def of(cls, prepared: Prepared, files: Sequence[Sequence[Path]], problems: Problems) -> "Start":
        experiment, layout, folders = prepared.experiment, prepared.context.layout, prepared.model.folders
        start, window = prepared.edges[0], prepared.edges[1] - prepared.edges[0]
        inspector, grid = Inspector(layout, prepared.timeline), grid_file(experiment, folders)
        inspected, truth, spread, truth_spread = [], None, {}, {}
        with problems.at("ensemble", "initial"):
            inspected = [inspector.inspect(paths, start, window, any_time=True) for paths in files]
        with problems.at("ensemble", "spread"):
            spread = build_noises(experiment.ensemble.spread, layout, folders, grid)
        with problems.at("parameters"):
            fields = {name: spec for name, spec in experiment.parameters.items() if name in layout.fields}
            priors = {name: NoiseSpec(std=spec.std, length=spec.length) for name, spec in fields.items()}
            spread |= build_noises(priors, layout, folders, grid)
        if experiment.twin:
            with problems.at("twin", "spread"):
                truth_spread = build_noises(experiment.twin.spread, layout, folders, grid)
            with problems.at("twin", "initial"):
                if experiment.twin.initial:
                    truth = inspector.inspect(
                        _sets_of(experiment.twin.initial, folders, 1)[0], start, window, any_time=True
                    )
        return cls(prepared, inspected, truth, spread, truth_spread)

    @property
    def members(self) -> list[str]:
        experiment, given = self.prepared.experiment, len(self.files) if len(self.files) > 1 else DEFAULT_SIZE
        return member_names(experiment.ensemble.size or given) if experiment.scheme.has_ensemble else []

    @property
    def can_move(self) -> bool:
        experiment = self.prepared.experiment
        has_spread = len(self.files) > 1 or self.spread or experiment.model_error or experiment.parameters
        return bool(has_spread or not experiment.scheme.takes_model_error_as)

    def missing_cells(self) -> dict[str, Bools]:
        """By field, the cells that some initial file leaves without a value."""
        missing = {}
        with OpenRestarts() as files:
            for name, field in self.prepared.context.layout.fields.items():
                missing[name] = np.zeros(field.shape, bool)
                for restart in [*self.files, *filter(None, [self.truth])]:
                    missing[name] |= ~(np.abs(files.read(restart, field)) < ABSURD)
        return missing

    def write(self, folder: Path, *, references: bool = True) -> Checkpoint:
        """Without `references`, the free run and the truth are left out."""
        prepared, members, context = self.prepared, self.members, self.prepared.context
        experiment, scheme = prepared.experiment, prepared.experiment.scheme
        wanted = {
            CENTRAL: scheme.central,
            FREE: references and experiment.output.free_run,
            TRUTH: references and experiment.twin,
        }
        special = list(filter(wanted.get, wanted))
        targets = targets_in(folder, prepared, [*members, *special], 1, *prepared.edges[:2])
        restarts = {
            name: self.files[index % len(self.files)].copied_to(targets[name]) for index, name in enumerate(members)
        }
        perturb(context, list(restarts.values()), self.spread, Streams((experiment.ensemble.seed, 0, "spread")))
        middle = None
        for name in special:
            if name == TRUTH and self.truth:
                restarts[name] = self.truth.copied_to(targets[name])
                continue
            restarts[name] = (middle or self.files[0]).copied_to(targets[name])
            if middle is None and len(self.files) > 1:
                move_to_mean(context, self.files, restarts[name])
            middle = restarts[name]

        estimated = [name for name in restarts if not is_bystander(name)]
        streams = Streams((experiment.ensemble.seed, 0, "parameters"))
        parameters = first_values(
            experiment.single_parameters, experiment.model.settings, estimated, streams, exact=experiment.smooths
        )
        if experiment.twin and TRUTH in restarts:
            streams = Streams((experiment.twin_seed, 0, "truth"))
            perturb(context.of_truth, [restarts[TRUTH]], self.truth_spread, streams)
            truth = first_values(
                experiment.twin.parameters, experiment.settings_of(True), [TRUTH], streams.of("parameters")
            )
            parameters = {**parameters, **truth}
        keeps_covariance = isinstance(scheme, Iterative) and scheme.keeps_covariance
        memory = {"covariance": first_covariance(context, self.files, self.spread)} if keeps_covariance else {}
        return Checkpoint(0, float(prepared.edges[0]), restarts, parameters, {}, memory)
