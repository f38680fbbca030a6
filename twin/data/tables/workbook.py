"""The cells of an Excel workbook, as text."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

from heatlab.twin.core.errors import InputError
from heatlab.twin.data.source import Context, listed
from heatlab.twin.data.tables.cells import HEAD_ROWS, Grid, check_shape, grid_of_rows, spelt
from heatlab.twin.data.tables.header import data_rows


def read_workbook(content: bytes, context: Context) -> Grid:
    """Return the sheet that the hints name, or else the only one that holds a table."""
    import openpyxl  # slow to import, and seldom needed

    with _refusing_damage():
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        return grid_of_rows(list(_rows(sheets[_chosen(sheets, context)])))


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"this is no readable Excel workbook ({type(error).__name__})") from None


def _chosen(sheets: dict[str, Any], context: Context) -> str:
    if (name := context.hints.sheet) is not None:
        for title in sheets:
            if title.strip().casefold() == name.strip().casefold():
                return title
        raise InputError(f"{context.setting('sheet', name)} is none of {listed(sheets)}")
    lengths = {
        title: len(data_rows(grid_of_rows(list(islice(_rows(sheet), HEAD_ROWS))))[1])
        for title, sheet in sheets.items()
    }
    tables = [title for title, rows in lengths.items() if rows >= min(3, max(lengths.values()))]
    if len(tables) > 1:
        raise InputError(
            f"the sheets {listed(tables)} could each be meant; "
            f"choose one, as in {context.setting('sheet', tables[0])}"
        )
    return tables[0]


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        check_shape(count, max(len(cells), 1))
        yield cells


def _text(value: object) -> str:
    if isinstance(value, time):
        value = timedelta(hours=value.hour, minutes=value.minute, seconds=_seconds(value))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        # A time that was filled down a column drifts by milliseconds.
        if abs(_seconds(value) - 30) > 29.9:
            value = (value + timedelta(seconds=1)).replace(second=0, microsecond=0)
        return value.isoformat(" ")
    return spelt(value)


def _seconds(value: time | datetime) -> float:
    return value.second + value.microsecond / 1e6
