"""Calibrating a home: from its log to a `[home]` table, with intervals and a verdict.

Its zone is calibrated as a room is, with the emitter as a third node. Under ordinary control the
room hardly moves, so the priors are those of houses, and the supply tells most about the emitter.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import DAY_S, HOUR_S, iso
from heatlab.twin.estimation import household
from heatlab.twin.estimation.calibration import BY_FILTER, Assessment
from heatlab.twin.estimation.coordinates import (
    EMITTER_AXES,
    SUPPLY_AXES,
    Uncertainty,
    pump_with,
    room_with,
)
from heatlab.twin.estimation.figures import Doubt, Estimated, doubts_of, figures_of
from heatlab.twin.estimation.filter import on_one_thread
from heatlab.twin.estimation.fit import Fit
from heatlab.twin.estimation.heat_balance import BY_SPANS, needed_w
from heatlab.twin.estimation.heat_supply import AXES, PINNED, HeatSupply, block_means
from heatlab.twin.estimation.home_log import HomeLog
from heatlab.twin.estimation.home_preparation import SPREADS, PreparedHome
from heatlab.twin.estimation.prediction import rms
from heatlab.twin.estimation.room_log import RoomLog, interpolated
from heatlab.twin.estimation.twin_file import (
    HOLD,
    HOURS_AHEAD,
    LOG_MORE,
    SWING,
    Check,
    Verdict,
    prediction_check,
    room_checks,
)
from heatlab.twin.estimation.verdict import MOST_ENERGY_ERROR, slip_in, unfair_test
from heatlab.twin.home.zones import Zone
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room

_Z_90 = 1.645
_STORAGE_AXES = ("log_air_capacity", "log_mass_capacity", "log_exchange", *EMITTER_AXES)
_OTHER_ROOMS, _UNSEEN_EMITTER = 0.1, 0.8
_UNSEEN_LIFT = 0.08  # the relative error of a lift whose supply is not logged
# A home's control answers gains that nobody logs. Given that heat, even its true twin strays from a
# room that stays put, by up to this much.
_CLOSE_K = 0.5
_MOST_EXPERIMENTS, _MOST_OF_A_DAY = 2, 0.8
_SETBACK = "Log a week in which the setpoint is 2 K lower at night, to show how heat is stored."
_MORE_WEATHER = "Log more weeks of heating, with both mild days and cold ones."
_LOG_FINER = "Log the heat pump's power and its supply temperature every 15 minutes or more often."
_ADD_SUN = "Add the irradiance: heatlab fetch open-meteo writes a file for --weather."
_METER_HEAT = "Meter the heat, or give the seasonal COP of space heating with --cop."


class Daily(NamedTuple):
    """The electricity for space heating on each held-out day, in kWh."""

    times_s: Ints
    logged: Floats
    twin: Floats  # to keep the logged temperatures

    @property
    def error(self) -> float:
        """The mean error of a day, as a share of a mean day's use; NaN if there is no such day."""
        total_kwh = self.logged.sum()
        return float(np.abs(self.twin - self.logged).sum() / total_kwh) if total_kwh else np.nan


@dataclass(frozen=True, eq=False)
class HomeFit:
    """A fitted home, how well it is known, and how it did on the held-out part of its log."""

    table: dict[str, Any]
    figures: dict[str, Estimated]
    uncertainty: Uncertainty
    doubts: list[Doubt]
    notes: list[str]
    verdict: Verdict
    assessment: Assessment
    daily_kwh: Daily

    @property
    def home(self) -> HomeTable:
        return parse(HomeTable, self.table, table="home")

    @property
    def structure(self) -> str:
        return self.assessment.fit.structure

    @property
    def log(self) -> RoomLog:
        return self.assessment.log

    @property
    def tested(self) -> slice:
        return self.assessment.tested

    @property
    def predictions_c(self) -> dict[int, dict[str, Floats]]:
        return self.assessment.predictions_c

    @property
    def electricity_error(self) -> float:
        return self.daily_kwh.error

    def errors_k(self, hours: int) -> dict[str, float]:
        """Return each model's root mean square error on the held-out rows."""
        return self.assessment.errors_k(hours)


