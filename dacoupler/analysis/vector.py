"""The state and the parameters as one vector, for a scheme that keeps their full covariance."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg, sparse

from dacoupler.analysis.observe import Comparison
from dacoupler.analysis.parameters import as_controls, prior_of
from dacoupler.analysis.revision import Treatment, bounds_of
from dacoupler.analysis.task import Context, Task
from dacoupler.arrays import Floats, Ints, Sparse
from dacoupler.covariance.noise import Noise
from dacoupler.ensemble.members import Ensemble
from dacoupler.schemes import Block
from dacoupler.schemes.iterative import StateVector
from dacoupler.state.restart import OpenRestarts, Restart

# A finite difference should span this many of the steps in which a file stores a value.
_FLOAT_STEPS, _INTEGER_STEPS = 3000, 30


def cells_of(context: Context) -> dict[str, Ints]:
    return {name: np.flatnonzero(field.active) for name, field in context.layout.fields.items()}


def _read(context: Context, restarts: Sequence[Restart]) -> dict[str, Floats]:
    """By field, (cells, restarts). A cell that any of them lacks is 0 in all."""
    values = {}
    with OpenRestarts(context.layout.formats) as files:
        for name, cells in cells_of(context).items():
            matrix = Treatment.of(context, name).forward(files.read_cells(restarts, context.layout.fields[name], cells))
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


def state_vector(context: Context, task: Task, comparison: Comparison | None) -> StateVector:
    assert comparison is not None
    specs, cells = context.experiment.single_parameters, cells_of(context)
    before, after = (Ensemble([*each.centre, *each.ordinary]) for each in (task.search.starts, task.forecasts))
    first, last, controls = _read(context, before.restarts), _read(context, after.restarts), as_controls(specs, after)
    *starts, state_size = np.cumsum([0, *map(len, cells.values())]).tolist()
    offsets = dict(zip(cells, starts, strict=True))

    def rows(block: Block) -> Ints:
        if block.variable is None:
            return block.columns[:, None] + int(state_size)
        field = context.layout.fields[block.variable]
        numbers: Ints = np.where(field.active, offsets[field.name] + field.active.cumsum().reshape(field.shape) - 1, -1)
        return numbers[block.columns]

    prior = prior_of(context, after.centre, 0)
    highs = [
        Treatment.of(context, name).forward(np.full(len(cells[name]), bounds_of(context, name).high)) for name in cells
    ]
    resolutions = [_resolution(context, before[0].restart, name, first[name][:, 0]) for name in cells]
    return StateVector(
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
    with OpenRestarts(context.layout.formats) as files:
        codec = files.codec(restart, context.layout.fields[name])
    if resolution := max(each.resolution for each in context.layout.all[name].as_stored):
        return np.full(len(values), _INTEGER_STEPS * resolution)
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
        if noise and noise.observed_knots is not None:
            touched.append(
                np.column_stack([noise.first_row + np.arange(len(noise.observed_knots)), knots + noise.observed_knots])
            )
        knots += blocks[-1].shape[1]
    pairs = np.vstack(touched)
    first = pairs[pairs[:, 0].argsort(), 1]
    whole = sparse.block_diag([*blocks, sparse.csr_array((parameters, 0))], format="csc")
    return sparse.csr_array(whole[:, np.concatenate([first, np.setdiff1d(np.arange(knots), first)])])


def _operator(comparison: Comparison, cells: Mapping[str, Ints], parameters: int) -> Sparse:
    is_whitened = comparison.innovations and comparison.innovations.error_root is not None
    if is_whitened or any(each.is_early.any() for each in comparison.simulated.sources):
        return None
    operators, count = (found.operators, len(found.error)) if (found := comparison.innovations) else ({}, 0)
    parts = [
        operators[name][:, own] if name in operators else sparse.csr_array((count, len(own)))
        for name, own in cells.items()
    ]
    return sparse.hstack([*parts, sparse.csr_array((count, parameters))], format="csr")
