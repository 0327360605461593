"""Tunes the examples from no settings and from wrong ones, and scores the results on what `tune` has not seen."""

import argparse
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from measuring import ROOT

import dacoupler

Changes = Mapping[str, Any]

GAUGES = ("Vlissingen", "Terneuzen", "Hansweert", "Bath")
# The readings' error, the model's and its length in km, the surge and its timescale in hours.
STORM_STARTS = {
    "a": (1, 0.01, 5, 0.05, 1),
    "b": (0.01, 1, 200, 0.1, 40),
    "c": (0.5, 0.02, 150, 3, 0.8),
    "d": (0.02, 0.5, 4, 2.5, 50),
}
# The two errors, the length and the radius.
OTHER_TRUTHS = (2, 3, 4, 5)
LORENZ_STARTS = {"a": (3, 0.02, 0.4, 3), "b": (0.07, 1.2, 10, 80), "c": (0.07, 0.02, 10, 80)}


@dataclass(frozen=True)
class Trials:
    out: Path
    data: Path
    jobs: int | None

    def run(self, name: str, config: Path, changes: Changes, data: str = "") -> dacoupler.Run:
        folder = self.data / data if data else None
        experiment = dacoupler.load(config, {"output.report": False, **changes})
        return dacoupler.run(experiment, self.out / name, data=folder, jobs=self.jobs, progress=dacoupler.Progress())

    def tune(self, name: str, example: str, changes: Changes, data: str = "") -> tuple[Path, str]:
        """The tuned experiment, and a line on how it came about."""
        config, out = ROOT / f"configs/{example}.yaml", self.out / name
        folder, quiet = self.data / data if data else None, dacoupler.Progress()
        found = dacoupler.tune(config, out, changes, data=folder, jobs=self.jobs, progress=quiet)
        settings = ", ".join(f"{each['key']} {each['value']}" for each in found["settings"])
        chosen = found["runs"][found["best"]]["label"]
        return out / "experiment.yaml", f"{name}: {found['model_runs']:,} model runs; {chosen}: {settings}"


def pooled(run: dacoupler.Run, *, withheld: bool = False) -> dict[str, Any]:
    return dict(next(each for each in run.summary["scores"]["pooled"] if each["withheld"] == withheld))


def leads(run: dacoupler.Run) -> str:
    return ", ".join(f"{each['forecast']:.3g}" for each in run.summary["forecast_skill"] if each["station"] is None)


def storm_start(start: str) -> Changes:
    if start == "none":
        return {"model_error": None, "observations[0].error": None, "parameters.surge": {}}
    error, noise, length, surge, hours = STORM_STARTS[start]
    return {
        "observations[0].error": error,
        "model_error.h": {"std": noise, "length": f"{length}km"},
        "parameters.surge": {"std": surge, "timescale": f"{hours}h"},
    }


def storm_withheld(trials: Trials, start: str = "none", *gauges: str) -> Iterator[str]:
    errors = []
    for gauge in gauges or GAUGES:
        changes = {**storm_start(start), "observations[0].withhold": [gauge], "forecasts": None}
        config, words = trials.tune(f"storm-{start}-{gauge}", "scheldt-storm", changes, "scheldt")
        errors.append(
            pooled(trials.run(f"storm-{start}-{gauge}-run", config, {}, "scheldt"), withheld=True)["analysis"]
        )
        yield f"{words}\n  withheld {errors[-1]:.3f}"
    yield f"pooled {np.sqrt(np.mean(np.square(errors))):.3f}"


def storm_forecasts(trials: Trials, start: str = "none") -> Iterator[str]:
    each_cycle = {"forecasts.every_cycles": 2}
    config, words = trials.tune(f"storm-{start}", "scheldt-storm", storm_start(start), "scheldt")
    yield f"{words}\n  1, 3 and 6 h ahead: {leads(trials.run(f'storm-{start}-run', config, each_cycle, 'scheldt'))}"


def storm_second_day(trials: Trials) -> Iterator[str]:
    config, words = trials.tune(
        "storm-day-1", "scheldt-storm", {**storm_start("none"), "time.end": "2013-12-06T00:00Z"}, "scheldt"
    )
    changes = {"forecasts.every_cycles": 2, "time.end": "2013-12-07T00:00Z"}
    scored = trials.run("storm-day-1-run", config, changes, "scheldt").scored_forecasts.load()
    scored = scored.isel(obs=scored.time.values > np.datetime64("2013-12-06"))
    errors = np.sqrt(((scored.forecast - scored.value) ** 2).groupby(scored.lead).mean())
    yield f"{words}\n  day 2, 1, 3 and 6 h ahead: {', '.join(f'{each:.3g}' for each in errors.values)}"


def storm_enoi(trials: Trials) -> Iterator[str]:
    """The example's own settings. The anomalies come from a run that lacks the gauge too."""
    config, errors = ROOT / "configs/scheldt-storm.yaml", []
    for gauge in GAUGES:
        changes = {"observations[0].withhold": [gauge], "forecasts": None}
        kept = trials.run(f"enoi-{gauge}-venkf", config, {**changes, "output.keep_anomalies": 24}, "scheldt")
        scheme = {"name": "enoi", "members": f"{kept.folder}/anomalies/*.nc"}
        static = trials.run(f"enoi-{gauge}", config, {**changes, "scheme": scheme}, "scheldt")
        errors.append([pooled(each, withheld=True)["analysis"] for each in (kept, static)])
        yield f"without {gauge}: venkf {errors[-1][0]:.3f}, enoi {errors[-1][1]:.3f}"
    yield "pooled: venkf {:.3f}, enoi {:.3f}".format(*np.sqrt(np.mean(np.square(errors), axis=0)))


