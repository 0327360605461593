"""The initial ensemble: from one file plus `spread`, or from one file per member."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from dacoupler.adapter.model import Model
from dacoupler.adapter.templates import Launch
from dacoupler.analysis.noises import build_noises
from dacoupler.analysis.passes import perturb, set_to_mean
from dacoupler.analysis.vector import first_covariance
from dacoupler.arrays import Bools
from dacoupler.covariance.noise import Noise, NoiseSpec
from dacoupler.covariance.streams import Streams
from dacoupler.cycle.anomalies import sets_of
from dacoupler.cycle.learning import grid_file
from dacoupler.cycle.preparation import Prepared
from dacoupler.cycle.suitability import uses_model_error
from dacoupler.diagnostics.cautions import MOST_CLIPPED
from dacoupler.ensemble.composition import ensemble_size, special_roles
from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.ensemble.parameters import with_first_parameters
from dacoupler.errors import InputError, Problems, blaming
from dacoupler.experiment.sections import DEFAULT_SIZE, Experiment
from dacoupler.forcing.supply import NOISE_FILE
from dacoupler.state.inspection import Inspector
from dacoupler.state.restart import OpenRestarts, Restart
from dacoupler.store.checkpoints import Checkpoint


def initial_files(
    experiment: Experiment, model: Model, launch: Launch, *, may_leave_out: bool
) -> list[tuple[Path, ...]]:
    """One set of restart files, or one per member. With `may_leave_out`, a smaller ensemble takes the first ones."""
    with blaming("ensemble", "initial"):
        if experiment.ensemble.initial:
            patterns, size = experiment.ensemble.initial, experiment.ensemble.size
            if may_leave_out and size and len(sets := sets_of(patterns, model.folders, None)) > size:
                return sets[:size]
            return sets_of(patterns, model.folders, size)
        paths = tuple(model.folders["setup"] / name for name in model.input_names(launch))
        for path in paths:
            if not path.is_file():
                raise InputError(
                    f"the setup wrote no {path.name}. Have it write one, or name the file to start from here."
                )
        return [paths]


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
        experiment, layout, folders = prepared.experiment, prepared.context.layout, prepared.folders
        start, window = prepared.edges[0], prepared.edges[1] - prepared.edges[0]
        inspector, grid = Inspector(layout, prepared.timeline), grid_file(experiment, folders)
        forcing = prepared.forcing
        own = [forcing.write_noise(folders["setup"] / NOISE_FILE)] if forcing.fields else []
        inspected, truth, spread, truth_spread = [], None, {}, {}
        with problems.at("ensemble", "initial"):
            inspected = [inspector.inspect([*paths, *own], start, window, any_time=True) for paths in files]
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
                        [*sets_of(experiment.twin.initial, folders, 1)[0], *own], start, window, any_time=True
                    )
        if ensemble_size(experiment):
            spread |= {forcing.fields[name].name: each.stationary for name, each in forcing.noises.items()}
        truth_spread |= {forcing.fields[name].name: each.stationary for name, each in forcing.truth_noises.items()}
        return cls(prepared, inspected, truth, spread, truth_spread)

    @property
    def size(self) -> int:
        return ensemble_size(self.prepared.experiment, len(self.files) if len(self.files) > 1 else DEFAULT_SIZE)

    @property
    def can_move(self) -> bool:
        experiment = self.prepared.experiment
        has_spread = len(self.files) > 1 or self.spread or experiment.model_error or experiment.parameters
        return bool(has_spread or not uses_model_error(experiment))

    def missing_cells(self) -> dict[str, Bools]:
        """By field, the cells that some initial file leaves without a value."""
        missing = {}
        with OpenRestarts(self.prepared.context.layout.formats) as files:
            for name, field in self.prepared.context.layout.stored.items():
                missing[name] = np.zeros(field.shape, bool)
                for restart in [*self.files, *filter(None, [self.truth])]:
                    missing[name] |= np.isnan(files.read(restart, field))
        return missing

    def write(self, folder: Path, notes: list[str], *, references: bool = True, cores: int = 1) -> Checkpoint:
        """Without `references`, the free run and the truth are left out."""
        prepared, context, experiment = self.prepared, self.prepared.context, self.prepared.experiment
        roles = [role for role in special_roles(experiment) if references or not role.is_passive]
        ordinary = Ensemble.of([self.files[index % len(self.files)] for index in range(self.size)])
        special = [Member(role.value, role, self.files[0]) for role in roles]
        ensemble = prepared.housed([*ordinary, *special], folder, 1, prepared.first_window)
        for member, housed in zip(ordinary, ensemble.ordinary, strict=True):
            member.restart.copied_to(housed.restart.paths)
        spread = perturb(context, ensemble.ordinary.restarts, self.spread, context.streams(0, "spread"), cores)
        notes += [
            f"Warning: clipping the initial `spread` has {'added' if each.clipping_added > 0 else 'removed'} "
            f"{abs(each.clipping_added) / each.total:.0%} of the total of {name}. To keep that total, set "
            f"`model.state.{name}.conserve`. Or give the spread as a `fraction`."
            for name, each in spread.items()
            if abs(each.clipping_added) > MOST_CLIPPED * each.total > 0
        ]

        middle = None
        for member in ensemble[self.size :]:
            if member.role is Role.TRUTH and self.truth:
                ensemble = ensemble.updated([replace(member, restart=self.truth.copied_to(member.restart.paths))])
                continue
            (middle or self.files[0]).copied_to(member.restart.paths)
            if middle is None and len(self.files) > 1:
                set_to_mean(context, self.files, member.restart)
            middle = member.restart
        streams = Streams((experiment.twin_seed, 0, "truth"))
        perturb(context.of_truth, ensemble.having(Role.TRUTH).restarts, self.truth_spread, streams)
        memory = experiment.scheme.first_memory(partial(first_covariance, context, self.files, self.spread))
        return Checkpoint(0, float(prepared.edges[0]), with_first_parameters(ensemble, experiment), memory)
