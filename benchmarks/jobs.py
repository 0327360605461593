"""The analysis jobs that are timed. Each is a folder with `members/`, tables of readings and `experiment.yaml`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import yaml
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial import Delaunay

Array = NDArray[Any]
NOON = "2020-01-02T00:00Z"
DEPTHS = np.round(np.geomspace(4, 1040, 20)) - 3 + np.arange(20)
KM_PER_DEGREE = 111.2


@dataclass(frozen=True)
class Variable:
    dims: Sequence[str]
    values: Array
    attributes: Mapping[str, object] | None = None


def write_netcdf(path: Path, variables: Mapping[str, Variable], *, compressed: bool = False) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format="NETCDF4" if compressed else "NETCDF3_64BIT_OFFSET") as file:
        for name, each in variables.items():
            for dim, size in zip(each.dims, each.values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            # A chunk for each layer lies across every block that the analysis reads.
            chunks = (1, *each.values.shape[1:]) if compressed and each.values.ndim == 3 else None
            fill = 1e20 if np.ma.isMA(each.values) else None
            variable = file.createVariable(
                name,
                each.values.dtype,
                tuple(each.dims),
                zlib=compressed,
                complevel=1,
                chunksizes=chunks,
                fill_value=fill,
            )
            variable.setncatts(dict(each.attributes or {}))
            variable[...] = each.values


def _write_table(path: Path, time: str, columns: Mapping[str, Array]) -> None:
    rows, header = np.column_stack(list(columns.values())), ",".join(["time", *columns])
    np.savetxt(path, rows, ",".join([time, *["%.5f"] * len(columns)]), header=header, comments="")


def _smooth(generator: np.random.Generator, shape: tuple[int, int, int], widths: tuple[float, ...]) -> Array:
    """With a variance of 1."""
    field = gaussian_filter(generator.standard_normal(shape, np.float32), widths, mode="wrap", truncate=3)
    return np.asarray(field / field.std())


def write_large(
    folder: Path, rows: int, columns: int, members: int, readings: int, *, compressed: bool = False
) -> None:
    """One variable of 20 layers on a plane, read at the surface, with a radius of 10 cells."""
    generator, sizes = np.random.default_rng(1), {"depth": 20, "y": rows, "x": columns}
    axes = {name: Variable([name], np.arange(size, dtype="f4")) for name, size in sizes.items()}
    for member in range(members):
        temp = Variable(list(sizes), 10 + _smooth(generator, (20, rows, columns), (1, 3, 3)))
        write_netcdf(folder / "members" / f"{member:04}.nc", {**axes, "temp": temp}, compressed=compressed)
    x, y = generator.uniform(0, columns - 1, readings), generator.uniform(0, rows - 1, readings)
    _write_table(folder / "sst.csv", "1", {"x": x, "y": y, "value": 10 + generator.standard_normal(readings)})
    experiment = {
        "model": {"state": ["temp"]},
        "observations": [{"file": "sst.csv", "variable": "temp", "error": 0.5, "depth": "surface"}],
        "scheme": {"name": "denkf", "localization": {"radius": 10}},
    }
    (folder / "experiment.yaml").write_text(yaml.safe_dump(experiment))


def _lon_lat(east: Array, north: Array) -> tuple[Array, Array]:
    """From kilometres on a bent and turned sheet."""
    turned = (east + 1j * (north + east**2 / 1e4 / (1 + np.abs(east) / 2000))) * np.exp(0.35j)
    lat = 25 + turned.imag / KM_PER_DEGREE
    return 170 + turned.real / KM_PER_DEGREE / np.cos(np.radians(lat)), lat


def _ocean_experiment(state: Mapping[str, object], noisy: Mapping[str, float], errors: Mapping[str, float]) -> str:
    sources = [
        {"file": f"{name}.csv", "variable": "temp", "error": error} | ({"depth": "surface"} if name == "sst" else {})
        for name, error in errors.items()
    ]
    experiment = {
        "model": {"grid": "grid.nc", "state": state},
        "model_error": {name: {"std": std, "length": "40km", "layers": 3} for name, std in noisy.items()},
        "observations": sources,
        "scheme": {"name": "venkf", "localization": {"radius": "150km"}},
    }
    return yaml.safe_dump(experiment, sort_keys=False)


_TIME = Variable(["time"], np.ones(1), {"units": "days since 2020-01-01"})
_DEPTH = Variable(["depth"], DEPTHS, {"units": "m", "positive": "down"})
_EAST, _NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def write_ocean(folder: Path, side: int = 200, images: int = 30_000, profiles: int = 300, members: int = 32) -> None:
    """A geographic C-grid of 10 km with land and a shelf, five variables, readings at the surface, and profiles."""
    generator = np.random.default_rng(2)

    def eddies() -> Array:
        return _smooth(generator, (len(DEPTHS), side, side), (2, 3, 3))

    def place(row: Array, column: Array) -> tuple[Array, Array]:
        return _lon_lat(10 * (column - side / 2), 10 * (row - side / 2))

    relief = _smooth(generator, (1, side, side), (0, 12, 12))[0] + np.linspace(-2, 2, side)
    bed = (1500 * (relief - np.quantile(relief, 0.18))).clip(0, 1200)
    beds = {"t": bed, "u": np.minimum(bed[:, :-1], bed[:, 1:]), "v": np.minimum(bed[:-1], bed[1:])}
    grid = {"depth": _DEPTH}
    for at, (north, east) in {"t": (0, 0), "u": (0, 0.5), "v": (0.5, 0)}.items():
        dims, (rows, columns) = (f"y_{at}", f"x_{at}"), np.indices(beds[at].shape)
        lon, lat = place(rows + north, columns + east)
        grid |= {f"lon_{at}": Variable(dims, lon, _EAST), f"lat_{at}": Variable(dims, lat, _NORTH)}
        grid[f"h_{at}"] = Variable(dims, beds[at])
        grid[f"levels_{at}"] = Variable(dims, np.searchsorted(DEPTHS, beds[at]).astype("i4"))
    write_netcdf(folder / "grid.nc", grid)

    kinds = {"temp": ("t", 12, 0.5), "salt": ("t", 35, 0.1), "u": ("u", 0, 0.1), "v": ("v", 0, 0.1)}
    for member in range(members):
        restart = {"time": _TIME}
        for name, (at, mean, std) in kinds.items():
            height, width = beds[at].shape
            values = np.ma.array(mean + std * eddies()[:, :height, :width], mask=DEPTHS[:, None, None] >= beds[at])
            restart[name] = Variable(("time", "depth", f"y_{at}", f"x_{at}"), values[None])
        restart["zeta"] = Variable(("time", "y_t", "x_t"), np.ma.array(0.05 * eddies()[0], mask=bed <= DEPTHS[0])[None])
        write_netcdf(folder / "members" / f"{member:03}.nc", restart)

    truth = 12 + 0.5 * eddies()
    write_netcdf(folder / "truth.nc", {"temp": Variable(("depth", "y_t", "x_t"), truth)})
    corners = np.minimum(beds["v"][:, :-1], beds["v"][:, 1:])
    for name, count, layers, error in ("sst", images, 1, 0.4), ("profiles", profiles, len(DEPTHS), 0.2):
        wet = np.argwhere(corners > DEPTHS[layers - 1])
        spots = generator.choice(wet, count) + generator.uniform(0.05, 0.95, (count, 2))
        (row, column), layer = spots.repeat(layers, axis=0).T, np.arange(count * layers) % layers
        values = generator.normal(map_coordinates(truth, [layer, row, column], order=1), error)
        table = dict(zip(("lon", "lat"), place(row, column), strict=True)) | {"value": values}
        _write_table(folder / f"{name}.csv", NOON, table | ({"depth": DEPTHS[layer]} if layers > 1 else {}))
    state = {name: {"coordinates": [f"lon_{at}", f"lat_{at}"], "vertical": "depth"} for name, (at, *_) in kinds.items()}
    state["zeta"] = {"coordinates": ["lon_t", "lat_t"]}
    experiment = _ocean_experiment(state, {"temp": 0.1, "salt": 0.02}, {"sst": 0.4, "profiles": 0.2})
    (folder / "experiment.yaml").write_text(experiment)


def write_mesh(
    folder: Path, nodes: int = 200_000, layers: int = 10, members: int = 32, *, ordered: bool = False
) -> None:
    """Triangles over the ocean's area, with a temperature and a water level. Unless `ordered`, nodes lie at random."""
    generator = np.random.default_rng(3)
    spots = generator.uniform(0, 199, (2, nodes))
    spots = spots[:, np.lexsort([spots[1], spots[0] // 2])] if ordered else spots
    lon, lat = _lon_lat(*(10 * (spots[::-1] - 100)))
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "node_coordinates": "lon lat"}
    grid = {
        "mesh": Variable([], np.array(0, "i4"), topology | {"face_node_connectivity": "faces"}),
        "faces": Variable(["face", "corner"], Delaunay(spots.T).simplices.astype("i4"), {"start_index": 0}),
        "lon": Variable(["node"], lon, _EAST),
        "lat": Variable(["node"], lat, _NORTH),
        "depth": Variable(["depth"], DEPTHS[:layers], _DEPTH.attributes),
    }
    write_netcdf(folder / "grid.nc", grid)

    def eddies(count: int, at: Array) -> Array:
        return np.array(
            [map_coordinates(each, at, order=1) for each in _smooth(generator, (count, 200, 200), (2, 3, 3))]
        )

    for member in range(members):
        on_nodes = {"mesh": "mesh", "location": "node"}
        restart = {
            "time": _TIME,
            "temp": Variable(("time", "depth", "node"), 12 + 0.5 * eddies(layers, spots)[None], on_nodes),
            "zeta": Variable(("time", "node"), 0.05 * eddies(1, spots), on_nodes),
        }
        write_netcdf(folder / "members" / f"{member:03}.nc", restart)
    read = generator.uniform(2, 197, (2, 30_000))
    table = dict(zip(("lon", "lat"), _lon_lat(*(10 * (read[::-1] - 100))), strict=True))
    _write_table(folder / "sst.csv", NOON, table | {"value": generator.normal(12 + 0.5 * eddies(1, read)[0], 0.4)})
    state = {"temp": {"coordinates": ["lon", "lat"], "vertical": "depth"}, "zeta": {"coordinates": ["lon", "lat"]}}
    (folder / "experiment.yaml").write_text(_ocean_experiment(state, {"temp": 0.1}, {"sst": 0.4}))
