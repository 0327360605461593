"""The report of a tuning."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dacoupler.errors import InputError, listed
from dacoupler.report.content import (
    ANALYSIS,
    FREE,
    TRUTH,
    Axis,
    Chart,
    Line,
    Page,
    Section,
    Table,
    Verdict,
    counted,
    number,
    with_units,
)
from dacoupler.report.page import write_page

Account = Mapping[str, Any]

_BASIS = (
    "This rests on the readings that are assimilated, each against the forecast that had not seen it yet. The settings "
    "were chosen on these same readings, so expect a little less from others. Withheld readings played no part: run "
    "the tuned experiment to see how it does there."
)


def write_tuning_report(folder: Path) -> Path:
    try:
        account = json.loads((folder / "tuning.json").read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{folder / 'tuning.json'} is missing or damaged. `dacoupler tune` writes it.") from error
    sections = [
        Section(
            "scores", "Before and after", _SCORES, tables=[_scores(account, index) for index in account["sources"]]
        ),
        Section("settings", "Settings", tables=[_settings(account)] if account["settings"] else []),
        Section(
            "search",
            "The search",
            _method(account),
            [_chart(account, index) for index in account["sources"]],
            _runs(account),
        ),
    ]
    facts = ["tuning", counted(len(account["runs"]), "real run"), counted(account["model_runs"], "model run")]
    return write_page(
        Page(account["experiment"], facts, verdict_on_tuning(account), list(filter(None, sections))), folder
    )


_SCORES = (
    "Of the forecasts one window ahead. The CRPS judges a forecast together with its spread, and lower is better. The "
    "ratio is the misses' size as a multiple of what the filter expected, and should be near 1."
)


def verdict_on_tuning(account: Account) -> Verdict:
    runs, findings, ratios = account["runs"], [], []
    for index, source in account["sources"].items():
        free, own, best = (
            _rmse(runs[at], index) if at is not None else None for at in (0, account["own"], account["best"])
        )
        before = (
            f", {number(own, source['units'])} with your settings" if own and account["best"] != account["own"] else ""
        )
        name = source["variable"] + f" in observations[{index}]" * (len(account["sources"]) > 1)
        without, tuned, left_out = (number(each, source["units"]) for each in (free, best, source["left_out"]))
        findings.append(f"{name}: the forecasts miss by {without} without assimilation{before}, and {tuned} as tuned.")
        if source["left_out"]:
            findings.append(f"At a place whose readings it does not get, the surrogate misses by {left_out}.")
        ratios += [best / free] if best and free else []
    if vague := [each["key"] for each in account["settings"] if not each["is_determined"]]:
        findings.append(f"The readings could not determine {listed(vague, 30)}.")
    findings += account["notes"]
    if not ratios or np.log(ratios).mean() >= 0:
        return Verdict("bad", "No settings made the forecasts better than the free run.", findings, _BASIS)
    if account["best"] == account["own"]:
        return Verdict("open", "Your own settings did best, and stay.", findings, _BASIS)
    own = None if account["own"] is None else runs[account["own"]]["score"]
    gain = f"score {1 - runs[account['best']]['score'] / own:.0%} better than yours" if own else "beat the free run"
    return Verdict("good", f"The tuned settings, with {account['scheme']}, {gain}.", findings, _BASIS)


def _rmse(run: Mapping[str, Any], source: str) -> float | None:
    found: float | None = run["sources"].get(source, {}).get("rmse")
    return found


def _title(account: Account, index: str) -> str:
    source = account["sources"][index]
    return with_units(f"{source['variable']} in observations[{index}]", source["units"])


def _scores(account: Account, index: str) -> Table:
    named, rows = {"free run": 0, "your settings": account["own"], "tuned": account["best"]}, []
    for name, at in named.items():
        if at is not None and (figures := account["runs"][at]["sources"].get(index)):
            others = [number(figures["crps"]), number(figures["ratio"], digits=2)] if at else ["–", "–"]
            rows.append([name, f"{figures['count']:,}", number(figures["rmse"]), *others])
    return Table(_title(account, index), ["", "readings", "RMSE", "CRPS", "ratio"], rows)


def _settings(account: Account) -> Table:
    rows = [
        [each["key"], each["evidence"], str(each["before"] or "–"), str(each["value"])] for each in account["settings"]
    ]
    return Table("As they stand in experiment.yaml", ["key", "evidence", "before", "tuned"], rows, text_columns=2)


def _method(account: Account) -> str:
    if not (surrogate := account["surrogate"]):
        return "No linear stand-in could be fitted, so the settings were refitted on each run's stored departures."
    fit = f"A linear stand-in of rank {surrogate['rank']} predicts the members to within {surrogate['miss']:.0%}"
    if surrogate["is_linear"]:
        return f"{fit}, so the model is nearly linear, and the search ran on that surrogate."
    return f"{fit} only, so the settings were refitted to the best run so far, step by step."


def _chart(account: Account, index: str) -> Chart:
    errors = np.array([_rmse(each, index) for each in account["runs"]], float)
    numbers, best = np.arange(1.0, len(errors) + 1), account["best"]
    lines = [
        Line("free run", np.full(len(errors), errors[0]), FREE),
        Line("tried", errors[1:], ANALYSIS, "dots", x=numbers[1:]),
        Line("chosen", errors[best : best + 1], TRUTH, "crosses", x=numbers[best : best + 1]),
    ]
    axis = Axis(with_units("RMSE of the forecasts", account["sources"][index]["units"]), from_zero=True)
    return Chart(_title(account, index), Axis("run", whole=True), axis, numbers, lines)


def _runs(account: Account) -> list[Table]:
    runs = account["runs"]
    rows = [
        [
            f"{at + 1}. {each['label']}" + " (chosen)" * (at == account["best"]),
            f"failed: {each['failure'].splitlines()[0]}" if each["failure"] else each["folder"],
            f"{each['model_runs']:,}",
            number(each["score"]),
        ]
        for at, each in enumerate(runs)
    ]
    tried = {at + 1: each["settings"] for at, each in enumerate(runs) if each["settings"]}
    keys = dict.fromkeys(key for each in tried.values() for key in each)
    settings = [[key, *(str(each.get(key, "–")) for each in tried.values())] for key in keys]
    return [
        Table(
            "Real runs. The score is the geometric mean of RMSE and CRPS",
            ["run", "folder", "model runs", "score"],
            rows,
            2,
        ),
        Table("The settings of each", ["key", *(f"run {each}" for each in tried)], settings),
    ]
