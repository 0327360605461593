"""The coupler's side of a cluster."""

import pickle
import shutil
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

from dacoupler.errors import InputError, Problem, RunError
from dacoupler.launch.cluster.logs import excerpts
from dacoupler.launch.cluster.mapping import MapOnWorkers
from dacoupler.launch.cluster.plan import Plan
from dacoupler.launch.job import Exit, RemoteMap
from dacoupler.launch.piped import PipedLauncher


class ClusterLauncher(PipedLauncher):
    """Entering it waits for the first worker."""

    is_remote = True

    def __init__(self, plan: Plan, hold: Sequence[int], note: Callable[[str], None]) -> None:
        _check(plan)
        self.slots = 0
        self.remote_map: RemoteMap | None = None
        self._plan, self._note, self._log = plan, note, plan.folder / "keeper.log"
        for stale in plan.folder.glob("scratch-*"):
            shutil.rmtree(stale, ignore_errors=True)
        plan.scratch.mkdir(parents=True)
        orders = plan.scratch / "plan.pickle"
        orders.write_bytes(pickle.dumps(plan))
        with self._log.open("wb") as log:
            super().__init__("dacoupler.launch.cluster.keeper", {"plan": str(orders)}, {}, hold, log)

    def __enter__(self) -> Self:
        try:
            while not self.slots:
                self._receive()
        except BaseException:
            self.close()
            raise
        return self

    def _hear(self, reply: Mapping[str, Any]) -> None:
        match reply:
            case {"slots": slots}:
                self.slots = slots
            case {"socket": socket}:
                self.remote_map = MapOnWorkers(Path(socket), self._plan.scratch)
            case {"note": text}:
                self._note(text)
            case {"error": text, "is_input": is_input}:
                raise (
                    InputError(Problem(text.removeprefix("launcher: "), ("launcher",))) if is_input else RunError(text)
                )

    def _died(self, ended: Exit) -> RunError:
        return RunError(f"the process that keeps the cluster {ended}.{excerpts([self._log])}")


def _check(plan: Plan) -> None:
    name = plan.spec.name
    if not all(map(find_spec, ["distributed"] if name == "dask" else ["dask_jobqueue", "cryptography"])):
        message = f"{name} needs the cluster extra. Install it: pip install 'dacoupler[cluster]'"
        raise InputError(Problem(message, ("launcher", "name")))
    if plan.cores < plan.threads:
        message = f"a member takes {plan.threads} cores (`model.threads`), so give a worker at least that many."
        raise InputError(Problem(message, ("launcher", "cores")))
