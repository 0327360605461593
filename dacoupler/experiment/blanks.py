"""The sizes that an experiment may leave out for `dacoupler tune` to find. Stand-ins let it load meanwhile."""

from collections.abc import Iterator
from typing import Any

from dacoupler.errors import Key

# No file is likely to state this very error, so the readings that have it are those that state none.
STAND_IN_ERROR = 0.9876543
_USUAL_SHARE = 0.3  # of a logarithm
_SIZES = {"std", "field", "fraction"}


def fill_blanks(data: dict[str, Any]) -> list[Key]:
    """Returns the keys that it has added."""
    blanks = list(_blanks(data))
    for key, section, value in blanks:
        section[key[-1]] = value
    return [key for key, _, _ in blanks]


def _blanks(data: dict[str, Any]) -> Iterator[tuple[Key, dict[Any, Any], float]]:
    """What has the wrong form is passed over, and left for the validation to name."""
    sources, model = data.get("observations"), data.get("model")
    for index, source in enumerate(sources if isinstance(sources, list) else [sources]):
        if (
            isinstance(source, dict)
            and source.get("file")
            and source.get("error") is None
            and not is_drawn(source, data)
        ):
            yield ("observations", index, "error"), source, STAND_IN_ERROR
    settings = model.get("settings") if isinstance(model, dict) else None
    for heading in ("model_error", "forcing_error", "parameters"):
        entries: Any = data.get(heading)
        for name in entries if isinstance(entries, dict) else ():
            entries[name] = keys = {} if entries[name] is None else entries[name]
            if isinstance(keys, dict) and not keys.keys() & _SIZES:
                setting = settings.get(name) if isinstance(settings, dict) else None
                size = _parameter_size(keys, setting) if heading == "parameters" else 0
                yield (heading, name, "std"), keys, size


def is_drawn(source: dict[str, Any], data: dict[str, Any]) -> bool:
    """A twin's error makes the readings, so it cannot be found from them."""
    return "twin" in data and source.get("draw", True)


def _parameter_size(keys: dict[str, Any], setting: object) -> float:
    if keys.get("log"):
        return _USUAL_SHARE
    low, high = keys.get("min"), keys.get("max")
    size = abs(setting) / 10 if isinstance(setting, int | float) and setting else 1
    has_range = isinstance(low, int | float) and isinstance(high, int | float) and high > low
    return float(min(size, (high - low) / 6) if has_range else size)  # type: ignore[operator]
