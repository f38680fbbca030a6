"""The tables of a home that follow from a log's totals: tank and draws, load, PV and battery."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import DAY_S, HOUR_S
from heatlab.twin.estimation.heat_supply import HeatSupply
from heatlab.twin.estimation.home_log import HomeLog
from heatlab.twin.estimation.room_log import interpolated
from heatlab.twin.feeds import habits
from heatlab.twin.feeds.household import Pv
from heatlab.twin.home.tank import AMBIENT_C
from heatlab.twin.plants.home import Tank

_KWH_DAY_PER_W = 24 / 1e3
# In heatlab's tank, how far below the end of a reheat the water is: on average, and around the coil
# while it is heated.
_MEAN_BELOW_K, _COIL_BELOW_K = 7.0, 11.0
_COIL_W_K = np.geomspace(150, 3000, 200)
_TOP_OF_PEAK = 0.7  # what PV gives at most in the heating season
_LEAST_W = 100


def tank_table(log: HomeLog, supply: HeatSupply, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a tank that is as hot as the log's, and takes as much heat and electricity."""
    keys, usual = dict(given), Tank()
    if (reheated_c := _reheated_c(log)) and not keys.keys() & {"low_c", "high_c"}:
        keys["low_c"] = float(
            np.clip(round(reheated_c - usual.own_setpoint_c + usual.low_c), 30, 60)
        )
        keys["high_c"] = max(usual.high_c, keys["low_c"] + usual.own_setpoint_c - usual.low_c)
    tank = parse(Tank, keys, table="home.tank")
    if log.hot_water is None or not np.nansum(power_w := log.hot_water * log.power_w):
        return keys
    known, outdoor_c = np.isfinite(power_w), interpolated(log.outdoor_c)
    backup_w = 0 * power_w if log.backup_w is None else np.nan_to_num(log.backup_w) * log.hot_water
    used, reheat_w = power_w > 0, max(supply.pump.heat_w / 2, 3000)

    def heat_w(coil_w_k: float) -> float:
        supply_c = tank.own_setpoint_c - _COIL_BELOW_K + reheat_w / coil_w_k
        cop = supply.cop(outdoor_c[used], supply_c) * supply.kept(outdoor_c[used])
        return float(((power_w - backup_w)[used] @ cop + backup_w[used].sum()) / known.sum())

    if log.tank_heat_w is not None and np.nansum(log.tank_heat_w[known]) > 0:
        metered_w = float(np.nanmean(log.tank_heat_w[known]))
        keys.setdefault("coil_w_k", np.interp(metered_w, list(map(heat_w, _COIL_W_K)), _COIL_W_K))
    # If no coil gives the metered heat, it is the electricity that must be right.
    mean_w = heat_w(keys.get("coil_w_k", tank.coil_w_k))
    lost_w = tank.standing_loss_w_k * (tank.own_setpoint_c - _MEAN_BELOW_K - AMBIENT_C)
    return {"draw_kwh_day": float(np.clip((mean_w - lost_w) * _KWH_DAY_PER_W, 0, 200))} | keys


def _reheated_c(log: HomeLog) -> float | None:
    """Return the highest temperature of a usual day, which has no legionella cycle."""
    if log.tank_c is None or not np.isfinite(log.tank_c).any():
        return None
    days = np.arange(len(log)) * log.step_s // DAY_S
    tops_c = np.full(days[-1] + 1, np.nan)
    np.fmax.at(tops_c, days, log.tank_c)
    return float(np.nanpercentile(tops_c, 40))


def load_table(log: HomeLog) -> dict[str, Any] | None:
    """Return a synthetic load that uses as much as the logged one, at that time of the year."""
    if log.load_w is None or not np.nansum(log.load_w) > 0:
        return None
    known = np.isfinite(log.load_w)
    mean_w = log.load_w[known].mean() / habits.season(log.times_s[known] // DAY_S).mean()
    return {"kwh_year": mean_w * _KWH_DAY_PER_W * habits.YEAR_DAYS}


def pv_table(log: HomeLog, given: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return an array that gives as much as the logged one."""
    if "peak_w" in given or log.pv_w is None or not (log.pv_w > _LEAST_W).any():
        return None
    peak_w = np.nanmax(log.pv_w) / _TOP_OF_PEAK
    if log.ghi_w_m2 is not None and (lit := log.ghi_w_m2 + 0 * log.pv_w > 0).any():
        pv = parse(Pv, dict(given), table="home.pv")
        usual_w = pv.power_w(log.times_s[lit], log.ghi_w_m2[lit], interpolated(log.outdoor_c)[lit])
        if usual_w.any():
            peak_w = pv.peak_w * log.pv_w[lit].sum() / usual_w.sum() / pv.performance
    return {"peak_w": max(peak_w, _LEAST_W)}


def battery_table(log: HomeLog) -> dict[str, Any] | None:
    """Return the least battery that could do what the logged one did on each day."""
    if log.battery_w is None or not (np.abs(log.battery_w) > _LEAST_W).any():
        return None
    stored_kwh: Floats = np.nancumsum(log.battery_w) * log.step_s / HOUR_S / 1e3
    days = np.array_split(stored_kwh, max(round(log.days), 1))
    most_kwh = max(float(np.ptp(day)) for day in days)
    return {"capacity_kwh": max(most_kwh, 0.1), "power_w": np.nanmax(np.abs(log.battery_w))}
