"""A model for twins in any number of dimensions: a temperature that mixes a little and relaxes towards 10 °C."""

import netCDF4
import numpy as np
from numpy.typing import NDArray

MEAN = 10.0


def step(field: NDArray[np.float64]) -> NDArray[np.float64]:
    padded, inner = np.pad(field, 1, "edge"), (slice(1, -1),) * field.ndim
    around = sum(np.roll(padded, shift, axis)[inner] - field for axis in range(field.ndim) for shift in (1, -1))
    return MEAN + 0.95 * (field + 0.02 * around - MEAN)


if __name__ == "__main__":
    with netCDF4.Dataset("state.nc", "r+") as restart:
        restart["temp"][...] = step(np.asarray(restart["temp"][...]))
