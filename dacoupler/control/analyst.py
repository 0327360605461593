"""Has each analysis done by a process of its own."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dacoupler.analysis import process
from dacoupler.analysis.task import Context, Outcome, Search, Task
from dacoupler.control.failures import log_excerpt
from dacoupler.errors import RunError
from dacoupler.launch.job import Job, Launcher, thread_caps
from dacoupler.launch.local import LocalLauncher

_SCRIPT = Path(process.__file__).with_name("entry") / "run_analysis.py"


class Analyst:
    def __init__(self, launcher: Launcher, folder: Path) -> None:
        self._launcher, self._folder = launcher, folder

    def analyze(self, task: Task) -> Outcome | Search:
        log, answer = self._folder / "analysis.log", self._folder / process.OUTCOME
        for stale in (log, answer, self._folder / process.TASK):
            stale.unlink(missing_ok=True)
        (self._folder / process.TASK).write_bytes(pickle.dumps(task, pickle.HIGHEST_PROTOCOL))
        self._launcher.submit(Job([str(_SCRIPT), str(self._folder)], self._folder, log, warm=True))
        (ended,) = self._launcher.wait()
        if ended.status or not answer.exists():
            memory = " It may have run out of memory." if ended.status == -9 else ""
            raise RunError(f"cycle {task.cycle}: the analysis {ended}.{memory}\n{log_excerpt(log)}")
        outcome: Outcome | Search = pickle.loads(answer.read_bytes())
        return outcome


@contextmanager
def warm_analyst(context: Context, folder: Path, hold: Sequence[int]) -> Iterator[Analyst]:
    folder.mkdir(exist_ok=True)
    (folder / process.CONTEXT).write_bytes(pickle.dumps(context, pickle.HIGHEST_PROTOCOL))
    warm_up = [process.__name__, process.load_context.__name__, str(folder)]
    # With one thread in BLAS, the order of its sums does not depend on the machine's cores.
    with LocalLauncher(1, thread_caps(1), script=_SCRIPT, warm_up=warm_up, hold=hold) as launcher:
        yield Analyst(launcher, folder)
