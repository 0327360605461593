"""How much memory there is, and the refusal of what needs more."""

import mmap
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.errors import RunError

_USABLE = 0.8


def physical_memory() -> float:
    """Of the machine, or of a container that has less. Infinite where the system does not tell."""
    limits = [np.inf]
    with suppress(ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(each for each in limits if each > 0)


def fits(needed: float) -> bool:
    return needed <= _USABLE * physical_memory()


def refuse_unless_it_fits(what: str, needed: float, cure: str) -> None:
    if not fits(needed):
        raise RunError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, and this machine has "
            f"{physical_memory() / 1e9:.3g} GB. {cure}"
        )


def shared_zeros(shape: tuple[int, ...], kind: type[np.floating]) -> Floats:
    """What a fork of this process writes into it, this process sees."""
    count = int(np.prod(shape))
    return np.frombuffer(mmap.mmap(-1, max(1, count * np.dtype(kind).itemsize)), kind, count).reshape(shape)
