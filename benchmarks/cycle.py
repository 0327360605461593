"""The cost of a whole cycle of Lorenz-95, beside a bare loop that only forks the same members.

The bare loop has numpy and netCDF4 loaded, and each child runs the model's script in a folder that is ready.
"""

import argparse
import gc
import os
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory

from measuring import ROOT, cores

ADAPTER = ROOT / "adapters" / "lorenz95"


def bare_loop(scratch: Path, members: int, cycles: int) -> float:
    """Runs in a fresh interpreter."""
    import shutil

    import netCDF4
    import numpy.typing  # noqa: F401

    netCDF4.Dataset(scratch / "initial.nc").close()
    code = compile((ADAPTER / "model.py").read_text(), "model.py", "exec")
    folders = [scratch / str(member) for member in range(members)]
    for folder in folders:
        folder.mkdir(exist_ok=True)
        shutil.copy(scratch / "initial.nc", folder)
    sys.argv = ["model.py", "0.05", "8", "0.025"]
    gc.freeze()
    seconds = []
    for _ in range(cycles):
        began = time.perf_counter()
        for index, folder in enumerate(folders):
            if index >= cores() and os.wait()[1]:
                sys.exit("a member failed")
            if not os.fork():
                os.chdir(folder)
                exec(code, {"__name__": "__main__"})
                os._exit(0)
        for _ in range(min(cores(), members)):
            os.wait()
        seconds.append(time.perf_counter() - began)
        # Outside the timing. Writing over an old output would make the file system flush it.
        for folder in folders:
            (folder / "final.nc").unlink()
    return mean(seconds)


def coupled(scratch: Path, members: int, cycles: int) -> list[float]:
    """The wall time from each commit to the next."""
    from dacoupler.control.progress import Progress
    from dacoupler.control.run import run_experiment
    from dacoupler.experiment import load_experiment

    moments: list[float] = []

    class Stopwatch(Progress):
        def advance(self, done: int, reached: str) -> None:
            moments.append(time.perf_counter())

    overrides = [f"ensemble.size={members}", f"time.end={(cycles + 1) * 0.05:.2f}"]
    summary = run_experiment(
        load_experiment(ROOT / "configs" / "lorenz95.yaml", overrides),
        scratch / "run",
        fresh=True,
        progress=Stopwatch(),
    )
    parts = ", ".join(f"{stage} {1000 * seconds / (cycles + 1):.0f}" for stage, seconds in summary["timings"].items())
    print(f"  ms per cycle: {parts}")
    return [later - earlier for earlier, later in pairwise(moments)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=40)
    parser.add_argument("--cycles", type=int, default=40)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--bare", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.bare:
        print(bare_loop(options.bare, options.members, options.cycles))
        return
    with TemporaryDirectory() as scratch:
        subprocess.run([sys.executable, ADAPTER / "make_initial.py", "0", "8", "0.025"], cwd=scratch, check=True)
        print(f"{options.members} members, {cores()} cores. The cycle adds a central run, a free run and a truth.")
        for _ in range(options.rounds):
            command = [sys.executable, __file__, "--bare", scratch, f"--members={options.members}", "--cycles=15"]
            environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
            bare = float(subprocess.check_output(command, env=environment))
            seconds = coupled(Path(scratch), options.members, options.cycles)
            # Before and after, since a shared machine changes its pace.
            bare = (bare + float(subprocess.check_output(command, env=environment))) / 2
            whole, quarter = mean(seconds), max(1, len(seconds) // 4)
            print(
                f"  cycle {1000 * whole:.0f} ms, bare loop {1000 * bare:.0f} ms: {whole / bare:.2f} times, or "
                f"{whole / bare * options.members / (options.members + 3):.2f} per process. "
                f"First quarter of the cycles {1000 * median(seconds[:quarter]):.0f} ms, "
                f"last {1000 * median(seconds[-quarter:]):.0f} ms."
            )


if __name__ == "__main__":
    main()
