"""The state and the parameters as one vector, for a scheme that keeps their full covariance."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg, sparse

from dacoupler.analysis.editing import limits_of
from dacoupler.analysis.innovations import Comparison
from dacoupler.analysis.parameters import as_controls, prior_of
from dacoupler.analysis.task import CENTRAL, Context, Task
from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.covariance.noise import Noise
from dacoupler.schemes import Block
from dacoupler.schemes.iterative import Whole
from dacoupler.state.netcdf import Codec
from dacoupler.state.restart import OpenRestarts, Restart

# A finite difference should span this many of the steps in which a file stores a value.
_FLOAT_STEPS, _INTEGER_STEPS = 3000, 30


def cells_of(context: Context) -> dict[str, Ints]:
    return {name: np.flatnonzero(field.active) for name, field in context.layout.fields.items()}


def _read(context: Context, restarts: Sequence[Restart]) -> dict[str, Floats]:
    """By field, (cells, restarts). A cell that any of them lacks is 0 in all."""
    values = {}
    with OpenRestarts() as files:
        for name, cells in cells_of(context).items():
            matrix = limits_of(context, name).to_control(files.read_cells(restarts, context.layout.fields[name], cells))
            values[name] = np.where(np.isfinite(matrix).all(axis=1, keepdims=True), matrix, 0)
    return values


def first_covariance(context: Context, files: Sequence[Restart], spread: Mapping[str, Noise]) -> Floats:
    """That of the initial files, if there are several, plus that of the `spread` and of the parameters."""
    values = _read(context, files)
    parts = []
    for name, cells in cells_of(context).items():
        root = (
            spread[name].rows(cells, values[name].mean(axis=1)) if name in spread else sparse.csr_array((len(cells), 0))
        )
        parts.append((root @ root.T).toarray())
    state = linalg.block_diag(*parts) + (np.cov(np.vstack([*values.values()])) if len(files) > 1 else 0)
    variances = [spec.std**2 for spec in context.experiment.single_parameters.values()]
    return np.asarray(linalg.block_diag(state, np.diag(variances)))


def whole_of(context: Context, run: Task, comparison: Comparison | None) -> Whole:
    assert comparison is not None
    names, specs, cells = [CENTRAL, *run.members], context.experiment.single_parameters, cells_of(context)
    first, last = (_read(context, [states[name] for name in names]) for states in (run.previous, run.forecasts))
    controls = as_controls(specs, run.parameters, names)
    *starts, state_size = np.cumsum([0, *map(len, cells.values())]).tolist()
    offsets = dict(zip(cells, starts, strict=True))

    def rows(block: Block) -> Ints:
        if block.variable is None:
            return block.columns[:, None] + int(state_size)
        field = context.layout.fields[block.variable]
        numbers: Ints = np.where(field.active, offsets[field.name] + field.active.cumsum().reshape(field.shape) - 1, -1)
        return numbers[block.columns]

    prior, limits = prior_of(context, run.parameters, [CENTRAL], 0), [limits_of(context, name) for name in cells]
    highs = [each.to_control(np.full(len(cells[each.name]), each.bounds[1])) for each in limits]
    resolutions = [_resolution(context, run.previous[CENTRAL], name, first[name][:, 0]) for name in cells]
    return Whole(
        start=np.vstack([*first.values(), controls]),
        end=np.vstack([*last.values(), controls]),
        high=np.concatenate([*highs, prior.high]),
        resolution=np.concatenate(
            [*resolutions, np.maximum(_FLOAT_STEPS * np.spacing(np.abs(prior.value)), prior.least_step * prior.std)]
        ),
        noise_root=_noise_root(comparison, cells, last, len(specs)),
        operator=_operator(comparison, cells, len(specs)),
        rows=rows,
    )


def _resolution(context: Context, restart: Restart, name: str, values: Floats) -> Floats:
    field = context.layout.fields[name]
    with OpenRestarts() as files, files.variable(restart.paths[field.file], field.slots[0].path) as variable:
        codec = Codec.of(variable)
    if codec.stored.kind != "f":
        return np.full(len(values), _INTEGER_STEPS * abs(codec.scale))
    return np.full(len(values), _FLOAT_STEPS * float(np.finfo(codec.stored).eps) * np.abs(values).max(initial=0))


def _noise_root(
    comparison: Comparison, cells: Mapping[str, Ints], values: Mapping[str, Floats], parameters: int
) -> Sparse:
    blocks, touched, knots = [], [np.zeros((0, 2), np.int64)], 0
    for name, own in cells.items():
        noise = comparison.noises.get(name)
        blocks.append(noise.noise.rows(own, values[name][:, 0]) if noise else sparse.csr_array((len(own), 0)))
        if noise and noise.seen_knots is not None:
            touched.append(
                np.column_stack([noise.first_row + np.arange(len(noise.seen_knots)), knots + noise.seen_knots])
            )
        knots += blocks[-1].shape[1]
    pairs = np.vstack(touched)
    first = pairs[pairs[:, 0].argsort(), 1]
    whole = sparse.block_diag([*blocks, sparse.csr_array((parameters, 0))], format="csc")
    return sparse.csr_array(whole[:, np.concatenate([first, np.setdiff1d(np.arange(knots), first)])])


def _operator(comparison: Comparison, cells: Mapping[str, Ints], parameters: int) -> Sparse:
    if any(view.is_early.any() for view in comparison.views):
        return None
    operators, count = (comparison.seen.operators, len(comparison.seen.error)) if comparison.seen else ({}, 0)
    parts = [
        operators[name][:, own] if name in operators else sparse.csr_array((count, len(own)))
        for name, own in cells.items()
    ]
    return sparse.hstack([*parts, sparse.csr_array((count, parameters))], format="csr")
