"""What is printed about a run. Users' names appear as they are: nothing here interprets markup."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from dacoupler.clock import Clock, time_words
from dacoupler.diagnostics.scores import depth_label
from dacoupler.store.stations import StationForecast
from dacoupler.text import printable

_MOST_STATIONS = 25
_KINDS = ("free", "forecast", "analysis")


def print_table(rows: Sequence[Sequence[str]], text_columns: int) -> None:
    """The first row is the heading. The columns after the text columns hold numbers."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(len(row[column]) for row in cells) for column in range(len(cells[0]))]
    for index, row in enumerate(cells):
        aligned = [
            cell.ljust(width) if at < text_columns else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        click.secho("  ".join(aligned).rstrip(), bold=index == 0)
    click.echo()


def number(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:#.4g}".rstrip(".")


def counts_in_words(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in counts.items())


def print_results(summary: Mapping[str, Any]) -> None:
    scores = summary["scores"]
    click.echo()
    harm = [f"Warning: {each['text']}" for each in summary.get("advice", ()) if each["kind"] == "harm"]
    for warning in harm:
        click.secho(f"{printable(warning)}\n", err=True, bold=True)
    for withheld, heading in ((False, "RMSE, assimilated"), (True, "RMSE, withheld")):
        stations, pooled = (
            [row for row in scores[part] if row["withheld"] == withheld] for part in ("stations", "pooled")
        )
        rows = [_score_row(row["station"], row) for row in stations[:_MOST_STATIONS]]
        if len(stations) > _MOST_STATIONS:
            rows.append([f"and {len(stations) - _MOST_STATIONS:,} more", *[""] * 5])
        rows += [_score_row("all", row) for row in pooled if len(stations) > len(pooled)]
        if rows:
            print_table([[heading, "variable", "count", *_KINDS], *rows], text_columns=2)
    if depths := scores.get("depths"):
        rows = [_score_row(depth_label(row), row) for row in depths]
        print_table([["RMSE by depth", "variable", "count", *_KINDS], *rows], text_columns=2)
    if scores["truth"]:
        columns = (*_KINDS, "spread")
        rows = [[name, *(number(figures[kind]) for kind in columns)] for name, figures in scores["truth"].items()]
        print_table([["RMSE against the truth", *columns], *rows], text_columns=1)
    _print_parameters(summary["parameters"])
    if biases := sorted(summary.get("biases", ()), key=lambda each: -abs(each["bias"]))[:_MOST_STATIONS]:
        rows = [[each["station"], number(each["bias"]), number(each["spread"])] for each in biases]
        print_table([["Largest biases", "estimate", "spread"], *rows], text_columns=1)
    _print_skill(summary)
    if summary["observations"]:
        derived = f", and {count:,} derived from them" if (count := summary.get("derived_observations")) else ""
        click.echo(f"Observations: {counts_in_words(summary['observations'])}{derived}.")
    if (solved := summary.get("solved")) and (count := solved["on_a_lattice"]):
        click.echo(
            f"Solved on a lattice and interpolated: {count:,} of {count + solved['exactly']:,} analyses. "
            "`localization.method` chooses."
        )
    if solver := summary["minimizer"]:
        if "cost" in solver:
            how = f"the mean cost went from {number(solver['cost']['first'])} to {number(solver['cost']['last'])}"
            how += f"; {solver['unconverged']} windows ended at the limit" * bool(solver["unconverged"])
        else:
            how = f"the gradient norm fell to at most {solver['gradient_norm']['max']:.2g} of its first value"
        click.echo(f"Minimizer: up to {solver['iterations']['max']} iterations; {how}.")
    if spent := summary.get("timings"):
        parts = ", ".join(f"{stage} {time_words(seconds)}" for stage, seconds in spent.items())
        click.echo(f"Time for {summary['model_runs']:,} model runs: {parts}.")
    for warning in summary["warnings"]:
        if warning not in harm:
            click.echo(warning, err=True)


def _print_parameters(parameters: Mapping[str, Mapping[str, float | None]]) -> None:
    columns = [
        key
        for key in ("first_guess", "estimate", "spread", "truth")
        if any(each[key] is not None for each in parameters.values())
    ]
    if parameters:
        rows = [[name, *(number(figures[key]) for key in columns)] for name, figures in parameters.items()]
        print_table([["Parameter", *(key.replace("_", " ") for key in columns)], *rows], text_columns=1)


def _print_skill(summary: Mapping[str, Any]) -> None:
    kinds = ("forecast", "persistence", "free")
    rows = [
        [
            Clock(summary["time"]["calendar"]).show_span(row["lead"]),
            row["variable"],
            f"{row['count']:,}",
            *(number(row[kind]) for kind in kinds),
        ]
        for row in summary["forecast_skill"]
        if row["station"] is None
    ]
    if rows:
        print_table([["RMSE at lead time", "variable", "count", *kinds], *rows], text_columns=2)


def _score_row(label: str, row: Mapping[str, Any]) -> list[str]:
    return [label, row["variable"], f"{row['count']:,}", *(number(row[kind]) for kind in _KINDS)]


def print_status(folder: Path, summary: Mapping[str, Any]) -> None:
    if "cycles" not in summary:
        click.echo(f"{folder}: {summary['status']}, before the first cycle.")
        return
    done, total, time = summary["cycles"]["done"], summary["cycles"]["total"], summary["time"]
    click.echo(f"{folder}: {summary['status']}, {done} of {total} cycles, at {time['reached']} of {time['end']}.")
    spent = sum(summary["timings"].values())
    if done:
        left = f"; about {time_words(spent / done * (total - done))} are left" if done < total else ""
        click.echo(f"The cycles took {time_words(spent)}{left}.")
    if summary["status"] in ("failed", "interrupted"):
        click.echo(f"{summary.get('error') or ''}\nRun the same command again to resume.".strip())
    if summary["status"] != "running" and "scores" in summary:
        print_results(summary)


def print_finding(verdict: str, text: str, cure: str) -> None:
    label = click.style(f"{verdict:8}", fg={"ok": "green", "warning": "yellow"}.get(verdict, "red"))
    click.echo(label + "\n        ".join([*text.splitlines(), *cure.splitlines()]))


def print_bench(results: Mapping[str, Any]) -> None:
    entries, figures = results["entries"], ("forecast_rmse", "bias", "spread", "crps")
    rows = []
    for rank, entry in enumerate(entries, 1):
        status = "" if entry["status"] == "finished" else f" ({entry['status']})"
        uncertainty = "-" if entry["analysis_rmse_uncertainty"] is None else f"{entry['analysis_rmse_uncertainty']:.2g}"
        costs = (
            ["-"] * 2
            if entry["wall_seconds"] is None
            else [f"{entry['model_runs']:,.0f}", time_words(entry["wall_seconds"])]
        )
        numbers = [number(entry["analysis_rmse"]), uncertainty, *(number(entry[name]) for name in figures)]
        rows.append([str(rank), entry["label"] + status, str(entry["members"] or "-"), *numbers, *costs])
    free = next(
        (f"; the free run has {number(each['free_rmse'])}" for each in entries if each["free_rmse"] is not None), ""
    )
    click.echo(f"\nRMSE of {printable(results['variable'])} against the {results['against']}{free}.")
    heading = ["", "Entry", "members", "analysis", "±", "forecast", "bias", "spread", "CRPS", "model runs", "time"]
    print_table([heading, *rows], text_columns=2)
    for entry in entries:
        if entry["note"]:
            click.echo(printable(f"{entry['label']}: {entry['note']}"), err=True)


def print_tuning(account: Mapping[str, Any], sentences: Sequence[str]) -> None:
    click.echo()
    if rows := [
        [each["key"], str(each["before"] or "-"), str(each["value"]), each["evidence"]] for each in account["settings"]
    ]:
        print_table([["Setting", "before", "tuned", "evidence"], *rows], text_columns=4)
    click.echo("\n".join(map(printable, sentences)))


def print_forecast(forecast: StationForecast) -> None:
    """Each station at up to six times."""
    places, count = forecast.places, len(forecast.times)
    moments = sorted({-(-count * part // 6) - 1 for part in range(1, 7)})
    rows = [
        [
            places.station[place] or ", ".join(f"{axis} {each[place]:g}" for axis, each in places.position.items()),
            places.variable[place]
            + (f" over {forecast.clock.show_span(span)}" if (span := places.span[place]) else ""),
            forecast.clock.show(forecast.times[moment]),
            *map(number, [forecast.mean[place, moment], forecast.spread[place, moment]]),
            *map(number, forecast.quantiles[:, place, moment]),
        ]
        for place in range(min(len(places), _MOST_STATIONS))
        for moment in moments
    ]
    click.echo()
    if rows:
        heading = ["Station", "variable", "time", "mean", "spread", *(f"{100 * each:g}%" for each in forecast.levels)]
        print_table([heading, *rows], text_columns=3)
