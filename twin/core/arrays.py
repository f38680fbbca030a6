"""Names for array types, and arrays as signals carry them."""

from collections.abc import Mapping, Sequence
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


def one_or_each(values: Any) -> Any:
    """Return the homes' values as an array, or as one plain number if all have the same."""
    values = np.asarray(values, float)
    return values.item(0) if (values == values.item(0)).all() else values


def over_homes(table: Floats, group_of: Ints) -> list[Any]:
    """Return each row of a table whose columns are groups of homes, as `one_or_each` would.

    A week has few different rows, and those that are the same share one array.
    """
    if table.shape[1] == 1:
        return table[:, 0].tolist()
    rows, which = np.unique(table, axis=0, return_inverse=True)
    values = [one_or_each(row[group_of]) for row in rows]
    return [values[row] for row in which.ravel().tolist()]


def of_home(state: Any, number: int) -> Any:
    """Return one home's part of a fleet's state, in which each array has a row a home."""
    if isinstance(state, dict):
        return {key: of_home(value, number) for key, value in state.items()}
    if isinstance(state, list):
        return [of_home(value, number) for value in state]
    if isinstance(state, np.ndarray):
        return state.item(number) if state.ndim == 1 else state[number : number + 1].tolist()
    return state


def stacked_ranges(ranges: Sequence[Mapping[str, Any]]) -> dict[str, tuple[Floats, Floats]]:
    """Return the least and the most of each name over homes: 0 and 0 in one that lacks it."""
    names = dict.fromkeys(name for own in ranges for name in own)
    edges = {name: np.array([own.get(name, (0, 0)) for own in ranges], float).T for name in names}
    return {name: (least.copy(), most.copy()) for name, (least, most) in edges.items()}


def read_only(values: Any, homes: int) -> np.ndarray:
    """Return a view with a value for each home, of an array or of one value for all."""
    view = values.view() if isinstance(values, np.ndarray) else np.full(homes, values)
    view.flags.writeable = False
    return view
