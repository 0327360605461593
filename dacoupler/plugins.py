"""What other packages add, by entry point."""

from collections.abc import Mapping
from typing import Any

from dacoupler.errors import not_among


def find(name: str, built_in: Mapping[str, Any], group: str, kind: str) -> Any:
    """A built-in name cannot be taken over. Raises ValueError."""
    if name in built_in:
        return built_in[name]
    from importlib.metadata import entry_points  # It is slow, and most experiments need no plug-in.

    offered = {point.name.lower(): point for point in entry_points(group=group)}
    if name not in offered:
        raise ValueError(not_among(name, [*built_in, *offered], kind))
    try:
        return offered[name].load()
    except Exception as error:  # Importing it runs that package's code.
        raise ValueError(f"the plug-in {offered[name].value} cannot be loaded: {error!r}.") from error