@on_one_thread()
def fit_home(log: HomeLog, known: Mapping[str, Any] | None = None) -> HomeFit:
    """Calibrate a home.

    `known` is what its owner gave, shaped like a `[home]` table. It may also have `cop`, the
    COP of space heating over the log, which counts if there is no heat meter.
    """
    prepared = PreparedHome.of(log, known or {})
    method = BY_SPANS if prepared.is_daily else BY_FILTER
    assessment = Assessment.of(prepared.zone_log, cooling=False, knows_timing=True, method=method)
    found = _with_model_error(assessment.fit, prepared)
    supply = _supply_for(found, prepared)
    whole = _with_supply(found, supply, prepared.supply)
    table = _table(whole, supply, prepared, assessment)
    scaled = _with_scale(whole, prepared.scale_error)
    figures = figures_of(scaled) | _cop_figures(scaled, supply, prepared)
    daily = _daily_kwh(assessment, prepared)
    assumed = prepared.assumed(figures)
    doubts = [_for_an_owner(doubt, prepared) for doubt in doubts_of(whole, assessment.prepared)]
    checks = _checks(whole, figures, assessment, prepared, daily)
    experiments = list(dict.fromkeys(doubt.experiment for doubt in doubts))
    verdict = Verdict.of(checks, assumed, experiments[:_MOST_EXPERIMENTS])
    if not prepared.is_metered:
        doubts = [Doubt("seasonal_cop", assumed["seasonal_cop"], _METER_HEAT), *doubts]
    notes = _notes(log, prepared, found)
    return HomeFit(table, figures, scaled.uncertainty, doubts, notes, verdict, assessment, daily)


def _with_model_error(found: Fit, prepared: PreparedHome) -> Fit:
    """Add the doubt about the rooms without a sensor, and about an emitter that nothing shows."""
    spreads = dict.fromkeys(_STORAGE_AXES, _OTHER_ROOMS)
    if not (prepared.has_supply or prepared.is_daily):
        spreads |= dict.fromkeys(EMITTER_AXES, _UNSEEN_EMITTER)
    more = np.diag([spreads.get(axis, 0) for axis in found.uncertainty.axes]) ** 2
    return replace(found, covariance=(np.array(found.covariance) + more).tolist())


def _supply_for(found: Fit, prepared: PreparedHome, blind: bool = False) -> HeatSupply:
    """Return the supply that suits a zone's emitter, so that both give the logged electricity."""
    rows = prepared.blind_rows if blind else prepared.rows
    rows = replace(rows, heat_w=prepared.heat_w)
    point = dict(prepared.supply.point) | {axis: found.point[axis] for axis in EMITTER_AXES}
    spreads = SPREADS | dict.fromkeys(EMITTER_AXES, PINNED)
    return replace(prepared.supply, point=point).refined(rows, spreads).with_own_map(rows)


def _with_supply(found: Fit, supply: HeatSupply, first: HeatSupply) -> Fit:
    """Add the supply's axes to a zone's. They move with its emitter as they did in `first`."""
    assert first.covariance is not None
    axes, own = found.uncertainty.axes, np.array(found.covariance)
    (emitter, across), (_, rest) = (np.hsplit(half, 2) for half in np.vsplit(first.covariance, 2))
    slopes = np.linalg.solve(emitter, across).T
    follows = np.eye(len(axes) + len(SUPPLY_AXES))
    follows[len(axes) :, [axes.index(axis) for axis in EMITTER_AXES]] = slopes
    covariance = follows @ block_diag(own, rest - slopes @ across) @ follows.T
    point = found.point | {axis: float(supply.point[axis]) for axis in AXES[len(EMITTER_AXES) :]}
    return replace(found, point=point, covariance=((covariance + covariance.T) / 2).tolist())


