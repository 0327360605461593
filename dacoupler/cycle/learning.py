"""What the first files tell of a model: its state, what can be observed of it, and the noise on its grids."""

from dataclasses import replace
from pathlib import Path

from dacoupler.analysis.noises import build_noises
from dacoupler.analysis.task import Context
from dacoupler.clock import Clock
from dacoupler.cycle.suitability import (
    check_suitability,
    uses_model_error,
)
from dacoupler.errors import Problems, blaming, not_among
from dacoupler.experiment import Experiment
from dacoupler.formats.registry import open_file
from dacoupler.observations.outputs import is_output, output_field
from dacoupler.observations.refining import as_its_file_says, with_units_of_readings
from dacoupler.section import Folders
from dacoupler.state.halos import doubts_about_ghosts
from dacoupler.state.layout import Layout, discover_layout
from dacoupler.state.records import Timeline
from dacoupler.state.restart import OpenRestarts, Restart
from dacoupler.state.round_trip import check_round_trip
from dacoupler.state.vectors import PARTS

_NEED_CELLS = {"operator", "footprint", "gaussian_mask", "cells"}


def grid_file(experiment: Experiment, folders: Folders) -> Path | None:
    with blaming("model", "grid"):
        return experiment.model.grid_path.existing(folders) if experiment.model.grid_path else None


def learned_layout(
    experiment: Experiment, sample: Restart, folders: Folders, problems: Problems, notes: list[str]
) -> Layout:
    """Raises at once if it cannot be learned."""
    grid = grid_file(experiment, folders)
    with blaming("model"):
        layout = discover_layout(experiment.model, sample, grid, experiment.model.formats)
    layout, warnings = layout.without_undeclared_fills(sample)
    with OpenRestarts(layout.formats) as files:
        notes += [*warnings, *doubts_about_ghosts(layout.stored.values(), files, sample)]
    with problems.at("model", "restart"):
        check_round_trip(layout, sample)
    outputs = {name: output_field(name, spec, layout) for name, spec in experiment.model.outputs.items()}
    return replace(layout, others={**layout.others, **outputs})


def with_observables(
    experiment: Experiment, layout: Layout, clock: Clock, folders: Folders
) -> tuple[Experiment, Layout]:
    sources, problems = [], Problems()
    for index, source in enumerate(experiment.observations):
        if source.variable not in layout.all:
            parts = [name for name in layout.others if name.rpartition(".")[2] in PARTS]
            words = not_among(source.variable, parts, "a part of one of the model's vectors")
            problems.add(("observations", index, "variable"), f"{words} `model.vectors` can name the components.")
        elif is_output(layout.all[source.variable]) and (stray := source.model_fields_set & _NEED_CELLS):
            problems.add(("observations", index, min(stray)), "this does not apply to an output. Remove it.")
        else:
            sources.append(as_its_file_says(source, layout, clock, folders))
            layout = with_units_of_readings(layout, source, clock, folders)
    problems.raise_any()
    return experiment.model_copy(update={"observations": tuple(sources)}), layout


def context_of(experiment: Experiment, layout: Layout, clock: Clock, folders: Folders, problems: Problems) -> Context:
    grid, model_error, truth_error = grid_file(experiment, folders), {}, {}
    with problems.at("model_error"):
        model_error = build_noises(experiment.model_error, layout, folders, grid)
    with problems.at("twin", "model_error"):
        truth_error = build_noises(experiment.twin.model_error if experiment.twin else {}, layout, folders, grid)
    check_suitability(experiment, layout, problems)
    return Context(experiment, layout, model_error if uses_model_error(experiment) else {}, truth_error, clock=clock)


def unverified_time(timeline: Timeline, layout: Layout, sample: Restart) -> list[str]:
    """Returns the notes."""
    if not layout.of_model.stored:
        return []
    index = next(iter(layout.stored.values())).file
    with open_file(sample.paths[index], layout.formats[index]) as file:
        if not timeline.spec.check or timeline.times(file) is not None:
            return []
    return [
        "The restart file tells no time that can be read, so the time of the model's output is not verified. "
        "`model.time` can say where the time is."
    ]
