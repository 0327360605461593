"""Writes the tutorial's restart file, and made-up readings from a river whose inflow is warmer than the model's."""

from datetime import UTC, datetime
from pathlib import Path

import netCDF4
import numpy as np
from river import advance

START = datetime(2024, 6, 1, tzinfo=UTC).timestamp()
STATIONS = {"Weir": 4, "Mill": 14, "Bridge": 22, "Harbour": 34}  # the cell of each
x = 1000.0 * np.arange(40)

with netCDF4.Dataset("river_in.nc", "w") as restart:
    restart.createDimension("x", len(x))
    for name, dims, values, meaning, units in (
        ("time", (), START, "time", "seconds since 1970-01-01"),
        ("x", ("x",), x, "distance downstream", "m"),
        ("temp", ("x",), 12, "water temperature", "degC"),
    ):
        variable = restart.createVariable(name, "f8", dims)
        variable.setncatts({"long_name": meaning, "units": units})
        variable[...] = values

noise = np.random.default_rng(1)
temp, rows = np.full(len(x), 12.5), ["time,station,x,value"]
for hour in range(1, 25):
    time = START + 3600 * hour
    temp = advance(temp, x, time - 3600, time, inflow=14.5)
    for name, cell in STATIONS.items():
        reading = temp[cell] + noise.normal(0, 0.1)
        rows.append(f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%MZ},{name},{x[cell]:g},{reading:.2f}")
Path("gauges.csv").write_text("\n".join(rows) + "\n")
