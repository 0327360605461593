"""What the model is given: a basin, the state of the water in it, and settings."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.float64]
Mask = NDArray[np.bool_]


class InputError(ValueError):
    """A file or setting that the model cannot run with."""


class Basin(NamedTuple):
    """A uniform C-grid. The masks are false at walls; a face on the rim that is no wall is a free outfall."""

    x_u: Field
    y_v: Field
    bed: Field
    wet: Mask
    wet_u: Mask
    wet_v: Mask

    @classmethod
    def enclosed(cls, x_u: Field, y_v: Field, bed: Field, wet: Mask) -> "Basin":
        """The basin with a wall all around its wet cells."""
        ringed = np.pad(wet, 1)
        return cls(x_u, y_v, bed, wet, ringed[1:-1, :-1] & ringed[1:-1, 1:], ringed[:-1, 1:-1] & ringed[1:, 1:-1])


class State(NamedTuple):
    h: Field
    u: Field
    v: Field
    manning: Field | None = None


class Settings(NamedTuple):
    start: float
    end: float
    dt: float
    theta: float
    manning: float
    gravity: float
    courant: float
    dry_depth: float

    @classmethod
    def checked(cls, given: Mapping[str, object]) -> "Settings":
        settings = cls(*(number(given, name) for name in cls._fields))
        for name, holds, demand in (
            ("end", settings.end >= settings.start, "no earlier than start"),
            ("dt", settings.dt > 0, "positive"),
            ("theta", 0.5 <= settings.theta <= 1, "between 0.5 and 1"),
            ("gravity", settings.gravity > 0, "positive"),
            ("courant", 0 < settings.courant <= 1, "positive and at most 1"),
            ("dry_depth", settings.dry_depth > 0, "positive"),
        ):
            if not holds:
                raise InputError(f"the setting '{name}' must be {demand}, not {given[name]}")
        return settings


def number(settings: Mapping[str, object], name: str) -> float:
    value = settings.get(name)
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"the setting '{name}' must be a number, not {value!r}")
    return float(value)


def midpoints(edges: Field) -> Field:
    # Rounded so that a centre compares equal to the decimal that a user would type for it.
    return np.round((edges[:-1] + edges[1:]) / 2, 12)
