"""The adapters and the example experiments that come with the package."""

import shutil
from pathlib import Path

from dacoupler.errors import InputError, not_among

ADAPTER_FILE = "adapter.yaml"
_PACKAGE = Path(__file__).parents[1]


def _folder(name: str) -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    return _PACKAGE / name if (_PACKAGE / name).is_dir() else _PACKAGE.parent / name


def bundled_adapters() -> dict[str, Path]:
    return {path.parent.name: path.parent for path in sorted(_folder("adapters").glob(f"*/{ADAPTER_FILE}"))}


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_folder("configs").glob("*.yaml"))}


def copy_example(name: str, folder: Path) -> Path:
    known = examples()
    if name.removesuffix(".yaml") not in known:
        raise InputError(not_among(name, known, "an example"))
    target = folder / "experiment.yaml"
    if target.exists():
        raise InputError(f"{target} exists already. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return shutil.copyfile(known[name.removesuffix(".yaml")], target)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}.") from error
