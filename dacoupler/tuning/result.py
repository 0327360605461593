"""The tuned experiment's file, and the stored ensemble that it may need."""

import hashlib
import shutil
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

from dacoupler.errors import Key
from dacoupler.removal import remove
from dacoupler.store.files import replace_file, sync
from dacoupler.tuning.account import as_written, evidence
from dacoupler.tuning.candidates import Candidate
from dacoupler.tuning.search import Search, members_in
from dacoupler.tuning.writing import experiment_text

EXPERIMENT = "experiment.yaml"


def write_tuned(search: Search, best: Candidate, account: dict[str, Any], out: Path) -> None:
    """An earlier file stays under another name if it differs, since it may have been edited or run."""
    keys, comments = dict(best.keys), dict[Key, str]()
    for key in (key for key in search.settings.knobs if key in best.values):
        comments[as_written(key, best)] = evidence(search, best, key)
    if best.stored:
        keys["scheme"] = {**keys["scheme"], "members": members_in(_copied(best.stored, out), search.runs.home)}
        comments["scheme", "name"] = "one model run per window"
        comments["scheme", "members"] = "they hold these settings' effect, so tune again after a change"
    content = experiment_text(keys, search.runs.home, out, _header(account), comments).encode(errors="replace")
    if (path := out / EXPERIMENT).exists() and path.read_bytes() != content:
        spare = next(each for number in count(1) if not (each := out / f"experiment-{number}.yaml").exists())
        path.rename(spare)
        search.runs.progress.note(f"The earlier {EXPERIMENT} is now {spare.name}.")
    replace_file(path, content)


def _copied(stored: Path, out: Path) -> Path:
    """Out of the runs, which may be removed. Its name tells its content, so an earlier experiment keeps its own."""
    paths = sorted(stored.iterdir())
    target = out / f"members-{hashlib.sha256(paths[0].read_bytes()).hexdigest()[:8]}"
    if not target.exists():
        remove(partial := out / ".members.partial")
        shutil.copytree(stored, partial)
        sync(*partial.iterdir(), partial)
        partial.rename(target)
    return target


def _header(account: Mapping[str, Any]) -> str:
    runs, lines = account["runs"], [f"{account['experiment']}, with the errors that `dacoupler tune` has found."]
    if account["best"] == account["own"]:
        lines = [f"{account['experiment']} as it was: `dacoupler tune` has found no better settings."]
    for index, source in account["sources"].items():
        named = {"tuned": account["best"], "before": account["own"], "free run": 0}
        figures = {name: runs[at]["sources"].get(index) for name, at in named.items() if at is not None}
        errors = ", ".join(f"{name} {each['rmse']:.3g}" for name, each in figures.items() if each and each["rmse"])
        lines.append(f"Error of the forecasts of {source['variable']}, at the readings that were tuned on: {errors}.")
    return "\n".join([*lines, "report.html shows the search."])