def _with_scale(found: Fit, error: float) -> Fit:
    """Add the doubt about how much heat there was, which scales all but times and shares."""
    moves = [
        found.point[axis] if axis == "gain_w" else axis.startswith("log_") * ("_lag" not in axis)
        for axis in found.uncertainty.axes
    ]
    covariance = np.array(found.covariance) + error**2 * np.outer(moves, moves)
    return replace(found, covariance=covariance.tolist())


def _cop_figures(found: Fit, supply: HeatSupply, prepared: PreparedHome) -> dict[str, Estimated]:
    """Return the twin's COP of space heating over the log, and its share of Carnot's."""

    def estimated(value: float, error: float) -> Estimated:
        return Estimated(*(value * np.exp(_Z_90 * error * np.array([0, -1, 1]))).tolist())

    rows = prepared.rows
    known = np.isfinite(prepared.heat_w + rows.power_w)
    given_w, heat_w = supply.heat_w(rows)[0][known], prepared.heat_w[known]
    off = block_means(given_w - heat_w, rows.blocks[known]) / heat_w.mean()
    error = np.hypot(prepared.scale_error, rms(off) / np.sqrt(len(off)))
    figures = {"seasonal_cop": estimated(given_w.sum() / rows.power_w[known].sum(), error)}
    if supply.pump.map is None:
        share = supply.pump.carnot_share * np.exp(supply.point["log_cop"])
        variance = found.uncertainty.covariance[-1][-1]
        variance += _UNSEEN_LIFT**2 * (not prepared.has_supply)
        figures["carnot_share"] = estimated(share, variance**0.5)
    return figures


def _table(
    found: Fit, supply: HeatSupply, prepared: PreparedHome, assessment: Assessment
) -> dict[str, Any]:
    """Return the `[home]` table. What the owner gave stands, but for the COP."""
    known, log = prepared.known, prepared.log
    name, given = next(iter((known.get("zones") or {"living": {}}).items()))
    zone = room_with(found.room(Zone()), prepared.sensor(assessment.preparation.rough))
    keys = zone.model_dump(include={*found.keys, "sensor_noise_k", "sensor_resolution_k"})
    keys |= {"emitter": prepared.emitter_of(zone), "initial_c": interpolated(log.measured_c)[0]}
    if zone.schedule:
        keys["schedule"] = [period.model_dump(exclude={"days"}) for period in zone.schedule]
    pump = pump_with(supply.pump, float(np.exp(supply.point["log_cop"])))
    unused = {"product", "carnot_share" if pump.map else "map"}
    tables = {
        "zones": {name: keys | dict(given)},
        "heat_pump": pump.model_dump(exclude=unused, exclude_unset=True),
    }
    if prepared.has_tank:
        tables["tank"] = household.tank_table(log, supply, known.get("tank", {}))
    devices = {
        "pv": household.pv_table(log, known.get("pv", {})),
        "battery": household.battery_table(log),
        "load": household.load_table(log),
    }
    for key, fitted in devices.items():
        if fitted or key in known:
            tables[key] = (fitted or {}) | dict(known.get(key, {}))
    return dict(_rounded(tables))


