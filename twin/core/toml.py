"""Reading TOML as editors save it, within limits that keep the reading quick."""

import copy
import re
import tomllib
from pathlib import Path
from typing import Any

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import InMemory
from heatlab.twin.core.text import decoded

MOST_BYTES = 1_000_000
MOST_LEVELS = 32
_MOST_MARKS = 150_000  # of . = , [ and {, which is about one for each key and value
_TOO_DEEP = f"it is nested too deeply: the limit is {MOST_LEVELS} levels"
# One that is never closed reaches to the end, so that no character is looked at twice.
_TEXT_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.?|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.?)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[^.=,\[\]{{}}\n]*+){{{MOST_LEVELS}}}")


def read_values(path: Path) -> dict[str, Any]:
    """Return what a TOML file holds, unchecked."""
    if isinstance(path, InMemory):
        return copy.deepcopy(path.content)
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(content) > MOST_BYTES:
        raise InputError(f"{path}: a TOML file is at most {MOST_BYTES // 10**6} MB")
    try:
        text = decoded(content).replace("\r\n", "\n").replace("\r", "\n")
        try:
            return parsed(text)
        except tomllib.TOMLDecodeError:  # text that was copied from a web page has no-break spaces
            return parsed(text.replace("\N{NO-BREAK SPACE}", " "))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        backslash = "\\" in str(error) or "hex value" in str(error)
        hint = "; write a Windows path with / or in 'single quotes'" if backslash else ""
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None


def parsed(text: str) -> dict[str, Any]:
    """Return what TOML text holds. Past a limit it is an InputError, and if broken a ValueError."""
    bare = _TEXT_OR_COMMENT.sub(lambda found: "_" + "\n" * found[0].count("\n"), text)
    if key := _DEEP_KEY.search(bare):  # tomllib's time grows with the square of a key's parts
        line = bare.count("\n", 0, key.start()) + 1
        raise InputError(f"line {line}: a key has at most {MOST_LEVELS} parts between dots")
    if sum(map(bare.count, ".=,[{")) > _MOST_MARKS:
        raise InputError(f"it holds too many keys and values: the limit is about {_MOST_MARKS:,}")
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    _check(values, MOST_LEVELS)
    return values


def _check(value: Any, levels_left: int) -> None:
    """Refuse what tomllib takes, but what could not be copied or shown later."""
    if levels_left < 0:
        raise InputError(_TOO_DEEP)
    if isinstance(value, int) and value.bit_length() > 128:
        raise InputError("it holds a whole number of more than 38 digits")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check(item, levels_left - 1)
