"""What a home's plan expects: weather and prices as told, and load, PV and draws from history."""

import math
from dataclasses import asdict, dataclass
from itertools import repeat
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from heatlab.controllers.base import Outlook, State
from heatlab.controllers.home.history import History
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import (
    DAY_S,
    HOUR_S,
    QUARTER_S,
    QUARTERS_PER_DAY,
    STEP_S,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    STEPS_PER_QUARTER,
    step_times,
)
from heatlab.twin.home.nameplate import Nameplate

_QUARTERS_PER_HOUR = HOUR_S // QUARTER_S
_HOURS, _DOUBLE_HOURS = 17, 8  # of the horizon, after its quarter-hours
_OUTLOOK_DAYS = 3  # an outlook repeats its last day up to here
_OUTDOOR_FADES_H, _SUN_FADES_H, _LOAD_FADES_H = 10.0, 3.0, 0.4
SPIKE_SHARE = 0.05  # of quarter-hours
_TOLD = ("outdoor_c", "ghi_w_m2", "price_eur_mwh", "export_eur_mwh", "pv_w")
_HABITS = ("load_w", "load_spread_w", "draw_w", "spike_share", "pv_share")


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """Means over intervals that lengthen from a quarter of an hour to two hours."""

    time_s: Ints
    quarters: Ints  # the length of each
    wall_s: Floats  # the local time of day in its middle
    outdoor_c: Floats
    ghi_w_m2: Floats
    price_eur_mwh: Floats  # with any extra cost
    export_eur_mwh: Floats
    dimmed_w: Floats
    low_c: Floats  # of the first zone, at the interval's end
    high_c: Floats
    load_w: Floats
    pv_w: Floats
    spread_w: Floats  # how far load less PV may be off
    draw_w: Floats
    spike_share: Floats  # the chance that a quarter-hour's load is above `spike_from_w`
    spike_from_w: float
    spike_mean_w: float  # by how much it then is

    @property
    def hours(self) -> Floats:
        """The length of each interval."""
        return self.quarters / _QUARTERS_PER_HOUR

    @property
    def end_s(self) -> Ints:
        """The end of each interval."""
        return self.time_s + QUARTER_S * self.quarters


@dataclass(frozen=True, kw_only=True, eq=False)
class Habits:
    """A household's usual day, with a value for each quarter-hour of the local clock."""

    load_w: Floats
    load_spread_w: Floats
    draw_w: Floats
    spike_share: Floats
    pv_share: Floats  # what the PV gives, over what its nameplate promises
    spike_from_w: float
    spike_mean_w: float
    highest_w: Floats  # the highest quarter-hour of load less PV on each day, highest first

    @classmethod
    def of(cls, history: History, home: Nameplate) -> Self:
        """Return the habits that a history shows."""
        quarter = history.quarters("quarter")[:, 0]
        load_w, pv_w = history.means("load_w"), history.means("pv_w")
        loads_w = load_w[np.isfinite(load_w)]
        from_w = float(np.quantile(loads_w, 1 - SPIKE_SHARE)) if len(loads_w) else 0.0
        beyond_w = loads_w[loads_w > from_w] - from_w
        usual_w = _profile(quarter, load_w)
        off_w = np.abs(load_w - usual_w[np.nan_to_num(quarter).astype(int)])
        days = len(load_w) // QUARTERS_PER_DAY
        net_w = np.nan_to_num(load_w - np.nan_to_num(pv_w))[len(load_w) - days * QUARTERS_PER_DAY :]
        return cls(
            load_w=usual_w,
            load_spread_w=_profile(quarter, off_w),
            draw_w=np.maximum(_profile(quarter, history.means("draw_w")), 0),
            spike_share=0.8 * _profile(quarter, (load_w > from_w) + 0 * load_w)
            + 0.2 * SPIKE_SHARE * bool(len(beyond_w)),
            pv_share=_pv_share(history, home),
            spike_from_w=from_w,
            spike_mean_w=max(float(beyond_w.mean()) if len(beyond_w) else 0.0, 50.0),
            highest_w=-np.sort(-net_w.reshape(days, QUARTERS_PER_DAY).max(axis=1)),
        )

    def likely_peak_w(self, days: float, times: float) -> float:
        """Return a peak that the load alone will reach about so many times within these days."""
        rank = int(times * len(self.highest_w) / max(days, 1e-3))
        return float(self.highest_w[rank]) if rank < len(self.highest_w) else 0.0


