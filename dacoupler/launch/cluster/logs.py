"""Quotes the logs of the keeper and the workers in an error."""

from collections.abc import Iterable
from pathlib import Path

from dacoupler.text import last_lines


def excerpts(logs: Iterable[Path]) -> str:
    """Begins with a line break, unless there is nothing to show."""
    return "".join(
        f"\n  Last lines of {log}:" + "".join(f"\n    {line[:400]}" for line in lines)
        for log in logs
        if (lines := last_lines(log, 6))
    )
