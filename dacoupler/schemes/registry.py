"""Schemes by the names that experiment files use."""

from dataclasses import fields
from typing import Any

from pydantic import TypeAdapter, ValidationError
from pydantic_core import InitErrorDetails, PydanticCustomError

from dacoupler import plugins
from dacoupler.schemes.base import Filter, Scheme
from dacoupler.schemes.bfn import BackAndForth
from dacoupler.schemes.denkf import DEnKF
from dacoupler.schemes.ekf import EKF
from dacoupler.schemes.enkf import EnKF
from dacoupler.schemes.etkf import ETKF
from dacoupler.schemes.fourdenvar import FourDEnVar
from dacoupler.schemes.fourdvar import FourDVar
from dacoupler.schemes.free import Free
from dacoupler.schemes.hybrid import Hybrid
from dacoupler.schemes.ienks import IEnKS
from dacoupler.schemes.iterative import Iterative
from dacoupler.schemes.nudging import Nudging
from dacoupler.schemes.threedvar import ThreeDVar
from dacoupler.schemes.venkf import VEnKF
from dacoupler.section import reworded

SCHEMES: dict[str, type[Scheme]] = {
    "venkf": VEnKF,
    "enkf": EnKF,
    "denkf": DEnKF,
    "etkf": ETKF,
    "hybrid": Hybrid,
    "3dvar": ThreeDVar,
    "ekf": EKF,
    "ienks": IEnKS,
    "4denvar": FourDEnVar,
    "4dvar": FourDVar,
    "nudging": Nudging,
    "bfn": BackAndForth,
    "free": Free,
}
_names = {kind: name for name, kind in SCHEMES.items()}


def build_scheme(value: object) -> Scheme:
    """From a name, or from a mapping with a `name` and that scheme's options."""
    if isinstance(value, Scheme):
        return value
    if not isinstance(value, str | dict):
        raise ValueError("give a scheme's name, or a mapping with its `name` and its options.")
    options = {"name": value} if isinstance(value, str) else dict(value)
    name = str(options.pop("name", "venkf")).lower()
    try:
        kind = _kind(name)
    except ValueError as error:
        unknown = PydanticCustomError("mistake", "{text}", {"text": str(error)})
        details = InitErrorDetails(type=unknown, loc=("name",), input=name)
        raise ValidationError.from_exception_data("scheme", [details]) from None
    try:
        return TypeAdapter(kind).validate_python(options)
    except ValidationError as error:
        raise reworded(error, [each.name for each in fields(kind)], f"an option of {name}") from None


def _kind(name: str) -> type[Scheme]:
    kind = plugins.find(name, SCHEMES, "dacoupler.schemes", "a scheme")
    if not isinstance(kind, type) or not issubclass(kind, Filter | Iterative):
        raise ValueError(f"the plug-in {name!r} must be a subclass of dacoupler.schemes.Filter or Iterative.")
    _names.setdefault(kind, name)
    return kind


def scheme_name(scheme: Scheme) -> str:
    return _names.get(type(scheme), type(scheme).__name__)


def describe_scheme(scheme: Scheme, *, defaults: bool = True) -> dict[str, Any]:
    return {
        "name": scheme_name(scheme),
        **TypeAdapter(type(scheme)).dump_python(scheme, mode="json", exclude_defaults=not defaults),
    }
