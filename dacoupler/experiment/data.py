"""Files that are not ours to ship: taken from a folder, or downloaded once, checked and cached."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path

from dacoupler.errors import InputError, Problem, Problems
from dacoupler.experiment.sections import Data


def data_folder(data: Data | None, given: Path | None, note: Callable[[str], None]) -> Path | None:
    if given is not None and not given.is_dir():
        raise InputError(f"--data: {given} is not a folder.")
    if data is None:
        return given
    if given is None:
        return _download(data, note)
    problems = Problems()
    for name, checksum in data.files.items():
        if not (given / name).is_file():
            problems.add(("data", "files", name), f"{given} does not hold this file. Add it, or leave out --data.")
        elif _sha256(given / name) != _bare(checksum):
            note(f"Warning: {given / name} differs from the file whose checksum the experiment lists.")
    problems.raise_any()
    return given


def _download(data: Data, note: Callable[[str], None]) -> Path:
    import pooch  # It is slow to import, and most runs download nothing.

    pooch.get_logger().setLevel(logging.ERROR)
    # A folder per set of contents, so that two experiments may use one name for different files.
    label = hashlib.sha256(repr(sorted((name, _bare(each)) for name, each in data.files.items())).encode()).hexdigest()
    folder = Path(pooch.os_cache("dacoupler")) / label[:16]
    store = pooch.create(
        folder,
        "",
        registry={name: f"sha256:{_bare(each)}" for name, each in data.files.items()},
        urls={name: f"{data.url.rstrip('/')}/{name}" for name in data.files},
    )
    for name in data.files:
        if not (folder / name).exists():
            note(f"Downloading {store.get_url(name)}")
        try:
            store.fetch(name)
        except (OSError, ValueError) as error:
            fault = "its checksum differs from the one listed" if "hash" in str(error)[:20] else str(error)
            message = f"{store.get_url(name)} cannot be downloaded: {fault}. If you have the files, pass --data DIR."
            raise InputError(Problem(message, ("data", "files", name))) from error
    return folder


def _bare(checksum: str) -> str:
    return checksum.removeprefix("sha256:").lower()


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
