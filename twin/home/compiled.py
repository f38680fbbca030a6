"""Lets compiled planners call the same physics, rules and objective as a run does."""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from heatlab.twin.home import guard, heat_pump, network, tank, tariff, unit_control

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])
_IMPORT = re.compile(r"^from (heatlab\S*) import (\([^)]*|.*)", re.MULTILINE)

for _rule in (
    network.advance,
    network.reading_c,
    guard.applied_action,
    guard.as_heating,
    network.into_room_w,
    tariff.energy_kwh,
    tariff.energy_cost_eur,
    tariff.too_cold_kh,
    tariff.too_warm_kh,
    tariff.is_start,
    tariff.step_objective_eur,
):
    register_jitable(_rule)


def compiled(function: FunctionT) -> FunctionT:
    """Compile at first use, and keep the result on disk until any of its sources changes."""
    return _cached(function)


def compiled_loosely(function: FunctionT) -> FunctionT:
    """Likewise, free to reorder sums. Not for code whose results must equal a run's to the bit."""
    return _cached(function, fastmath=True)


def jitable(function: FunctionT) -> FunctionT:
    """Let compiled code call a function that allocates nothing. It stays a Python function too.

    Counting references would take longer than such a function does, so that is left out.
    """
    return cast(FunctionT, register_jitable(_nrt=False, error_model="numpy")(function))


def inlined(function: FunctionT) -> FunctionT:
    """Compile into each caller, for the small helpers of a hot loop."""
    return cast(FunctionT, numba.njit(inline="always", error_model="numpy")(function))


def _cached(function: FunctionT, **options: bool) -> FunctionT:
    # numba names its cache after the function, and checks only the function's own file.
    function.__qualname__ += f"_{_digest(function.__module__)}"
    jit = numba.njit(cache=True, nogil=True, error_model="numpy", **options)
    return cast(FunctionT, jit(function))


@cache
def _digest(module: str) -> str:
    """Return a hash of a module's source, and of all of heatlab that it imports at its top."""
    sources, unread = dict[str, str](), {module}
    while unread:
        name = unread.pop()
        sources[name] = Path(inspect.getfile(sys.modules[name])).read_text(encoding="utf-8")
        for package, names in _IMPORT.findall(sources[name]):
            imported = package, *(f"{package}.{each}" for each in re.findall(r"\w+", names))
            unread |= {each for each in imported if each in sys.modules and each not in sources}
    return hashlib.sha256("".join(sorted(sources.values())).encode()).hexdigest()[:12]


# A home's physics and its unit's rules.
for _module in (heat_pump, tank, unit_control):
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__:
            jitable(_function)
