"""Which coordinate a variable is, if any."""

import re

from dacoupler.formats import Variable
from dacoupler.units import pascals_in

VERTICAL = "vertical"
_BY_NAME = {
    "lon": r"(.*_)?(x?lon|x?long|longitude|glam)(_.*|[tuvc]|[12]d|cell|edge|vertex)?|[cev]lon|[tu]long?",
    "lat": r"(.*_)?(x?lat|latitude|gphi)(_.*|[tuvc]|[12]d|cell|edge|vertex)?|[cevtu]lat",
    "x": r"n?x([_-].*|[a-z]|\d+)?|.*_x[a-z]{0,2}|easting|s?rlon",
    "y": r"n?y([_-].*|[a-z]|\d+)?|.*_y[a-z]{0,2}|northing|eta_.*|s?rlat",
    VERTICAL: r"n?z([_+-].*|[a-z]|lev|\d+)?|k|nk|depth.*|height|altitude"
    r"|n?lev(el)?s?|n?lay(er)?s?|sig(ma|lay|lev)|s_(rho|w)|nvertlevels|.*_nlayers",
}
_BY_STANDARD_NAME = {
    "lon": "longitude",
    "lat": "latitude",
    "x": "projection_x_(angular_)?coordinate|grid_longitude",
    "y": "projection_y_(angular_)?coordinate|grid_latitude",
    VERTICAL: "depth|height|altitude|(ocean|atmosphere)_.*coordinate.*",
}


def last_name(path: str) -> str:
    """A variable's own name, without its groups."""
    return path.rpartition("/")[2]


def role_by_name(name: str) -> str | None:
    """x, y, lon, lat or vertical, if the name is a usual one."""
    name = re.sub(r"^xi_", "x_", name.lower())
    return next((role for role, pattern in _BY_NAME.items() if re.fullmatch(pattern, name)), None)


def role_of(name: str, variable: Variable) -> str | None:
    standard_name, units = variable.text("standard_name"), variable.text("units").lower()
    # A rotated grid's axes often claim to be in degrees east and north.
    if not standard_name.startswith("grid_") and units != "degrees":
        for role, direction in (("lon", "east|e|west|w"), ("lat", "north|n|south|s")):
            if re.fullmatch(rf"degrees?[_ ]?({direction})", units):
                return role
    for role, pattern in _BY_STANDARD_NAME.items():
        if re.fullmatch(pattern, standard_name):
            return role
    axis = variable.text("axis").upper()
    if variable.text("positive") or axis == "Z" or (variable.dimensions == (name,) and pascals_in(units)):
        return VERTICAL
    by_name = role_by_name(name)
    return by_name if by_name in ("lon", "lat") else {"X": "x", "Y": "y"}.get(axis, by_name)


def description_of(name: str, variable: Variable) -> str:
    """All that the file calls it, in lower case and with blanks for underscores."""
    keys = ("standard_name", "long_name", "description", "units", "units_metadata")
    return "; ".join([name, *map(variable.text, keys)]).lower().replace("_", " ")


def is_water_level(name: str, variable: Variable) -> bool:
    words = description_of(name, variable)
    other_surfaces = "bed|bottom|floor|land|terrain|altitude|ice|snow|aquifer|soil|ground ?water"
    if re.search(rf"\b({other_surfaces}|wave|max(imum)?|min(imum)?|tendency)\b", words):
        return False
    is_called_so = re.fullmatch(r"zeta|etan?|sshn?|zos|elev(ation)?|water_?level", name.lower())
    # An elevation that is described, and not as the water's, is that of the ground.
    if name.lower().startswith("elev") and variable.text("long_name").lower() not in ("", name.lower()):
        is_called_so = re.search("water|sea|surface", words)
    is_described_so = re.search(r"water level|surface (height|elevation)|free.surface", words)
    return bool(is_called_so or is_described_so) and name not in variable.dimensions


def is_earlier_level(name: str, variable: Variable) -> bool:
    return bool(re.search(r"\b(previous|prev|old)\b", description_of(name, variable)))


def is_in_the_air(name: str, variable: Variable) -> bool:
    return bool(re.search(r"\b(air|wind|atmosphere|humidity)\b", description_of(name, variable)))
