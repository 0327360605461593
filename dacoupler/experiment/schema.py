"""JSON Schemas of experiment and adapter files as people write them, shorthands included."""

from collections.abc import Iterator
from importlib.metadata import entry_points
from typing import Any, TypeAlias

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema
from pydantic_core import core_schema

from dacoupler.adapter.spec import Adapter
from dacoupler.clock import Duration, Moment
from dacoupler.experiment.renames import renamed_in
from dacoupler.experiment.sections import Experiment
from dacoupler.formula import Formula, ModelFormula
from dacoupler.geometry import Length
from dacoupler.schemes import Scheme
from dacoupler.schemes.registry import SCHEME_BASES, SCHEMES, scheme_name
from dacoupler.section import FilePath, as_list

Schema: TypeAlias = dict[str, Any]
_SCALARS: dict[object, Schema] = {
    Duration: {"$comment": "duration", "type": ["string", "number"]},
    Moment: {"$comment": "time", "type": ["string", "number"]},
    Length: {"$comment": "length", "type": ["string", "number"]},
    FilePath: {"$comment": "path", "type": "string"},
    **{kind: {"$comment": "formula", "type": "string"} for kind in (Formula, ModelFormula)},
}
_BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}
_NOTHING = {"type": "null"}
# The newest draft that all the common editors know.
_DIALECT = "http://json-schema.org/draft-07/schema#"
_REFERENCE = "#/definitions/{model}"


class _AsWritten(GenerateJsonSchema):
    def generate_inner(self, schema: Any) -> Schema:
        """pydantic leaves a bound that follows a validator under a name of its own."""
        return {_BOUNDS.get(key, key): value for key, value in super().generate_inner(schema).items()}

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> Schema:
        long_form = self.generate_inner(schema["schema"])
        if schema["function"]["function"] is as_list:
            return _any_of(long_form["items"], long_form)
        short_forms = schema.get("json_schema_input_schema")
        return _any_of(self.generate_inner(short_forms), long_form) if short_forms else long_form

    def function_plain_schema(self, schema: core_schema.PlainValidatorFunctionSchema) -> Schema:
        kind = getattr(schema["function"]["function"], "__self__", None)
        return dict(_SCALARS.get(kind) or super().function_plain_schema(schema))

    def str_schema(self, schema: core_schema.StringSchema) -> Schema:
        """A station or an argument may be a bare number."""
        return super().str_schema(schema) | ({} if "pattern" in schema else {"type": ["string", "number"]})

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> Schema:
        """Only a default that is a single value tells the reader anything."""
        default, written = schema.get("default"), self.generate_inner(schema["schema"])
        if isinstance(default, Duration):
            default = str(default)
        return {**written, "default": default} if isinstance(default, str | int | float) else written

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def _any_of(*forms: Schema) -> Schema:
    return {"anyOf": [each for form in forms for each in (form["anyOf"] if form.keys() == {"anyOf"} else [form])]}


def _allow(section: Schema, key: str, *forms: Schema) -> None:
    own = section["properties"][key]
    notes = {name: own.pop(name) for name in ("description", "default") if name in own}
    section["properties"][key] = _any_of(own, *forms) | notes


def _reference(name: str) -> Schema:
    return {"$ref": _REFERENCE.format(model=name)}


def _definitions(*kinds: type) -> dict[str, Schema]:
    _, found = TypeAdapter.json_schemas(
        [(kind, "validation", TypeAdapter(kind)) for kind in kinds],
        ref_template=_REFERENCE,
        schema_generator=_AsWritten,
    )
    definitions: dict[str, Schema] = found["$defs"]
    for section in definitions.values():
        for key in section["properties"].values():
            inherited = (definitions[name].get("description") for name in sections_in(key))
            if text := key.get("description") or next(inherited, None):
                key["description"] = " ".join(text.split())
    return definitions


def sections_in(schema: Schema) -> Iterator[str]:
    """The definitions that a key's value, or its entries, may follow."""
    if "$ref" in schema:
        yield schema["$ref"].rpartition("/")[2]
    for inner in (*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")):
        if isinstance(inner, dict):
            yield from sections_in(inner)


def _scheme(definitions: dict[str, Schema], other_keys: Schema) -> Schema:
    """A name, or a mapping whose `name` decides which options it has. A plug-in's options are not known here."""
    names = {"enum": list(dict.fromkeys([*SCHEMES, *sorted(entry_points(group="dacoupler.schemes").names)]))}
    default = scheme_name(Experiment.model_fields["scheme"].default)
    keys = {"name": {**names, "default": default, "description": "The scheme."}, **other_keys}

    # pydantic finds no docstrings for the fields that a dataclass inherits.
    def options(kind: type[Scheme]) -> Schema:
        bases = [definitions[each.__name__]["properties"] for each in kind.__mro__ if each.__name__ in definitions]
        return {key: next(each[key] for each in bases if "description" in each.get(key, ())) for key in bases[0]}

    cases = [
        {
            "if": {"properties": {"name": {"const": name}}, **({} if name == default else {"required": ["name"]})},
            "then": {
                **definitions[kind.__name__],
                "properties": keys | options(kind),
            },
        }
        for name, kind in SCHEMES.items()
    ]
    return _any_of(names, {"type": "object", "properties": keys, "allOf": cases})


def experiment_schema() -> Schema:
    definitions = _definitions(Experiment, *SCHEME_BASES, *SCHEMES.values())
    root = definitions.pop("Experiment")
    entry = {key: form for key, form in definitions["BenchEntry"]["properties"].items() if key != "scheme"}
    definitions |= {"Scheme": _scheme(definitions, {}), "BenchEntry": _scheme(definitions, entry)}
    for kind in (*SCHEME_BASES[1:], *SCHEMES.values()):
        del definitions[kind.__name__]
    root["properties"]["scheme"] = {
        "anyOf": [_reference("Scheme")],
        "description": root["properties"]["scheme"]["description"],
    }
    _allow(root, "twin", {"type": "boolean"})
    _allow(root, "launcher", {"enum": definitions["LauncherSpec"]["properties"]["name"]["enum"]})
    keys = definitions["Parameter"]["properties"]
    for former, name in renamed_in(("parameters", "*")).items():
        keys[former] = {**keys[name], "description": f"The former name of `{name}`.", "deprecated": True}
    _allow(definitions["NoiseSpec"], "std", _reference("StdField"))
    _allow(definitions["Bench"], "seeds", {"type": "integer", "minimum": 1})
    # The loader passes over a heading, or a key of a section, whose entries are all commented out.
    headed = [definitions[name] for key in root["properties"].values() for name in sections_in(key)]
    for section in (root, *headed):
        for key, forms in section.get("properties", {}).items():
            if key not in section.get("required", ()) and _NOTHING not in forms.get("anyOf", ()):
                _allow(section, key, _NOTHING)
    return {"$schema": _DIALECT, **root, "title": "dacoupler experiment", "definitions": definitions}


def adapter_schema() -> Schema:
    definitions = _definitions(Adapter)
    root = definitions.pop("Adapter")
    for key in root["properties"]:
        _allow(root, key, _NOTHING)
    del root["properties"]["adapter"]
    return {"$schema": _DIALECT, **root, "title": "dacoupler adapter", "definitions": definitions}
