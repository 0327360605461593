"""What the sections of an experiment file are made of."""

import glob
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, NoReturn, Self, TypeAlias, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails, InitErrorDetails, PydanticCustomError, core_schema

from dacoupler.errors import InputError, not_among

T = TypeVar("T")
# The folders that a path may start from, by the name in its braces: data, setup, adapter, experiment.
Folders: TypeAlias = Mapping[str, Path]
_FOLDER_PREFIX = re.compile(r"\{\{\s*(\w+)\s*\}\}/*")


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @model_validator(mode="wrap")
    @classmethod
    def _in_plain_words(cls, value: object, validate: Callable[[object], Self]) -> Self:
        try:
            return validate(value)
        except ValidationError as error:
            keys = [field.alias or name for name, field in cls.model_fields.items()]
            raise reworded(error, keys, "a key here") from None


WRONG_KIND = "wrong_kind"


def reworded(error: ValidationError, keys: Collection[str], where: str) -> ValidationError:
    """pydantic's findings in the words of someone who writes YAML."""
    details = []
    for found in error.errors():
        kind = WRONG_KIND if found["type"].endswith("_type") else found["type"]
        kind = kind if kind in (WRONG_KIND, "absent") else "absent" if kind == "missing" else "mistake"
        custom = PydanticCustomError(kind, "{text}", {"text": _words(found, keys, where)})
        details.append(InitErrorDetails(type=custom, loc=found["loc"], input=found["input"]))
    return ValidationError.from_exception_data(error.title, details)


def _words(found: ErrorDetails, keys: Collection[str], where: str) -> str:
    kind, given = found["type"], found["input"]
    if kind in (WRONG_KIND, "absent", "mistake"):
        return found["msg"]
    if kind in ("extra_forbidden", "unexpected_keyword_argument"):
        return not_among(str(found["loc"][-1]), keys, where)
    if kind == "missing":
        return "this key is required. Add it."
    if kind == "value_error":
        return found["msg"].removeprefix("Value error, ")
    wanted = {
        "model_type": "this must be a mapping of keys to values",
        "dict_type": "this must be a mapping of keys to values",
        "tuple_type": "this must be a list",
        "string_type": "this must be text (put it in quotes)",
        "too_short": "this must have at least one entry",
    }.get(kind, re.sub(r"^\w+ should", "this must", found["msg"]).partition(", unable")[0].replace("a valid ", "a "))
    shown = "a mapping" if isinstance(given, dict) else "a list" if isinstance(given, list) else repr(given)[:60]
    return f"{wanted.replace('a integer', 'a whole number')}, not {'nothing' if given is None else shown}."


class FrozenDict(dict[str, T]):
    """Keeps an experiment immutable all the way down. Unlike a mapping proxy, it can be pickled."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("an experiment cannot be changed")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type[Self], tuple[dict[str, T]]]:
        return type(self), (dict(self),)


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("this must be a number.")
    return value


def inside_folder(name: str) -> str:
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise ValueError(f"{name!r} must be a name inside the member's folder.")
    return name


def as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def shorthand(expand: Callable[[Any], object], forms: object) -> BeforeValidator:
    """Marks a key that may also be written as the type `forms`, which the JSON Schema offers beside the long form."""
    return BeforeValidator(expand, json_schema_input_type=forms)


Named: TypeAlias = Annotated[dict[str, T], AfterValidator(FrozenDict)]
OneOrMore: TypeAlias = Annotated[tuple[T, ...], BeforeValidator(as_list)]
LocalName: TypeAlias = Annotated[str, AfterValidator(inside_folder)]
Number: TypeAlias = Annotated[float, BeforeValidator(_not_a_flag)]
Positive: TypeAlias = Annotated[float, Field(gt=0), BeforeValidator(_not_a_flag)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0), BeforeValidator(_not_a_flag)]
Whole: TypeAlias = Annotated[int, Field(ge=0), BeforeValidator(_not_a_flag)]
Count: TypeAlias = Annotated[int, Field(ge=1), BeforeValidator(_not_a_flag)]
Several: TypeAlias = Annotated[int, Field(ge=2, le=100_000), BeforeValidator(_not_a_flag)]


def scalar_schema(parse: Callable[[Any], object]) -> core_schema.CoreSchema:
    """The pydantic schema of a value that is written as one number or string, and that `str` writes back."""
    return core_schema.no_info_plain_validator_function(
        parse,
        json_schema_input_schema=core_schema.union_schema([core_schema.str_schema(), core_schema.float_schema()]),
        serialization=core_schema.to_string_ser_schema(),
    )


class Text(str):
    """A string that remembers the folder of the file that it was written in."""

    folder = Path()


@dataclass(frozen=True)
class FilePath:
    """A path as it was written: relative to the file that names it, or to a folder such as {{ data }}."""

    written: str
    folder: Path = Path()

    @classmethod
    def parse(cls, value: object) -> Self:
        if isinstance(value, cls):
            return value
        if not isinstance(value, str | Path) or not str(value) or "\0" in str(value):
            raise ValueError("this must be the path of a file.")
        return cls(str(value), value.folder if isinstance(value, Text) else Path.cwd())

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> core_schema.CoreSchema:
        return scalar_schema(cls.parse)

    def __str__(self) -> str:
        return self.written

    @property
    def starts_from(self) -> str | None:
        prefix = _FOLDER_PREFIX.match(self.written)
        return prefix[1] if prefix else None

    def _split(self, folders: Folders) -> tuple[Path, str]:
        if self.starts_from is None:
            return (Path.home(), self.written[2:]) if self.written.startswith("~/") else (self.folder, self.written)
        if self.starts_from not in folders:
            cure = "Pass --data DIR." if self.starts_from == "data" else f"Use one of: {', '.join(folders)}."
            raise InputError(f"there is no folder {{{{ {self.starts_from} }}}}. {cure}")
        return folders[self.starts_from], _FOLDER_PREFIX.sub("", self.written, count=1)

    def resolve(self, folders: Folders) -> Path:
        folder, rest = self._split(folders)
        return folder / rest

    def existing(self, folders: Folders) -> Path:
        path = self.resolve(folders)
        if not path.exists():
            raise InputError(f"{path} does not exist. Paths are relative to the file that names them.")
        return path

    def matches(self, folders: Folders) -> list[Path]:
        """The file itself, or else the files that it matches as a glob, with 2 before 10."""
        folder, rest = self._split(folders)
        if (folder / rest).is_file():
            return [folder / rest]
        # Path.glob takes no absolute pattern.
        found = [folder / name for name in glob.glob(rest, root_dir=folder)]  # noqa: PTH207
        if not any(path.is_file() for path in found):
            raise InputError(f"there is no file {folder / rest}. Paths are relative to the file that names them.")
        return sorted((path for path in found if path.is_file()), key=_natural_order)


def _natural_order(path: Path) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path)))]
