"""The commands that work with a run."""

import json
from pathlib import Path
from typing import Any

import click

from dacoupler.cli import options


@click.command()
@options.run_folder
@click.option("--json", "as_json", is_flag=True, help="Print the whole summary as JSON.")
def status(folder: Path, as_json: bool) -> None:
    """Tell where a run stands, also while it runs.

    \b
    Example:
      dacoupler status runs/experiment
    """
    from dacoupler.cli.tables import print_status
    from dacoupler.cycle.status import run_status

    summary = run_status(folder)
    if as_json:
        click.echo(json.dumps(summary, indent=1))
    else:
        print_status(folder, summary)


@click.command()
@options.run_folder
def report(folder: Path) -> None:
    """Write report.html for a finished, running or failed run, a bench or a tuning.

    \b
    Example:
      dacoupler report runs/experiment
    """
    from dacoupler.failures import system_faults
    from dacoupler.report import write_bench_report, write_report, write_tuning_report

    with system_faults():
        writers = {"bench.json": write_bench_report, "tuning.json": write_tuning_report}
        page = next((each for name, each in writers.items() if (folder / name).is_file()), write_report)(folder)
    click.echo(f"Wrote {page}.")


@click.command()
@options.run_folder
@click.option(
    "--duration",
    metavar="D",
    help="How far ahead.  [default: the longest of `forecasts.leads`, or 10 windows]",
)
@click.option("--until", metavar="T", help="The time to end at, instead of a duration.")
@click.option(
    "--quantile",
    "quantiles",
    type=click.FloatRange(0, 1),
    multiple=True,
    metavar="Q",
    help="Once for each.  [default: 0.05, 0.25, 0.5, 0.75, 0.95]",
)
@click.option("--out", type=options.PATH, metavar="DIR", help="The forecast's folder.  [default: RUN-forecast]")
@options.overrides
@options.data
@options.jobs
def forecast(
    folder: Path, duration: str | None, until: str | None, quantiles: tuple[float, ...], out: Path | None, **others: Any
) -> None:
    """Run the ensemble ahead from the newest analysis. The run stays as it is.

    \b
    Example:
      dacoupler forecast runs/experiment --duration 6h
    """
    from dacoupler.cli.progress import terminal_progress
    from dacoupler.cli.tables import print_forecast
    from dacoupler.cycle.forecast import QUANTILES, Horizon, forecast_run

    out = out or Path(f"{folder.resolve() if folder.name in ('', '..') else folder}-forecast")
    with terminal_progress() as progress:
        stations = forecast_run(
            folder, out, Horizon(duration, until), quantiles=quantiles or QUANTILES, progress=progress, **others
        )
    print_forecast(stations)
    click.echo(f"The forecast is in {out}.")


COMMANDS = (status, report, forecast)
