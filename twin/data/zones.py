"""Time zones as files name them, and wall-clock readings turned into UTC."""

import re
from bisect import bisect_left
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.time import DAY_S

_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-]) ?(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)
_STATED = re.compile(
    r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[A-Za-z_]+"
    r"|(?<![a-z])(?:utc|gmt) ?[+-] ?\d\d?(?::?\d\d)?"
    r"|(?<![a-z])(?:utc|gmt|[cew]es?t|mes?z)(?![a-z])"
    r"|(?-i:(?<=[a-z])(?:UTC|Utc)(?![a-z]))",
    re.IGNORECASE,
)
_REGIONS = {"c": "Europe/Brussels", "m": "Europe/Brussels", "e": "Europe/Helsinki"}


def zone_named(name: str) -> tzinfo | None:
    """Return the zone of a name such as "Europe/Brussels", "UTC" or "UTC+1", if it is one."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset) if int(match[2]) <= 14 else None
    for spelling in (name, name.title()):
        try:
            return ZoneInfo(spelling)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            continue
    return None


def zone_stated_in(text: str) -> tzinfo | None:
    """Return the one zone that a heading mentions. "CET" is taken with its summer time."""
    zones = set()
    for name in _STATED.findall(text):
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
    changes_s, offsets_s = _changes(zone, int(wall_s.min()), int(wall_s.max()))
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


def _changes(zone: tzinfo, first_s: int, last_s: int) -> tuple[Floats, Floats]:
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
