"""Secrets, which a scenario only names: each is in an environment variable."""

import os
from typing import Annotated

from heatlab.twin.errors import InputError
from heatlab.twin.redaction import keep_secret
from heatlab.twin.settings import matching

Variable = Annotated[
    str,
    matching(
        r"[A-Z_][A-Z0-9_]{0,63}",
        "the name of an environment variable, in capitals, not the secret itself",
    ),
]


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