class Forecaster:
    """Keeps the newest outlook and the household's habits, and moves both to what is read."""

    def __init__(self, home: Nameplate) -> None:
        self._home = home
        self.habits: Habits | None = None
        self.quarters: Ints | None = None  # a fleet's intervals, in place of the usual ones
        self._start_s = self._end_s = 0
        self._first_quarter = 0
        self._told = np.zeros((0, 0))  # a row for each of `_TOLD`, then dimming and the band
        self._zones_c = np.zeros((0, 0, 0))  # what `zones_c` gives, for each quarter-hour

    def learn(self, history: History) -> None:
        """Renew the habits."""
        self.habits = Habits.of(history, self._home)

    def hear(self, outlook: Outlook) -> None:
        """Take a new outlook."""
        count, pv = len(outlook.time_s), self._home.pv
        nil = np.zeros(count)
        told = np.array(
            [
                outlook.outdoor_c,
                outlook.ghi_w_m2,
                outlook.price_eur_mwh + outlook.extra_eur_mwh,
                outlook.export_eur_mwh if len(outlook.export_eur_mwh) else nil,
                pv.power_w(outlook.time_s, outlook.ghi_w_m2, outlook.outdoor_c) if pv else nil,
                outlook.dimmed_w if len(outlook.dimmed_w) else nil + np.inf,
                outlook.low_c,
                outlook.high_c,
            ]
        )
        first_s = int(outlook.time_s[0])
        self._start_s, self._end_s = first_s - first_s % QUARTER_S, first_s + count * STEP_S
        steps = np.arange(_OUTLOOK_DAYS * STEPS_PER_DAY) - first_s % QUARTER_S // STEP_S
        steps -= np.maximum((steps - count) // STEPS_PER_DAY + 1, 0) * STEPS_PER_DAY
        by_quarter = told[:, np.clip(steps, 0, count - 1)].reshape(len(told), -1, STEPS_PER_QUARTER)
        self._told = by_quarter.mean(axis=2)
        self._first_quarter = int(outlook.quarter[0])
        bands = list(outlook.bands.values()) or [(outlook.low_c, outlook.high_c)]
        steps = np.clip(steps[::STEPS_PER_QUARTER], 0, count - 1)
        zones_c = []
        for (low_c, high_c), hours in zip(bands, self._home.preheat_h or repeat(0), strict=False):
            low_c, high_c, above_k = low_c[steps], high_c[steps], self._home.setpoint_above_k
            soon_c = sliding_window_view(low_c, (hours + 1) * _QUARTERS_PER_HOUR).max(axis=1)
            own_c = np.minimum(
                soon_c[:QUARTERS_PER_DAY] + above_k, high_c[:QUARTERS_PER_DAY] - above_k
            )
            zones_c.append([low_c[:QUARTERS_PER_DAY], own_c])
        self._zones_c = np.transpose(zones_c, (2, 0, 1))

    def zones_c(self, time_s: int) -> list[list[float]]:
        """Return each zone's lower edge and the unit's own setpoint, as far as they are known."""
        quarter = (time_s - self._start_s) // QUARTER_S
        return self._zones_c[quarter].tolist() if 0 <= quarter < len(self._zones_c) else []

    def told(self, time_s: int) -> dict[str, float]:
        """Return what the outlook says of a moment, by the history's names."""
        if not (zones_c := self.zones_c(time_s)):
            return {}
        values = self._told[: len(_TOLD), (time_s - self._start_s) // QUARTER_S].tolist()
        told = dict(zip(_TOLD, values, strict=True), own_c=zones_c[0][1])
        return told if self._home.pv else told | {"pv_w": math.nan}

    def forecast(self, history: History) -> Forecast | None:
        """Return the forecast from the present quarter-hour on, or None without a fresh outlook."""
        habits, now_s = self.habits, history.time_s - history.time_s % QUARTER_S
        if habits is None or not self._start_s <= now_s < min(self._end_s, self._start_s + DAY_S):
            return None
        quarters = graded_quarters(now_s) if self.quarters is None else self.quarters
        ends = np.cumsum(quarters)
        starts, first = ends - quarters, (now_s - self._start_s) // QUARTER_S
        ahead = np.arange(ends[-1])
        of_day = (self._first_quarter + first + ahead) % QUARTERS_PER_DAY
        *told, dimmed_w, low_c, high_c = self._told[:, first : first + ends[-1] + 1]
        series = {name: row[:-1] for name, row in zip(_TOLD, told, strict=True)}
        series |= {name: getattr(habits, name)[of_day] for name in _HABITS}
        series["pv_w"] = series["pv_w"] * series.pop("pv_share")
        ahead_h = (ahead + 0.5) / _QUARTERS_PER_HOUR
        self._correct(series, history, ahead_h)
        sun_doubt = 0.15 + 0.3 * (1 - np.exp(-ahead_h / _SUN_FADES_H))
        series["spread_w"] = np.hypot(series.pop("load_spread_w"), sun_doubt * series["pv_w"])
        means = np.add.reduceat(np.array(list(series.values())), starts, axis=1) / quarters
        return Forecast(
            time_s=now_s + QUARTER_S * starts,
            quarters=quarters,
            wall_s=(of_day[starts] + quarters / 2) * QUARTER_S,
            dimmed_w=np.minimum.reduceat(dimmed_w[:-1], starts),
            low_c=around_ends(np.maximum, low_c, starts),
            high_c=around_ends(np.minimum, high_c, starts),
            spike_from_w=habits.spike_from_w,
            spike_mean_w=habits.spike_mean_w,
            **dict(zip(series, means, strict=True)),
        )

    def save_state(self) -> State:
        """Return the outlook and the habits."""
        return {
            "span": [self._start_s, self._end_s, self._first_quarter],
            "told": self._told,
            "zones_c": self._zones_c,
            "habits": self.habits and asdict(self.habits),
        }

    def load_state(self, state: State) -> None:
        """Take what `save_state` gave."""
        self._start_s, self._end_s, self._first_quarter = state["span"]
        self._told, self._zones_c = state["told"], state["zones_c"]
        self.habits = state["habits"] and Habits(**state["habits"])

    def _correct(self, series: dict[str, Floats], history: History, ahead_h: Floats) -> None:
        """Move the series by their present errors, which fade."""
        latest = history.latest
        sun_fading = np.exp(-ahead_h / _SUN_FADES_H)
        if not math.isnan(off_k := latest["outdoor_c"] - series["outdoor_c"][0]):
            series["outdoor_c"] = series["outdoor_c"] + off_k * np.exp(-ahead_h / _OUTDOOR_FADES_H)
        # The ratio of two small numbers, as at dawn, says little.
        if not math.isnan(ratio := (latest["ghi_w_m2"] + 40) / (series["ghi_w_m2"][0] + 40)):
            factor = 1 + (min(max(ratio, 0.0), 3.0) - 1) * sun_fading
            series["ghi_w_m2"] = series["ghi_w_m2"] * factor
            most_w = self._home.pv.peak_w if self._home.pv else 0
            series["pv_w"] = np.minimum(series["pv_w"] * factor, most_w)
        recent_w = history["load_w"][-STEPS_PER_QUARTER:].min()
        if not math.isnan(off_w := recent_w - series["load_w"][0]):
            series["load_w"] = series["load_w"] + off_w * np.exp(-ahead_h / _LOAD_FADES_H)


def graded_quarters(now_s: int, hours: int = _HOURS, double_hours: int = _DOUBLE_HOURS) -> Ints:
    """Return the length of each interval: quarter-hours up to a full hour, then longer ones."""
    fine = 2 * _QUARTERS_PER_HOUR - now_s % HOUR_S // QUARTER_S
    return np.repeat([1, _QUARTERS_PER_HOUR, 2 * _QUARTERS_PER_HOUR], [fine, hours, double_hours])


def around_ends(pick: Any, values: Floats, starts: Ints) -> Floats:
    """Return a band's strictest edge from each interval's end up to the next one's.

    `values` has one for each quarter-hour, and one for the last interval's end.
    """
    return np.append(pick.reduceat(values[:-1], starts)[1:], values[-1])


def _profile(quarter: Floats, values: Floats) -> Floats:
    """Return the mean at each quarter-hour of the day, smoothed over an hour on either side."""
    used = np.isfinite(quarter + values)
    places = quarter[used].astype(int)
    sums = np.bincount(places, values[used], QUARTERS_PER_DAY)
    counts = np.bincount(places, minlength=QUARTERS_PER_DAY)
    return (_smoothed(sums) + sums.sum() / max(counts.sum(), 1)) / (_smoothed(counts) + 1)


def _smoothed(day: Any) -> Floats:
    reach = _QUARTERS_PER_HOUR
    weights = reach + 1 - np.abs(np.arange(-reach, reach + 1))
    return np.convolve(np.concatenate([day[-reach:], day, day[:reach]]), weights, "valid")


def _pv_share(history: History, home: Nameplate) -> Floats:
    """Return measured over promised PV by time of day, which takes up shade and a wrong azimuth."""
    if home.pv is None:
        return np.ones(QUARTERS_PER_DAY)
    steps = min(len(history), 14 * STEPS_PER_DAY) - 1
    quarter, ghi_w_m2, outdoor_c = (
        history[name][-steps - 1 : -1] for name in ("quarter", "ghi_w_m2", "outdoor_c")
    )
    pv_w, limit_w = history["pv_w"][-steps:], history["applied_export_limit_w"][-steps:]
    used = np.isfinite(quarter + outdoor_c + pv_w) & (ghi_w_m2 > 0) & ~(limit_w < home.pv.peak_w)
    times_s = step_times(history.time_s - steps * STEP_S, steps)[used]
    promised_w = home.pv.power_w(times_s, ghi_w_m2[used], outdoor_c[used])
    given, promised = (
        _smoothed(np.bincount(quarter[used].astype(int), each, QUARTERS_PER_DAY))
        for each in (pv_w[used], promised_w)
    )
    trust = 0.5 * home.pv.peak_w * STEPS_PER_HOUR
    overall = (given.sum() + trust) / (promised.sum() + trust)
    return (given + overall * trust) / (promised + trust)
