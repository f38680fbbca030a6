"""The failures that users are told about in a sentence, without a traceback."""

from importlib import import_module
from typing import Any


class HeatlabError(Exception):
    """Something went wrong that the message explains. The command line exits with 1."""


class InputError(HeatlabError):
    """A scenario, file or argument cannot be used. The command line exits with 2."""


def require(module: str, *, extra: str, purpose: str) -> Any:
    """Return a module, or raise a HeatlabError that names the extra which brings it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise HeatlabError(
            f"{purpose} needs the extra '{extra}' ({error.name} is missing). "
            f'In a clone of heatlab, run: pip install ".[{extra}]"'
        ) from None
