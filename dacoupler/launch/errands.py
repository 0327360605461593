"""Work in Python that goes with a job, and is done beside it: in a process of its own, on the job's machine.

An errand is a file, and so is its outcome. So it passes through any launcher as a path.
"""

import io
import pickle
import secrets
import shutil
from collections.abc import Callable, Iterable
from contextlib import chdir
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from dacoupler.errors import RunError
from dacoupler.launch.job import Exit


@dataclass(frozen=True)
class _Errand:
    before: Callable[[], Any]
    after: Callable[[Any, Exit], Any]  # it gets what `before` gave


class Errands:
    """A batch of them. Large things that they all refer to are `shared`, and written once."""

    def __init__(self, parent: Path, shared: Iterable[object]) -> None:
        shutil.rmtree(parent, ignore_errors=True)
        self._folder, self._count, things = parent.absolute() / secrets.token_hex(4), 0, list(shared)
        self._places = {id(each): place for place, each in enumerate(things)}
        self._things = things  # Their ids must stay theirs.
        self._folder.mkdir(parents=True)
        (self._folder / "shared").write_bytes(pickle.dumps((Path.cwd(), things), pickle.HIGHEST_PROTOCOL))

    def add(self, before: Callable[[], Any], after: Callable[[Any, Exit], Any]) -> str:
        self._count += 1
        with (path := self._folder / str(self._count)).open("wb") as file:
            _Sharing(file, self._places).dump(_Errand(before, after))
        return str(path)


class _Sharing(pickle.Pickler):
    def __init__(self, file: io.BufferedWriter, places: dict[int, int]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._places = places

    def persistent_id(self, thing: object) -> int | None:
        return self._places.get(id(thing))


class _Shared(pickle.Unpickler):
    def __init__(self, file: io.BufferedReader, things: list[object]) -> None:
        super().__init__(file)
        self._things = things

    def persistent_load(self, place: int) -> object:
        return self._things[place]


@lru_cache(maxsize=1)
def shared_in(folder: Path) -> tuple[Path, list[object]]:
    """With the folder that relative paths count from."""
    found: tuple[Path, list[object]] = pickle.loads((folder / "shared").read_bytes())
    return found


def do(errand: str, ended: Exit | None = None) -> bool:
    """The part before the job, or with its exit the part after. Returns whether that went well."""
    path = Path(errand)
    try:
        origin, things = shared_in(path.parent)
        with path.open("rb") as file, chdir(origin if origin.is_dir() else "."):
            own: _Errand = _Shared(file, things).load()
            result = own.after(_result(path.with_suffix(".before")), ended) if ended else own.before()
        content, is_fine = pickle.dumps((result, None)), True
    except Exception as error:
        content, is_fine = pickle.dumps((None, _portable(error))), False
    path.with_suffix(".after" if ended else ".before").write_bytes(content)
    return is_fine


def _portable(error: Exception) -> Exception:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(str(error))
    return error


def outcome(errand: str) -> Any:
    """What its last part gave. Raises what either has raised, and EOFError if they did not get to the end."""
    _result(Path(errand).with_suffix(".before"))
    return _result(Path(errand).with_suffix(".after"))


def _result(path: Path) -> Any:
    try:
        result, error = pickle.loads(path.read_bytes())
    except (FileNotFoundError, pickle.UnpicklingError):
        raise EOFError from None
    if error:
        raise error
    return result