def lorenz(trials: Trials, *starts: str) -> Iterator[str]:
    """The readings come from files, since a twin's `error` is known. The start `true` is not tuned, and only run."""
    config = ROOT / "configs/lorenz95.yaml"
    common: Changes = {"time.end": 15, "ensemble.size": 20, "output.skip_cycles": 50}
    twins, sources = dict[int, dict[str, Any]](), {}
    for seed in (1, *OTHER_TRUTHS):
        twins[seed] = {"initial": "{{ setup }}/attractor.nc", "spread": {"u": {"std": 1}}, "seed": seed}
        twins[seed] |= {"model_error": {"u": {"std": 0.182, "length": 2}}}
        drawn = trials.run(f"lorenz-truth-{seed}", config, {**common, "twin": twins[seed], "scheme": "free"})
        drawn.observations[["time", "x", "value"]].to_dataframe().to_csv(
            path := trials.out / f"lorenz-{seed}.csv", index=False
        )
        sources[seed] = {"file": path, "variable": "u"}

    def on_other_truths(name: str, settings: Path, changes: Changes) -> str:
        errors = []
        for seed in OTHER_TRUTHS:
            other = {"twin": twins[seed], "observations": [{**sources[seed], "draw": False}], **changes}
            errors.append(trials.run(f"{name}-on-{seed}", settings, other).summary["scores"]["truth"]["u"]["analysis"])
        return f"{np.mean(errors):.3f} on other truths ({', '.join(f'{each:.3f}' for each in errors)})"

    if "true" in starts or not starts:
        known = {**common, "model_error.u.length": 2, "observations[0].error": 0.546}
        yield f"the true settings: {on_other_truths('lorenz-true', config, known)}"
    for start in (each for each in starts or LORENZ_STARTS if each != "true"):
        error, noise, length, radius = LORENZ_STARTS[start]
        changes: dict[str, Any] = {**common, "twin": None, "observations": [{**sources[1], "error": error}]}
        changes |= {"model_error.u": {"std": noise, "length": length}, "scheme.localization.radius": radius}
        tuned, words = trials.tune("lorenz", "lorenz95", changes)
        found = yaml.safe_load(tuned.read_text())
        name = f"lorenz-{zlib.crc32(repr(found).encode()):08x}"  # Starts that end alike share their runs.
        scores = on_other_truths(name, tuned, {"observations[0].error": found["observations"][0]["error"]})
        yield f"{words}\n  start {start}: {scores}"


def mendota(trials: Trials) -> Iterator[str]:
    blanks = dict.fromkeys(("model_error", "observations[0].error", "observations[1].error", "scheme"))
    config, words = trials.tune("mendota", "glm-mendota", blanks, "mendota")
    run = trials.run("mendota-run", config, {}, "mendota")
    withheld = pooled(run, withheld=True)
    yield f"{words}\n  a day ahead {pooled(run)['forecast']:.3f}; withheld {withheld['analysis']:.3f}"


def salmon(trials: Trials) -> Iterator[str]:
    blanks: dict[str, Any] = {"model_error": None, "observations.error": None}
    blanks |= {"forcing_error": {"precipitation": {"log": True}, "temperature": {}}}
    config, words = trials.tune("salmon", "raven-salmon", blanks, "salmon")
    run = trials.run("salmon-2000", config, {"time.start": "2000-03-01", "time.end": "2000-10-01"}, "salmon")
    yield f"{words}\n  2000, 1 and 3 days ahead: {leads(run)}"


def example(trials: Trials, name: str, data: str = "") -> Iterator[str]:
    """As it is bundled, with its own settings among the candidates."""
    config, words = trials.tune(name, name, {}, data)
    run = trials.run(f"{name}-run", config, {}, data)
    yield f"{words}\n  forecast {pooled(run)['forecast']:.4g}, free {pooled(run)['free']:.4g}"
    for variable, each in run.summary["scores"]["truth"].items():
        yield f"  {variable}: error {each['analysis']:.4g}, spread {each['spread']:.4g}"


CASES: dict[str, Callable[..., Iterator[str]]] = {
    each.__name__.replace("_", "-"): each
    for each in (storm_withheld, storm_forecasts, storm_second_day, storm_enoi, lorenz, mendota, salmon, example)
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("words", nargs="*", help="a start and gauges; or an example, and its folder in --data")
    parser.add_argument("--data", type=Path, default=Path("DATA"), help="holds the real readings, in a folder for each")
    parser.add_argument("--out", type=Path, default=ROOT / "runs/tuning", help="what is there already is not run again")
    parser.add_argument("-j", "--jobs", type=int)
    options = parser.parse_args(arguments)
    trials = Trials(options.out.absolute(), options.data.absolute(), options.jobs)
    for line in CASES[options.case](trials, *options.words):
        print(line, flush=True)


if __name__ == "__main__":
    main()
