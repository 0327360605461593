"""Reads the forcing files once, and finds what the noise lies on."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy import sparse

from dacoupler.arrays import Sparse, rms
from dacoupler.clock import Clock
from dacoupler.covariance.noise import smoothing_kernel
from dacoupler.errors import InputError, Problems, blaming, not_among
from dacoupler.forcing.arrays import ForcingArrays
from dacoupler.forcing.file import ForcingFile
from dacoupler.forcing.noise import ForcingNoise
from dacoupler.forcing.spec import Cut, ForcingError, ForcingSpec
from dacoupler.forcing.supply import Forcing, Supplied
from dacoupler.forcing.table import ForcingTable
from dacoupler.formats.declaration import Declaration
from dacoupler.formats.described import Described
from dacoupler.formats.npz import Npz
from dacoupler.formats.registry import format_of
from dacoupler.geometry import Places, Space
from dacoupler.section import Folders
from dacoupler.state.field import Field, Slot
from dacoupler.state.grid import Grid
from dacoupler.state.layout import Layout, with_shared_spaces

Errors = Mapping[str, ForcingError]


def read_forcing(
    specs: Mapping[str, ForcingSpec], folders: Folders, clock: Clock, usual_cut: Cut, *, has_noise: bool = False
) -> Forcing:
    """Without noise, a file that is not cut need not be understood."""
    problems, files = Problems(), {}
    for name, spec in specs.items():
        with problems.at("model", "forcing", name):
            path = spec.file.existing(folders)
            cut = usual_cut if spec.cut is True else spec.cut or None
            files[name] = Supplied(path, _read(path, spec, clock) if cut or has_noise else None, cut)
    problems.raise_any()
    return Forcing(files)


def _read(path: Path, spec: ForcingSpec, clock: Clock) -> ForcingFile:
    kind = None if spec.format == "csv" else spec.kind or format_of(path)
    file = ForcingArrays.read(path, kind, spec, clock) if kind else ForcingTable.read(path, spec, clock)
    if not len(file.times) or not (np.diff(file.times) >= 0).all() or np.isnan(file.times).any():
        raise InputError(f"the records of {path} must all have times, and be in their order.")
    return file


def lacks(forcing: Forcing, clock: Clock, start: float, end: float) -> Iterator[tuple[str, str]]:
    """The files that do not reach over a period, and how so. A record may hold for the step before or after it."""
    for name, each in forcing.files.items():
        if each.file:
            times = each.file.times
            steps = np.diff(np.unique(times)) if times[0] < times[-1] else [np.inf]
            before = steps[0] * (each.cut != "starting") + 1e-6 * (end - start)
            after = steps[-1] * (each.cut != "ending") + 1e-6 * (end - start)
            if times[0] - before > start or times[-1] + after < end:
                held = f"{clock.show(times[0])} to {clock.show(times[-1])}"
                cure = " If each row holds for the step after it, say `cut: starting`." * (each.cut == "ending")
                yield (
                    name,
                    f"{each.path} runs from {held}, and the model from {clock.show(start)} to {clock.show(end)}.{cure}",
                )


def cautions(forcing: Forcing, period: tuple[float, float]) -> Iterator[str]:
    for name, noise in {**forcing.truth_noises, **forcing.noises}.items():
        if noise.spec.length and not forcing.fields[name].grid.sizes:
            yield f"Warning: {name} lies on no grid, so its noise is the same everywhere, whatever its `length`."
    for name, file in product(forcing.fields, (each.file for each in forcing.files.values())):
        if file and file.holds(name) and (room := file.room(name)):
            yield (
                f"Warning: {file.path.name} can hold {name} only from {room[0]:.4g} to {room[1]:.4g}, so its noise is "
                "clipped to that. Unpack the file, or widen the valid range."
            )
        for code in file.undeclared_codes(name) if isinstance(file, ForcingTable) and file.holds(name) else ():
            yield (
                f"Warning: {name} is {code:g} in some rows of the forcing, which stands apart, and gets noise there. "
                f"If that is a gap, give the file `missing: [{code:g}]`."
            )
        noise = forcing.noises.get(name) or forcing.truth_noises[name]
        if isinstance(file, ForcingTable) and file.holds(name) and _rounds_away(file, name, noise.spec, period):
            yield (
                f"Warning: the column of {name} in {file.path.name} has too few digits for its noise, which is largely "
                "rounded away. If the model reads any width, say `fixed_columns: false`."
            )


def _rounds_away(file: ForcingFile, name: str, spec: ForcingError, period: tuple[float, float]) -> bool:
    lost, draws = [np.zeros(0)], np.random.default_rng(0)
    for record in file.some_records(*period, 50):
        old = file.values(name, record)
        size = spec.std * (np.abs(old) if spec.log else np.ones(len(old)))
        new = old + size * draws.uniform(0, 1, len(old))
        lost.append(np.abs(file.as_written(name, record, new) - new)[size > 0] / size[size > 0])
    return rms(np.concatenate(lost)) > 0.2


def with_noise(forcing: Forcing, errors: Errors, truth_errors: Errors, layout: Layout) -> tuple[Forcing, Layout]:
    """The layout gains a field for each, in a file of its own."""
    problems, fields, labels, times = Problems(), {}, dict(layout.labels), {}
    files = [each.file for each in forcing.files.values() if each.file]
    for name in {**errors, **truth_errors}:
        with problems.at(*(() if name in errors else ("twin",)), "forcing_error", name):
            if not (holders := [each for each in files if each.holds(name)]):
                known = [own for each in files for own in each.names]
                words = not_among(name, known, "a column or variable of the files under `model.forcing`")
                cure = " A variable must lie along the file's time, which `columns: {time: NAME}` can choose."
                raise InputError(words + cure * any(isinstance(each, ForcingArrays) for each in files))
            has_length = any(each[name].length for each in (errors, truth_errors) if name in each)
            lies_on = holders[0].field(name)
            if has_length and len(holders) > 1:
                raise InputError(f"several files hold {name}. For a `length`, give each its own name under `columns`.")
            fields[name] = found = _noise_field(name, lies_on if has_length else None, layout)
            own = holders[0].labels(name) if isinstance(holders[0], ForcingArrays) else {}
            labels[found.name] = {
                key: each for key, each in own.items() if each.dims and set(each.dims) <= found.sizes.keys()
            }
            times[name] = np.unique(np.concatenate([each.times for each in holders]))
    problems.raise_any()
    if not fields:
        return forcing, layout
    everything = with_shared_spaces({**layout.fields, **{each.name: each for each in fields.values()}})
    fields = {name: everything[each.name] for name, each in fields.items()}
    declared = {each.name: Declaration(dimensions=tuple(each.sizes)) for each in fields.values()}
    layout = replace(
        layout,
        fields={**layout.fields, **{each.name: each for each in fields.values()}},
        labels=labels,
        formats=[*layout.formats, Described(Npz(), declared)],
        own_files=1,
    )

    def noises(specs: Errors) -> dict[str, ForcingNoise]:
        return {
            name: ForcingNoise(spec, _kernel(name, spec, fields[name]), times[name]) for name, spec in specs.items()
        }

    return replace(forcing, fields=fields, noises=noises(errors), truth_noises=noises(truth_errors)), layout


def _noise_field(name: str, lies_on: Field | None, layout: Layout) -> Field:
    own = "".join(char if char.isalnum() else "_" for char in name) + "_noise"
    if own in layout.all:
        raise InputError(f"the results would have two variables called {own}. Give it another name under `columns`.")
    grid = lies_on.grid if lies_on else Grid({}, Space(), ())
    if any(each.is_index for each in grid.coordinates):  # A file without coordinates may have the model's cells.
        alike = (
            each.grid for each in layout.fields.values() if list(each.grid.sizes.items()) == list(grid.sizes.items())
        )
        grid = next(alike, grid)
    for space in (each.grid.space for each in layout.fields.values() if each.grid.space == grid.space):
        grid = grid.in_unit_of(space)
    return Field(
        own,
        len(layout.formats),
        (Slot(own),),
        grid.sizes,
        grid,
        vertical=None,
        water=grid.located[:, None],
        bounds=(-np.inf, np.inf),
        nan_is_dry=False,
        attributes={"long_name": f"noise on {name}"},
        precision=np.dtype("f8"),
        labels={},
        description=own,
    )


def _kernel(name: str, spec: ForcingError, field: Field) -> Sparse:
    if not spec.length or not field.grid.sizes:
        return sparse.csr_array(np.ones((field.shape[0], 1)))
    with blaming("forcing_error", name, "length"):
        return smoothing_kernel(Places(field.grid.space, field.grid.points), field.grid.space.measure(spec.length))
