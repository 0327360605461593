"""What a Python script imports, found without running it."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def imports_in(tree: ast.AST) -> Iterator[tuple[str, int]]:
    """The modules that a file may import, each with its number of leading dots."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, 0) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module or "", node.level
            yield from ((f"{node.module or ''}.{alias.name}".lstrip("."), node.level) for alias in node.names)


def local_files(folder: Path, name: str) -> Iterator[Path]:
    for part in filter(None, name.split(".")):
        yield from (path for path in (folder / f"{part}.py", folder / part / "__init__.py") if path.is_file())
        folder /= part


def local_modules(script: Path) -> list[Path]:
    """The script, and the files in its folder that it may import."""
    found = [script]
    for path in found:
        with suppress(OSError, SyntaxError, ValueError, IndexError):
            for name, level in imports_in(ast.parse(path.read_bytes())):
                folder = path.parents[level - 1] if level else script.parent
                found += [each for each in local_files(folder, name) if each not in found]
    return found
