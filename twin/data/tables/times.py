"""Finding the columns that tell a table's time, and reading them in UTC."""

import re
from bisect import bisect_left
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, HOUR_S, iso
from heatlab.twin.data.headings import is_end_name, is_issue_name, is_secondary, is_time_name
from heatlab.twin.data.quantities import Times, words
from heatlab.twin.data.source import Context, listed, shown, zone_named
from heatlab.twin.data.tables.cells import Table, is_number, parse_numbers
from heatlab.twin.data.tables.stamps import (
    UNIX_TIME,
    Stamps,
    days_since_1970,
    format_in,
    is_date,
    parse_counts,
    parse_stamps,
)

_HOUR_NAMES = ("hour", "hr", "hh", "uur", "stunde", "heure", "hour ending", "he", "hour of day")
_MIDNIGHT = re.compile(r"(?<![\d:+-])0?0:00(:00(\.0+)?)?(?![\d:]|\.\d)|12:00(:00)? AM")
_STATED_ZONE = re.compile(
    r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[A-Za-z_]+"
    r"|(?<![a-z])(?:utc|gmt) ?[+-] ?\d\d?(?::?\d\d)?"
    r"|(?<![a-z])(?:utc|gmt|[cew]es?t|mes?z)(?![a-z])"
    r"|(?-i:(?<=[a-z])(?:UTC|Utc)(?![a-z]))",
    re.IGNORECASE,
)
_REGIONS = {"c": "Europe/Brussels", "m": "Europe/Brussels", "e": "Europe/Helsinki"}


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
    return not is_number(cell) and format_in(f"1970-01-01 {cell}") is not None


def find_time_columns(table: Table, context: Context) -> TimeColumns:
    """Return the columns that the hints name, or else the only ones that can be meant."""
    if (name := context.column("time")) is not None:
        if (column := table.find(name)) is None:
            setting = context.setting("columns.time", name)
            raise InputError(f"{setting} fits no column; there are {listed(table.names, most=30)}")
        return _completed(table, column)
    everything = range(len(table.names))
    found = [column for column in everything if table.mostly(column, is_date)]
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
    times = [
        i for i in range(len(table.names)) if table.mostly(i, is_date) or _counts_time(table, i)
    ]
    issues = [column for column in times if is_issue_name(table.names[column])]
    others = [i for i in times if not {"valid", "target"}.intersection(words(table.names[i]))]
    if len(times) == 2 and len(others) == 1 and "forecast" in words(table.names[others[0]]):
        return others[0]
    return issues[0] if issues and len(times) > len(issues) else None


def _counts_time(table: Table, column: int) -> bool:
    name, sample = table.names[column], table.samples[column]
    if not table.mostly(column, is_number):
        return False
    is_unix = all(map(UNIX_TIME.fullmatch, sample))
    is_serial = all(re.fullmatch(r"[345]\d{4}([.,]\d+)?", cell) for cell in sample)
    is_count = words(name) in (("seconds",), ("minutes",), ("hours",), ("yyyymmdd",))
    return is_time_name(name) or is_unix or is_count or (is_serial and column == 0)


def _has_clock(table: Table, column: int) -> bool:
    return any(map(_tells_time_of_day, table.samples[column]))


def _tells_time_of_day(cell: str) -> bool:
    if is_number(cell):
        return not re.fullmatch(r"\d{5}|\d{8}", cell)  # a spreadsheet's day, or 20240115
    form = format_in(cell)
    if form is None or "hour" not in form.fields:
        return False
    return form.end is not None or not _MIDNIGHT.search(cell)


