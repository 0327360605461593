"""Runs the commands behind every figure in the manual, and prints the figures.

Without a GROUP all groups run, which takes about three hours on two cores. The times need an idle machine.
"""

import argparse
import csv
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from measuring import COUPLER, ROOT

import dacoupler

ERRORS = ("free", "forecast", "analysis")
BENCH_SCORES = ("forecast_rmse", "free_rmse", "bias", "spread", "crps", "model_runs")


@dataclass(frozen=True)
class Folders:
    out: Path
    data: Path


class Step(Protocol):
    def commands(self, folders: Folders) -> list[list[str]]: ...

    def figures(self, folders: Folders) -> Iterator[str]:
        """Runs the commands, and gives the lines to print."""


def execute(command: Sequence[str], folder: Path = ROOT) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{shown(command)}\n{done.stdout}{done.stderr}")
    return done.stdout


def shown(command: Sequence[str]) -> str:
    return shlex.join(["python" if word == sys.executable else word for word in command]).removeprefix("python -m ")


def number(value: float | None) -> str:
    return "-" if value is None else f"{value:.0f}" if abs(value) >= 1000 else f"{value:#.4g}"


def line(label: str, row: Mapping[str, Any], keys: Sequence[str]) -> str:
    return f"{label:<36}" + "  ".join(f"{key.removesuffix('_rmse')} {number(row[key]):<9}" for key in keys).rstrip()


def scores(run: dacoupler.Run) -> Iterator[str]:
    """What `dacoupler run` prints."""
    summary = run.summary
    for row in summary["scores"]["pooled"]:
        yield line(f"{row['variable']}, {'withheld' if row['withheld'] else 'assimilated'}", row, ERRORS)
    for name, row in summary["scores"]["truth"].items():
        yield line(f"{name}, against the truth", row, (*ERRORS, "spread"))
    for name, row in summary["parameters"].items():
        yield line(name, row, ("estimate", "spread"))


def stations(run: dacoupler.Run) -> Iterator[str]:
    for row in run.summary["scores"]["stations"]:
        yield line(row["station"] + ", withheld" * row["withheld"], row, ERRORS)


def skill(run: dacoupler.Run) -> Iterator[str]:
    for row in run.summary["forecast_skill"]:
        label = f"{row['lead'] / 3600:g} h ahead, {row['station'] or 'pooled'}"
        yield line(label, row, ("forecast", "free", "persistence"))


def costs(run: dacoupler.Run) -> Iterator[str]:
    last = run.diagnostics.isel(time=-1)
    values = last.cost.dropna("iteration").values
    yield f"cost over {int(last.iterations)} iterations: {', '.join(map(number, values))}"


@dataclass(frozen=True)
class Example:
    config: str
    changes: Sequence[str] = ()
    variant: str = ""  # tells its folder from others of the same config
    data: str = ""  # the folder in --data
    also: Sequence[Callable[[dacoupler.Run], Iterator[str]]] = ()
    verb = "run"

    def folder(self, folders: Folders) -> Path:
        return folders.out / "-".join(filter(None, (self.config, self.variant)))

    def command(self, folders: Folders) -> list[str]:
        command = [*COUPLER, self.verb, f"configs/{self.config}.yaml"]
        command += [word for change in self.changes for word in ("--set", change)]
        command += ["--data", str(folders.data / self.data)] if self.data else []
        return [*command, "--out", str(self.folder(folders)), "--fresh"]

    def _run(self, folders: Folders) -> str:
        """Returns a heading."""
        began = time.perf_counter()
        execute(self.command(folders))
        return f"{' '.join([self.config, *self.changes])}: {time.perf_counter() - began:.0f} s"

    def commands(self, folders: Folders) -> list[list[str]]:
        return [self.command(folders)]

    def figures(self, folders: Folders) -> Iterator[str]:
        yield self._run(folders)
        run = dacoupler.open_run(self.folder(folders))
        yield from (f"  {each}" for part in (scores, *self.also) for each in part(run))


@dataclass(frozen=True)
class Bench(Example):
    by_station: bool = False
    verb = "bench"

    def figures(self, folders: Folders) -> Iterator[str]:
        yield self._run(folders)
        for entry in json.loads((self.folder(folders) / "bench.json").read_text())["entries"]:
            error = f"{number(entry['analysis_rmse'])} ± {number(entry['analysis_rmse_uncertainty'])}"
            yield f"  {entry['label']:<36}analysis {error.removesuffix(' ± -')}  {entry['note']}".rstrip()
            yield "  " + line("", entry, BENCH_SCORES)
        if self.by_station:
            for row in csv.DictReader((self.folder(folders) / "runs.csv").read_text().splitlines()):
                yield f"  {'without ' + row['withheld']:<36}analysis {number(float(row['analysis_rmse']))}"


