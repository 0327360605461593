"""Reads YAML into plain data, and remembers the line of every key.

Scalars are typed as people expect, not as YAML 1.1 has it: 1e-3 is a number, while 12:30, 007 and dates stay text.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn

import yaml

from dacoupler.clock import plain
from dacoupler.errors import InputError, Key, Problem
from dacoupler.section import Text
from dacoupler.text import PLAIN_SIGNS, read_text

MOST_BYTES = 5_000_000
MOST_DEPTH = 40
MOST_VALUES = 500_000
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
# Under these, 1.10 is a version or a station, and must not become 1.1.
_KEYS_OF_NAMES = {"args", "command", "env", "prefix", "setup", "station", "where", "withhold"}
_WORDS = {
    "": None,
    "~": None,
    "null": None,
    "true": True,
    "false": False,
    "yes": True,
    "no": False,
    "on": True,
    "off": False,
}
_TOO_DEEP = f"the nesting is over the limit of {MOST_DEPTH} levels."
_QUOTE_TEMPLATES = " A value that starts with {{ needs quotes."
_SPECIAL_FLOATS = {".inf": "inf", "+.inf": "inf", "-.inf": "-inf", ".nan": "nan"}


@dataclass(frozen=True)
class Origins:
    """For each key, the file and the line that gave it."""

    places: dict[Key, str] = field(default_factory=dict)

    def of(self, key: Key) -> str:
        """A key that was not written is blamed on the nearest one around it that was."""
        return next((self.places[key[:depth]] for depth in range(len(key), -1, -1) if key[:depth] in self.places), "")

    def cited(self, problems: Iterable[Problem]) -> InputError:
        placed = [replace(each, place=self.of(each.key)) if each.key and not each.place else each for each in problems]
        return InputError(*sorted(placed, key=_reading_order))


def _reading_order(problem: Problem) -> tuple[str, int]:
    file, _, line = problem.place.rpartition(":")
    return (file, int(line)) if line.isdigit() else (problem.place, 0)


@dataclass(frozen=True)
class Document:
    data: Any
    origins: Origins
    problems: list[Problem]  # those that did not stop the reading


def read_document(path: Path, folder: Path | None = None) -> Document:
    """Its paths start from `folder`, by default its own."""
    return parse_document(read_text(path, most_bytes=MOST_BYTES), str(path), folder or path.absolute().parent)


def parse_document(text: str, name: str, folder: Path) -> Document:
    # Pasted from a web page, indentation and the space after a colon come as no-break spaces.
    text = re.sub(r"(?m)^[ \u00a0]+|(?<=[:,-])\u00a0", lambda blank: " " * len(blank[0]), text)
    builder = _Builder(yaml.parse(text, _LOADER), name, folder)
    try:
        return Document(builder.document(), builder.origins, builder.problems)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        if "nesting depth" in str(error.problem):
            raise InputError(Problem(_TOO_DEEP, place=f"{name}:{line}")) from None
        written = [*text.split("\n"), ""][line - 1]
        cure = " Indent with spaces, not tabs." if "\t" in written else _QUOTE_TEMPLATES if "{{" in written else ""
        cure = " Remove the lines of ``` around it." if written.startswith("```") else cure
        raise InputError(Problem(f"this is not valid YAML: {error.problem}.{cure}", place=f"{name}:{line}")) from None
    except yaml.YAMLError as error:
        raise InputError(Problem(f"this is not valid YAML: {str(error).splitlines()[0]}.", place=name)) from None


def as_yaml(value: object) -> str:
    """Plain data on one line, written so that `parse_document` gives it back. Text stays text, whatever it holds."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{as_yaml(key)}: {as_yaml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_yaml, value))}]"
    if isinstance(value, float):
        # Other readers take 1e-05 for text, unless it has a point.
        text = re.sub(r"^(-?\d)e", r"\1.0e", str(plain(value)))
        return {"nan": ".nan", "inf": ".inf", "-inf": "-.inf"}.get(text, text)
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(r"([A-Za-z_/]|\.\.?/)[\w./-]*|[\d.]+k?m", value, re.ASCII) and value.lower() not in _WORDS:
        return value
    escaped = (each if each.isprintable() else f"\\U{ord(each):08x}" for each in re.sub(r'["\\]', r"\\\g<0>", value))
    return f'"{"".join(escaped)}"'


