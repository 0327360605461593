"""Judges what a member left in its folder. An exit status of 0 proves nothing."""

from pathlib import Path

from dacoupler.adapter.model import Workspace
from dacoupler.adapter.spec import LOG_NAME, Adapter
from dacoupler.errors import listed
from dacoupler.forcing.supply import NOISE_FILE
from dacoupler.formats import BadFileError, Format
from dacoupler.formats.registry import open_file
from dacoupler.removal import is_litter
from dacoupler.state.history import History
from dacoupler.state.inspection import Inspector
from dacoupler.state.records import WrongTimeError
from dacoupler.state.restart import Restart
from dacoupler.text import last_lines, printable


def reported_failure(adapter: Adapter, workspace: Workspace) -> str | None:
    """What the model itself says went wrong, by an error file or a line in its log."""
    for pattern in workspace.error_files:
        for path in _matches(workspace.folder, pattern):
            return " ".join([f"it left the error file {path.name}:", *last_lines(path, 3)]).removesuffix(":")
    texts = [text.encode() for text in adapter.error_text]
    for log in dict.fromkeys([LOG_NAME, adapter.log_file]) if texts else ():
        for path in _matches(workspace.folder, log):
            with path.open("rb") as lines:
                for line in lines:
                    if any(text in line for text in texts):
                        return f"its log says: {printable(line.decode(errors='replace').strip())[:300]}"
    return None


def written_state(
    workspace: Workspace, inspector: Inspector, given: Restart, span: tuple[float, float], turn: int = 0
) -> Restart:
    """Raises BadFileError."""
    start, end = span
    outputs = zip(workspace.outputs, inspector.layout.formats, strict=False)
    paths = [_output(workspace, pattern, kind, inspector, start, end) for pattern, kind in outputs]
    paths += [workspace.folder / NOISE_FILE] * inspector.layout.own_files
    written = inspector.inspect(paths, end, abs(end - start))
    if inspector.spoilage:
        inspector.spoilage.check(given, written, turn)
    return written


def written_history(workspace: Workspace, history: History, start: float, end: float) -> Path:
    """Raises BadFileError."""
    path = only_match(workspace.folder, str(workspace.history), "its history")
    with open_file(path) as file:
        history.records(file, start, end)
    return path


def only_match(folder: Path, pattern: str, what: str) -> Path:
    """Raises BadFileError."""
    if len(found := _matches(folder, pattern)) != 1:
        raise BadFileError(f"{len(found)} files match {what}, {pattern}, and there must be one.")
    return found[0]


def _output(
    workspace: Workspace, pattern: str, kind: Format | None, inspector: Inspector, start: float, end: float
) -> Path:
    found = _matches(workspace.folder, pattern)
    fresh = [path for path in found if workspace.untouched.get(path) != path.stat().st_mtime_ns]
    fresh = list({path.resolve(): path for path in fresh}.values()) if len(fresh) > 1 else fresh
    if found and not fresh:
        raise BadFileError(f"{found[0]} is still the untouched input.")
    if not fresh:
        present = listed(sorted(path.name for path in workspace.folder.iterdir()))
        raise BadFileError(f"it did not write {pattern}. Its folder holds: {present}.")
    if len(fresh) == 1:
        return fresh[0]
    on_time = [path for path in fresh if _has_record(path, kind, inspector, start, end)]
    if len(on_time) != 1:
        raise BadFileError(
            f"{len(on_time)} of the files {listed(path.name for path in fresh)} could be the state at "
            f"{inspector.timeline.clock.show(end)}. Make `writes` name one, as a template of `end`."
        )
    return on_time[0]


def _has_record(path: Path, kind: Format | None, inspector: Inspector, start: float, end: float) -> bool:
    with open_file(path, kind) as file:
        try:
            inspector.timeline.record(file, end, abs(end - start))
        except WrongTimeError:
            return False
    return True


def _matches(folder: Path, pattern: str) -> list[Path]:
    if (folder / pattern).is_file():
        return [folder / pattern]
    return sorted(path for path in folder.glob(pattern) if path.is_file() and not is_litter(path.name))


def changed_input(adapter: Adapter, workspace: Workspace, given: Restart) -> Path | None:
    """One that is declared `read_only`, and has been written to."""
    for pair, source, path in zip(adapter.restart, given.paths, workspace.inputs, strict=False):
        if pair.read_only and path.exists() and path.stat().st_mtime_ns != workspace.untouched[path]:
            return path
        # The model may have given a link another name first.
        if (
            pair.read_only
            and source in workspace.untouched
            and source.stat().st_mtime_ns != workspace.untouched[source]
        ):
            return path
    return None
