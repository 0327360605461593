"""From a file, its adapter and the overrides to an Experiment, or to the list of all that is wrong with them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dacoupler.errors import InputError, Key, Problem, Problems, not_among
from dacoupler.experiment.blanks import fill_blanks
from dacoupler.experiment.bundled import ADAPTER_FILE, bundled_adapters
from dacoupler.experiment.crosscheck import cross_check
from dacoupler.experiment.document import Document, Origins, read_document
from dacoupler.experiment.overrides import Override
from dacoupler.experiment.sections import Experiment, Provenance
from dacoupler.section import WRONG_KIND, FilePath


def load_experiment(
    path: str | Path, overrides: Sequence[str | Override] = (), *, runnable: bool = True, untuned: bool = False
) -> Experiment:
    """Raises InputError.

    Without `runnable`, the keys that only say how to run the model may be absent. With `untuned`, so may the sizes of
    the errors.
    """
    document, path = _rooted(Path(path))
    data, origins = document.data, document.origins
    problems = Problems()
    problems.found += document.problems
    changes = []
    for each in overrides:
        with problems.at():
            changes.append(_parsed(each, path))

    # The adapter is chosen first, so that the other overrides can reach into its keys.
    choices = [change for change in changes if change.key in (("model",), ("model", "adapter"))]
    for change in choices:
        change.apply(data, origins)
    adapter_folder, declared, adapter_is_lost = path.absolute().parent, None, False
    if isinstance(data.get("model"), dict) and data["model"].get("adapter") is not None:
        try:
            adapter_folder = _adapter_folder(data["model"]["adapter"])
            declared = _merge_adapter(data["model"], origins, _mapping_in(adapter_folder / ADAPTER_FILE), problems)
        except InputError as error:
            problems.found += error.problems
            adapter_is_lost = True
    for change in changes:
        if change not in choices:
            with problems.at():
                change.apply(data, origins)
    _drop_empty_sections(data)

    provenance = Provenance(path, adapter_folder, origins, data, fill_blanks(data) if untuned else ())
    experiment = None
    try:
        experiment = Experiment.model_validate(data).written_at(provenance)
    except ValidationError as error:
        problems.found += [
            each for each in _problems_of(error, data) if not (adapter_is_lost and each.key[:1] == ("model",))
        ]
    if adapter_is_lost:
        del data["model"]
    problems.found += cross_check(data, provenance, declared, runnable=runnable)
    if problems.found or experiment is None:
        raise origins.cited(problems.found)
    return experiment


def stated_keys(path: Path, overrides: Sequence[str | Override]) -> dict[str, Any]:
    """Those of an experiment that loads, as plain data and without its adapter's."""
    (document, path), merged = _rooted(path), load_experiment(path, overrides, untuned=True).provenance.written
    data: dict[str, Any] = document.data
    for change in (_parsed(each, path) for each in overrides):
        if change.key[0] == "model" and change.key[1:2] not in ((), ("adapter",), ("settings",)):
            # It may reach into a key that only the adapter has.
            change = Override(change.key[:2], merged["model"].get(change.key[1]))
        change.apply(data, Origins())
    _drop_empty_sections(data)
    return data


def _parsed(override: str | Override, path: Path) -> Override:
    change = override if isinstance(override, Override) else Override.parse(override, path.absolute().parent)
    if change.key[0] == "folder":
        raise InputError(Problem("only the file itself can say this.", change.key, change.origin))
    return change


def _rooted(path: Path) -> tuple[Document, Path]:
    """With a `folder`, the file is read as if it lay there. Also returns that place."""
    document = _mapping_in(path)
    if not isinstance(stated := document.data.get("folder"), str):
        return document, path
    if not (folder := FilePath.parse(stated or ".").resolve({})).is_dir():
        raise document.origins.cited([Problem(f"there is no folder {folder}.", ("folder",))])
    return _mapping_in(path, folder.resolve()), folder.resolve() / path.name


def _mapping_in(path: Path, folder: Path | None = None) -> Document:
    document = read_document(path, folder)
    if not isinstance(document.data, dict):
        raise InputError(
            Problem("this must be a mapping of keys to values. `dacoupler init` lists examples.", place=str(path))
        )
    return document


