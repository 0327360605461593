"""A progress bar on a terminal, and plain lines anywhere else."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from dacoupler.clock import time_words
from dacoupler.progress import Progress

_SECONDS_BETWEEN_LINES = 10


def _say(text: str, *, err: bool = False) -> None:
    """A run goes on when the reader of its output has left."""
    with suppress(BrokenPipeError):
        click.echo(text, err=err)


def _iteration_words(done: int, most: int | None, cost: float) -> str:
    outcome = f"cost {cost:.4g}" if math.isfinite(cost) else "the model failed"
    return f"iteration {done}{f' of at most {most}' if most else ''}, {outcome}" if done else f"first guess, {outcome}"


class _Lines(Progress):
    def note(self, text: str) -> None:
        _say(text, err=True)

    def begin(self, done: int, total: int) -> None:
        self._first, self._done, self._total = done, done, total
        self._began = self._printed = time.monotonic()

    def iterate(self, done: int, most: int | None, cost: float) -> None:
        now = time.monotonic()
        if self._total == 1 or now - self._printed >= _SECONDS_BETWEEN_LINES:
            self._printed, words = now, _iteration_words(done, most, cost)
            _say(f"cycle {self._done + 1}/{self._total}, {words}, after {time_words(now - self._began)}")

    def advance(self, done: int, reached: str) -> None:
        now, self._done = time.monotonic(), done
        if done in (self._first + 1, self._total) or now - self._printed >= _SECONDS_BETWEEN_LINES:
            self._printed = now
            pace = (now - self._began) / (done - self._first)
            # The first cycle pays for the warm-up, and would give a poor estimate.
            left = f", {time_words(pace * (self._total - done))} left" if self._first + 1 < done < self._total else ""
            _say(f"cycle {done}/{self._total} at {reached}, after {time_words(now - self._began)}{left}")


class _Bar(Progress):
    def __init__(self) -> None:
        from rich import progress  # It is slow to import, and batch jobs do without.

        self.display = progress.Progress(
            progress.TextColumn("cycle"),
            progress.MofNCompleteColumn(),
            progress.BarColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            progress.TextColumn("{task.fields[suffix]}"),
            refresh_per_second=4,
            speed_estimate_period=3600,
        )

    def note(self, text: str) -> None:
        self.display.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def begin(self, done: int, total: int) -> None:
        self._total = total
        for task in self.display.task_ids:
            self.display.remove_task(task)
        self._task = self.display.add_task("", total=total, completed=done, suffix="left")
        self.display.start()

    def iterate(self, done: int, most: int | None, cost: float) -> None:
        self.display.update(self._task, description=_iteration_words(done, most, cost))

    def advance(self, done: int, reached: str) -> None:
        self.display.update(
            self._task, completed=done, description=reached, suffix="left" if done < self._total else ""
        )


@contextmanager
def terminal_progress() -> Iterator[Progress]:
    if not sys.stdout.isatty():
        yield _Lines()
        return
    bar = _Bar()
    try:
        yield bar
    finally:
        if bar.display.live.is_started:
            bar.display.stop()