class _Builder:
    """Works on the parser's events, so that the limits hold before anything deep or large is built."""

    def __init__(self, events: Iterator[Any], name: str, folder: Path) -> None:
        self._events, self._name, self._folder = events, name, folder
        self._anchors: dict[str, Any] = {}
        self._values = 0
        self.origins = Origins({(): name})
        self.problems: list[Problem] = []

    def document(self) -> Any:
        data = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                another = self._node(event, ())
                if data is not None and another is not None:
                    self._refuse(event, "a second document starts here. Remove the `---` above.")
                data = another if data is None else data
        return data

    def _place(self, event: Any) -> str:
        return f"{self._name}:{event.start_mark.line + 1}"

    def _refuse(self, event: Any, message: str) -> NoReturn:
        raise InputError(Problem(message, place=self._place(event)))

    def _count(self, event: Any, depth: int) -> None:
        self._values += 1
        if depth > MOST_DEPTH:
            self._refuse(event, _TOO_DEEP)
        if self._values > MOST_VALUES:
            self._refuse(event, f"the file, with its aliases written out, is over the limit of {MOST_VALUES:,} values.")

    def _node(self, event: Any, key: Key) -> Any:
        self._count(event, len(key))
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                self._refuse(
                    event, f"no anchor &{event.anchor} ends above this alias. Text that starts with * needs quotes."
                )
            return self._copy(self._anchors[str(event.anchor)], event, len(key))
        if event.tag not in (None, "!") and not re.fullmatch(
            r"tag:yaml.org,2002:(str|int|float|bool|null|map|seq)", event.tag
        ):
            self._refuse(event, f"the tag {event.tag} is not supported. Text that starts with ! needs quotes.")
        if isinstance(event, yaml.ScalarEvent):
            value = self._scalar(event, key)
        else:
            value = self._mapping(key) if isinstance(event, yaml.MappingStartEvent) else self._sequence(key)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _copy(self, value: Any, event: Any, depth: int) -> Any:
        self._count(event, depth)
        if isinstance(value, dict):
            return {name: self._copy(each, event, depth + 1) for name, each in value.items()}
        return [self._copy(each, event, depth + 1) for each in value] if isinstance(value, list) else value

    def _sequence(self, key: Key) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            self.origins.places[(*key, len(items))] = self._place(event)
            items.append(self._node(event, (*key, len(items))))
        return items

    def _mapping(self, key: Key) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                self._refuse(event, f"a key must be a plain name.{_QUOTE_TEMPLATES}")
            name = event.value
            if name in own:
                first = self.origins.places[(*key, name)].rpartition(":")[2]
                message = f"this key is repeated; it is also on line {first}. Keep one."
                self.problems.append(Problem(message, (*key, name), self._place(event)))
            self.origins.places[(*key, name)] = self._place(event)
            value = self._node(next(self._events), (*key, name))
            if name != "<<":
                own[name] = value
                continue
            for part in value if isinstance(value, list) else [value]:
                if not isinstance(part, dict):
                    self._refuse(event, "<< merges mappings only.")
                merged = part | merged
        return merged | own

    def _scalar(self, event: Any, key: Key) -> Any:
        if not event.style and not str(event.tag).endswith(":str"):
            word = event.value.translate(PLAIN_SIGNS).lower() if len(event.value) < 100 else "long text"
            if word in _WORDS:
                return _WORDS[word]
            may_be_number = not _holds_names(key)
            if may_be_number and re.fullmatch(r"[-+]?(0|[1-9]\d*(_\d{3})*)", word, re.ASCII):
                return int(word)
            if may_be_number and (
                re.fullmatch(r"[-+]?((\d+\.\d*|\.\d+)(e[-+]?\d+)?|\d+e[-+]?\d+)", word, re.ASCII)
                or word in _SPECIAL_FLOATS
            ):
                return float(_SPECIAL_FLOATS.get(word, word))
        text = Text(event.value)
        text.folder = self._folder
        return text


def _holds_names(key: Key) -> bool:
    """The adapter's keys stand at the top of its own file, and under `model` in an experiment."""
    path = [part for part in key if isinstance(part, str)]
    path = path[1:] if path[:1] in (["model"], ["observations"], ["launcher"], ["bench"]) else path
    return bool(path) and path[0] in _KEYS_OF_NAMES and path[:2] not in (["withhold", "depth"], ["withhold", "time"])
