"""The adapters and the example experiments that come with the package."""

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


def example_text(name: str) -> str:
    known = examples()
    if name.removesuffix(".yaml") not in known:
        raise InputError(not_among(name, known, "an example"))
    return known[name.removesuffix(".yaml")].read_text(encoding="utf-8")
