"""The jobs of jobs.py through `dacoupler analyze`, whole process; and in turns through EnKF-C, if that is given.

Times are medians. Memory is the peak of all processes together, in one more run.
"""

import argparse
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import netCDF4
import numpy as np
from jobs import NOON, write_large, write_mesh, write_ocean
from measuring import COUPLER, Measurement, cores, measure
from peer import Peer

WRITERS: dict[str, Callable[[Path], None]] = {
    "large": partial(write_large, rows=200, columns=250, members=40, readings=10_000),
    "ocean": write_ocean,
    "pixels": partial(write_large, rows=200, columns=250, members=40, readings=200_000),
    "mesh": write_mesh,
    "ordered mesh": partial(write_mesh, ordered=True),
    "tenfold area": partial(write_ocean, side=632, images=300_000, profiles=3000),
    "tenfold density": partial(write_ocean, images=300_000, profiles=3000),
    "compressed": partial(write_large, rows=200, columns=250, members=40, readings=10_000, compressed=True),
    "1,000 members": partial(write_large, rows=40, columns=50, members=1000, readings=400),
}
NO_MODEL_ERROR = "model_error={}"


@dataclass(frozen=True)
class Case:
    job: str
    scheme: str
    changes: Sequence[str] = ()
    radius: float | None = None  # for EnKF-C; without it, that is left out

    @property
    def label(self) -> str:
        return ", ".join([self.job, self.scheme, *(each.split(".")[-1] for each in self.changes)])


CASES = [
    *(Case("large", scheme, radius=10) for scheme in ("denkf", "etkf", "venkf")),
    *(Case("ocean", scheme, [NO_MODEL_ERROR], 150) for scheme in ("denkf", "etkf", "venkf")),
    Case("ocean", "venkf", radius=150),
    Case("ocean", "venkf", ["scheme.localization.vertical=100m"]),
    Case("ocean", "venkf", ["scheme.localization.radius=300km"], 300),
    Case("pixels", "denkf", radius=10),
    Case("mesh", "venkf"),
    Case("ordered mesh", "venkf"),
    Case("tenfold area", "venkf"),
    Case("tenfold density", "venkf"),
    Case("compressed", "denkf"),
    Case("1,000 members", "denkf"),
]


def analyze(job: Path, out: Path, case: Case, *, memory: bool = False) -> Measurement:
    shutil.rmtree(out, ignore_errors=True)
    time = NOON if (job / "grid.nc").exists() else 1
    command = [*COUPLER, "analyze", job / "experiment.yaml", "--time", time, "--members", job / "members" / "*.nc"]
    changes = [f"--set={each}" for each in (f"scheme.name={case.scheme}", *case.changes)]
    return measure([*command, "--out", out, *changes], memory=memory)


def surface_error(job: Path, surface: np.ndarray) -> str:
    with netCDF4.Dataset(job / "truth.nc") as truth:
        return f"{np.sqrt(np.nanmean((surface - truth['temp'][0]) ** 2)):.4f}"


def row_of(case: Case, job: Path, out: Path, peer: Peer | None, rounds: int) -> list[str]:
    turns: list[Callable[..., Measurement]] = [partial(analyze, job, out, case)]
    turns += [partial(peer.analyze, job, case.scheme, case.radius)] if peer and case.radius else []
    megabytes = [each(memory=True).megabytes for each in turns]
    seconds = [
        median(times) for times in zip(*([each().seconds for each in turns] for _ in range(rounds)), strict=True)
    ]
    errors = ["", ""]
    if (job / "truth.nc").exists():
        with netCDF4.Dataset(out / "analysis.nc") as analysis:
            errors[0] = surface_error(job, analysis["temp"][0, 0].filled(np.nan))
        errors[1] = surface_error(job, peer.surface(job)) if peer and case.radius else ""
    row = [
        cell
        for each in zip(seconds, megabytes, errors, strict=False)
        for cell in (f"{each[0]:.2f}", f"{each[1]:.0f}", each[2])
    ]
    return [*row, f"{seconds[0] / seconds[1]:.2f}"] if len(turns) > 1 else row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--jobs", nargs="+", default=list(WRITERS), choices=WRITERS)
    parser.add_argument(
        "--enkf-c", type=Path, metavar="DIR", help="the folder with enkf_prep, enkf_calc and enkf_update"
    )
    parser.add_argument("--ocean", type=Path, metavar="DIR", help="an ocean job of your own, laid out like ours")
    options = parser.parse_args()
    peer = Peer(options.enkf_c.absolute()) if options.enkf_c else None
    headings = ["s", "MB", "error", *(["EnKF-C, s", "MB", "error", "ratio"] if peer else [])]
    print(f"{f'On {cores()} cores':44}" + "".join(f"{each:>10}" for each in headings))
    for name in options.jobs:
        with TemporaryDirectory() as scratch:
            job = Path(scratch, "job")
            if name == "ocean" and options.ocean:
                shutil.copytree(options.ocean, job, ignore=shutil.ignore_patterns("peer"))
            else:
                WRITERS[name](job)
            for case in (each for each in CASES if each.job == name):
                row = row_of(case, job, Path(scratch, "out"), peer, options.rounds)
                print(f"{case.label:44}" + "".join(f"{each:>10}" for each in row), flush=True)


if __name__ == "__main__":
    main()
