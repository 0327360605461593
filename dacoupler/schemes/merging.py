"""Many readings at one spot tell no more than a few combinations of them do, and the gain is the same for those."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dacoupler.arrays import Sparse, runs_by_length
from dacoupler.covariance.noise import drop_empty_columns
from dacoupler.covariance.product import multiplied_out
from dacoupler.schemes.base import Innovations

# A combination that varies by less than this share of the strongest one is round-off.
_NEGLIGIBLE = 1e-11


def merged(seen: Innovations) -> tuple[Innovations, Sparse]:
    """The combinations, with errors of 1, and the matrix that takes readings to them."""
    root, parts, examples = sparse.csr_array(multiplied_out(seen.noise_root)), [], []
    for runs in runs_by_length(seen.sites.spots):
        if runs.shape[1] == 1:
            parts.append(sparse.diags_array(1 / seen.error).tocsr()[runs[:, 0]])
            examples.append(runs[:, 0])
            continue
        for rows in runs:
            noise = drop_empty_columns(root[rows])[0].toarray()
            varying = np.hstack([seen.anomalies[rows], noise]) / seen.error[rows, None]
            directions, sizes, _ = np.linalg.svd(varying, full_matrices=False)
            kept = (
                directions[:, : max(1, np.count_nonzero(sizes > _NEGLIGIBLE * sizes.max(initial=0)))].T
                / seen.error[rows]
            )
            starts = np.arange(len(kept) + 1) * len(rows)
            parts.append(
                sparse.csr_array((kept.ravel(), np.tile(rows, len(kept)), starts), (len(kept), len(seen.error)))
            )
            examples.append(rows[: len(kept)])
    matrix = sparse.vstack(parts, format="csr")
    combinations = replace(
        seen,
        departure=matrix @ seen.departure,
        anomalies=matrix @ seen.anomalies,
        error=np.ones(matrix.shape[0]),
        sites=seen.sites[np.concatenate(examples)],
        noise_root=matrix @ root,
    )
    return combinations, matrix
