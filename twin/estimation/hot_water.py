"""Telling a heat pump's duties apart: the tank, defrosts, and space heating.

The log says so if it has a meter for the tank, or the unit's mode. Otherwise the supply does: an
emitter lets it change only by degrees, whereas it leaps when the valve turns to the tank.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.ndimage import binary_closing, binary_dilation, binary_opening, label

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.time import DAY_S, HOUR_S, QUARTER_S
from heatlab.twin.estimation.home_log import HomeLog
from heatlab.twin.estimation.room_log import interpolated
from heatlab.twin.home.heat_pump import HeatPump, cop

_RUNNING_W, _RUNNING_SHARE = 150, 0.08  # of the highest power
_DEARER = 1.4  # a kWh of heat for the tank, over one for the zones
_MOST_KWH_DAY = 9  # of electricity; what looks like more has space heating in it
_USUAL_KWH_DAY = 2.7  # of electricity, for the usual 5.8 kWh of draws and a tank's losses
_RISE_K = 0.3  # of the tank in a row, which no sensor's noise gives
_LEAST_END_C, _FALL_K = 42, 5  # a reheat ends at least so hot, and the supply then falls
_LEAST_LEAP_K, _CLIMB_K, _HOTTER_K = 2.0, 0.3, 15
_REHEAT_S, _TURNS_S = 2 * HOUR_S, 4 * HOUR_S  # at one go, and in turns with the zones
_FEWEST_A_DAY = 0.2  # reheats, for a tank that nothing else tells of
_FROSTY_C = 9


@dataclass(frozen=True, eq=False)
class Duties:
    """A log with its hot water and defrosts marked, and how those were found."""

    log: HomeLog
    note: str
    guess: str | None = None  # what to say beside each result, if hot water rests on one


def separated(
    log: HomeLog, tank_power_w: Floats | None, has_tank: bool, meters_all: bool = False
) -> Duties:
    """Mark hot water and defrosts, unless the log does.

    `has_tank` says that the owner has told of one. Whether `heat_w` has the tank's heat too shows
    in the tank's rows. Where those are a guess, `meters_all` says it.
    """
    log = replace(log, defrosts=_defrosts(log) if log.defrosts is None else log.defrosts)
    share, how = _as_logged(log, tank_power_w)
    has_tank |= log.tank_c is not None
    guess = None
    # A sensor behind the valve sees only the zones' water, and the COP then tells more.
    ways = {"the leaps of the supply": log, "the drops of the COP": replace(log, supply_c=None)}
    for way, seen in list(ways.items())[log.supply_c is None :]:
        if share is None and (found := _by_the_supply(seen, has_tank)) is not None:
            share, how = found.astype(float), way
    if share is None and has_tank:
        share, how = _as_usual(log), "what is usual"
        guess = (
            f"The log does not show how much goes to hot water, so {_USUAL_KWH_DAY} kWh of "
            "electricity a day is assumed. Log the unit's mode, or its supply every 5 minutes."
        )
    if share is None:
        guess = (
            "No hot water shows in the log, so all heat counts as space heating. If the heat pump "
            "has a tank, calibrate with --set home.tank.litres=LITRES."
        )
        return Duties(log, f"no hot water is found{_of_defrosts(log)}", guess)
    log = replace(log, hot_water=np.where(np.isnan(log.power_w), np.nan, share))
    log = _with_tank_heat(log) if meters_all or not guess else log
    part = np.nansum(share * log.power_w) / max(np.nansum(log.power_w), 1e-9)
    note = f"hot water takes {part:.0%} of the heat pump's electricity, by {how}"
    return Duties(log, note + _of_defrosts(log), guess)


def _of_defrosts(log: HomeLog) -> str:
    count = 0 if log.defrosts is None else label(log.defrosts)[1]
    return f"; {count:,} defrosts are found" if count > 1 else ""


def _running(log: HomeLog) -> Bools:
    return log.power_w > max(_RUNNING_W, _RUNNING_SHARE * np.nanpercentile(log.power_w, 99))


def _is_fine(log: HomeLog) -> bool:
    return log.step_s <= QUARTER_S and "power_w" not in log.spans


def _as_logged(log: HomeLog, tank_power_w: Floats | None) -> tuple[Floats | None, str]:
    """Return the share of each row's power that went to the tank, and what says so."""
    power_w = log.power_w.clip(1e-9)
    if tank_power_w is not None:
        return np.nan_to_num(tank_power_w / power_w).clip(0, 1), "its meter"
    if log.tank_heat_w is not None and ("tank_heat_w" in log.spans) == ("power_w" in log.spans):
        tank_w = np.nan_to_num(log.tank_heat_w).clip(0)
        if log.heat_w is None:
            share = tank_w / cop(HeatPump().ratings(), interpolated(log.outdoor_c), 50) / power_w
            share = (tank_w > 0) * 1.0 if _is_fine(log) else np.nan_to_num(share).clip(0, 1)
        else:
            share = _DEARER * tank_w / (_DEARER * tank_w + np.nan_to_num(log.heat_w).clip(1e-9))
        if _is_fine(log):  # a defrost may take all of a row's heat
            unheated = _running(log) & (True if log.heat_w is None else log.heat_w == 0)
            beside = binary_closing if log.heat_w is None else binary_dilation
            share[beside(tank_w > 0, np.ones(3, bool)) & unheated] = 1
        return share, "its heat meter"
    if log.hot_water is not None and "power_w" not in log.spans:
        flagged = np.nan_to_num(log.hot_water)
        if flagged.mean() < 0.5:  # otherwise it only says that hot water is allowed
            return _DEARER * flagged / (1 + (_DEARER - 1) * flagged), "the unit's mode"
    if log.heat_w is not None and _is_fine(log) and not log.spans:
        unheated = _running(log) & (np.abs(log.heat_w) < 0.1 * power_w)
        long = binary_opening(unheated, np.ones(max(20 * 60 // log.step_s, 2), bool))
        if label(long)[1] > _FEWEST_A_DAY * log.days:
            return unheated * 1.0, "the runs that give the zones no heat"
    return None, ""


def _with_tank_heat(log: HomeLog) -> HomeLog:
    """Share out the heat of a meter that has both duties."""
    if log.heat_w is None or log.tank_heat_w is not None or log.hot_water is None:
        return log
    share, spans = np.nan_to_num(log.hot_water), dict(log.spans)
    if "heat_w" in spans:
        number = np.unique(spans["heat_w"], return_inverse=True)[1]
        power_w, spans["tank_heat_w"] = np.nan_to_num(log.power_w), spans["heat_w"]
        share = np.bincount(number, share * power_w) / np.bincount(number, power_w).clip(1e-9)
        share = share[number]
    tank_w = log.heat_w * share / (share + _DEARER * (1 - share))
    if np.nansum(tank_w) < 0.5 * np.nansum(share * log.power_w):  # the meter is the zones' alone
        return log
    return replace(log, heat_w=log.heat_w - tank_w, tank_heat_w=tank_w, spans=spans)


def _defrosts(log: HomeLog) -> Bools | None:
    """Find the rows in which heat or supply dips while the compressor runs on, in raw weather."""
    if not _is_fine(log):
        return None
    may = _running(log) & (log.outdoor_c < _FROSTY_C)
    if log.heat_w is not None and "heat_w" not in log.spans:
        heat_w = log.heat_w + (0 if log.tank_heat_w is None else np.nan_to_num(log.tank_heat_w))
        around = np.fmin(
            np.roll(heat_w / log.power_w.clip(1), 1), np.roll(heat_w / log.power_w.clip(1), -1)
        )
        return may & ((heat_w < 0) | ((around > 1.5) & (heat_w < 0.6 * around * log.power_w)))
    if log.supply_c is None:
        return None
    dips = log.supply_c < np.fmin(np.roll(log.supply_c, 1), np.roll(log.supply_c, -1)) - _FALL_K
    return may & dips if (may & dips).any() else None


def _tank_rises(log: HomeLog) -> Bools:
    if log.tank_c is None:
        return np.zeros(len(log), bool)
    return np.diff(interpolated(log.tank_c), append=np.nan) > _RISE_K


def _before(marks: Bools, seconds: int, log: HomeLog) -> Bools:
    """Mark also the rows up to so long before each mark."""
    rows = max(seconds // log.step_s, 1)
    return pd.Series(marks[::-1]).rolling(rows, min_periods=1).max().to_numpy()[::-1] > 0


def _as_usual(log: HomeLog) -> Floats:
    """Give the tank its usual electricity, when its temperature rose or else evenly."""
    power_w = np.nan_to_num(log.power_w)
    wanted_w = _USUAL_KWH_DAY * 1e3 * HOUR_S / DAY_S * np.isfinite(log.power_w).sum()
    rows = _before(_tank_rises(log), _REHEAT_S, log) & ("power_w" not in log.spans)
    if power_w[rows].sum() > wanted_w:
        return rows * wanted_w / power_w[rows].sum()
    days = log.spans.get("power_w", log.times_s // DAY_S)
    daily_w = pd.Series(log.power_w).groupby(days).transform("mean").to_numpy()
    return np.nan_to_num(_USUAL_KWH_DAY * 1e3 * HOUR_S / DAY_S / daily_w.clip(1)).clip(0, 1)


def _supply_and_heat(log: HomeLog) -> tuple[Floats, Floats] | None:
    """Return the supply and the compressor's heat. The COP gives each of them from the other."""
    pump, outdoor_c = HeatPump().ratings(), interpolated(log.outdoor_c)
    if log.supply_c is not None:
        return log.supply_c, log.power_w * cop(pump, outdoor_c, interpolated(log.supply_c))
    if log.heat_w is None or log.spans:
        return None
    # Carnot's COP, solved for the supply. A unit that is better than usual only shifts it.
    ratio = np.where(_running(log), log.heat_w / log.power_w.clip(1), np.nan)
    ratio[(ratio < 1) | (False if log.defrosts is None else log.defrosts)] = np.nan
    tried_c = np.arange(25.0, 80)
    cops = cop(pump, outdoor_c[:, None], tried_c)
    supply_c = 25 + np.clip(
        (cops[:, :-1] - ratio[:, None]) / -np.diff(cops).clip(None, -1e-9), 0, 1
    ).sum(1)
    return supply_c, log.heat_w


def _by_the_supply(log: HomeLog, has_tank: bool) -> Bools | None:
    """Find the rows that went to the tank, if the supply shows reheats."""
    if not _is_fine(log) or (found := _supply_and_heat(log)) is None:
        return None
    supply_c, heat_w = found
    runs = _running(log) & np.isfinite(supply_c + heat_w)
    if log.defrosts is not None and log.supply_c is not None:
        runs &= ~(log.defrosts & (supply_c < np.roll(supply_c, 1) - _FALL_K))
    if runs.sum() < 50:
        return None
    emitter = _Emitter.of(np.where(runs, supply_c, np.nan) - interpolated(log.measured_c), heat_w)
    falls = runs & (supply_c > _LEAST_END_C) & emitter.falls()
    # A radiator's supply is also highest as the unit stops, but not far above its usual level.
    is_hot = supply_c > max(np.percentile(supply_c[runs], 30) + _HOTTER_K, _LEAST_END_C)
    stops = ~np.roll(_running(log), -1) | (np.roll(supply_c, -1) < supply_c - 2 * _FALL_K)
    stops |= np.roll(supply_c, -2) < supply_c - 3 * _FALL_K  # the next row may be a mean of both
    ends = falls | (runs & stops & is_hot)
    if log.tank_c is not None:
        rises = _tank_rises(log) & runs
        ends = (ends & _before(rises, _TURNS_S, log)) | (rises & (supply_c > log.tank_c - _FALL_K))
    tank = emitter.leaps(runs, _before(ends, _TURNS_S, log)) | _climbs(supply_c, ends, runs, log)
    tank |= np.roll(ends, 1) & runs & (np.roll(supply_c, -1) < supply_c - 2 * _FALL_K)
    tank |= binary_closing(tank, np.ones(2, bool)) & _running(log) & ~runs
    days = np.isfinite(log.power_w).mean() * log.days
    reheats = label(_before(ends, _TURNS_S, log))[1]
    kwh_day = log.power_w[tank].sum() * log.step_s / HOUR_S / 1e3 / days
    is_told = reheats > _FEWEST_A_DAY * days * (1 if has_tank else 2)
    return tank if is_told and kwh_day < _MOST_KWH_DAY else None


def _climbs(supply_c: Floats, ends: Bools, runs: Bools, log: HomeLog) -> Bools:
    """Mark each end, and the steady climb of the supply that led to it."""
    climbs = runs & (np.diff(supply_c, prepend=np.nan) > _CLIMB_K)
    marked = ends.copy()
    for _ in range(_REHEAT_S // log.step_s):
        marked[:-1] |= marked[1:] & climbs[1:] & climbs[:-1]
    return marked


@dataclass(frozen=True, eq=False)
class _Emitter:
    """How the supply's excess over the room follows the heat, while that goes to the zones."""

    excess_k: Floats
    heat_w: Floats
    weights: tuple[float, float, float]  # of the last excess, the heat, and the last heat
    usual_error_k: float

    @classmethod
    def of(cls, excess_k: Floats, heat_w: Floats) -> "_Emitter":
        """Fit it to the rows that agree with one another, of which the tank's are few."""
        terms = np.column_stack([excess_k[:-1], heat_w[1:], heat_w[:-1]])
        known = np.isfinite(terms.sum(axis=1) + excess_k[1:])
        terms, wanted_k = terms[known], excess_k[1:][known]
        kept = wanted_k <= np.percentile(wanted_k, 70) if known.any() else known[:0]
        weights, error_k = np.array([1.0, 0, 0]), 0.0
        for _ in range(5 * (len(wanted_k) > 20)):
            weights = np.linalg.lstsq(terms[kept], wanted_k[kept])[0]
            errors_k = np.abs(wanted_k - terms @ weights)
            error_k = 1.5 * float(np.median(errors_k[kept]))
            kept = errors_k <= 3 * error_k
        last, own, before = weights.tolist()
        return cls(excess_k, heat_w, (min(last, 0.995), own, before), error_k)

    def falls(self) -> Bools:
        """Mark the rows after which the supply falls as no emitter's can."""
        last, own, before = self.weights
        expected_k = last * self.excess_k + own * np.roll(self.heat_w, -1) + before * self.heat_w
        return np.roll(self.excess_k, -1) < expected_k - _FALL_K

    def leaps(self, runs: Bools, may: Bools) -> Bools:
        """Mark the rows, of those that `may` be the tank's, whose supply is not the emitter's."""
        last, own, before = self.weights
        limit_k, marked = max(_LEAST_LEAP_K, 4 * self.usual_error_k), []
        held_k = state_k = float(np.nanmedian(self.excess_k))
        was_w = 0.0
        columns = self.excess_k, self.heat_w, runs, may
        for excess_k, heat_w, is_on, can in zip(*(c.tolist() for c in columns), strict=True):
            # Since it last had heat, it has cooled by at most as much as the fit says.
            idle_k = last * state_k + before * was_w
            held_k = idle_k if was_w else held_k
            off_k = excess_k - own * heat_w
            marked.append(is_on and can and not idle_k - limit_k < off_k < held_k + limit_k)
            state_k, was_w = (excess_k, heat_w) if is_on and not marked[-1] else (idle_k, 0.0)
        return np.array(marked)
