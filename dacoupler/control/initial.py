"""The initial ensemble: from one file plus `spread`, or from one file per member."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dacoupler.adapter.model import Model
from dacoupler.adapter.templates import Launch
from dacoupler.analysis.noises import build_noises
from dacoupler.analysis.parameters import Values, first_values
from dacoupler.analysis.task import CENTRAL, FREE, SPECIAL, TRUTH
from dacoupler.analysis.update import move_to_mean, perturb
from dacoupler.arrays import Bools
from dacoupler.control.preparation import Prepared, grid_file, settings_of
from dacoupler.covariance.noise import Noise
from dacoupler.covariance.streams import Streams
from dacoupler.errors import InputError, Problems, blaming
from dacoupler.experiment.sections import DEFAULT_SIZE, Experiment
from dacoupler.section import FilePath, Folders
from dacoupler.state.inspection import Inspector
from dacoupler.state.restart import OpenRestarts, Restart
from dacoupler.store.checkpoints import ENSEMBLE, REFERENCE


def initial_files(experiment: Experiment, model: Model, launch: Launch) -> list[tuple[Path, ...]]:
    """One set of restart files, or one per member."""
    with blaming("ensemble", "initial"):
        if experiment.ensemble.initial:
            return _sets_of(experiment.ensemble.initial, model.folders, experiment.ensemble.size)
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


def member_names(size: int) -> list[str]:
    return [f"{index:03}" for index in range(size)]


def targets_in(
    folder: Path, prepared: Prepared, names: Sequence[str], cycle: int, start: float, end: float
) -> dict[str, list[Path]]:
    """Where a checkpoint keeps each member's files: under the names that the model reads in the window given."""
    return {
        name: [
            folder / (REFERENCE if name in (FREE, TRUTH) else ENSEMBLE) / name / each
            for each in prepared.model.input_names(prepared.launch(name, cycle, start, end))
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
        given = len(self.files) if len(self.files) > 1 else DEFAULT_SIZE
        return member_names(self.prepared.experiment.ensemble.size or given)

    @property
    def can_move(self) -> bool:
        experiment = self.prepared.experiment
        return bool(len(self.files) > 1 or self.spread or experiment.model_error or experiment.parameters)

    def missing_cells(self) -> dict[str, Bools]:
        """By field, the cells that some initial file leaves without a value."""
        missing = {}
        with OpenRestarts() as files:
            for name, field in self.prepared.context.layout.fields.items():
                missing[name] = np.zeros(field.shape, bool)
                for restart in [*self.files, *filter(None, [self.truth])]:
                    missing[name] |= np.isnan(files.read(restart, field))
        return missing

    def write(self, folder: Path) -> tuple[dict[str, Restart], Values]:
        prepared, members = self.prepared, self.members
        experiment, layout = prepared.experiment, prepared.context.layout
        wanted = {CENTRAL: experiment.scheme.central, FREE: True, TRUTH: experiment.twin is not None}
        special = [name for name in SPECIAL if wanted[name]]
        targets = targets_in(folder, prepared, [*members, *special], 1, *prepared.edges[:2])
        restarts = {
            name: self.files[index % len(self.files)].copied_to(targets[name]) for index, name in enumerate(members)
        }
        middle = self.files[0].copied_to(targets[FREE])
        if len(self.files) > 1:
            move_to_mean(layout, list(restarts.values()), middle)
        perturb(layout, list(restarts.values()), self.spread, Streams((experiment.ensemble.seed, 0, "spread")))
        for name in special:
            source = self.truth if name == TRUTH and self.truth else middle
            restarts[name] = middle if name == FREE else source.copied_to(targets[name])

        estimated = [name for name in restarts if name not in (FREE, TRUTH)]
        streams = Streams((experiment.ensemble.seed, 0, "parameters"))
        parameters = first_values(experiment.parameters, experiment.model.settings, estimated, streams)
        if experiment.twin:
            streams = Streams((experiment.twin_seed, 0, "truth"))
            perturb(layout, [restarts[TRUTH]], self.truth_spread, streams)
            parameters |= first_values(
                experiment.twin.parameters, settings_of(experiment, TRUTH), [TRUTH], streams.of("parameters")
            )
        return restarts, parameters