def _completed(
    table: Table, main: int, month_and_day: tuple[int, int] | None = None
) -> TimeColumns:
    if month_and_day is None and _has_clock(table, main):
        return TimeColumns(main)
    clocks = [i for i in range(len(table.names)) if i != main and table.mostly(i, is_clock)]
    if clocks:
        clock = min(clocks, key=lambda column: is_secondary(table.names[column]))
        return TimeColumns(main, clock=clock, month_and_day=month_and_day)
    zoneless = [re.sub(r"\s*[(\[].*", "", name) for name in table.names]
    hours = [i for i, name in enumerate(zoneless) if " ".join(words(name)) in _HOUR_NAMES]
    hour = next((column for column in hours if column != main), None)
    minute = table.find("minute", "min", "minuut") if hour is not None else None
    return TimeColumns(main, hour=hour, minute=minute, month_and_day=month_and_day)


def _states_zone(table: Table, column: int) -> bool:
    form = format_in(next(iter(table.samples[column]), ""))
    if form and (form.zone_h is not None or "offset_h" in form.fields):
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
    numeric = list(map(table.has_numbers, range(len(table.names))))
    return any(numeric[left + 1 : right]) and any(numeric[right + 1 :])


def _agree(table: Table, columns: list[int]) -> bool:
    return all(table.samples[column] == table.samples[columns[0]] for column in columns)


# Reading a table's times in UTC.


def read_times(
    table: Table,
    columns: TimeColumns,
    context: Context,
    *,
    zone: tzinfo | None = None,
    order: str | None = None,
) -> Times:
    """Return each row's moment. `zone` and `order` are what the format prescribes."""
    stamps, kind = _dates(table, columns, context, order)
    since_midnight_s: Floats | None = None
    if columns.clock is not None:
        stamps = _on_days(stamps, _parse_clock(table, columns.clock, context))
    elif columns.hour is not None:
        stamps, since_midnight_s = _with_hours(stamps, table, columns, context)
    naive = np.isnan(stamps.offset_s)
    utc_s, skipped, unsure = stamps.wall_s - stamps.offset_s, None, None
    if naive.any():
        zone, kind = _zone(table, columns, stamps.wall_s[naive], zone, int(naive.argmax()), context)
        local = localise(stamps.wall_s, zone)
        utc_s, skipped = np.where(naive, local.utc_s, utc_s), local.skipped & naive
        if (unsure := local.unsure & naive).any():
            context.note(
                f"the clock went back on {iso(stamps.wall_s[unsure][0])[:10]}, but the hour "
                "that came twice is not there twice, and is taken as the first; for a clock "
                f"without summer time, give an offset like {context.setting('timezone', 'UTC+1')}"
            )
    if since_midnight_s is not None:
        utc_s = utc_s + since_midnight_s
    span_s = stamps.span_s if np.isfinite(stamps.span_s).any() else None
    label = table.names[columns.main if columns.clock is None else columns.clock]
    ends = is_end_name(label) and span_s is None
    return Times(utc_s, kind or _offsets(stamps.offset_s), span_s, ends, skipped, unsure)


def _dates(
    table: Table, columns: TimeColumns, context: Context, order: str | None
) -> tuple[Stamps, str]:
    if columns.month_and_day is not None:
        parts = [_whole(table, i, 9999, context) for i in (columns.main, *columns.month_and_day)]
        days, valid = days_since_1970(*(part.astype(np.int64) for part in parts))
        if not valid.all():
            raise InputError(f"{table.place(int(valid.argmin()))}: there is no such date")
        nothing = np.full(len(days), np.nan)
        return Stamps(days.astype(float) * DAY_S, nothing, nothing), ""
    if table.mostly(columns.main, is_number):
        return parse_counts(table, columns.main, context)
    return parse_stamps(table.raw[columns.main], table.place, context, order), ""


def _parse_clock(table: Table, column: int, context: Context) -> Stamps:
    cells = table.raw[column]
    is_bytes = cells.dtype.kind == "S"
    if (empty := cells == (b"" if is_bytes else "")).any():
        raise InputError(f"{table.place(int(empty.argmax()))}: there is no time of day")
    dated = np.char.add(b"1970-01-01 ", cells) if is_bytes else "1970-01-01 " + cells
    try:
        return parse_stamps(dated, table.place, context)
    except InputError as error:
        raise InputError(
            str(error).replace("'1970-01-01 ", "'").partition(" and time;")[0]
        ) from None


