"""Spoils twins in one, two and three dimensions, follows the advice that they get, and compares with the truth."""

import argparse
import json
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from mixing import MEAN, step
from scipy.ndimage import gaussian_filter

import dacoupler

SIZES = {1: {"x": 30}, 2: {"y": 12, "x": 12}, 3: {"depth": 8, "y": 6, "x": 10}}
CYCLES, MEMBERS, LENGTH, STATIONS = 24, 8, 4, 8


@dataclass(frozen=True)
class Fault:
    """As it stands it is none."""

    kind: str = ""  # of the advice that it should get
    changes: Mapping[str, Any] = field(default_factory=dict)
    model_error: float = 0.05  # the true one
    error: float = 0.1
    bias: float = 0.0  # of one station
    offset: float = 0.0
    factor: float = 1.0
    jump: float = 0.0  # of the truth, at a quarter of the run
    is_local: bool = False  # the model is wrong only where readings are used: at one end, or at the surface
    by_hand: Mapping[str, Any] = field(default_factory=dict)  # what a user does who reads advice without changes


FAULTS = {
    "none": Fault(),
    "collapse": Fault("spread", {"model_error.temp.std": 1e-4}, model_error=0.15),
    "small model error": Fault("spread", {"model_error.temp.std": 0.01}, model_error=0.4),
    "large model error": Fault("excess", {"model_error.temp.std": 2}),
    "small error": Fault("error", {"observations[0].error": 0.01}, error=0.3),
    "large error": Fault("caution", {"observations[0].error": 2}),
    "biased station": Fault("bias", bias=1.5),
    "kelvin": Fault("offset", offset=273.15, by_hand={"observations[0].units": "K"}),
    "hundredths": Fault("offset", factor=100, by_hand={"observations[0].units": "0.01 degC"}),
    "lost by rejection": Fault("rejections", {"observations[0].reject": 3}, jump=3),
    "reach": Fault("harm", {"model_error.temp": {"std": 0.2, "length": 30}}, model_error=0.01, is_local=True),
}


def write_twin(folder: Path, fault: Fault, dimensions: int, seed: int) -> xr.DataArray:
    """Returns the truth."""
    sizes, random = SIZES[dimensions], np.random.default_rng([seed, dimensions])
    shape, coordinates = tuple(sizes.values()), {name: np.arange(float(size)) for name, size in sizes.items()}
    first = xr.Dataset({"temp": (list(sizes), np.full(shape, MEAN), {"units": "degC"})}, coordinates)
    if "depth" in sizes:
        first["depth"].attrs = {"units": "m", "positive": "down"}
    first.to_netcdf(folder / "first.nc", format="NETCDF3_CLASSIC")

    # Along the first axis: depth in three dimensions.
    cells, states = random.integers(0, shape, (STATIONS + 3, dimensions)), [first.temp.values]
    pull = 0.3 * fault.is_local * np.exp(-np.arange(shape[0]) / 1.5).reshape(-1, *[1] * (dimensions - 1))
    if fault.is_local:
        cells[:STATIONS, 0], cells[STATIONS:, 0] = 0, shape[0] - 1
    for cycle in range(CYCLES):
        noise = gaussian_filter(random.standard_normal([each + 24 for each in shape]), LENGTH / 2**0.5)
        noise = (noise / noise.std())[(slice(12, -12),) * dimensions]
        states.append(step(states[-1]) + fault.model_error * noise + pull + fault.jump * (cycle == CYCLES // 4))
    rows = [
        [
            time,
            f"S{at}",
            *cell,
            fault.factor * (state[*cell] + fault.error * random.normal()) + fault.offset + fault.bias * (at == 1),
        ]
        for time, state in enumerate(states[1:], 1)
        for at, cell in enumerate(cells)
    ]
    lines: list[list[Any]] = [["time", "station", *sizes, "value"], *rows]
    (folder / "readings.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))

    script, withheld = str(Path(__file__).with_name("mixing.py")), [f"S{at}" for at in range(STATIONS, len(cells))]
    experiment = {
        "model": {"script": script, "restart": {"reads": "state.nc", "writes": "state.nc"}, "state": ["temp"]},
        "time": {"start": 0, "end": CYCLES, "every": 1},
        "ensemble": {"size": MEMBERS, "seed": seed, "initial": "first.nc"},
        "model_error": {"temp": {"std": 0.05, "length": LENGTH, **({"layers": LENGTH} if "depth" in sizes else {})}},
        "observations": [{"file": "readings.csv", "variable": "temp", "error": 0.1, "withhold": withheld}],
        "output": {"report": False},
    }
    (folder / "experiment.yaml").write_text(json.dumps(experiment))
    return xr.DataArray(np.array(states[1:]), dims=["time", *sizes])


def followed(folder: Path, fault: Fault, dimensions: int, seed: int) -> tuple[list[str], float, float | None]:
    """The kinds of advice; the error against the truth; and that after following the fault's kind, if it came."""
    truth = write_twin(folder, fault, dimensions, seed)

    def run(changes: Mapping[str, Any]) -> tuple[list[dict[str, Any]], float]:
        experiment = dacoupler.load(folder / "experiment.yaml", changes)
        done = dacoupler.run(experiment, folder / "run", jobs=1, fresh=True, progress=dacoupler.Progress())
        with done.analysis as analysis:
            return done.summary["advice"], float(
                np.sqrt(np.mean((analysis.temp.values - truth.values)[CYCLES // 3 :] ** 2))
            )

    advice, before = run(fault.changes)
    changes = next((each["changes"] or fault.by_hand for each in advice if each["kind"] == fault.kind), None)
    return [each["kind"] for each in advice], before, run({**fault.changes, **changes})[1] if changes else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=[101, 102])
    parser.add_argument("--faults", nargs="*", choices=FAULTS, default=list(FAULTS))
    options = parser.parse_args()
    for name in options.faults:
        for dimensions, seed in ((each, seed) for each in SIZES for seed in options.seeds):
            with tempfile.TemporaryDirectory() as folder:
                kinds, before, after = followed(Path(folder), FAULTS[name], dimensions, seed)
            outcome = "" if after is None else f" -> {after:.3g}"
            print(f"{name:18} {dimensions}-D, seed {seed}: {before:.3g}{outcome}  {', '.join(kinds)}", flush=True)


if __name__ == "__main__":
    main()
