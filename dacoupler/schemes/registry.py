"""Schemes by the names that experiment files use."""

from typing import Any

from dacoupler import plugins
from dacoupler.choices import chosen, described
from dacoupler.schemes.bfn import BackAndForth
from dacoupler.schemes.denkf import DEnKF
from dacoupler.schemes.ekf import EKF
from dacoupler.schemes.enkf import EnKF
from dacoupler.schemes.enoi import EnOI
from dacoupler.schemes.esmda import ESMDA
from dacoupler.schemes.etkf import ETKF
from dacoupler.schemes.fourdenvar import FourDEnVar
from dacoupler.schemes.fourdvar import FourDVar
from dacoupler.schemes.free import Free
from dacoupler.schemes.hybrid import Hybrid
from dacoupler.schemes.ienks import IEnKS
from dacoupler.schemes.nudging import Nudging
from dacoupler.schemes.particles import Particles
from dacoupler.schemes.scheme import Filter, Scheme
from dacoupler.schemes.threedvar import ThreeDVar
from dacoupler.schemes.venkf import VEnKF
from dacoupler.schemes.vkf import VKF

SCHEMES: dict[str, type[Scheme]] = {
    "venkf": VEnKF,
    "enkf": EnKF,
    "denkf": DEnKF,
    "etkf": ETKF,
    "hybrid": Hybrid,
    "3dvar": ThreeDVar,
    "enoi": EnOI,
    "ekf": EKF,
    "vkf": VKF,
    "particles": Particles,
    "esmda": ESMDA,
    "ienks": IEnKS,
    "4denvar": FourDEnVar,
    "4dvar": FourDVar,
    "nudging": Nudging,
    "bfn": BackAndForth,
    "free": Free,
}
SCHEME_BASES: tuple[type, ...] = (Scheme, Filter)  # those that have keys of their own
_names = {kind: name for name, kind in SCHEMES.items()}


def build_scheme(value: object) -> Scheme:
    """From a name, or from a mapping with a `name` and that scheme's options."""
    return value if isinstance(value, Scheme) else chosen(value, _kind, "scheme", "venkf")[1]


def _kind(name: str) -> type[Scheme]:
    kind = plugins.subclass(
        name, SCHEMES, "dacoupler.schemes", "a scheme", Scheme, "dacoupler.schemes.Filter or Iterative"
    )
    _names.setdefault(kind, name)
    return kind


def scheme_name(scheme: Scheme) -> str:
    return _names.get(type(scheme), type(scheme).__name__)


def describe_scheme(scheme: Scheme, *, defaults: bool = True) -> dict[str, Any]:
    return described(scheme_name(scheme), scheme, defaults=defaults)
