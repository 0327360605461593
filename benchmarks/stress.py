"""Interrupts runs, and checks that no process lives on and that the resumed run is bit-identical to an undisturbed one.

kill       SIGKILL at a random moment, from start-up to the last write
commit     SIGKILL just before a random one of the renames, links and removals that make up the commits
extend     like kill, while a finished run is being extended
full-disk  the disk fills up at a random point: a small tmpfs where one can be mounted, or else a limit on file size
"""

import argparse
import os
import random
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from traffic import write_experiment

CONFIG = Path(__file__).parents[1] / "configs" / "estuary-twin.yaml"
CHANGES = ("ensemble.size=3", "time.end=2020-01-01T04:00Z", "model.grace=0", "output.report=false")
ARGUMENTS = ["run", str(CONFIG), *(f"--set={each}" for each in CHANGES)]
SHORTER = ["--set", "time.end=2020-01-01T01:00Z"]
COUPLER = [sys.executable, "-m", "dacoupler"]
# The coupler, which kills itself before its n-th change to the run folder's structure. With n = 0 it counts them.
SUICIDAL = """
import atexit, os, sys
from dacoupler.cli import main
fatal, seen, coupler = int(sys.argv.pop(1)), 0, os.getpid()
def hook(event, arguments):
    global seen
    edits = event == "open" and "+" in str(arguments[1])
    if edits or event in ("os.rename", "os.symlink", "os.truncate", "shutil.rmtree"):
        seen += 1
        if seen == fatal:
            os.kill(coupler, 9)
sys.addaudithook(hook)
atexit.register(lambda: print(seen))
main()
"""
MARK = "DACOUPLER_STRESS"


class Stress:
    def __init__(self, scratch: Path, seed: int, arguments: Sequence[str] = ARGUMENTS) -> None:
        self.arguments = arguments
        self.scratch, self.random = scratch, random.Random(seed)
        self.environment = os.environ | {MARK: str(scratch)}
        began = time.monotonic()
        counted = self.finish(scratch / "undisturbed", program=[sys.executable, "-c", SUICIDAL, "0"])
        self.seconds, self.changes = time.monotonic() - began, int(counted.split()[-1])
        self.kilobytes = 4 * sum(-(-path.stat().st_size // 4096) for path in scratch.rglob("*") if path.is_file())
        self.expected = results(scratch / "undisturbed")

    def start(
        self, out: Path, *extra: str, program: Sequence[str] = COUPLER, before: Callable[[], None] | None = None
    ) -> subprocess.Popen[str]:
        command = [*program, *self.arguments, "--out", str(out), *extra]
        return subprocess.Popen(
            command,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            preexec_fn=before,
        )

    def finish(self, out: Path, *extra: str, program: Sequence[str] = COUPLER) -> str:
        process = self.start(out, *extra, program=program)
        output = process.communicate()[0]
        require(process.returncode == 0, output)
        return output

    def kill(self, out: Path, *, extended: bool = False) -> str:
        while True:
            process, delay = self.start(out), self.random.uniform(0.1, 1) * self.seconds
            try:
                process.communicate(timeout=delay)
            except subprocess.TimeoutExpired:
                process.kill()
                process.communicate()
                return f"killed after {delay:.2f} s"
            # It finished first, which would prove nothing.
            self.seconds *= 0.9
            shutil.rmtree(out)
            if extended:
                self.finish(out, *SHORTER)

    def commit(self, out: Path) -> str:
        fatal = self.random.randint(1, int(0.9 * self.changes))
        process = self.start(out, program=[sys.executable, "-c", SUICIDAL, str(fatal)])
        process.communicate()
        require(process.returncode == -9, "the coupler was not killed")
        return f"killed before change {fatal} of {self.changes}"

    def extend(self, out: Path) -> str:
        self.finish(out, *SHORTER)
        return self.kill(out, extended=True)

    def full_disk(self, out: Path) -> str:
        disk = self.scratch / "disk"
        disk.mkdir(exist_ok=True)
        kilobytes = int(self.random.uniform(0.5, 1) * self.kilobytes)
        mount = ["mount", "-t", "tmpfs", "-o", f"size={kilobytes}k", "tmpfs", str(disk)]
        if subprocess.run(mount, capture_output=True).returncode:
            limit = self.random.randint(18_000, 38_000)
            process = self.start(out, before=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
            output, how = process.communicate()[0], f"files limited to {limit} bytes"
        else:
            try:
                process = self.start(disk / "run")
                output, how = process.communicate()[0], f"a disk of {kilobytes} kB"
                if (disk / "run").exists():
                    subprocess.run(["cp", "-a", disk / "run", out], check=True)
            finally:
                subprocess.run(["umount", "--lazy", disk], check=True)
        require(process.returncode == 1 and ("disk is full" in output or "too large" in output), output)
        require(not any(line.startswith("Traceback") for line in output.splitlines()), output)
        return how

    def survivors(self) -> list[str]:
        alive = []
        for path in Path("/proc").glob("[0-9]*/environ"):
            try:
                if f"{MARK}={self.scratch}\0".encode() in path.read_bytes():
                    alive.append(path.parent.name)
            except OSError:
                continue
        return alive

    def round(self, trial: str, number: int) -> str:
        out = self.scratch / f"round-{number}"
        how = getattr(self, trial.replace("-", "_"))(out)
        deadline = time.monotonic() + 10
        while self.survivors() and time.monotonic() < deadline:
            time.sleep(0.02)
        require(not self.survivors(), f"{how}: processes {self.survivors()} live on")
        resumed = [line for line in self.finish(out).splitlines() if "after cycle" in line]
        require(results(out) == self.expected, f"{how}: the results differ")
        return f"{how}. {''.join(resumed) or 'Started over.'} Identical."


def results(run: Path) -> dict[Path, bytes]:
    paths = [*(run / f"{name}.nc" for name in ("analysis", "free", "truth", "observations")), *run.glob("latest/*/*")]
    return {path.relative_to(run): path.read_bytes() for path in paths if path.exists()}


def require(condition: bool, complaint: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {complaint}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trial", choices=["kill", "commit", "extend", "full-disk"])
    parser.add_argument("--rounds", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--large", action="store_true", help="for kill and commit: restarts of 16 MB that are linked")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        arguments = ARGUMENTS
        if options.large:
            arguments = ["run", str(write_experiment(Path(scratch), 200)), "--set=model.restart.read_only=true"]
        stress = Stress(Path(scratch), options.seed, arguments)
        for number in range(1, options.rounds + 1):
            print(f"{number:3}: {stress.round(options.trial, number)}", flush=True)


if __name__ == "__main__":
    main()
