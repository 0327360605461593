"""For a scheme that knows only independent errors: combinations of the observations that have such errors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from dacoupler.arrays import Floats, Sparse
from dacoupler.covariance.noise import drop_empty_columns
from dacoupler.covariance.product import multiplied_out, rows_scaled
from dacoupler.covariance.taper import Domain, Localization
from dacoupler.memory import refuse_unless_it_fits
from dacoupler.schemes.base import Innovations
from dacoupler.schemes.knots import MOST_CONTRAST, Knots, strengths
from dacoupler.schemes.sizing import crowding


def tempered(seen: Innovations, localization: Localization | None) -> Innovations:
    """For a local solve. The more its readings outnumber the members, the less of their errors can count as shared."""
    if seen.error_root is None or not localization:
        return seen
    near = 2 * crowding(seen.sites, localization)[0] / len(seen.error)
    found, ratio = strengths(seen.error_root, seen.own_error), (seen.error / seen.own_error) ** 2 - 1
    # Small patches are told from the state within the radius itself, however many readings they hold.
    patches = near * ratio / np.maximum(found, 1e-300)
    most = np.maximum(MOST_CONTRAST * seen.members / near, np.minimum(patches / 2, MOST_CONTRAST))
    if (found <= most).all():
        return seen
    # With a share f of the shared variance kept, the strength is f s / (1 + (1 - f) r), for r = shared / own.
    kept = np.minimum(1, most * (1 + ratio) / np.maximum(found + most * ratio, 1e-300))
    return replace(seen, error_root=multiplied_out(rows_scaled(seen.error_root, np.sqrt(kept))))


def whitened(seen: Innovations, *, only_draws: bool) -> Innovations:
    """Each stays where its observation is. With `only_draws`, no more is kept of the model error than its draws."""
    if seen.error_root is None:
        return seen
    knots = Knots(seen.error_root, 1, seen.own_error, Domain(), 1e-10)

    def white(columns: Floats) -> Floats:
        return knots.whitened(columns / knots.error[:, None]) if columns.size else columns

    draws = seen.noise_draws
    if only_draws and len(draws):
        root, draws = seen.noise_root @ seen.noise_draws, np.eye(seen.noise_draws.shape[1])
    else:
        cure = "Use `venkf` with `solver: direct`, or another scheme that solves with a gain."
        refuse_unless_it_fits(
            "model error beside correlated errors", 60 * np.prod(seen.noise_root.shape, dtype=float), cure
        )
        root = multiplied_out(seen.noise_root).toarray()
    departure, anomalies, root = np.hsplit(
        white(np.column_stack([seen.departure, seen.anomalies, root])), [1, 1 + seen.members]
    )
    return replace(
        seen,
        departure=departure[:, 0],
        anomalies=anomalies,
        error=np.ones(len(seen.error)),
        noise_root=sparse.csr_array(root),
        noise_draws=draws,
        operators={name: _white_on_cells(each, white) for name, each in seen.operators.items()},
        stored=None if seen.stored is None else white(seen.stored),
        error_root=None,
    )


def _white_on_cells(operator: Sparse, white: Callable[[Floats], Floats]) -> Sparse:
    seen, cells = drop_empty_columns(sparse.csr_array(operator))
    found = sparse.csr_array(white(seen.toarray()))
    return sparse.csr_array((found.data, cells[found.indices], found.indptr), operator.shape)
