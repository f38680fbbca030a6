"""Series that are there from the start, or that a live lab has to keep fetching."""

import hashlib
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from heatlab.twin.arrays import Bools, Ints
from heatlab.twin.clock import (
    DAY_S,
    HOUR_S,
    OUTLOOK_STEPS,
    QUARTER_S,
    STEP_S,
    STEPS_PER_DAY,
    step_times,
)
from heatlab.twin.data.context import Context
from heatlab.twin.data.loading import Loaded, load, place_of
from heatlab.twin.data.reading import blamed_on
from heatlab.twin.data.source import DataSource
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.feeds.prices import with_market
from heatlab.twin.feeds.series import made_up

_AHEAD_S = OUTLOOK_STEPS * STEP_S + DAY_S  # enough for a whole outlook after a day without news
_OLDEST_DAYS = 3


class Supply:
    """A series that is all there."""

    def __init__(self, series: Loaded | None) -> None:
        self.series = series
        self.problem = ""  # why the last attempt brought nothing
        self.is_misnamed = False  # and whether the scenario is to blame for it

    def renew(self, now_s: int, is_short: bool, patience_s: float) -> None:
        """Look for newer values, if that is due. `is_short` says that some are missing."""

    def is_asking(self) -> bool:
        """Tell whether an answer is still awaited."""
        return False


class Renewed(Supply):
    """A file or a service that is read again and again, beside the loop."""

    def __init__(
        self, source: DataSource, quantities: Sequence[str], table: str, days_before: int
    ) -> None:
        super().__init__(None)
        self._fetch: Callable[[int], Loaded] = lambda now_s: latest(
            source, quantities, table, now_s, days_before
        )
        self._source = hashlib.sha256(source.model_dump_json().encode()).hexdigest()
        self._retry_s = STEP_S if source.file else QUARTER_S
        self._asked_s = -math.inf
        self._thread: threading.Thread | None = None

    def renew(self, now_s: int, is_short: bool, patience_s: float) -> None:
        every_s = self._retry_s if is_short or self.problem else HOUR_S
        # By the clock's own hours, so that 13:00 finds the prices that have just come out.
        is_due = now_s // every_s != self._asked_s // every_s
        if is_due and not self.is_asking():
            self._asked_s = now_s
            self._thread = threading.Thread(target=self._ask, args=(now_s,), daemon=True)
            self._thread.start()
            self._thread.join(patience_s)

    def is_asking(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def save_state(self) -> dict[str, Any]:
        """Return the series that has come last, and which source it came from."""
        return {"source": self._source, "series": self.series and vars(self.series)}

    def load_state(self, state: Mapping[str, Any]) -> None:
        """Take what `save_state` gave, if it is of this source."""
        if state.get("source") == self._source and state["series"]:
            self.series = Loaded(**state["series"])

    def _ask(self, now_s: int) -> None:
        try:
            self.series, self.problem, self.is_misnamed = self._fetch(now_s), "", False
        except HeatlabError as error:
            self.problem, self.is_misnamed = str(error), isinstance(error, InputError)
        except Exception as error:  # its text could hold a token
            self.problem = f"reading it failed with {type(error).__name__}"


def latest(
    source: DataSource, quantities: Sequence[str], table: str, now_s: int, days_before: int
) -> Loaded:
    """Return what a source has around now, as far as it reaches. It may end before now."""
    first_s, last_s = now_s - days_before * DAY_S, now_s + _AHEAD_S
    if source.file is None:
        return _from_service(source, quantities, table, first_s, last_s)
    failures = []
    for held_s in range(now_s, now_s - _OLDEST_DAYS * DAY_S - 1, -DAY_S):
        margins = {"before_s": days_before * DAY_S, "after_s": last_s - held_s}
        try:
            found = load(source, quantities, held_s, held_s + STEP_S, table=table, **margins)
            return with_market(found, source) if table == "prices" else found
        except InputError as error:
            failures.append(error)
    raise failures[0]


def _from_service(
    source: DataSource, quantities: Sequence[str], table: str, first_s: int, last_s: int
) -> Loaded:
    from heatlab.twin.data.services import download, fetch
    from heatlab.twin.data.services.session import Question, Session

    context = Context(source, table)
    with blamed_on(place_of(source, table)):
        if source.source == "open-meteo":
            question = Question(first_s, last_s, **source.place())
            dataset = fetch("open-meteo-forecast", question, Session(context))
        else:
            dataset = download(source, first_s, last_s, context)
    series = [dataset.series[name] for name in quantities]
    first_s = math.ceil(max(each.time_s[0] for each in series) / STEP_S) * STEP_S
    steps = max(int(min(each.until_s[-1] for each in series) - first_s) // STEP_S, 1)
    values = {name: dataset.series[name].step_means(first_s, steps) for name in quantities}
    found = made_up(first_s, values, str(source.source))
    gaps = [(gap.start_s, gap.end_s) for each in series for gap in each.gaps()]
    found = replace(found, gaps=gaps, notes=context.notes)
    # The day before is a better guess than the last value, for what may be a whole day.
    for step in np.flatnonzero(is_filled(found, step_times(first_s, steps))):
        for each in values.values():
            each[step] = each[step - STEPS_PER_DAY if step >= STEPS_PER_DAY else step]
    return replace(found, credit=dataset.credit, imbalance=dataset.imbalance)


def is_filled(series: Loaded | None, times_s: Ints) -> Bools:
    """Tell for each step whether its value is only a guess, as the source has a gap there."""
    found = np.zeros(len(times_s), bool)
    for gap_start_s, gap_end_s in series.gaps if series else ():
        found |= (times_s + STEP_S > gap_start_s) & (times_s < gap_end_s)
    return found


def end_s(series: Loaded) -> int:
    """Return the end of a series' last step."""
    return series.start_s + STEP_S * len(next(iter(series.values.values())))


def until(series: Loaded, last_s: int) -> Loaded:
    """Return a series without the steps from `last_s` on, but for its first."""
    steps = max((last_s - series.start_s) // STEP_S, 1)
    return replace(series, values={name: each[:steps] for name, each in series.values.items()})
