"""The commands. Each imports what it needs when it runs, so that --help answers at once."""

import gc
import os
import shlex
import signal
import sys
from pathlib import Path
from typing import Any

import click

from dacoupler import __version__
from dacoupler.cli import afterwards, options, starting
from dacoupler.errors import CouplerError, RunError

_INTERRUPTED = 130


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        # A scheduler's SIGTERM and a closed terminal end a run as tidily as Ctrl-C does. nohup keeps its meaning.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, signal.default_int_handler)
        # Start-up makes many objects and no garbage, and collecting at the usual rate would add a tenth to it.
        gc.set_threshold(100_000)
        try:
            return super().invoke(ctx)
        except CouplerError as error:
            click.echo(error, err=True)
            sys.exit(error.exit_status)
        except KeyboardInterrupt as interrupt:
            click.echo(f"Interrupted.\n{interrupt}".strip(), err=True)
            sys.exit(_INTERRUPTED)
        finally:
            gc.freeze()  # The collections at the interpreter's exit then have nothing to go through.


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="dacoupler")
def main() -> None:
    """Data assimilation for models that you cannot or will not change.

    \b
    Example:
      dacoupler init estuary-twin demo
      dacoupler run demo/experiment.yaml
    """


@main.command()
@options.config
@click.option("--out", type=options.PATH, metavar="DIR", help="The run folder.  [default: runs/<name of CONFIG>]")
@options.overrides
@options.data
@options.jobs
@click.option("--fresh", is_flag=True, help="Discard the run in that folder, and start again.")
def run(
    config: Path, out: Path | None, overrides: tuple[str, ...], data: Path | None, jobs: int | None, fresh: bool
) -> None:
    """Run, resume or extend an experiment.

    \b
    Example:
      dacoupler run experiment.yaml --set ensemble.size=40 --out runs/forty
    """
    from dacoupler.cli.progress import terminal_progress
    from dacoupler.cli.tables import print_results
    from dacoupler.cycle.run import run_experiment
    from dacoupler.experiment import load_experiment
    from dacoupler.report.automatic import reporting

    experiment = load_experiment(config, overrides)
    out = out or Path("runs") / config.stem
    with terminal_progress() as progress, reporting(out, progress, wanted=experiment.output.report):
        summary = run_experiment(experiment, out, data=data, jobs=jobs, fresh=fresh, progress=progress)
    print_results(summary)
    page = f" Open {out / 'report.html'}." if experiment.output.report and (out / "report.html").exists() else ""
    click.echo(f"The results are in {out}.{page}")


@main.command()
@options.config
@click.option("--time", required=True, metavar="T", help="The time of the members' files.")
@click.option(
    "--members", required=True, multiple=True, metavar="GLOB", help="The forecasts. Once for each restart file."
)
@click.option(
    "--central",
    multiple=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="The central forecast.  [default: the members' mean]",
)
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Where the updated copies go.",
)
@click.option(
    "--previous", multiple=True, metavar="GLOB", help="The members at the window's start, to interpolate in time."
)
@click.option("--parameters", type=options.PATH, metavar="FILE", help="JSON with each member file's parameter values.")
@click.option("--setup", type=options.PATH, metavar="DIR", help="The folder that {{ setup }} stands for.")
@options.overrides
@options.data
@options.jobs
def analyze(
    config: Path, time: str, members: tuple[str, ...], out: Path, overrides: tuple[str, ...], **others: Any
) -> None:
    """Make one analysis of files from your own job scripts. The inputs stay untouched.

    \b
    Example:
      dacoupler analyze experiment.yaml --time 2013-12-05T06:00Z --members 'forecast/*.nc' --out analysis
    """
    # The analysis shares its work between processes. Idle threads in BLAS would only take time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()
    from dacoupler.analysis.workers import reuse_memory
    from dacoupler.cli.progress import terminal_progress
    from dacoupler.cli.tables import print_results
    from dacoupler.cycle.standalone import analyze_files
    from dacoupler.experiment import load_experiment

    # What the imports have made stays, so no collection need look at it, here or in a fork.
    gc.freeze()
    gc.enable()
    reuse_memory()
    experiment = load_experiment(config, overrides, runnable=False)
    with terminal_progress() as progress:
        summary = analyze_files(experiment, time, members, out, progress=progress, **others)
    print_results(summary)
    click.echo(f"The analyzed files are in {out}.")


