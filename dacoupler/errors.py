"""The errors that users see. Each names the place, the cause and the cure."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeAlias

Key: TypeAlias = tuple[str | int, ...]


def spell_key(key: Key) -> str:
    """Write a key as users do: observations[0].variable."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).removeprefix(".")


@dataclass(frozen=True)
class Problem:
    """One mistake in the input: at a key of the experiment, at a place in a file, or both."""

    message: str
    key: Key = ()
    place: str = ""

    def __str__(self) -> str:
        return ": ".join(part for part in (self.place, spell_key(self.key), self.message) if part)


class CouplerError(Exception):
    """An error that is shown as it is, without a traceback."""

    exit_status = 1


class RunError(CouplerError):
    """The run had started and cannot go on."""


class InputError(CouplerError):
    """Bad input, found before any member starts."""

    exit_status = 2

    def __init__(self, *problems: Problem | str) -> None:
        self.problems = tuple(dict.fromkeys(Problem(each) if isinstance(each, str) else each for each in problems))
        super().__init__(*self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class Problems:
    """Gathers the mistakes of independent checks, so that the user learns of all of them at once."""

    def __init__(self) -> None:
        self.found: list[Problem] = []

    def add(self, key: Key, message: str) -> None:
        self.found.append(Problem(message, key))

    @contextmanager
    def at(self, *key: str | int) -> Iterator[None]:
        """Keep an InputError from the block, with its keys taken as relative to `key`."""
        try:
            yield
        except InputError as error:
            self.found += [replace(problem, key=(*key, *problem.key)) for problem in error.problems]

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


@contextmanager
def blaming(*key: str | int) -> Iterator[None]:
    """Let an InputError from the block pass, with its keys taken as relative to `key`."""
    problems = Problems()
    with problems.at(*key):
        yield
    problems.raise_any()


def listed(names: Iterable[object], most: int = 12) -> str:
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def not_among(name: str, known: Iterable[str], where: str) -> str:
    """Say that a name is unknown, list the known ones, and suggest the nearest."""
    by_lower_case = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(name.lower()[:100], by_lower_case, n=1, cutoff=0.5)
    suggestion = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return f"{name!r} is not {where} ({listed(by_lower_case.values(), 30) or 'there are none'}).{suggestion}"
