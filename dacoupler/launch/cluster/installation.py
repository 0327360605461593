"""Whether another Dask process has the same dacoupler as this one."""

from collections.abc import Awaitable, Callable
from pkgutil import resolve_name

from dacoupler import __version__


async def installation_fault(run_there: Callable[..., Awaitable[object]]) -> str | None:
    """The question is put with a function of the standard library, since none of ours could be unpickled there."""
    cure = f"Install version {__version__} in its environment."
    try:
        version = await run_there(resolve_name, "dacoupler:__version__")
    except (ImportError, AttributeError):
        return f"lacks dacoupler. {cure}"
    return None if version == __version__ else f"has dacoupler {version}. {cure}"