@main.command()
@options.config
@options.overrides
@options.data
@options.jobs
def check(config: Path, overrides: tuple[str, ...], data: Path | None, jobs: int | None) -> None:
    """Find out in a few model runs whether an experiment will work, and what it will cost.

    \b
    Example:
      dacoupler check experiment.yaml
    """
    from dacoupler.cli.progress import terminal_progress
    from dacoupler.cli.tables import print_finding
    from dacoupler.experiment import load_experiment
    from dacoupler.wizard.check import Verdict, check_experiment

    experiment = load_experiment(config, overrides, untuned=True)
    failed = 0
    with terminal_progress() as progress:
        for finding in check_experiment(experiment, data=data, jobs=jobs, progress=progress):
            print_finding(finding.verdict, finding.text, finding.cure)
            failed += finding.verdict == Verdict.FAILED
    if failed:
        raise RunError(f"{failed} of the checks failed.")


@main.command()
@options.config
@click.option(
    "--out", type=options.PATH, metavar="DIR", help="The bench's folder.  [default: runs/bench-<name of CONFIG>]"
)
@options.overrides
@options.data
@options.jobs
@click.option("--fresh", is_flag=True, help="Discard the runs in that folder, and start again.")
def bench(config: Path, out: Path | None, overrides: tuple[str, ...], **others: Any) -> None:
    """Rank the schemes and settings that the experiment's `bench` section lists. The same command resumes.

    \b
    Example:
      dacoupler bench experiment.yaml --set 'bench={schemes: [venkf, enkf], seeds: 3}'
    """
    from dacoupler.bench import bench_experiment
    from dacoupler.cli.progress import terminal_progress
    from dacoupler.cli.tables import print_bench
    from dacoupler.report import write_bench_report
    from dacoupler.report.automatic import try_to_draw

    out = out or Path("runs") / f"bench-{config.stem.removeprefix('bench-')}"
    with terminal_progress() as progress:
        results = bench_experiment(config, out, overrides, progress=progress, **others)
        try_to_draw(write_bench_report, out, progress)
    print_bench(results)
    click.echo(f"The tables and plots are in {out}.")
    if all(entry["status"] == "failed" for entry in results["entries"]):
        raise RunError("every entry has failed.")


@main.command()
@options.config
@click.option(
    "--out", type=options.PATH, metavar="DIR", help="The tuning's folder.  [default: runs/tune-<name of CONFIG>]"
)
@click.option("--pin", multiple=True, metavar="KEY", help="Keep this key, and all below it, as the experiment has it.")
@click.option(
    "--budget",
    type=click.IntRange(min=1),
    metavar="N",
    help="The most runs of the model.  [default: those of 8 ordinary runs]",
)
@options.overrides
@options.data
@options.jobs
@click.option("--fresh", is_flag=True, help="Run anew what that folder holds already.")
def tune(config: Path, out: Path | None, overrides: tuple[str, ...], **others: Any) -> None:
    """Find the errors, their lengths and the radii from the readings. The same command resumes.

    \b
    Example:
      dacoupler tune experiment.yaml --out tuned --pin 'observations[0].error'
    """
    from dacoupler.cli.progress import terminal_progress
    from dacoupler.cli.tables import print_tuning
    from dacoupler.report.automatic import try_to_draw
    from dacoupler.report.tuning import verdict_on_tuning, write_tuning_report
    from dacoupler.tuning import tune_experiment

    out = out or Path("runs") / f"tune-{config.stem}"
    with terminal_progress() as progress:
        account = tune_experiment(config, out, overrides, progress=progress, **others)
        try_to_draw(write_tuning_report, out, progress)
    verdict = verdict_on_tuning(account)
    print_tuning(account, [verdict.headline, *verdict.findings, verdict.basis])
    command = [
        "dacoupler",
        "run",
        str(out / "experiment.yaml"),
        *(["--data", str(others["data"])] if others["data"] else []),
    ]
    click.echo(f"\nOpen {out / 'report.html'}. Next:\n  {shlex.join(command)}")


for _command in (*starting.COMMANDS, *afterwards.COMMANDS):
    main.add_command(_command)
