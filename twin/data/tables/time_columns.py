"""Finding the columns that tell a table's time."""

import re
from dataclasses import dataclass

from heatlab.twin.data.context import Context, listed
from heatlab.twin.data.tables.numbers import is_number
from heatlab.twin.data.tables.stamps import is_date, spelling_in
from heatlab.twin.data.tables.table import Table
from heatlab.twin.data.tables.time_names import is_issue_name, is_secondary, is_time_name
from heatlab.twin.data.words import words
from heatlab.twin.data.zones import zone_stated_in
from heatlab.twin.errors import InputError

_HOUR_NAMES = ("hour", "hr", "hh", "uur", "stunde", "heure", "hour ending", "he", "hour of day")
_MIDNIGHT = re.compile(r"(?<![\d:+-])0?0:00(:00(\.0+)?)?(?![\d:]|\.\d)|12:00(:00)? AM")


@dataclass(frozen=True)
class TimeColumns:
    """The column of dates or whole times, and those that complete it."""

    main: int
    clock: int | None = None
    """Times of day such as "10:15", or intervals of them."""
    hour: int | None = None
    minute: int | None = None
    month_and_day: tuple[int, int] | None = None
    """If given, `main` holds the year."""

    @property
    def all(self) -> list[int]:
        parts = [self.main, *(self.month_and_day or ()), self.clock, self.hour, self.minute]
        return [column for column in parts if column is not None]


def is_clock(cell: str) -> bool:
    """Tell whether a cell holds a time of day, or an interval of them."""
    return not is_number(cell) and spelling_in(f"1970-01-01 {cell}") is not None


def holds_dates(table: Table, column: int) -> bool:
    sample = table.samples[column]
    return 2 * sum(map(is_date, sample)) > len(sample)


def find_time_columns(table: Table, context: Context) -> TimeColumns:
    """Return the columns that the hints name, or else the only ones that can be meant."""
    if (name := context.column("time")) is not None:
        if (column := table.find(name)) is None:
            setting = context.setting("columns.time", name)
            raise InputError(f"{setting} fits no column; there are {listed(table.names, most=30)}")
        return _completed(table, column)
    everything = range(len(table.names))
    found = [column for column in everything if holds_dates(table, column)]
    if not found:
        year, month = table.find("year", "yyyy", "jaar"), table.find("month", "mm", "mo", "maand")
        day = table.find("day", "dd", "dy", "dag")
        if year is not None and month is not None and day is not None:
            return _completed(table, year, (month, day))
        found = [column for column in everything if _counts_time(table, column)]
    if not found:
        raise InputError(
            f"none of {listed(table.names)} holds dates; "
            f"name the column of times with {context.setting('columns.time', 'NAME')}"
        )
    issue = find_issue_column(table)
    options = [
        _completed(table, column) for column in found if [column] == found or column != issue
    ]
    merits = [_merit(table, option) for option in options]
    best = [option for option, merit in zip(options, merits, strict=True) if merit == max(merits)]
    best += [
        option
        for option, merit in zip(options, merits, strict=True)
        if option not in best
        and merit[:-1] == max(merits)[:-1]
        and _are_side_by_side(table, option.main, best[0].main)
    ]
    if not _agree(table, [option.main for option in best]):
        names = [table.names[option.main] for option in best]
        raise InputError(
            f"{listed(names)} could each be the time; "
            f"choose one, as in {context.setting('columns.time', names[0])}"
        )
    return best[0]


def find_issue_column(table: Table) -> int | None:
    """Return the column that says when each row's forecast was made, if there is one."""
    times = [i for i in range(len(table.names)) if holds_dates(table, i) or _counts_time(table, i)]
    issues = [column for column in times if is_issue_name(table.names[column])]
    others = [i for i in times if not {"valid", "target"}.intersection(words(table.names[i]))]
    if len(times) == 2 and len(others) == 1 and "forecast" in words(table.names[others[0]]):
        return others[0]
    return issues[0] if issues and len(times) > len(issues) else None


def _counts_time(table: Table, column: int) -> bool:
    name, sample = table.names[column], table.samples[column]
    if not sample or 2 * sum(map(is_number, sample)) <= len(sample):
        return False
    is_unix = all(re.fullmatch(r"1\d{9}(\d{3})?(\.\d+)?", cell) for cell in sample)
    is_serial = all(re.fullmatch(r"[345]\d{4}([.,]\d+)?", cell) for cell in sample)
    is_count = words(name) in (("seconds",), ("minutes",), ("hours",), ("yyyymmdd",))
    return is_time_name(name) or is_unix or is_count or (is_serial and column == 0)


def _has_clock(table: Table, column: int) -> bool:
    return any(map(_tells_time_of_day, table.samples[column]))


def _tells_time_of_day(cell: str) -> bool:
    if is_number(cell):
        return not re.fullmatch(r"\d{5}|\d{8}", cell)  # a spreadsheet's day, or 20240115
    spelling = spelling_in(cell)
    if spelling is None or "hour" not in spelling.fields:
        return False
    return spelling.end is not None or not _MIDNIGHT.search(cell)


def _completed(
    table: Table, main: int, month_and_day: tuple[int, int] | None = None
) -> TimeColumns:
    if month_and_day is None and _has_clock(table, main):
        return TimeColumns(main)
    clocks = [
        column
        for column, sample in enumerate(table.samples)
        if column != main and 2 * sum(map(is_clock, sample)) > len(sample)
    ]
    if clocks:
        clock = min(clocks, key=lambda column: is_secondary(table.names[column]))
        return TimeColumns(main, clock=clock, month_and_day=month_and_day)
    zoneless = [re.sub(r"\s*[(\[].*", "", name) for name in table.names]
    hours = [i for i, name in enumerate(zoneless) if " ".join(words(name)) in _HOUR_NAMES]
    hour = next((column for column in hours if column != main), None)
    minute = table.find("minute", "min", "minuut") if hour is not None else None
    return TimeColumns(main, hour=hour, minute=minute, month_and_day=month_and_day)


def _states_zone(table: Table, column: int) -> bool:
    spelling = spelling_in(next(iter(table.samples[column]), ""))
    if spelling and (spelling.zone_h is not None or "offset_h" in spelling.fields):
        return True
    return zone_stated_in(table.heading(column)) is not None


def _merit(table: Table, option: TimeColumns) -> tuple[bool, ...]:
    name = table.names[option.main]
    is_whole = _has_clock(table, option.main)
    return (
        is_whole or len(option.all) > 1,
        any(len(set(table.samples[column])) > 1 for column in option.all),
        not is_secondary(name),
        _states_zone(table, option.main),
        is_whole,
        "utc" in words(name),
        words(name) in (("time",), ("timestamp",), ("datetime",), ("date", "time")),
    )


def _are_side_by_side(table: Table, one: int, other: int) -> bool:
    """Tell whether two columns of times each have values of their own to the right."""
    left, right = sorted((one, other))
    numeric = [any(map(is_number, sample)) for sample in table.samples]
    return any(numeric[left + 1 : right]) and any(numeric[right + 1 :])


def _agree(table: Table, columns: list[int]) -> bool:
    return all(table.samples[column] == table.samples[columns[0]] for column in columns)
