"""The files that `analyze` is given, and the names of their updated copies."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from dacoupler.analysis.task import is_ordinary, member_names
from dacoupler.errors import InputError
from dacoupler.experiment import Experiment
from dacoupler.section import FilePath
from dacoupler.state.netcdf import BadFileError, open_checked
from dacoupler.store.folder import RunFolder

_RESULTS = ("analysis.nc", "observations.nc", "parameters.json")


def member_files(
    patterns: Sequence[str], option: str, leave_out: Sequence[Path], fewest: int
) -> dict[str, tuple[Path, ...]]:
    others = {path.resolve() for path in leave_out}
    try:
        found = [
            [path for path in FilePath.parse(each).matches({}) if path.resolve() not in others] for each in patterns
        ]
    except (InputError, ValueError) as error:
        raise InputError(f"{option}: {str(error).partition(' Paths are')[0]}") from error
    if len({len(paths) for paths in found}) != 1 or len(found[0]) < fewest:
        counts = " and ".join(str(len(paths)) for paths in found)
        raise InputError(
            f"{option} matches {counts} files, and needs one for each of at least {fewest} members. "
            "Put the glob in quotes."
        )
    return dict(zip(member_names(len(found[0])), zip(*found, strict=True), strict=True))


def output_names(files: Mapping[str, Sequence[Path]], out: Path) -> dict[str, list[Path]]:
    """Each file's own name; where those are alike, with as much of its folder as tells it from the others."""
    paths = [Path(os.path.normpath(path)) for own in files.values() for path in own]
    names = [Path(path.name) for path in paths]
    if len(set(names)) < len(names):
        names = [path.relative_to(os.path.commonpath(paths)) for path in paths]
    inputs = {path.resolve() for path in paths}
    for name in [*names, *map(Path, _RESULTS)]:
        if (out / name).resolve() in inputs or names.count(name) + (str(name) in _RESULTS) > 1:
            raise InputError(
                f"{out / name} would overwrite an input or a result. Choose another --out, or rename the file."
            )
    if RunFolder(out).is_run:
        raise InputError(f"{out} is a run folder, whose results would be overwritten. Choose another --out.")
    remaining = iter(names)
    return {member: [next(remaining) for _ in own] for member, own in files.items()}


def left_over(out: Path, names: Mapping[str, Sequence[Path]]) -> list[str]:
    """The next glob would take the surplus members of an earlier, larger ensemble for part of this one."""
    with suppress(BadFileError), open_checked(out / "analysis.nc") as earlier:
        if (size := getattr(earlier, "members", 0)) > sum(map(is_ordinary, names)):
            return [f"Warning: {out} holds an analysis of {size:g} members. The files that are not replaced stay."]
    return []


def read_parameters(
    path: Path, experiment: Experiment, names: Mapping[str, Sequence[Path]]
) -> dict[str, dict[str, float]]:
    try:
        given = json.loads(path.read_bytes())
        values = {
            member: {name: float(given[str(own[0])][name]) for name in experiment.single_parameters}
            for member, own in names.items()
        }
    except (OSError, ValueError, LookupError, TypeError) as error:
        example = json.dumps({str(names["000"][0]): dict.fromkeys(experiment.single_parameters, 1.0)})
        raise InputError(
            f"{path} must give each file's parameters, like {example} ({type(error).__name__}: {error})."
        ) from error
    return values
