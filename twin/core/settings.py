"""The base of every table of settings, the wording of its faults, and the secrets that it names.

A scenario holds no secret, only the name of the environment variable that does.
"""

import difflib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    create_model,
)

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import InMemory
from heatlab.twin.core.log import keep_secret

_MOST_FAULTS = 30
_LONGEST_KEY = 200  # as far as one is shown, or compared with others


class Settings(BaseModel):
    """A table in which every key is known, typed and finite. Docstrings document the keys."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    def slips(self) -> Iterator[tuple[str, str]]:
        """Yield each key whose value can be run but cannot be meant, and why.

        A new scenario is refused for these. A stored one still opens.
        """
        yield from ()

    def narrowed(self, base: "type[SettingsT]") -> "SettingsT":
        """Return only the keys of a base class, such as those on a device's label."""
        return base(**self.model_dump(include=set(base.model_fields)))


SettingsT = TypeVar("SettingsT", bound=Settings)


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is no time zone; write one like 'Europe/Brussels'") from None
    return name


def _beside_its_file(path: object, info: ValidationInfo) -> Path:
    if not isinstance(path, str | Path) or not str(path) or "\0" in str(path):
        raise ValueError(f"should be the path of a file, not {path!r}")
    folder = (info.context or {}).get("folder", Path())
    return (folder / Path(path).expanduser()).absolute()


TimeZone = Annotated[str, AfterValidator(_known_zone)]
FilePath = Annotated[Path, BeforeValidator(_beside_its_file)]
# A data file's path, or a DataFrame in its place.
DataPath = Annotated[
    FilePath, WrapValidator(lambda path, check: path if isinstance(path, InMemory) else check(path))
]


def matching(pattern: str, wanted: str) -> AfterValidator:
    """Check a text without repeating it, since it may be a misplaced secret."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"should be {wanted}")
        return text

    return AfterValidator(check)


def known_format(newest: int) -> AfterValidator:
    """Return the check of a file's `format` key."""

    def check(version: int) -> int:
        if version != newest:
            raise ValueError(f"this heatlab reads format {newest}, not {version}")
        return version

    return AfterValidator(check)


def parse(
    model: type[SettingsT], values: Mapping[str, Any], *, table: str = "", folder: Path = Path()
) -> SettingsT:
    """Check `values`, or raise an InputError that names each bad key as `table.key`.

    Paths are taken relative to `folder`.
    """
    try:
        return model.model_validate(dict(values), context={"folder": folder})
    except ValidationError as error:
        faults = [_explain(model, fault, table) for fault in error.errors()[:_MOST_FAULTS]]
        if (more := error.error_count() - _MOST_FAULTS) > 0:
            faults.append(f"and {more:,} more")
        raise InputError("\n".join(dict.fromkeys(faults))) from None


def with_defaults(model: type[SettingsT], **defaults: Any) -> type[SettingsT]:
    """Return a table with the same keys and limits, and other defaults."""
    fields: dict[str, Any] = {
        key: (Annotated[field.annotation, *field.metadata, Field(description=field.description)], v)
        for key, v in defaults.items()
        for field in [model.model_fields[key]]
    }
    return create_model(model.__name__, __base__=model, __doc__=model.__doc__, **fields)


def suggestion(word: str, choices: list[str]) -> str:
    """Return the nearest of `choices` as a question, or all of them if none is near."""
    near = difflib.get_close_matches(word[:_LONGEST_KEY].lower(), choices, n=1, cutoff=0.6)
    if near:
        return f"did you mean {near[0]}?"
    return f"choose from {', '.join(choices)}" if choices else "there are none to choose from"


def in_kilo(value: float, unit: str, effect: str) -> str:
    """Return the words for a value that looks given in thousands of its unit."""
    return f"{value:g} {unit} {effect}; for {value:g} k{unit}, write {1000 * value:.10g}"


def table_of(annotation: Any) -> type[Settings] | None:
    """Return the table that a key holds, be it optional or in a list."""
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        return annotation
    return next(filter(None, map(table_of, get_args(annotation))), None)


def _explain(model: type[Settings], fault: Mapping[str, Any], table: str) -> str:
    place = tuple(part for part in fault["loc"] if part != "[key]")  # pydantic's mark of a bad key
    steps = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)
    key = (table + steps).lstrip(".")[:_LONGEST_KEY]
    if fault["type"] == "extra_forbidden":
        cause = f"unknown key; {_meant(str(place[-1]), _table_at(model, place[:-1]))}"
    elif fault["type"] == "missing":
        cause = "this key is needed"
    elif fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    elif fault["type"] in ("model_type", "dict_type"):
        cause = "should be a table of keys"
    elif fault["type"] == "too_short" and fault["input"] == {}:
        cause = "should not be empty"
    else:
        cause = f"{fault['msg'].removeprefix('Input ')}, not {repr(fault['input'])[:60]}"
    return f"{key}: {cause}" if key else cause


def _table_at(model: type[Settings], place: tuple[int | str, ...]) -> type[Settings]:
    for part in place:
        if isinstance(part, str) and part in model.model_fields:
            model = table_of(model.model_fields[part].annotation) or model
    return model


def _meant(key: str, model: type[Settings]) -> str:
    """Suggest the same key in a table within this one, or else a near key of its own."""
    inner = {name: table_of(field.annotation) for name, field in model.model_fields.items()}
    homes = [name for name, table in inner.items() if table and key in table.model_fields]
    if homes:
        return f"did you mean {' or '.join(f'{home}.{key}' for home in homes)}?"
    return suggestion(key, list(model.model_fields))


VARIABLE = r"[A-Z_][A-Z0-9_]{0,63}"
VARIABLE_IN_WORDS = "the name of an environment variable, in capitals, not the secret itself"
Variable = Annotated[str, matching(VARIABLE, VARIABLE_IN_WORDS)]


def token_from(variable: str) -> str:
    """Return a token that can go in an HTTP header, or an empty text if there is none."""
    token = os.environ.get(variable, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{variable} holds a line break, or is not plain ASCII")
    return keep_secret(token)


def secret(variable: str, key: str) -> str:
    """Return a password, spaces and all. `key` is the setting that names its variable."""
    value = os.environ.get(variable, "").strip("\r\n")
    if not value.strip():
        raise InputError(f"{key}: the environment variable {variable} is not set")
    if not value.isprintable() or len(value) > 4096:
        raise InputError(f"{key}: {variable} should hold one line of text")
    return keep_secret(value)
