"""The surrogate's usual forecast covariance, as a stored ensemble on the whole state."""

from collections.abc import Collection, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.formats.registry import NETCDF, open_file
from dacoupler.removal import remove
from dacoupler.state.field import result_name
from dacoupler.store.anomalies import write_anomaly
from dacoupler.tuning.knobs import Values
from dacoupler.tuning.surrogate import Surrogate

_VALUES_AT_ONCE = 20_000_000


def write_static_ensemble(
    surrogate: Surrogate, values: Values, kept: Path, folder: Path, names: Sequence[str], logarithms: Collection[str]
) -> None:
    """Each member is a combination of the anomalies that the traced run has `kept`."""
    dynamics, paths, amplitudes = surrogate.dynamics, [], []
    for window in dynamics.windows:
        for member, anomaly in zip(window.members, window.last_anomalies.T, strict=True):
            if (path := kept / f"{window.cycle:06}-{member}.nc").exists():
                paths.append(path)
                amplitudes.append(np.append(dynamics.projection @ anomaly, anomaly[dynamics.rows.drivers]))
    sizes = np.linalg.norm(amplitudes, axis=0)
    sizes[: dynamics.rank] = sizes[: dynamics.rank].max()
    sizes = np.where(sizes > 0, sizes, 1)[:, None]
    covariance = sum(
        each.covariance / (len(dynamics.windows) - surrogate.skipped)
        for each in islice(surrogate.steps(values), surrogate.skipped, None)
    )
    strengths, directions = np.linalg.eigh(covariance / sizes / sizes.T)
    root = (directions * np.sqrt(strengths.clip(min=0)))[:, strengths > 1e-8 * strengths[-1]][:, ::-1]
    # A pattern's sign is arbitrary, and must not differ from one machine's rounding to the next.
    root *= np.sign(root[np.abs(root).argmax(axis=0), np.arange(root.shape[1])])
    weights = np.linalg.pinv(np.transpose(amplitudes) / sizes, rcond=1e-6) @ root * np.sqrt(root.shape[1])

    remove(folder)
    step = max(1, _VALUES_AT_ONCE // sum(each.size for each in _read(paths[0], names).values()))
    for first in range(0, weights.shape[1], step):
        sums: dict[str, Floats] = {}
        for path, own in zip(paths, weights[:, first : first + step], strict=True):
            sums = {name: sums.get(name, 0) + np.multiply.outer(own, each) for name, each in _read(path, names).items()}
        for index in range(len(own)):
            values_of = {name: np.asarray(each[index]) for name, each in sums.items()}
            write_anomaly(folder / f"{first + index:03}.nc", values_of, logarithms)


def _read(path: Path, names: Sequence[str]) -> dict[str, Floats]:
    with open_file(path, NETCDF) as file:
        return {name: np.nan_to_num(file[result_name(name)].decoded(...)) for name in names}
