"""The models of methods.py that no adapter ships. Usage: small_models.py tracer SEED, or snow END A B."""

import math
import pickle
import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np


def tracer(seed: str) -> None:
    """On a ring, it moves N(5, 1.5²) cells by linear interpolation."""
    whole, part = divmod(np.random.default_rng(int(seed)).normal(5, 1.5), 1)
    with netCDF4.Dataset(shutil.copyfile("in.nc", "out.nc"), "r+") as restart:
        moved = np.roll(restart["c"][:], int(whole))
        restart["c"][:] = (1 - part) * moved + part * np.roll(moved, 1)
        restart["time"][...] += 1


def snow(end: str, log_snowfall: str, warming: str) -> None:
    """At a point, in millimetres, day by day. Its restart is a pickle, of which the coupler can read nothing."""
    day, depth = pickle.loads(Path("in.bin").read_bytes())
    rows = ["time,depth", f"{day},{depth}"]
    for today in range(day + 1, round(float(end)) + 1):
        warmth = 6 - 12 * math.sin(math.pi * today / 150) + 3 * math.sin(2 * math.pi * today / 11) + float(warming)
        depth = depth + 3 * math.exp(float(log_snowfall)) if warmth < 0 else max(0, depth - 3 * warmth)
        rows.append(f"{today},{depth}")
    Path("out.bin").write_bytes(pickle.dumps((round(float(end)), depth)))
    Path("depth.csv").write_text("\n".join(rows))


if __name__ == "__main__":
    if sys.argv[1] == "tracer":
        tracer(*sys.argv[2:])
    else:
        snow(*sys.argv[2:])
