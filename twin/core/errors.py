"""The failures that users are told about in a sentence, without a traceback."""

from importlib import import_module
from typing import Any


class HeatlabError(Exception):
    """Something went wrong that the message explains. The command line exits with 1.

    Examples
    --------
    It is the base of `InputError`, so one clause catches both.

    >>> import heatlab
    >>> try:
    ...     heatlab.run("dem")
    ... except heatlab.HeatlabError as error:
    ...     print(error)
    dem: no such scenario file or bundled scenario; did you mean demo?
    """


class InputError(HeatlabError):
    """A scenario, file or argument cannot be used. The command line exits with 2.

    Examples
    --------
    >>> import heatlab
    >>> try:
    ...     heatlab.run("demo", {"comfort.hihg_c": 22})
    ... except heatlab.InputError as error:
    ...     print(error)
    comfort.hihg_c: unknown key; did you mean high_c?
    """


def require(module: str, *, extra: str, purpose: str) -> Any:
    """Return a module, or raise a HeatlabError that names the extra which brings it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise HeatlabError(
            f"{purpose} needs the extra '{extra}' ({error.name} is missing). "
            f'In a clone of heatlab, run: pip install ".[{extra}]"'
        ) from None
