"""Files that each hold one anomaly: what a member differs by from the estimate."""

from collections.abc import Collection, Mapping
from pathlib import Path

from dacoupler.arrays import Floats
from dacoupler.ensemble.stored import ANOMALY_MARK
from dacoupler.state.field import result_name
from dacoupler.store.files import new_netcdf


def write_anomaly(path: Path, values: Mapping[str, Floats], logarithms: Collection[str]) -> None:
    """`values` are by field, as (columns, layers), and by parameter, as a number."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with new_netcdf(path, "One member of a stored ensemble, less its centre") as dataset:
        dataset.setncattr(ANOMALY_MARK, 1)
        for name, each in values.items():
            dims = [f"{result_name(name)}_{axis}" for axis in ("column", "layer")[: each.ndim]]
            for dim, size in zip(dims, each.shape, strict=True):
                dataset.createDimension(dim, size)
            variable = dataset.createVariable(result_name(name), each.dtype, dims)
            variable.setncatts(
                {"long_name": f"anomaly of {name}", "transform": "log" if name in logarithms else "none"}
            )
            variable[...] = each
