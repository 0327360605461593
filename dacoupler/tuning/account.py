"""What a tuning has found, as plain data: for tuning.json, the terminal, the page and the comments."""

from collections.abc import Collection, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from dacoupler.errors import Key, listed, spell_key
from dacoupler.store import TUNING_FORMAT_VERSION
from dacoupler.tuning.candidates import Candidate
from dacoupler.tuning.search import OWN, Search
from dacoupler.tuning.settings import lacking_errors, stated_values
from dacoupler.tuning.trace import MOST_WINDOWS

_VAGUE = 3.0  # as a factor


def account_of(search: Search, best: Candidate) -> dict[str, Any]:
    experiment, dynamics = search.prepared.experiment, search.dynamics
    own = next((each for each in search.runs.done if each.label == OWN), None)
    layout = search.prepared.context.layout
    return {
        "program": "dacoupler tune",
        "format_version": TUNING_FORMAT_VERSION,
        "experiment": experiment.provenance.file.name,
        "best": search.runs.done.index(best),
        "own": own and search.runs.done.index(own),
        "scheme": best.keys["scheme"]["name"] if best is not own else None,
        "sources": {
            str(index): {
                "variable": source.quantity,
                "units": source.units_in(layout),
                "left_out": search.left_out.get(index),
            }
            for index, source in enumerate(experiment.observations)
            if index in search.free.figures
        },
        "runs": [_run(each, search) for each in search.runs.done],
        "settings": _settings(search, best) if best is not own else [],
        "model_runs": search.runs.model_runs,
        "budget": search.budget.limit,
        "surrogate": dynamics and {"rank": dynamics.rank, "miss": dynamics.miss, "is_linear": search.is_linear},
        "notes": _notes(search, best, own),
    }


def _run(candidate: Candidate, search: Search) -> dict[str, Any]:
    knobs = search.settings.knobs
    return {
        "label": candidate.label,
        "folder": f"search/{candidate.folder.name}",
        "model_runs": candidate.model_runs,
        "failure": candidate.failure or None,
        "score": candidate.score if np.isfinite(candidate.score) and candidate is not search.free else None,
        "sources": {
            str(index): {name: value if np.isfinite(value) else None for name, value in asdict(each).items()}
            for index, each in candidate.figures.items()
        },
        "settings": {
            _spelled(key, candidate): knobs[key].written(each) for key, each in candidate.values.items() if key in knobs
        },
    }


def as_written(key: Key, candidate: Candidate) -> Key:
    """An error without a fraction is a plain number."""
    return key[:3] if key[0] == "observations" and (*key[:3], "fraction") not in candidate.values else key


def _spelled(key: Key, candidate: Candidate) -> str:
    return spell_key(as_written(key, candidate))


def _settings(search: Search, best: Candidate) -> list[dict[str, Any]]:
    stated = stated_values(search.prepared)
    return [
        {
            "key": _spelled(key, best),
            "before": knob.written(stated[key]) if key in stated else None,
            "value": knob.written(best.values[key]),
            "is_determined": best.factors.get(key, np.inf) <= _VAGUE,
            "evidence": evidence(search, best, key),
        }
        for key, knob in search.settings.knobs.items()
        if key in best.values
    ]


def evidence(search: Search, best: Candidate, key: Key) -> str:
    knob, value, factor = search.settings.knobs[key], best.values[key], best.factors.get(key, np.inf)
    if not np.isfinite(factor):
        return "the readings do not tell; a cautious guess"
    if factor > _VAGUE:
        return "the readings tell only that it is " + ("small" if value < knob.start else "large")
    if search.is_linear and key[0] == "observations" and value == knob.rounded(knob.start / 2):
        return "held up at this, since the misses last"
    # The likelihood takes its own form for granted, and so is never better than some tenths.
    return f"from the readings, to within a factor of about {max(factor, 1.2):.1f}"


def _notes(search: Search, best: Candidate, own: Candidate | None) -> list[str]:
    experiment, notes = search.prepared.experiment, []
    if best.rmse >= search.free.rmse:
        notes.append(
            "Warning: no settings made the forecasts better than the free run. A correction does not last until the "
            "next reading: the model may lack a cause, which `parameters` or `forcing_error` could stand for."
        )
    if not own:
        notes.append(
            "The budget had no room for a run with your own settings."
            if search.budget.has_own
            else "Your experiment leaves errors out, so it was not among the candidates."
        )
    if search.ran_out:
        notes.append("The budget ended the search. A larger --budget goes on from here.")
    if search.runs.windows > MOST_WINDOWS:
        notes.append(f"The settings were fitted to the first {MOST_WINDOWS:,} windows, and judged on all.")
    if borrowed := [index for index in lacking_errors(search.prepared) if index not in search.free.figures]:
        names = listed(f"observations[{index}]" for index in borrowed)
        notes.append(f"Nothing of {names} is assimilated, so its `error` is only borrowed or made up.")
    tuned = {key[:2] for key in search.settings.knobs} | {key[:2] for key in search.settings.start}
    if idle := [name for name in experiment.model.state if _is_idle(name, search, tuned)]:
        notes.append(
            f"{listed(idle)} has no model error, since the free run tells no size. State a rough one to have it tuned."
        )
    searched = {key[1] for key in search.settings.knobs if key[0] == "parameters"}
    if constants := [name for name in experiment.parameters if name not in searched]:
        notes.append(f"The prior of {listed(constants)} was left as it is.")
    if removed := [*map(spell_key, _lacking(search.settings.stated, best.keys, ()))]:
        notes.append(
            f"The tuned experiment does without your {listed(removed, 30)}. --pin can keep a scheme or an error."
        )
    return notes


def _is_idle(name: str, search: Search, tuned: Collection[Key]) -> bool:
    experiment, key = search.prepared.experiment, ("model_error", name)
    is_meant = name in experiment.parameters or experiment.model.state[name].follows or search.settings.pins.hold(key)
    return not is_meant and key not in tuned


def _lacking(stated: Any, written: Any, key: Key) -> Iterator[Key]:
    """The keys of the one that the other has not. A value that has merely changed is in the table."""
    if isinstance(stated, dict) and isinstance(written, dict):
        for name, each in stated.items():
            yield from _lacking(each, written[name], (*key, name)) if name in written else [(*key, name)] * bool(each)
    elif isinstance(stated, list) and isinstance(written, list):
        for index, pair in enumerate(zip(stated, written, strict=False)):
            yield from _lacking(*pair, (*key, index))
