"""Write `images.nc`: synthetic, cloudy satellite images of a true run of the lake.

Run it in the folder that holds the built model, `grid.nc` and the initial files. In every clear pixel,
(turbidity - 0.0449) / 1.09 - chlorophyll / 10 is the run's suspended matter in the top layer, plus noise.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

import jinja2
import netCDF4
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

Field = NDArray[np.float64]

ADAPTER = Path(__file__).resolve().parent
SEED = 2009
PIXELS_PER_CELL = 4
# In mg/l. Averaging a cell's pixels removes most of the first, and none of the second.
PIXEL_NOISE, CELL_NOISE = 0.2, 0.3
CLOUD_COVER = (0.1, 0.6)
PACKING_STEP, FILL_VALUE = 0.01, -32768
UNITS = {"turbidity": "1", "chlorophyll": "ug l-1"}
LONG_NAMES = {"turbidity": "turbidity in FNU", "chlorophyll": "chlorophyll-a concentration"}


def true_surfaces(setup: Path, start: datetime, settings: Mapping[str, float], times: Sequence[datetime]) -> Field:
    """Run the model through the ascending `times`, and return the top layer's suspended matter at each."""
    template = jinja2.Template(
        (ADAPTER / "lake.cifmod.j2").read_text(encoding="utf-8"), undefined=jinja2.StrictUndefined
    )
    surfaces = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for source in (ADAPTER / "defruns", setup / "grid.nc", setup / "lake.phsics.nc", setup / "lake.sedics.nc"):
            shutil.copyfile(source, folder / source.name)
        for end in times:
            if end > start:
                text = template.render(start=start, end=end, duration=(end - start).total_seconds(), settings=settings)
                run_window(setup / "lake", folder, text)
            with netCDF4.Dataset(folder / "lake.sedics.nc") as restart:
                surfaces.append(restart["cvol"][-1, -1])
            start = end
    return np.array(surfaces)


def run_window(program: Path, folder: Path, input_text: str) -> None:
    """Run once, and make the results the next initial files."""
    (folder / "lake.cifmod").write_text(input_text, encoding="utf-8")
    finished = subprocess.run([program], cwd=folder, capture_output=True, text=True, check=False)
    if finished.returncode or (folder / "lake.errlog").exists():
        raise SystemExit(f"the true run failed: {finished.stderr.strip()}")
    for kind in ("phs", "sed"):
        (folder / f"lake.{kind}fin.nc").replace(folder / f"lake.{kind}ics.nc")


def refine(cells: Field) -> Field:
    return cells.repeat(PIXELS_PER_CELL, axis=0).repeat(PIXELS_PER_CELL, axis=1)


def patches(rng: np.random.Generator, shape: tuple[int, ...], size_in_cells: float) -> Field:
    """A smooth random image with mean 0 and variance 1."""
    image: Field = gaussian_filter(rng.standard_normal(shape), size_in_cells * PIXELS_PER_CELL, mode="wrap")
    return (image - float(image.mean())) / float(image.std())


def photograph(rng: np.random.Generator, surface: Field, wet: Field) -> dict[str, Field]:
    """One scene, with NaN on land and under clouds."""
    water = refine(wet) == 1
    tsm = refine(surface + rng.normal(0, CELL_NOISE, surface.shape)) + rng.normal(0, PIXEL_NOISE, water.shape)
    chlorophyll = 6 * np.exp(0.25 * patches(rng, water.shape, size_in_cells=2.5))
    turbidity = 1.09 * (tsm + chlorophyll / 10) + 0.0449
    cloudiness = patches(rng, water.shape, size_in_cells=1.2)
    clear = water & (cloudiness < np.quantile(cloudiness[water], 1 - rng.uniform(*CLOUD_COVER)))
    return {"turbidity": np.where(clear, turbidity, np.nan), "chlorophyll": np.where(clear, chlorophyll, np.nan)}


def pack(image: Field) -> NDArray[np.int16]:
    """Values beyond the range saturate, as in a sensor, instead of wrapping around."""
    counts = np.clip(np.rint(image / PACKING_STEP), FILL_VALUE + 1, np.iinfo(np.int16).max)
    return np.where(np.isnan(image), FILL_VALUE, counts).astype(np.int16)


def write_images(
    path: Path, times: Sequence[datetime], faces: Mapping[str, Field], scenes: Sequence[Mapping[str, Field]]
) -> None:
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as images:
        images.setncatts({"Conventions": "CF-1.8", "title": "Synthetic satellite images of an idealized lake"})
        images.createDimension("time", len(times))
        time = images.createVariable("time", "f8", ("time",))
        time.setncatts({"standard_name": "time", "units": "seconds since 1970-01-01 00:00:00", "calendar": "standard"})
        time[:] = [moment.timestamp() for moment in times]
        for name, edges in faces.items():
            pixel_edges = np.linspace(edges[0], edges[-1], PIXELS_PER_CELL * (edges.size - 1) + 1)
            images.createDimension(name, pixel_edges.size - 1)
            axis = images.createVariable(name, "f8", (name,))
            axis.setncatts({"standard_name": f"projection_{name}_coordinate", "units": "m", "axis": name.upper()})
            axis[:] = (pixel_edges[:-1] + pixel_edges[1:]) / 2
        for name, units in UNITS.items():
            band = images.createVariable(name, "i2", ("time", "y", "x"), fill_value=FILL_VALUE)
            band.setncatts({"long_name": LONG_NAMES[name], "units": units, "scale_factor": PACKING_STEP})
            band.set_auto_maskandscale(False)
            band[:] = [pack(scene[name]) for scene in scenes]


def utc_time(text: str) -> datetime:
    time = datetime.fromisoformat(text)
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("start", type=utc_time, help="ISO time of the initial files; UTC if it has no zone")
    parser.add_argument("settings", type=json.loads, help="all settings of the true run, as JSON")
    parser.add_argument("times", type=utc_time, nargs="+", help="ISO times of the images")
    arguments = parser.parse_args()
    times = sorted(set(arguments.times))
    if times[0] < arguments.start:
        parser.error(f"the image at {times[0]} comes before the start, {arguments.start}")

    setup = Path.cwd()
    with netCDF4.Dataset(setup / "grid.nc") as grid:
        grid.set_auto_mask(False)
        wet, faces = grid["wet"][:], {"y": grid["y_v"][:], "x": grid["x_u"][:]}
    rng = np.random.default_rng(SEED)
    surfaces = true_surfaces(setup, arguments.start, arguments.settings, times)
    write_images(setup / "images.nc", times, faces, [photograph(rng, surface, wet) for surface in surfaces])


if __name__ == "__main__":
    main()