class Tutorial:
    """The experiment as docs/tutorial.md prints it, in a copy of docs/tutorial."""

    def commands(self, folders: Folders) -> list[list[str]]:
        tune = [*COUPLER, "tune", "experiment.yaml", "--out", "tuned"]
        return [
            [sys.executable, "make_case.py"],
            tune,
            [*COUPLER, "run", "tuned/experiment.yaml", "--out", "run", "--fresh"],
        ]

    def figures(self, folders: Folders) -> Iterator[str]:
        folder = shutil.copytree(ROOT / "docs/tutorial", folders.out / "tutorial", dirs_exist_ok=True)
        (experiment,) = re.findall(r"(?s)```yaml.*?\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(encoding="utf-8"))
        (folder / "experiment.yaml").write_text(experiment)
        for command in self.commands(folders):
            execute(command, folder)
        yield from scores(dacoupler.open_run(folder / "run"))


@dataclass(frozen=True)
class Script:
    """Another script in this folder. `{out}` and `{data}` in its arguments stand for those folders."""

    name: str
    arguments: str = ""

    def commands(self, folders: Folders) -> list[list[str]]:
        arguments = [word.format(out=folders.out, data=folders.data) for word in self.arguments.split()]
        return [[sys.executable, f"benchmarks/{self.name}.py", *arguments]]

    def figures(self, folders: Folders) -> Iterator[str]:
        for command in self.commands(folders):
            yield from execute(command).splitlines()


def report(run: dacoupler.Run) -> Iterator[str]:
    """Its size, and the processor time that it takes to write."""
    before = os.times()
    execute([*COUPLER, "report", str(run.folder)])
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    yield f"report: {(run.folder / 'report.html').stat().st_size / 1e6:.1f} MB in {seconds:.1f} s"


def with_seeds(example: Example, *changes: str) -> list[Example]:
    others = {f"seed-{seed}": [f"ensemble.seed={seed}", *changes] for seed in (2, 3)}
    return [example, *(replace(example, changes=each, variant=name) for name, each in others.items())]


STORM = Example("scheldt-storm", data="scheldt", also=[stations, skill, report])
SALMON = Example("raven-salmon", data="salmon", also=[skill])
KALMAN = ["scheme={name: ekf, linear: true}", "model_error=null", "parameters.surge.std=0.2"]
FLUME = Example("dam-break-gauges", data="bellos", also=[stations, report])
TANK = Example("tank-images", also=[costs])
LAKE = Example("lake-temperature", also=[report])

TUNINGS = (
    *(f"storm-withheld {start}" for start in ("none", "a", "b", "c", "d")),
    *("storm-forecasts", "storm-second-day", "storm-enoi", "lorenz", "mendota", "salmon"),
    *("example dam-break-gauges bellos", "example lake-temperature"),
)

GROUPS: dict[str, Sequence[Step]] = {
    "tutorial": [Tutorial()],
    "method": [Script("pictures", "method {out}/method.png")],
    "twins": [Example("estuary-twin"), Example("lorenz95")],
    "storm": [
        *with_seeds(STORM, "forecasts=null"),
        Script("pictures", "storm {out}/storm.png --run {out}/scheldt-storm"),
        replace(STORM, changes=[*KALMAN, "forecasts.every_cycles=2"], variant="ekf"),
        Bench("scheldt-storm", ["bench.withhold=each", "forecasts=null"], "withheld", "scheldt", by_station=True),
    ],
    "tide": [Example("scheldt-tide", data="scheldt"), Example("scheldt-calibration", data="scheldt", also=[costs])],
    "flume": [
        Example("dam-break-twin"),
        FLUME,
        replace(FLUME, changes=["observations[0].withhold=[loc2, loc5]"], variant="withheld"),
    ],
    "flume-paper": [Example("dam-break-paper", data="bellos")],
    "tank": [TANK, replace(TANK, changes=["scheme.update=transform"], variant="transform"), Example("friction-map")],
    "inflow": [Example("boundary-inflow"), Script("inflow")],
    "lake": [LAKE, Example("lake-tsm")],
    "lake-currents": [Example("lake-currents")],
    "mendota": with_seeds(Example("glm-mendota", data="mendota")),
    "salmon": [SALMON, replace(SALMON, changes=["time.start=2000-03-01", "time.end=2000-10-01"], variant="2000")],
    "sewer": with_seeds(Example("swmm-twin")),
    "bench-sakov-oke": [Bench("bench-sakov-oke", ["time.end=50", "bench.seeds=1"])],
    "bench-lorenz95": [Bench("bench-lorenz95")],
    "bench-heat": [Bench("bench-heat")],
    "bench-scheldt": [Bench("bench-scheldt", data="scheldt")],
    "tuning": [Script("tuning", f"{each} --data {{data}} --out {{out}}/tuning") for each in TUNINGS],
    "advice": [Script("advice", "101")],
    "cycle": [Script("cycle", "--rounds 5")],
    "analysis": [Script("analysis"), Script("lattice"), Script("traffic")],
    "methods": [Example("lorenz63"), Example("location-uncertainty"), Script("methods")],
    "tables": [Script("tables")],
    "cluster": [Script("cluster", "--data {data}/scheldt")],
}


def commands_of(group: str, folders: Folders) -> list[list[str]]:
    return [command for step in GROUPS[group] for command in step.commands(folders)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--data", type=Path, metavar="DIR", help="holds the real readings, in a folder for each")
    parser.add_argument("--out", type=Path, metavar="DIR", default=ROOT / "runs/figures", help="default: runs/figures")
    parser.add_argument("--list", action="store_true", help="print the commands, and run nothing")
    options = parser.parse_args()
    if unknown := [name for name in options.groups if name not in GROUPS]:
        parser.error(f"{unknown[0]} is not a group. They are: {', '.join(GROUPS)}.")

    if options.list:
        folders = Folders(Path(os.path.relpath(options.out, ROOT)), options.data or Path("DATA"))
        for name in options.groups or GROUPS:
            print(f"# {name}", *map(shown, commands_of(name, folders)), sep="\n")
        return

    names = options.groups or list(GROUPS)
    folders = Folders(options.out.absolute(), (options.data or Path("DATA")).absolute())
    for name in names:
        if not options.data and any("--data" in command for command in commands_of(name, folders)):
            parser.error(f"the group {name} uses real readings. Give their folder with --data.")
    folders.out.mkdir(parents=True, exist_ok=True)
    for name in names:
        print(f"# {name}", flush=True)
        for step in GROUPS[name]:
            for each in step.figures(folders):
                print(each, flush=True)


if __name__ == "__main__":
    main()
