"""An experiment's keys as a file that can lie in another folder than the one they were written in."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from dacoupler.errors import Key
from dacoupler.experiment.document import as_yaml
from dacoupler.section import Text
from dacoupler.text import printable

_WIDTH = 110


def experiment_text(
    keys: Mapping[str, Any], home: Path, folder: Path, header: str = "", comments: Mapping[Key, str] | None = None
) -> str:
    """`home` is where its paths start from, and `folder` where the file will lie."""
    content = {"folder": os.path.relpath(home.resolve(), folder.resolve())}
    content |= {name: _anchored(each, home) for name, each in keys.items() if name != "folder"}
    comments = {("folder",): "the paths below start from there", **(comments or {})}
    lines = [f"# {printable(line)}".rstrip() for line in header.splitlines()]
    lines += (line for name, each in content.items() for line in _lines(f"{as_yaml(name)}:", each, (name,), comments))
    return "\n".join(lines) + "\n"


def _anchored(value: Any, home: Path) -> Any:
    """A path that --set has given may start from the working folder."""
    if isinstance(value, dict):
        return {name: _anchored(each, home) for name, each in value.items()}
    if isinstance(value, list):
        return [_anchored(each, home) for each in value]
    is_elsewhere = isinstance(value, Text) and value.folder.resolve() != home.resolve()
    return str(value.folder / str(value)) if is_elsewhere and any(value.folder.glob(str(value))) else value


def _lines(head: str, value: Any, key: Key, comments: Mapping[Key, str]) -> Iterator[str]:
    """On one line, unless that is long or holds keys with comments of their own."""
    line, comment = f"{head} {as_yaml(value)}", f"   # {printable(comments[key])}" if key in comments else ""
    has_comments = any(each[: len(key)] == key != each for each in comments)
    if not (value and isinstance(value, dict | list)) or (len(line) + 2 * len(key) <= _WIDTH and not has_comments):
        yield line + comment
        return
    parts = (
        [(f"{as_yaml(name)}:", name) for name in value]
        if isinstance(value, dict)
        else [("-", at) for at in range(len(value))]
    )
    inner = [line for own, part in parts for line in _lines(own, value[part], (*key, part), comments)]
    if head == "-" and not comment:
        yield f"- {inner.pop(0)}"
    else:
        yield head + comment
    yield from (f"  {line}" for line in inner)
