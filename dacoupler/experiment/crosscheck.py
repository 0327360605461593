"""The mistakes that lie between keys, or between a key and the disk.

These checks read the raw data, so that one mistake in a section does not hide the others.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from dacoupler.adapter.templates import read_template, syntax_fault
from dacoupler.clock import Clock, Duration, Moment
from dacoupler.errors import InputError, Key, Problem, Problems, not_among
from dacoupler.experiment.sections import FOLLOW, Parameter, Provenance
from dacoupler.section import FilePath
from dacoupler.state.vectors import USUAL

_TIMES = ("time.end", "observations.*.times.*", "observations.*.start", "model.time.origin")
_DURATIONS = (
    "time.every",
    "parameters.*.timescale",
    "twin.parameters.*.timescale",
    "forcing_error.*.timescale",
    "twin.forcing_error.*.timescale",
    "observations.*.mean.over",
    *(f"model.outputs.*.{key}" for key in ("mean.over", "step", "elapsed")),
    "forecasts.leads.*",
    "observations.*.every",
    "observations.*.step",
    "observations.*.interpolate.every",
    "observations.*.thin.every",
)
_NOISES = ("ensemble.spread.*", "model_error.*", "twin.spread.*", "twin.model_error.*")
_ANALYSIS_FILES = (
    "model.grid",
    "model.grid.file",
    "observations.*.file.*",
    "observations.*.stations",
    "model_error.*.field.file",
    "scheme.members.*",
)
_RUN_FILES = (
    "model.script",
    "model.templates.*",
    "model.link.*",
    "model.copy.*",
    "model.forcing.*",
    "model.forcing.*.file",
    "ensemble.initial.*",
    "twin.initial.*",
)
_ARGUMENTS = (
    "model.command.*",
    "model.args.*",
    "model.setup.*.*",
    "model.env.*",
    *(f"model.restart{each}.{key}" for each in ("", ".*") for key in ("reads", "writes")),
    "model.outputs.*.file",
)


def cross_check(
    data: dict[str, Any], provenance: Provenance, declared: Sequence[str] | None, *, runnable: bool
) -> list[Problem]:
    problems = Problems()
    _check_variables(data, problems)
    _check_times(data, problems)
    _check_files(data, provenance, (*_ANALYSIS_FILES, *(_RUN_FILES if runnable else ())), problems)
    if runnable:
        _check_run(data, problems)
        _check_sources(data, problems)
        _check_settings(data, declared, _template_sources(data, provenance, problems), problems)
    return problems.found


def _at(data: Any, *patterns: str) -> Iterator[tuple[Key, Any]]:
    """The values at dotted keys, where * stands for each entry of a list or a mapping, or for a lone text."""

    def walk(value: Any, parts: Sequence[str], key: Key) -> Iterator[tuple[Key, Any]]:
        if not parts:
            yield key, value
        elif parts[0] != "*":
            if isinstance(value, dict) and value.get(parts[0]) is not None:
                yield from walk(value[parts[0]], parts[1:], (*key, parts[0]))
        elif isinstance(value, list) or (isinstance(value, dict) and key != ("observations",)):
            for part, each in value.items() if isinstance(value, dict) else enumerate(value):
                yield from walk(each, parts[1:], (*key, part))
        else:
            yield from walk(value, parts[1:], key)

    for pattern in patterns:
        yield from walk(data, pattern.split("."), ())


def _one(data: Any, pattern: str) -> Any:
    return next((value for _, value in _at(data, pattern)), None)


def _check_variables(data: dict[str, Any], problems: Problems) -> None:
    state = _one(data, "model.state")
    if not state and isinstance(data.get("model"), dict):
        scheme = data.get("scheme")
        if not data.get("parameters") and (scheme.get("name") if isinstance(scheme, dict) else scheme) not in (
            "particles",
            "free",
        ):
            problems.add(("model", "state"), "this key is required. Name the variables that the analysis may change.")
            return
        state = []
    if not isinstance(state, dict | list | str):
        return
    names = [state] if isinstance(state, str) else list(map(str, state))
    others = [str(key[-1]) for key, _ in _at(data, "model.outputs.*", "model.derived.*")]
    vectors = [*USUAL, *(str(key[-1]) for key, _ in _at(data, "model.vectors.*"))]
    uses = [(key, str(name)) for key, name in _at(data, "observations.*.variable") if name in names]
    for key, name in _at(data, "observations.*.variable", "bench.variable"):
        if str(name) not in (*names, *others) and str(name).rpartition(".")[0] not in vectors:
            where = "in the model's state" + ", derived or an output" * bool(others)
            problems.add(key, not_among(str(name), [*names, *others], where))
    for key, _ in _at(data, "model.history.variables.*"):
        if key[-1] not in names:
            problems.add(key, not_among(str(key[-1]), names, "in the model's state"))
    uses += [
        (key, key[-1])
        for key, _ in _at(data, *_NOISES)
        if isinstance(key[-1], str) and key[-1] not in ("spread", "model_error")
    ]
    for key, name in uses:
        if name not in names:
            problems.add(key, not_among(name, names, "in the model's state"))
    for key, _ in _at(data, "parameters.*"):
        if key[-1] == "time":
            problems.add(key, "the results have a variable of this name already. Rename the setting.")
        for use, name in uses if key[-1] in names else ():
            if name == key[-1] and use[0] != "twin":
                problems.add(use, f"{name} is a parameter: it is not observed, and its prior is under `parameters`.")


def _check_times(data: dict[str, Any], problems: Problems) -> None:
    try:
        start = Moment.parse(_one(data, "time.start"))
    except ValueError:
        return
    clock = Clock("standard" if start.is_date else None)
    for key, value in _at(data, *_DURATIONS):
        with problems.at(*key), suppress(ValueError):
            clock.span(Duration.parse(value))
    for key, value in _at(data, "forecasts.leads.*"):
        with suppress(ValueError):
            if Duration.parse(value).amount % Duration.parse(every := _one(data, "time.every")).amount:
                problems.add(key, f"a forecast is scored window by window, so this must be a multiple of {every}.")
    for key, value in _at(data, *_TIMES):
        with suppress(ValueError):
            if (moment := Moment.parse(value)).is_date != start.is_date:
                problems.add(key, f"this must be a {'date' if start.is_date else 'plain number'}, like time.start.")
            elif key == ("time", "end"):
                # A date that only the model's calendar has is judged once that calendar is known.
                with suppress(InputError):
                    if clock.time(moment) <= clock.time(start):
                        problems.add(key, f"the end must come after the start, {start}.")


def _check_files(data: dict[str, Any], provenance: Provenance, patterns: Sequence[str], problems: Problems) -> None:
    folders = {"adapter": provenance.adapter, "experiment": provenance.file.absolute().parent}
    for key, value in _at(data, *patterns):
        if isinstance(value, str):
            with problems.at(*key), suppress(ValueError):
                path = FilePath.parse(value)
                if path.starts_from not in ("data", "setup") and not path.resolve(folders).exists():
                    path.matches(folders)


def _check_run(data: dict[str, Any], problems: Problems) -> None:
    if "time" not in data:
        problems.add(("time",), "this key is required. Give `start`, `end` and `every`.")
    model = data.get("model")
    if not isinstance(model, dict):
        return
    if not model.get("command") and not model.get("script"):
        problems.add(("model",), "say how to start the model, with `adapter`, `command` or `script`.")
    restart = model.get("restart")
    if not restart:
        problems.add(
            ("model", "restart"), "this key is required. Give the file that the model `reads` and the one it `writes`."
        )
    for index, pair in enumerate(restart if isinstance(restart, list) else [restart] * bool(restart)):
        if isinstance(pair, dict) and not pair.get("writes"):
            place = (index,) * isinstance(restart, list)
            problems.add(("model", "restart", *place, "writes"), "this key is required. Add it.")
    pairs = len(restart) if isinstance(restart, list) else 1
    for key, initial in _at(data, "ensemble.initial", "twin.initial"):
        if restart and (len(initial) if isinstance(initial, list) else 1) != pairs:
            problems.add(key, f"give one file or glob for each of the model's {pairs} restart files, in their order.")
    if not _one(data, "ensemble.initial") and not model.get("setup"):
        problems.add(
            ("ensemble", "initial"), "name the file to start from, since the model has no `setup` that writes one."
        )
    size, minimum = _one(data, "ensemble.size"), _one(data, "ensemble.minimum")
    if isinstance(size, int) and isinstance(minimum, int) and minimum > size:
        problems.add(("ensemble", "minimum"), f"this is more than the size, {size}.")


def _check_sources(data: dict[str, Any], problems: Problems) -> None:
    sources = [(key, source) for key, source in _at(data, "observations.*") if isinstance(source, dict)]
    if not data.get("observations") and FOLLOW in (_one(data, "time.every"), _one(data, "time.end")):
        problems.add(("time",), "the times cannot follow the observations, since there are none.")
    for key, source in sources:
        if "twin" not in data and not source.get("file"):
            problems.add(key, "name the `file` with the observations, or add `twin:` to draw them from a truth.")
        if not source.get("file") and _one(data, "time.end") == FOLLOW:
            problems.add(key, "a twin that plans its own observations needs a fixed time.end.")
        if "twin" in data and source.get("draw", True):
            averaging = [("thin", "average")] * bool(_one(source, "thin.average"))
            for option in [*((each,) for each in source.keys() & {"interpolate", "gaussian_mask"}), *averaging]:
                problems.add(
                    (*key, *option), "this needs values that are known beforehand: a `file`, with `draw: false`."
                )


def _template_sources(data: dict[str, Any], provenance: Provenance, problems: Problems) -> list[str]:
    sources = []
    for key, value in _at(data, *_ARGUMENTS):
        if isinstance(value, str):
            sources.append(value)
            if fault := syntax_fault(value):
                problems.add(key, fault[1])
    folders = {"adapter": provenance.adapter, "experiment": provenance.file.absolute().parent}
    for key, value in _at(data, "model.templates.*"):
        with suppress(InputError, ValueError):
            path = FilePath.parse(value).resolve(folders)
            sources.append(read_template(path))
            if fault := syntax_fault(sources[-1]):
                problems.add(key, f"{path}:{fault[0]}: {fault[1]}")
    return sources


def _check_settings(
    data: dict[str, Any], declared: Sequence[str] | None, sources: Sequence[str], problems: Problems
) -> None:
    settings = _one(data, "model.settings") or {}
    if "model" not in data or not isinstance(settings, dict):
        return
    mentioned = set(re.findall(r"[\w-]+", " ".join(sources)))
    for section, known in (("model.settings.*", declared), ("twin.settings.*", settings)):
        for key, _ in _at(data, section) if known is not None else ():
            if len(key) == 3 and key[-1] not in {*(known or ()), *mentioned}:
                problems.add(key, not_among(str(key[-1]), known or (), "a setting of the model"))
    truth = _one(data, "twin.settings")
    for key, parameter in _at(data, "parameters.*", "twin.parameters.*"):
        values = settings | truth if key[0] == "twin" and isinstance(truth, dict) else settings
        if key[-1] == "parameters" or isinstance(key[-1], int):
            continue
        options = parameter if isinstance(parameter, dict) else {}
        if key[0] != "twin" and isinstance(state := _one(data, "model.state"), dict | list) and key[-1] in state:
            if "timescale" in options:
                problems.add((*key, "timescale"), "a parameter that is a field cannot drift. Remove this.")
        elif "length" in options:
            problems.add(
                (*key, "length"), "this is for a field: a variable of the restart file, listed in model.state."
            )
        elif key[-1] not in values:
            cure = " Give its first guess under model.settings."
            problems.add(key, not_among(str(key[-1]), values, "a setting of the model") + cure)
        elif fault := _parameter(options).fault_of(values[key[-1]]):
            problems.add(key, fault)


def _parameter(options: dict[str, Any]) -> Parameter:
    """As far as it bears on its setting. Mistakes in the options themselves are reported by their section."""
    try:
        return Parameter.model_validate({"std": 1} | {key: options[key] for key in {"log", "min", "max"} & {*options}})
    except ValidationError:
        return Parameter(std=1)