def _adapter_folder(name: object) -> Path:
    key = ("model", "adapter")
    if not isinstance(name, str) or not name:
        raise InputError(Problem("this must be the name of a bundled adapter, or a folder.", key))
    path = FilePath.parse(name).resolve({})
    folder = path.parent if path.name == ADAPTER_FILE else path
    if (folder / ADAPTER_FILE).is_file():
        return folder
    if name not in bundled_adapters():
        raise InputError(
            Problem(not_among(name, bundled_adapters(), f"a folder with an {ADAPTER_FILE}, or bundled"), key)
        )
    return bundled_adapters()[name]


def _merge_adapter(model: dict[str, Any], origins: Origins, adapter: Document, problems: Problems) -> list[str] | None:
    """Fill in the adapter's keys where the experiment gives none. Returns the settings that the adapter declares."""
    problems.found += adapter.problems
    for key, place in adapter.origins.places.items():
        if key and (key[0] not in model or key[0] in ("settings", "state")):
            origins.places.setdefault(("model", *key), place)
    own: dict[str, Any] = adapter.data
    if model.keys() & {"command", "script"}:
        own = {key: value for key, value in own.items() if key not in ("command", "script", "args")}
    settings, state = own.get("settings"), own.get("state")
    if isinstance(settings, dict) and isinstance(model.get("settings") or {}, dict):
        model["settings"] = settings | (model.get("settings") or {})
    # The experiment chooses the variables; each keeps the bounds and the mask that the adapter gives it.
    chosen = model.get("state")
    chosen = dict.fromkeys(map(str, chosen)) if isinstance(chosen, list) else chosen
    if isinstance(state, dict):
        optional = [name for name, keys in state.items() if isinstance(keys, dict) and keys.pop("optional", False)]
        own = own | {"state": {name: keys for name, keys in state.items() if name not in optional}}
        if isinstance(chosen, dict):
            leaders = {name: set(re.findall(r"\w+", str(state[name].get("follows", "")))) for name in optional}
            chosen = chosen | {name: chosen.get(name) for name in optional if leaders[name] & chosen.keys()}
    if isinstance(state, dict) and isinstance(chosen, dict):
        model["state"] = {
            name: (state.get(name) or {}) | (keys or {}) if _is_section(keys) and _is_section(state.get(name)) else keys
            for name, keys in chosen.items()
        }
    model.update(own | model)
    return list(settings) if isinstance(settings, dict) else None


def _is_section(value: object) -> bool:
    return value is None or isinstance(value, dict)


def _drop_empty_sections(data: dict[str, Any]) -> None:
    """A heading whose entries are all commented out says nothing, except that `twin:` alone asks for a twin."""
    if "twin" in data and data["twin"] in (None, True):
        data["twin"] = {}
    if data.get("twin") is False:
        del data["twin"]
    for section in (
        data,
        *(
            value
            for name, value in data.items()
            if isinstance(value, dict) and name not in ("model_error", "forcing_error")
        ),
    ):
        for key in [key for key, value in section.items() if value is None and section is not data.get("parameters")]:
            del section[key]


def _problems_of(error: ValidationError, data: Any) -> list[Problem]:
    """Where a key allows several forms, only the complaint about the form that was used is worth showing."""
    findings = [(_written_key(each["loc"], data, each["type"] == "absent"), each) for each in error.errors()]
    inner = {key[:depth] for key, _ in findings for depth in range(len(key))}
    chosen: dict[Key, Problem] = {}
    for key, each in sorted(findings, key=lambda finding: finding[1]["type"] == WRONG_KIND):
        is_alternative = key != tuple(each["loc"]) and key in inner
        if not is_alternative:
            is_size = (
                key[:1] in (("parameters",), ("forcing_error",)) and key[2:] == ("std",) and each["type"] == "absent"
            )
            chosen.setdefault(key, Problem(each["msg"] + " Or let `dacoupler tune` find it." * is_size, key))
    return list(chosen.values())


def _written_key(location: Key, data: Any, is_absent: bool) -> Key:
    """pydantic's location, without the parts that only name a branch of a union or a shorthand's long form."""
    key: list[str | int] = []
    for part in location:
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and part in range(len(data))):
            key.append(part)
            data = data[part]  # type: ignore[index]
    return (*key, location[-1]) if is_absent and key[-1:] != [location[-1]] else tuple(key)
