"""Finding the real programs that tests run against."""

import importlib.util
import os
import shutil
import socket
import sys

import pytest

_held = []


def program(*names, install):
    """Return the path of a program. Without it a test fails in CI, and skips elsewhere."""
    for name in names:
        if path := shutil.which(name):
            return path
    return _missing(f"{names[0]} is missing: {install}")


def library(module, *, extra):
    """Return a module that an extra brings. Without it a test likewise fails or skips."""
    if importlib.util.find_spec(module) is None:
        return _missing(f"{module} is missing: pip install '.[{extra}]'")
    return importlib.import_module(module)


def _missing(message):
    if os.environ.get("CI"):
        pytest.fail(message)
    return pytest.skip(message)


def free_port():
    """Return a loopback port that nothing listens on.

    On Linux it stays bound. So no other test is given it, even while its server is down, and yet a
    server that reuses addresses, as all do, can listen on it.
    """
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind(("127.0.0.1", 0))
        if sys.platform == "linux":
            _held.append(probe.dup())
        return probe.getsockname()[1]
