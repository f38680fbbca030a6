"""`--set KEY=VALUE`: changes to a scenario that leave its file alone."""

import copy
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from heatlab.controllers.custom.loading import file_and_class, is_custom
from heatlab.twin.errors import InputError
from heatlab.twin.toml_file import MOST_LEVELS, parsed

_ALWAYS_TEXT = ("title", "file", "state", "sheet", "org", "bucket")


def from_flags(flags: Sequence[str]) -> dict[str, Any]:
    """Return each KEY with its value: read as TOML, or as plain text if it is no TOML."""
    changes = {}
    for flag in flags:
        key, equals, text = (part.strip() for part in flag.partition("="))
        if not equals or not key:
            raise InputError(f"--set {flag}: write KEY=VALUE, as in --set comfort.high_c=22")
        value = _value(key, text)
        if key.rpartition(".")[2] in _ALWAYS_TEXT and not isinstance(value, str):
            value = text
        if key == "controllers" and isinstance(value, str):
            value = [name.strip() for name in value.strip("[]").split(",")]
        changes[key] = value
    return changes


def changed(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a scenario's values with dotted keys set."""
    result = copy.deepcopy(dict(values))
    if "room.file" in changes and isinstance(room := result.get("room"), dict):
        # The scenario's keys would outrank the twin's, and they describe another room.
        result["room"] = {key: room[key] for key in room if key == "initial_c"}
    for key, value in changes.items():
        *parents, last = key.split(".")
        if len(parents) >= MOST_LEVELS:
            raise InputError(f"{key[:60]}…: a key has at most {MOST_LEVELS} parts between dots")
        table = result
        for parent in parents:
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise InputError(f"{key}: {parent} is no table, so it has no keys")
        if last in ("file", "source"):  # what was said of the old data does not hold for the new
            for stale in ("file", "source", "synthetic"):
                if ".".join([*parents, stale]) not in changes:
                    table.pop(stale, None)
        table[last] = _from_here(last, in_plain_types(value))
    return result


def _value(key: str, text: str) -> Any:
    spelled = text.lower() if text.lower() in ("true", "false") else text
    try:
        return parsed(f"value = {spelled}")["value"]
    except InputError as error:
        if key.rpartition(".")[2] in _ALWAYS_TEXT:
            return text
        raise InputError(f"--set {key[:60]}: {error}") from None
    except ValueError:
        return float(text) if re.fullmatch(r"[+-]?(\.\d+|\d+\.)", text) else text


def in_plain_types(value: Any) -> Any:
    """Return a copy in Python's own types, since a sweep in a notebook often gives NumPy's."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: in_plain_types(item) for key, item in value.items()}
    return list(map(in_plain_types, value)) if isinstance(value, list | tuple | range) else value


def _from_here(key: str, value: Any) -> Any:
    """Make a path absolute if it exists here. Otherwise it is relative to the scenario."""
    if key == "controllers" and isinstance(value, list):
        return [_from_here("type", entry) for entry in value]
    if key == "type" and isinstance(value, str) and is_custom(value):
        path, name = file_and_class(value)
        return f"{_from_here('file', path)}:{name}"
    if key in ("file", "state") and isinstance(value, str | Path) and str(value):
        try:
            return Path(value).absolute() if Path(value).exists() else value
        except OSError:
            return value
    return value
