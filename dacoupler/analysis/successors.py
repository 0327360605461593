"""The files of the members that go on, before the analysis has changed them."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from dacoupler.analysis.fields import blocks_of
from dacoupler.analysis.task import Context, Task
from dacoupler.analysis.workers import Workers
from dacoupler.ensemble.members import Ensemble, Member, Role
from dacoupler.formats.disk import move_file
from dacoupler.state.restart import Restart


def successors_of(context: Context, task: Task, forecasts: Ensemble, *, may_move: bool) -> Ensemble:
    """With the files and the parameters that each starts out from.

    A forecast's own files are renamed, once the stand-ins have their copies. The last checkpoint is the way back.
    """
    origins = Ensemble(with_origin(each, forecasts) for each in task.successors)
    paths = {each.name: each.restart.paths for each in task.successors}
    moving = {
        each.name: each
        for each in origins
        if may_move and each.name in forecasts.by_name and _lies_in(each.restart, task.own_folder)
    }
    others = [each for each in origins if each.name not in moving]
    copies = copied(context, others, [paths[each.name] for each in others], task.workers)
    moved = [replace(each, restart=each.restart.copied_to(paths[name], move_file)) for name, each in moving.items()]
    return origins.updated([*copies, *moved])


def with_origin(successor: Member, forecasts: Ensemble) -> Member:
    stand_in = forecasts.ordinary if successor.role is Role.ORDINARY else forecasts.centre
    origin = forecasts.by_name.get(successor.name) or stand_in[0]
    return replace(
        successor,
        restart=origin.restart,
        parameters=origin.parameters,
        weight=origin.weight if successor.role is Role.ORDINARY else 1.0,
    )


def _lies_in(restart: Restart, folder: Path | None) -> bool:
    """A model may have linked a folder of its own to another place, and two patterns may match one file."""
    real = {os.path.realpath(each) for each in restart.paths}
    inside = f"{os.path.realpath(folder or '')}{os.sep}"
    return len(real) == len(restart.paths) and all(each.startswith(inside) for each in real)


def is_large(context: Context, members: int) -> bool:
    return any(len(blocks_of(field, members)) > 1 for field in context.layout.fields.values())


def copied(
    context: Context, members: Iterable[Member], targets: Sequence[Sequence[Path]], workers: Workers
) -> Ensemble:
    pairs = list(zip(members, targets, strict=True))
    workers = workers if is_large(context, len(pairs)) else Workers()
    return Ensemble(workers.map(lambda pair: pair[0].copied_to(pair[1]), pairs))