def _on_days(dates: Stamps, clock: Stamps) -> Stamps:
    offset_s = np.where(np.isnan(clock.offset_s), dates.offset_s, clock.offset_s)
    return Stamps(dates.wall_s + clock.wall_s, offset_s, clock.span_s)


def _whole(table: Table, column: int, most: int, context: Context) -> Floats:
    values = parse_numbers(table, column, context).values
    if (bad := ~((values >= 0) & (values <= most))).any():
        row = int(bad.argmax())
        cell = shown(table.cell(column, row))
        raise InputError(f"{table.place(row)}: {cell} does not fit {shown(table.names[column])}")
    return values


def _with_hours(
    dates: Stamps, table: Table, columns: TimeColumns, context: Context
) -> tuple[Stamps, Floats | None]:
    """Add hours that run from 0 or from 1. Those that count a long day to 25 are kept apart."""
    assert columns.hour is not None
    hours = _whole(table, columns.hour, 25, context)
    name = table.names[columns.hour]
    if hours.min() >= 1 and (hours.max() >= 24 or "ending" in words(name)):
        hours = hours - 1
        if context.hints.label == "end":
            raise InputError(f"hours from 1 to 24 need no {context.setting('label', 'end')}")
        context.note(f"{shown(name)} runs from 1 to 24, so hour 1 is the one that starts at 00:00")
    clock_s = hours * HOUR_S
    if columns.minute is not None:
        clock_s = clock_s + 60 * _whole(table, columns.minute, 60, context)
    short_day = (hours[:-1] == 22) & (hours[1:] == 0)
    if hours.max() == 24 or short_day.any():
        return dates, clock_s
    return replace(dates, wall_s=dates.wall_s + clock_s), None


def _zone(
    table: Table,
    columns: TimeColumns,
    wall_s: Floats,
    prescribed: tzinfo | None,
    row: int,
    context: Context,
) -> tuple[tzinfo, str]:
    """Return the zone of times that are written without one, and how it is known."""
    heading = " ".join(table.heading(column) for column in columns.all)
    titles = [" ".join(title) for title in table.titles]
    if (column := table.find("timezone", "tz")) is not None:
        titles.append(f"zone {' '.join(set(table.samples[column]))}")
    about_time = " ".join(t for t in titles if re.search(r"(?i)zone|\btimes?\b.* in ", t))
    text = heading if zone_stated_in(heading) else about_time
    stated = prescribed or zone_stated_in(text)
    if context.hints.timezone and (given := zone_named(context.hints.timezone)):
        if stated and (localise(wall_s, given).utc_s != localise(wall_s, stated).utc_s).any():
            context.note(f"the file states the zone {stated}, but {given} is used as it was given")
        return given, f"{given} (given)"
    if stated and (prescribed or not _may_lack_summer_time(text, wall_s, stated)):
        return stated, f"{stated} (stated in the file)"
    example = " ".join(table.cell(column, row).strip() for column in columns.all)
    cause = "may or may not follow summer time" if stated else "has no time zone"
    raise InputError(
        f"{table.place(row)}: {shown(example)} {cause}; give the zone, as in "
        f"{context.setting('timezone', 'Europe/Brussels')}, or UTC, or UTC+1 for a fixed offset"
    )


def _may_lack_summer_time(text: str, wall_s: Floats, zone: tzinfo) -> bool:
    """Tell whether a bare "CET" leaves the times open: in summer, with no clock change to see."""
    names = set(words(text))
    winter_h = next((h for n, h in (("cet", 1), ("mez", 1), ("eet", 2)) if n in names), None)
    if winter_h is None or names & {"cest", "mesz", "eest"}:
        return False
    local = localise(wall_s, zone)
    offsets_s = set(np.unique(wall_s - local.utc_s).tolist())
    if offsets_s == {winter_h * HOUR_S}:
        return False
    return len(offsets_s) == 1 or bool(local.unsure.any())


