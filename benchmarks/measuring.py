"""What the benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
COUPLER = [sys.executable, "-m", "dacoupler"]


@dataclass(frozen=True)
class Measurement:
    seconds: float
    megabytes: float  # of all its processes together


def measure(command: Sequence[object], *, memory: bool = False, folder: Path | None = None) -> Measurement:
    """Watching the memory costs time, so a run tells either well."""
    began, peak = time.perf_counter(), 0.0
    arguments = list(map(str, command))
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, cwd=folder) as process:
        while memory and process.poll() is None:
            peak = max(peak, _megabytes(process.pid))
            time.sleep(0.02)
        complaint = process.communicate()[1].decode()
    if process.returncode:
        sys.exit(complaint)
    return Measurement(time.perf_counter() - began, peak)


def _megabytes(pid: int) -> float:
    """The proportional set size, which counts a page that forks share once."""
    try:
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        children = [
            int(each)
            for task in Path(f"/proc/{pid}/task").iterdir()
            for each in (task / "children").read_text().split()
        ]
    except OSError:
        return 0
    return sum(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 1000 + sum(
        map(_megabytes, children)
    )


def cores() -> int:
    return len(os.sched_getaffinity(0))
