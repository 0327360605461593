"""Schemes by the names that experiment files use."""

from dataclasses import fields
from typing import Any

from pydantic import TypeAdapter, ValidationError
from pydantic_core import InitErrorDetails, PydanticCustomError

from dacoupler.errors import not_among
from dacoupler.schemes.base import Scheme
from dacoupler.schemes.venkf import VEnKF
from dacoupler.section import reworded

SCHEMES: dict[str, type[Scheme]] = {"venkf": VEnKF}


def build_scheme(value: object) -> Scheme:
    """From a name, or from a mapping with a `name` and that scheme's options."""
    if isinstance(value, Scheme):
        return value
    if not isinstance(value, str | dict):
        raise ValueError("give a scheme's name, or a mapping with its `name` and its options.")
    options = {"name": value} if isinstance(value, str) else dict(value)
    name = str(options.pop("name", "venkf")).lower()
    if name not in SCHEMES:
        unknown = PydanticCustomError("mistake", "{text}", {"text": not_among(name, SCHEMES, "a scheme")})
        raise ValidationError.from_exception_data("scheme", [InitErrorDetails(type=unknown, loc=("name",), input=name)])
    try:
        return TypeAdapter(SCHEMES[name]).validate_python(options)
    except ValidationError as error:
        raise reworded(error, [each.name for each in fields(SCHEMES[name])], f"an option of {name}") from None


def describe_scheme(scheme: Scheme) -> dict[str, Any]:
    name = next((name for name, kind in SCHEMES.items() if kind is type(scheme)), type(scheme).__name__)
    return {"name": name, **TypeAdapter(type(scheme)).dump_python(scheme, mode="json")}
