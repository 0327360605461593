"""Between longitude and latitude and the coordinates of a projection or a rotated pole."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.cf.catalogue import Catalogue, Entry
from dacoupler.errors import InputError
from dacoupler.units import degrees_in, metres_in

_AS_TEXT = ("crs_wkt", "spatial_ref", "wkt", "epsg_code", "epsg", "proj4_params", "proj4", "proj4text", "proj4_string")


@dataclass(frozen=True, eq=False)
class Projection:
    """pyproj is slow to import, so nothing is worked out until a position is to be converted."""

    name: str
    attributes: Mapping[str, Any]
    units: str = ""  # of the coordinates, if they state any

    @classmethod
    def stated(cls, text: str, units: str = "") -> Self:
        return cls(text, {"crs_wkt": text}, units)

    @classmethod
    def of(cls, owner: Entry, x: Entry | None, catalogue: Catalogue) -> Self | None:
        """The one that a variable names for its coordinate `x`, or else the only one that the files have."""
        stated = owner.attribute("grid_mapping")
        pairs = re.findall(r"(\S+): +([^:]*?)(?= +\S+:|$)", stated)
        stated = next((name for name, own in pairs if x and x.name in own.split()), "") if pairs else stated
        entry = catalogue.find(stated, owner, of_any_kind=True) if stated else None
        if entry is None:
            every = [each for each in catalogue.near(owner, of_any_kind=True) if each.attribute("grid_mapping_name")]
            entry = every[0] if len({each.name for each in every}) == 1 else None
        if entry is None:
            return None
        attributes = {key.lower(): each for key, each in entry.variable.attributes.items() if not key.startswith("_")}
        return cls(entry.name, attributes, x.attribute("units") if x else "")

    def in_units(self, units: str) -> Self:
        return replace(self, units=units or self.units)

    @property
    def is_rotated(self) -> bool:
        return self.attributes.get("grid_mapping_name") == "rotated_latitude_longitude"

    @property
    def is_angular(self) -> bool:
        return bool(self._crs.is_geographic)

    def is_like(self, other: "Projection") -> bool:
        return repr(self.attributes) == repr(other.attributes) or bool(self._crs.equals(other._crs))

    def to_lon_lat(self, positions: Floats) -> Floats:
        """Infinite where the projection has no such place."""
        return np.column_stack(self._transformer().transform(*(positions * self._scale).T, direction="INVERSE"))

    def from_lon_lat(self, positions: Floats) -> Floats:
        return np.asarray(np.column_stack(self._transformer().transform(*positions.T)) / self._scale)

    def _transformer(self) -> Any:
        import pyproj

        try:
            return pyproj.Transformer.from_crs("EPSG:4326", self._crs, always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise self._refusal(error) from error

    @property
    def _scale(self) -> float:
        """From the coordinates' unit to that of the projection."""
        if self.is_angular:
            return degrees_in(self.units) or 1.0
        # A geostationary image is given in scan angles.
        if (degrees := degrees_in(self.units)) and (height := self.attributes.get("perspective_point_height")):
            return float(np.radians(degrees) * float(height))
        own = float(self._crs.axis_info[0].unit_conversion_factor)
        return (metres_in(self.units) or own) / own

    @cached_property
    def _crs(self) -> Any:
        import pyproj

        texts = [str(self.attributes.get(key, "")).strip() for key in _AS_TEXT]
        # CF counts a false origin in the unit of the coordinates, and pyproj in metres.
        origin = {key: each for key, each in self.attributes.items() if key in ("false_easting", "false_northing")}
        described = {key: each for key, each in self.attributes.items() if key not in _AS_TEXT}
        fault: Exception = ValueError("it describes none")
        for text in [*(each for each in texts if each and each.upper() not in ("0", "EPSG:0")), None]:
            try:
                with warnings.catch_warnings(action="ignore"):
                    if text:
                        return pyproj.CRS.from_user_input(int(text) if text.isdecimal() else text)
                    if "grid_mapping_name" in described:
                        moved = {key: float(each) * (metres_in(self.units) or 1) for key, each in origin.items()}
                        return pyproj.CRS.from_cf(_for_pyproj(described) | moved)
            except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError) as error:
                fault = error
        raise self._refusal(fault)

    def _refusal(self, error: Exception) -> InputError:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        return InputError(
            f"the projection {self.name[:60]!r} cannot be understood ({reason}). Name it as in EPSG:28992: "
            "the model's with `model.crs`, and that of readings with the source's `crs`."
        )


def _for_pyproj(described: Mapping[str, Any]) -> dict[str, Any]:
    """It drops the origin of a cone with one parallel, and takes a sphere's one axis for that of WGS 84."""
    found = dict(described)
    if found["grid_mapping_name"] == "lambert_conformal_conic" and np.size(found.get("standard_parallel", ())) == 1:
        parallel = float(np.ravel(found["standard_parallel"])[0])
        if float(found.get("latitude_of_projection_origin", parallel)) != parallel:
            found["standard_parallel"] = [parallel, parallel]
    if "semi_major_axis" in found and not found.get("semi_minor_axis") and not found.get("inverse_flattening"):
        found.pop("inverse_flattening", None)
        found["earth_radius"] = found.pop("semi_major_axis")
    return found