def _rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _daily_kwh(assessment: Assessment, prepared: PreparedHome) -> Daily:
    """Return the held-out days' electricity, as logged and by a twin that has not seen them."""
    blind, log, rows, parts = assessment.chosen.fit, prepared.log, prepared.rows, prepared.parts
    since_s = (np.arange(len(log)) - assessment.tested.start * parts) * log.step_s
    days = log.spans.get("power_w", since_s // DAY_S)
    _, first, days = np.unique(days, return_index=True, return_inverse=True)
    heat_w = needed_w(blind, assessment.log).repeat(parts)
    heat_w = np.pad(heat_w, (0, len(log) - len(heat_w)), "edge")
    # No heat pump takes heat back. What the sun gives too much, it saves elsewhere in that day.
    net_w, gross_w = np.bincount(days, heat_w).clip(0), np.bincount(days, heat_w.clip(0))
    heat_w = heat_w.clip(0) * (net_w / gross_w.clip(1))[days]
    twin_w = _supply_for(blind, prepared, blind=True).power_w(rows, heat_w)
    usable = np.isfinite(rows.power_w + log.outdoor_c)
    usable[: assessment.tested.start * parts] = usable[assessment.tested.stop * parts :] = False
    # A day counts with the rows that it has, if those are most of it.
    whole = np.bincount(days, usable) > _MOST_OF_A_DAY * np.median(np.bincount(days))
    logged, twin = (
        np.bincount(days, np.where(usable, watts, 0))[whole] * log.step_s / HOUR_S / 1e3
        for watts in (rows.power_w, twin_w)
    )
    return Daily(log.times_s[first[whole]], logged, twin)


def _for_an_owner(doubt: Doubt, prepared: PreparedHome) -> Doubt:
    """Return a doubt with an experiment that people can live through."""
    if doubt.key.startswith("solar"):
        remedy = _SETBACK if prepared.zone_log.has_sun else _ADD_SUN
    elif doubt.key in ("heat_loss_w_k", "internal_gain_w"):
        remedy = _MORE_WEATHER
    elif prepared.is_daily or doubt.key.startswith(("emitter", "water")):
        remedy = _SETBACK if prepared.has_supply else _LOG_FINER
    else:
        remedy = _SETBACK
    return doubt._replace(experiment=remedy)


def _checks(
    found: Fit,
    figures: Mapping[str, Estimated],
    assessment: Assessment,
    prepared: PreparedHome,
    daily: Daily,
) -> list[Check]:
    """Return a room's tests. How much heat there was changes no euro, so it fails no twin."""
    log = assessment.log
    unit = {"heat_w": prepared.supply.pump.heat_w, "cop": figures["seasonal_cop"].value}
    room = found.room(Room()).model_copy(update=unit)
    intervals = {key: (figure.low, figure.high) for key, figure in figures_of(found).items()}
    errors_k = assessment.errors_k(HOURS_AHEAD)
    tested = prediction_check(errors_k)
    if not tested.passed and errors_k["twin"] < _CLOSE_K:
        finding = (
            f"On held-out data it predicts {HOURS_AHEAD} hours ahead to {errors_k['twin']:.2f} K"
        )
        tested = Check(True, f"{finding}, in a home that hardly moves.")
    checks = [*room_checks(room, intervals), unfair_test(log) or tested, _electricity_check(daily)]
    remedies = {SWING: _SETBACK, HOLD: _MORE_WEATHER}
    checks = [one._replace(remedy=remedies.get(one.remedy, one.remedy)) for one in checks]
    slip = slip_in(log, log, is_timed=not prepared.is_daily)
    if slip.passed:
        return [*checks, slip]
    return [slip, *(check._replace(remedy="") for check in checks[-2:])]


def _electricity_check(daily: Daily) -> Check:
    twin_kwh, log_kwh = daily.twin.sum(), daily.logged.sum()
    if not log_kwh:
        return Check(False, "It is untested: the held-out period has no whole day.", LOG_MORE)
    finding = (
        f"To keep the temperatures of the held-out days, it takes {twin_kwh:,.1f} kWh of "
        f"electricity, where the log has {log_kwh:,.1f}. A single day is off by {daily.error:.0%}."
    )
    if abs(twin_kwh - log_kwh) <= MOST_ENERGY_ERROR * log_kwh:
        return Check(True, finding)
    return Check(
        False, finding, f"Check that nothing else heats the home, such as a stove. {_MORE_WEATHER}"
    )


def _notes(log: HomeLog, prepared: PreparedHome, found: Fit) -> list[str]:
    used, notes = prepared.log, []
    if log.days - used.days > 1:
        span = f"{iso(used.start_s)[:10]} to {iso(int(used.times_s[-1]))[:10]}"
        notes.append(f"the fit uses {span}, the {used.days / 7:.0f} weeks with the most heating")
    if prepared.is_daily:
        notes.append(
            "energy is known only by the day, and is spread over it as a heating curve does"
        )
    if len(gains_w := found.daily_gains_w):
        span = f"{gains_w.min():,.0f} to {gains_w.max():,.0f} W"
        notes.append(
            f"gains of {span} follow the clock in {used.timezone}; see the zone's schedule"
        )
    return notes