def _offsets(offset_s: Floats) -> str:
    low, high = (str(timezone(timedelta(seconds=s))) for s in (offset_s.min(), offset_s.max()))
    return f"{low if low == high else f'{low} and {high}'} (written with each time)"


# Zones as files name them, and wall-clock readings turned into UTC.


def zone_stated_in(text: str) -> tzinfo | None:
    """Return the one zone that a heading mentions. "CET" is taken with its summer time."""
    zones = set()
    for name in _STATED_ZONE.findall(text):
        if re.fullmatch(r"(?i)[cew]es?t|mes?z", name):
            name = _REGIONS.get(name[0].lower(), "Europe/Lisbon")
        zones.add(zone_named(name))
    return zones.pop() if len(zones) == 1 else None


@dataclass(frozen=True, eq=False)
class Localised:
    """Moments in UTC, and the rows on which a clock change casts doubt."""

    utc_s: Floats
    skipped: Bools
    """The clock never showed these readings."""
    unsure: Bools
    """The clock showed these twice, and the rows' order does not tell which is meant."""


def localise(wall_s: Floats, zone: tzinfo) -> Localised:
    """Read wall-clock times, in the order of their rows. An unsure one is taken as the earlier."""
    changes_s, offsets_s = _clock_changes(zone, int(wall_s.min()), int(wall_s.max()))
    by_old_clock = np.searchsorted(changes_s + offsets_s[:-1], wall_s, side="right")
    by_new_clock = np.searchsorted(changes_s + offsets_s[1:], wall_s, side="right")
    period = np.minimum(by_old_clock, by_new_clock)
    unsure = np.zeros(len(wall_s), dtype=bool)
    twice = np.flatnonzero(by_old_clock < by_new_clock)
    newest_first = len(twice) > 0 and np.sign(np.diff(wall_s)).sum() < 0
    breaks = np.flatnonzero((np.diff(twice) > 1) | (np.diff(period[twice]) != 0)) + 1
    for rows in np.split(twice, breaks) if len(twice) else []:
        rows = rows[::-1] if newest_first else rows
        second = _second_pass(wall_s[rows])
        if second is None:
            unsure[rows] = True
        else:
            period[rows] += second
    return Localised(wall_s - offsets_s[period], by_old_clock > by_new_clock, unsure)


def _second_pass(wall_s: Floats) -> Bools | None:
    """Tell which readings of a repeated hour were taken after the clock went back."""
    back = np.flatnonzero(np.diff(wall_s) < 0)
    if len(back) == 1:
        return np.arange(len(wall_s)) > back[0]
    repeats = np.r_[False, np.diff(wall_s) == 0]
    return repeats if len(back) == 0 and 2 * repeats.sum() == len(wall_s) else None


def _clock_changes(zone: tzinfo, first_s: int, last_s: int) -> tuple[Floats, Floats]:
    """Return the moments at which the offset changes, and the offsets around them."""

    def offset_s(time_s: int) -> float:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time_s)
        return (moment.astimezone(zone).utcoffset() or timedelta()).total_seconds()

    changes, offsets = [], [offset_s(first_s - 2 * DAY_S)]
    for day_s in range(first_s - 2 * DAY_S, last_s + 2 * DAY_S, DAY_S):
        if (new := offset_s(day_s + DAY_S)) != offsets[-1]:
            seconds = range(day_s, day_s + DAY_S + 1)
            changes.append(day_s + bisect_left(seconds, True, key=lambda s: offset_s(s) == new))
            offsets.append(new)
    return np.array(changes, dtype=float), np.array(offsets)
