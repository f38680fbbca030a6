"""The feeder of a fleet: the limit on its load, and its operator's requests to use less."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.settings import Settings, in_kilo
from heatlab.twin.core.time import (
    DAY_S,
    HOUR_S,
    OUTLOOK_STEPS,
    STEP_S,
    STEPS_PER_HOUR,
    Period,
    Span,
    as_datetime,
    slot_of,
    step_in_utc,
    step_times,
    wall_times,
    week_of,
)
from heatlab.twin.data.inputs import Loaded
from heatlab.twin.feeds.household import MeterFile
from heatlab.twin.feeds.series import window
from heatlab.twin.home.tariff import FlexRequest

Power = Annotated[float, Field(ge=0, le=1e10)]
Moment = Annotated[datetime, BeforeValidator(as_datetime)]
_LEAST_W = 500


class RequestTable(Settings):
    """A request to the fleet's coordinator, to use less for a while."""

    start: Moment
    """When it begins, in whole 5 minutes. Without an offset it is local time."""
    end: Moment
    """When it ends, within a day of its start."""
    less_w: float = Field(gt=0, le=1e10)
    """How much less the feeder is to carry, on average, than it would without the request."""
    notice_hours: float = Field(default=4, ge=0, le=24)
    """How long before its start it is announced, but not before the run begins."""
    rebound_hours: float = Field(default=6, ge=0.25, le=48)
    """For how long after its end the extra use counts as its rebound."""

    def request(self, number: int, timezone: str) -> FlexRequest:
        """Return it in seconds, or raise a ValueError that names the key."""
        times_s = []
        for key in ("start", "end"):
            try:
                times_s.append(int(step_in_utc(getattr(self, key), timezone).timestamp()))
            except ValueError as error:
                raise ValueError(f"fleet.requests[{number}].{key}: {error}") from None
        start_s, end_s = times_s
        if not 0 < end_s - start_s <= DAY_S:
            raise ValueError(
                f"fleet.requests[{number}].end: should be after its start, and within a day of it"
            )
        notice_s = round(self.notice_hours * STEPS_PER_HOUR) * STEP_S
        return FlexRequest(number, start_s - notice_s, start_s, end_s, self.less_w)


class LimitPeriod(Period):
    """Another limit for part of the week."""

    limit_w: Power
    """The feeder's limit during this period."""


class LimitFile(MeterFile):
    """A file of the feeder's limit over time. Where `limit_w` or a period is lower, that holds."""

    table, quantity = "fleet.limit", "limit_w"
    needs_a_file = True


class FeederTable(Settings):
    """The keys of `[fleet]` that concern its feeder."""

    limit_w: Power | None = None
    """The most that the feeder is to carry, as the mean of a quarter-hour. Keeping it is a
    coordinator's job."""
    schedule: list[LimitPeriod] = Field(default=[], max_length=200)
    """Periods of the week with another limit."""
    limit: LimitFile | None = None
    requests: list[RequestTable] = Field(default=[], max_length=200)
    """Requests to use less. One that starts outside the run is not scored."""

    @property
    def has_limit(self) -> bool:
        return self.limit_w is not None or bool(self.schedule or self.limit)

    def slips(self) -> Iterator[tuple[str, str]]:
        powers_w = {"limit_w": self.limit_w or 0}
        powers_w |= {f"schedule[{n}].limit_w": p.limit_w for n, p in enumerate(self.schedule, 1)}
        powers_w |= {f"requests[{n}].less_w": r.less_w for n, r in enumerate(self.requests, 1)}
        for key, power_w in powers_w.items():
            if 0 < power_w < _LEAST_W:
                yield key, in_kilo(power_w, "W", "is less than one heater takes")

    def requests_in(self, timezone: str) -> list[FlexRequest]:
        """Return its requests, or raise a ValueError that names a key."""
        return [table.request(n, timezone) for n, table in enumerate(self.requests, 1)]

    def announced_within(self, span: Span, known: Sequence[FlexRequest] = ()) -> Self:
        """Return it with none announced before a run, but for those at a `known` one's time."""
        tables = []
        for table, own in zip(self.requests, self.requests_in(span.timezone), strict=True):
            is_known = any(own.start_s < each.end_s and each.start_s < own.end_s for each in known)
            if own.announced_s < span.start_s <= own.start_s and not is_known:
                notice_hours = (own.start_s - span.start_s) / HOUR_S
                table = table.model_copy(update={"notice_hours": notice_hours})
            tables.append(table)
        return self.model_copy(update={"requests": tables})


@dataclass(frozen=True, eq=False)
class Feeder:
    """What a run's feeder allows and asks. Its limit is known in advance, but not its requests."""

    timezone: str
    week_w: Floats
    series: Loaded | None
    requests: list[FlexRequest]

    @classmethod
    def of(cls, table: FeederTable, timezone: str, series: Loaded | None) -> Self:
        """Return a table's feeder. `series` is what its file holds."""
        usual_w = math.inf if table.limit_w is None else table.limit_w
        week_w = week_of(table.schedule, "limit_w", usual_w)
        return cls(timezone, week_w, series, table.requests_in(timezone))

    @property
    def announcements_s(self) -> frozenset[int]:
        """The steps in which a request becomes known."""
        return frozenset(request.announced_s for request in self.requests)

    def limit_w(self, start_s: int, steps: int) -> Floats:
        """Return the limit in consecutive steps, or inf."""
        limit_w = self.week_w[slot_of(wall_times(step_times(start_s, steps), self.timezone))]
        if self.series is None:
            return limit_w
        return np.minimum(limit_w, window(self.series, "limit_w", start_s, steps))

    def known_before(self, now_s: int) -> list[FlexRequest]:
        """Return the requests that were announced before a step, and are not yet over."""
        return [each for each in self.requests if each.announced_s < now_s < each.end_s]

    def outlook(self, now_s: int) -> dict[str, Any]:
        """Return the feeder's fields of the outlook at a moment."""
        known = tuple(each for each in self.requests if each.announced_s <= now_s < each.end_s)
        return {"limit_w": self.limit_w(now_s, OUTLOOK_STEPS), "requests": known}
