"""Names for array types, and arrays as signals carry them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def as_lists(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Return named arrays as JSON values."""
    return {name: values.tolist() for name, values in arrays.items()}


def where(condition: Any, yes: Any, no: Any) -> Any:
    """Choose as `np.where` does, but keep one home's plain numbers plain, and so quick."""
    if isinstance(condition, np.ndarray):
        return np.where(condition, yes, no)
    return yes if condition else no


def at_least(value: Any, limit: Any) -> Any:
    """Raise numbers or arrays to a limit. NaN is no limit."""
    return where(limit > value, limit, value)


def at_most(value: Any, limit: Any) -> Any:
    """Lower numbers or arrays to a limit. NaN is no limit."""
    return where(limit < value, limit, value)
