"""Lets compiled planners call the same physics, backup rule and objective as a run does."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from heatlab.twin.home import guard, network, tariff

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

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
    """Compile at first use, and keep the result on disk.

    numba only notices edits to the function's own file: after changing a rule, run `make clean`.
    """
    return cast(FunctionT, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def compiled_loosely(function: FunctionT) -> FunctionT:
    """Likewise, free to reorder sums. Not for code whose results must equal a run's to the bit."""
    options = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": True}
    return cast(FunctionT, numba.njit(**options)(function))


def inlined(function: FunctionT) -> FunctionT:
    """Compile into each caller, for the small helpers of a hot loop."""
    return cast(FunctionT, numba.njit(inline="always", error_model="numpy")(function))
