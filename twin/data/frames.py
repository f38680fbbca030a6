"""A DataFrame or a Series in place of a data file.

It is spelt as CSV in memory, so that the one reader judges it exactly as it would that file.
"""

import hashlib
from typing import Any

import pandas as pd

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import InMemory
from heatlab.twin.data.document import check_size

_LEAST_EPOCH_S = 10**8  # whole numbers below this are row numbers, not times
# What a table's column without a name is called. It gets no unit, so the reader still judges that.
_UNNAMED = dict.fromkeys(("prices", "estimate", "extra"), "price") | {"weather": "temperature"}


def is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | pd.Series)


def as_file(frame: "pd.DataFrame | pd.Series[Any]", key: str) -> InMemory:
    """Return a copy of the data as a file, which is named after its type and its content."""
    kind = "Series" if isinstance(frame, pd.Series) else "DataFrame"
    try:
        check_size(4 * frame.size)  # before spelling it, which would take long
    except InputError as error:
        raise InputError(f"{kind}: {error}") from None
    table = pd.DataFrame(frame)
    headings = [_heading(label, key) for label in table.columns]
    index: Any = table.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.name is None:
        index = index.rename("time")
    counts_rows = pd.api.types.is_integer_dtype(index) and not (index >= _LEAST_EPOCH_S).any()
    is_a_column = index.name in headings or (index.name is None and counts_rows)
    table = table.set_axis(index).set_axis(headings, axis="columns")
    content = table.to_csv(index=not is_a_column, lineterminator="\n").encode(errors="replace")
    return InMemory.of(f"{kind}-{hashlib.sha256(content).hexdigest()[:8]}", content)


def _heading(label: Any, key: str) -> str:
    """Spell a column's name. pandas numbers one that has none, which would read as data."""
    if isinstance(label, tuple):
        return " ".join(map(str, label)).strip()
    if not isinstance(label, int):
        return str(label)
    table = key.removesuffix(".file").rpartition(".")[2]
    return f"{_UNNAMED.get(table, table or 'value')} {label + 1}".removesuffix(" 1")
