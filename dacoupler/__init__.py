"""Data assimilation for models that you cannot or will not change."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dacoupler.api import Forecast, Run, load, open_run, run, run_bench, tune
    from dacoupler.errors import InputError, RunError
    from dacoupler.experiment import Experiment
    from dacoupler.progress import Progress

__version__ = "0.1.0"

__all__ = [
    "Experiment",
    "Forecast",
    "InputError",
    "Progress",
    "Run",
    "RunError",
    "load",
    "open_run",
    "run",
    "run_bench",
    "tune",
]


def __getattr__(name: str) -> object:
    """The API takes a second to import, which the command line and the launchers must not pay."""
    if name not in __all__:
        raise AttributeError(f"module 'dacoupler' has no attribute {name!r}")
    from dacoupler import api, errors

    return getattr(api, name, None) or getattr(errors, name)
