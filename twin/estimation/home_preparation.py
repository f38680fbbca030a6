"""From a home's log to that of its zone: the heat that the emitter got, and what is known of it.

Without a heat meter, the heat is what the electricity gives at an assumed COP. A log then cannot
tell a leaky house with a good heat pump from a tight one with a poor heat pump.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import logit

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import DAY_S, HOUR_S, QUARTER_S
from heatlab.twin.estimation.calibration import check_length
from heatlab.twin.estimation.coordinates import EMITTER_AXES, RICHEST, emitter_point
from heatlab.twin.estimation.figures import Estimated
from heatlab.twin.estimation.fit import CLEARLY_LIKELIER, DAILY_GAINS, Fit, refit
from heatlab.twin.estimation.heat_balance import fit_by_spans
from heatlab.twin.estimation.heat_supply import AXES, PINNED, HeatSupply, SpaceHeating
from heatlab.twin.estimation.home_log import HomeLog
from heatlab.twin.estimation.preparation import COARSE_K, resolution_k, without_spikes
from heatlab.twin.estimation.room_log import RoomLog, interpolated
from heatlab.twin.estimation.verdict import busiest, held_out
from heatlab.twin.home.heat_pump import HeatPump, capacity_w
from heatlab.twin.home.sizing import heat_pump_w
from heatlab.twin.home.tank import TankLabel
from heatlab.twin.home.zones import Zone

_MOST_DAYS, _MOST_ROWS = 112, 2700  # of a log, and of its zone's: no twin fits all seasons
_BLOCK_S = 6 * HOUR_S
_FEWEST_SPANS = 12
_USUAL_GAIN_W, _USUAL_GAIN_K, _MOST_GAIN_K = 450, 2.5, 8
_LEAST_LIFT_K, _USUAL_COP = 3.0, 3.5
_FEEDBACK = 4  # the heat for each kelvin of setpoint, over that for each kelvin of outdoors
SPREADS = dict(zip(AXES, (0.5, 0.5, 0.5, 0.3), strict=True))
_UNTOLD_SPREAD = 0.8  # of an emitter whose kind nobody told
_LEAST_EMITTER_SPREAD = 0.1  # the supply is that of one circuit, and the sensor in one room
_FLOOR_LAG_S, _AIR_LAG_S = 3 * HOUR_S, 0.25 * HOUR_S
_FOR_A_FLOOR, _CLEARLY = 1.0, 4.0  # in log-likelihood
_RUNNING_W, _FEWEST_STARTS, _TANK_SUPPLY_C = 150, 10, 48.0
# The relative error of the heat: by what tells it. A meter's is that of EN 1434's class 2.
_BY_METER, _BY_OWNER, _BY_DATA_SHEET = 0.02, 0.08, 0.1
_BY_SUPPLY, _BY_EMITTER, _BY_GUESS = 0.14, 0.18, 0.3  # the last spans floors and radiators


@dataclass(frozen=True, eq=False)
class PreparedHome:
    """A home's heating weeks, ready for the calibration of its zone."""

    log: HomeLog
    known: Mapping[str, Any]
    rows: SpaceHeating
    blind_rows: SpaceHeating  # without the meters and the supply of the held-out period
    supply: HeatSupply  # from those
    heat_w: Floats  # metered, or else from the electricity
    zone_log: RoomLog

    @classmethod
    def of(cls, log: HomeLog, known: Mapping[str, Any]) -> "PreparedHome":
        """Take the likeliest kind of emitter, unless it is known."""
        read_w = _for_zones(log, log.power_w) + 0 * log.measured_c
        log = log.rows(busiest(read_w, _MOST_DAYS * DAY_S // log.step_s))
        rows = _space_heating(log)
        rough_w = rows.heat_w if rows.metered.any() else rows.power_w * known.get("cop", _USUAL_COP)
        rough = _zone_log(log, rough_w, {})
        _check(log, rough)
        parts, tested = rough.step_s // log.step_s, held_out(rough)
        blind_rows = rows.without(slice(tested.start * parts, tested.stop * parts))
        zone = Zone(air_conductance_w_k=_rough_loss_w_k(rough))
        told, is_daily = _told_emitter(known), _heat_spans(log) is not None
        least_spread = _UNTOLD_SPREAD if is_daily and not told else _LEAST_EMITTER_SPREAD

        def with_emitter(kind: str) -> PreparedHome:
            supply = _first_supply(
                zone.model_copy(update={"emitter": kind}), blind_rows, log, known
            )
            heat_w = supply.heat_w(rows, as_logged=True)[0]
            heat_w = np.where(np.isnan(rows.heat_w), heat_w, rows.heat_w)
            zone_log = _zone_log(log, heat_w, _priors(zone, supply, least_spread))
            return cls(log, known, rows, blind_rows, supply, heat_w, zone_log)

        if told:
            return with_emitter(told)
        floor, radiators = kinds = with_emitter("floor"), with_emitter("radiators")
        misfits = np.array([each.supply.misfit for each in kinds])
        if not floor.has_supply:
            blind, like = (
                [each.zone_log.without(tested) for each in kinds],
                Fit(RICHEST, {}, "constant"),
            )
            misfits += [(fit_by_spans if is_daily else refit)(each, like).misfit for each in blind]
        # In doubt, take the emitter that stores less, and so promises less.
        margin = _CLEARLY if is_daily else _FOR_A_FLOOR
        return floor if misfits[0] + margin < misfits[1] else radiators

    @property
    def has_supply(self) -> bool:
        return bool(np.isfinite(self.rows.supply_c).any())

    @property
    def is_metered(self) -> bool:
        return bool(self.rows.metered.any())

    @property
    def is_daily(self) -> bool:
        """Whether the heat is known only by spans."""
        return _heat_spans(self.log) is not None

    @property
    def has_tank(self) -> bool:
        log = self.log
        columns = log.hot_water, log.tank_heat_w, log.tank_c
        return "tank" in self.known or any(c is not None and np.nansum(c) > 0 for c in columns)

    @property
    def parts(self) -> int:
        """The rows of the log in each of its zone's."""
        return self.zone_log.step_s // self.log.step_s

    @property
    def scale_error(self) -> float:
        """The relative error of all heat, which no fit to it can show."""
        if self.is_metered:
            return _BY_METER
        if "cop" in self.known:
            return _BY_OWNER
        if self.known.get("heat_pump", {}).keys() & {"carnot_share", "product", "map"}:
            return _BY_DATA_SHEET
        if self.has_supply:
            return _BY_SUPPLY
        return _BY_EMITTER if _told_emitter(self.known) else _BY_GUESS

    def sensor(self, found: Fit) -> dict[str, float]:
        """Return the keys of the sensor, whose readings a fit saw as means of several."""
        read_c = self.log.measured_c[np.isfinite(self.log.measured_c)]
        rounding_k = resolution_k(read_c)
        noise_k2 = found.sensor_noise_k**2 * self.parts - rounding_k**2 / 12
        return {"sensor_noise_k": max(noise_k2, 0) ** 0.5, "sensor_resolution_k": rounding_k}

    @staticmethod
    def emitter_of(zone: Zone) -> str:
        """Return the kind of emitter that lags as a zone's does."""
        emitter = zone.sized_emitter()
        lag_s = emitter.capacity_j_k / emitter.conductance_w_k
        return "floor" if lag_s > _FLOOR_LAG_S else "radiators" if lag_s > _AIR_LAG_S else "air"

    def assumed(self, figures: Mapping[str, Estimated]) -> dict[str, str]:
        """Return a sentence for each key that the twin's figures rest on, and that is a guess."""
        assumed, known = {}, self.known
        if not self.is_metered:
            cop = figures["seasonal_cop"]
            assumed["seasonal_cop"] = (
                "Without a heat meter, the log cannot tell a leaky house with a good heat pump "
                f"from a tight one with a poor heat pump. The seasonal COP is taken as "
                f"{cop.value:.1f} ({cop.low:.1f} to {cop.high:.1f}). It scales the heat loss, but "
                "hardly the euros; calibrate with --cop."
            )
        if not (self.has_supply or _told_emitter(known)):
            assumed["emitter"] = (
                "Without a supply temperature, the kind of emitter is a guess; calibrate with "
                "--set home.zones.living.emitter=floor, or =radiators."
            )
        if self.is_daily:
            assumed["air_capacity_j_k"] = (
                "Energy is known only by the day. How the home stores heat within a day rests "
                "mostly on what is usual for houses, and so do savings."
            )
        if not known.get("heat_pump", {}).keys() & {"heat_w", "product"}:
            assumed["heat_w"] = (
                f"A heat pump of {self.supply.pump.heat_w:,.0f} W is assumed; "
                "calibrate with --heat-w."
            )
        if self.has_tank and "litres" not in known.get("tank", {}):
            assumed["litres"] = (
                f"A hot-water tank of {TankLabel().litres:g} litres is assumed; calibrate with "
                "--set home.tank.litres=LITRES."
            )
        if not self.zone_log.has_sun:
            assumed["solar_aperture_m2"] = "The log has no irradiance, so the twin gets no sun."
        return assumed


def _for_zones(log: HomeLog, power_w: Floats) -> Floats:
    return power_w if log.hot_water is None else power_w * (1 - np.nan_to_num(log.hot_water))


def _defrosts(log: HomeLog) -> bool:
    return log.defrosts is not None and bool(log.defrosts.any())


def _heat_spans(log: HomeLog) -> Ints | None:
    """Return each row's span, if neither heat nor electricity shows when in it the heat came."""
    return (
        log.spans.get("heat_w" if _has_heat(log) else "power_w") if "power_w" in log.spans else None
    )


def _has_heat(log: HomeLog) -> bool:
    return log.heat_w is not None and bool(np.nansum(log.heat_w) > 0)


def _space_heating(log: HomeLog) -> SpaceHeating:
    unknown = np.full(len(log), np.nan)
    power_w = _for_zones(log, log.power_w).clip(0)
    backup_w = _for_zones(log, np.nan_to_num(unknown if log.backup_w is None else log.backup_w))
    heat_w = log.heat_w if log.heat_w is not None and _has_heat(log) else unknown
    spans = log.spans.get("power_w", log.spans.get("heat_w"))
    air_c, outdoor_c = interpolated(log.measured_c), interpolated(log.outdoor_c)
    if spans is not None:
        timed_w = heat_w if "power_w" in log.spans else power_w
        weights = interpolated(timed_w).clip(1e-3)
        if _heat_spans(log) is not None:
            weights = _need_k(log, air_c, outdoor_c)
        power_w, backup_w, heat_w = (
            _spread(values, weights, log.spans[name]) if name in log.spans else values
            for name, values in (("power_w", power_w), ("power_w", backup_w), ("heat_w", heat_w))
        )
    heats = (power_w > _RUNNING_W) & (power_w > 0.99 * log.power_w)
    heats &= "power_w" not in log.spans
    if log.defrosts is not None:
        heats &= ~log.defrosts
    blocks = np.arange(len(log)) * log.step_s // _BLOCK_S
    return SpaceHeating(
        step_s=log.step_s,
        air_c=air_c,
        outdoor_c=outdoor_c,
        compressor_w=(power_w - backup_w).clip(0),
        backup_w=backup_w,
        heat_w=heat_w,
        supply_c=unknown if log.supply_c is None else np.where(heats, log.supply_c, np.nan),
        blocks=blocks if spans is None else np.unique(spans, return_inverse=True)[1],
        hidden=np.zeros(len(log), bool),
    )


def _need_k(log: HomeLog, air_c: Floats, outdoor_c: Floats) -> Floats:
    """Return how a heating curve spreads heat. It ignores the readings, which are predicted."""
    usual_c = float(np.median(air_c))
    setpoint_c = np.full(len(log), usual_c)
    if log.setpoint_c is not None and np.isfinite(log.setpoint_c).any():
        setpoint_c = interpolated(log.setpoint_c)
    day, hours = (max(seconds // log.step_s, 1) for seconds in (DAY_S, _BLOCK_S))
    felt_c = uniform_filter1d(outdoor_c, hours, origin=(hours - 1) // 2)
    raised_k = setpoint_c - uniform_filter1d(setpoint_c, day)
    return (usual_c - felt_c - _USUAL_GAIN_K + _FEEDBACK * raised_k).clip(1)


def _spread(means: Floats, weights: Floats, spans: Ints) -> Floats:
    spans = np.unique(spans, return_inverse=True)[1]
    return means * weights / (np.bincount(spans, weights) / np.bincount(spans))[spans]


def _zone_log(log: HomeLog, heat_w: Floats, priors: Mapping[str, tuple[float, float]]) -> RoomLog:
    """Return rows of a quarter-hour or more. Each reading is a mean of those around its time."""
    parts = max(QUARTER_S // log.step_s, -(-len(log) // _MOST_ROWS), 1)
    while parts * log.step_s < HOUR_S and HOUR_S % (parts * log.step_s):
        parts += 1
    count = len(log) // parts

    def means(values: Floats) -> Floats:
        rows = values[: count * parts].reshape(count, parts)
        known = np.isfinite(rows).sum(axis=1)
        return np.where(2 * known > parts, np.nansum(rows, axis=1) / known.clip(1), np.nan)

    columns: dict[str, Any] = dict.fromkeys(("outdoor_c", "ghi_w_m2", "heat_w"), heat_w)
    read_c = without_spikes(RoomLog(measured_c=log.measured_c, **columns)).measured_c
    around = min(QUARTER_S // log.step_s, parts) // 2
    around *= resolution_k(read_c[np.isfinite(read_c)]) < COARSE_K
    near_c = np.lib.stride_tricks.sliding_window_view(
        np.pad(read_c, around, "edge"), 2 * around + 1
    )
    near_c = near_c[: count * parts : parts]
    readings = np.isfinite(near_c).sum(axis=1)
    ghi_w_m2 = np.zeros(len(log)) if log.ghi_w_m2 is None else log.ghi_w_m2
    by_spans: dict[str, Any] = {}
    if (spans := _heat_spans(log)) is not None:
        by_spans["spans"] = np.cumsum(np.diff(spans, prepend=spans[0]) != 0)[::parts][:count]
        if log.setpoint_c is not None and np.isfinite(log.setpoint_c).any():
            by_spans["setpoint_c"] = means(log.setpoint_c)
    return RoomLog(
        start_s=log.start_s,
        step_s=parts * log.step_s,
        timezone=log.timezone,
        measured_c=np.where(readings, np.nansum(near_c, axis=1) / readings.clip(1), np.nan),
        outdoor_c=means(log.outdoor_c),
        ghi_w_m2=means(ghi_w_m2) if np.isfinite(ghi_w_m2).any() else np.zeros(count),
        heat_w=means(heat_w),
        home_priors=priors,
        **by_spans,
    )


def _check(log: HomeLog, zone_log: RoomLog) -> None:
    if not np.nansum(_for_zones(log, log.power_w)) > 0:
        raise InputError("the heat pump never heats the home, so nothing tells how much it needs")
    if (most_w := np.nanmax(log.power_w)) < _RUNNING_W:
        raise InputError(
            f"the heat pump never takes over {most_w:,.1f} W; check its unit, as in "
            "--unit power_w=kW"
        )
    check_length(zone_log)
    if (spans := _heat_spans(log)) is not None:
        count = len(np.unique(spans[np.isfinite(log.power_w)]))
        if count < _FEWEST_SPANS:
            raise InputError(
                f"energy is known only as {count} totals; a calibration needs {_FEWEST_SPANS}, "
                "and a whole winter is better"
            )


def _rough_loss_w_k(log: RoomLog) -> float:
    known = np.isfinite(lift_k := log.measured_c - log.outdoor_c + 0 * log.heat_w)
    lift_k = uniform_filter1d(lift_k[known], log.steps_in(24)).clip(_LEAST_LIFT_K).mean()
    heat_w = log.heat_w[known].mean()
    return float(np.clip((heat_w + min(_USUAL_GAIN_W, heat_w)) / lift_k, 1e-2, 1e6))


def _told_emitter(known: Mapping[str, Any]) -> str | None:
    name, given = next(iter((known.get("zones") or {"": {}}).items()))
    zone = parse(Zone, given, table=f"home.zones.{name}")
    return zone.emitter if "emitter" in given else None


def _first_supply(
    zone: Zone, rows: SpaceHeating, log: HomeLog, known: Mapping[str, Any]
) -> HeatSupply:
    """Return what supply and meters make of the usual heat pump and emitter for a zone."""
    given = known.get("heat_pump", {})
    sized = {} if "product" in given else {"heat_w": min(heat_pump_w([zone]), 1e6)}
    pump = parse(HeatPump, sized | dict(given), table="home.heat_pump")
    usual = HeatSupply(pump, emitter_point(zone.sized_emitter()))
    for _ in range(2):
        usual = _with_mean_cop(usual, rows, known.get("cop"))
        limits = _limits(usual, rows, log, given)
        usual = replace(usual, pump=pump.model_copy(update=limits))
    spreads = SPREADS.copy()
    if _heat_spans(log) is not None:  # a guess of each hour's heat would bend the emitter
        spreads |= dict.fromkeys(EMITTER_AXES, SPREADS["log_cop"])
    elif not _told_emitter(known):
        spreads |= dict.fromkeys(EMITTER_AXES, _UNTOLD_SPREAD)
    if not rows.metered.any():
        return usual.refined(rows, spreads | {"log_cop": PINNED})
    found = usual.refined(rows, spreads)
    if "defrost" in given or (log.defrosts is not None and log.defrosts.any()):
        return found
    dry = replace(usual, pump=usual.pump.model_copy(update={"defrost": False}))
    dry = dry.refined(rows, spreads)
    return dry if dry.misfit + CLEARLY_LIKELIER < found.misfit else found


def _with_mean_cop(supply: HeatSupply, rows: SpaceHeating, told: float | None) -> HeatSupply:
    """Return the supply with the seasonal COP that was metered, or else told."""
    wanted_w = rows.heat_w if rows.metered.any() else (told or np.nan) * rows.power_w
    heat_w = supply.heat_w(rows, as_logged=True)[0]
    both = np.isfinite(heat_w + wanted_w) & ~(rows.hidden & rows.metered)
    if not min(wanted_w[both].sum(), heat_w[both].sum()) > 0:
        return supply
    log_cop = supply.point["log_cop"] + np.log(wanted_w[both].sum() / heat_w[both].sum())
    return replace(supply, point=dict(supply.point) | {"log_cop": log_cop})


def _limits(
    supply: HeatSupply, rows: SpaceHeating, log: HomeLog, given: Mapping[str, Any]
) -> dict[str, float]:
    """Return the keys that nobody gave, and that the unit's least and most power show."""
    pump, backup_w = supply.pump, 0 if log.backup_w is None else np.nan_to_num(log.backup_w)
    runs = rows.compressor_w > _RUNNING_W
    steady = runs & np.roll(runs, 1) & np.roll(runs, -1)
    if log.step_s > QUARTER_S or log.spans or steady.sum() < _FEWEST_STARTS:
        return {}
    supply_c = np.where(runs, supply.heat_w(rows)[1], _TANK_SUPPLY_C)
    if log.supply_c is not None:
        supply_c = np.where(np.isnan(log.supply_c), supply_c, log.supply_c)
    gross_w = (log.power_w - backup_w) * supply.cop(rows.outdoor_c, supply_c)
    keys = {"heat_w": pump.heat_w, "backup_w": max(pump.backup_w, float(np.max(backup_w)))}
    if not given.keys() & {"heat_w", "product"}:
        shares = gross_w / capacity_w(pump.ratings(), rows.outdoor_c, supply_c)
        most_w = pump.heat_w * max(float(np.nanpercentile(shares, 99.7)), 1)
        keys["heat_w"] = min(round(most_w, -2), 1e6)
    cycles = np.count_nonzero(np.diff(log.power_w > _RUNNING_W)) > 2 * _FEWEST_STARTS
    share = np.percentile(gross_w[steady], 10) / keys["heat_w"]
    keys["min_share"] = float(np.clip(share, 0.05, 1 if cycles else HeatPump().min_share))
    return {key: value for key, value in keys.items() if key not in given}


def _priors(zone: Zone, supply: HeatSupply, least_spread: float) -> dict[str, tuple[float, float]]:
    """Return those of houses, by their heat loss, and what the supply has shown of the emitter."""
    assert supply.covariance is not None
    loss_w_k = zone.heat_loss_w_k
    spreads = np.hypot(np.sqrt(supply.covariance.diagonal()), least_spread).tolist()
    gain_w = min(_USUAL_GAIN_W, _MOST_GAIN_K * loss_w_k)
    return {
        "log_heat_loss": (np.log(loss_w_k), 0.5),
        "log_air_capacity": (np.log(loss_w_k * 7 * HOUR_S), 1.0),
        "log_mass_capacity": (np.log(loss_w_k * 45 * HOUR_S), 0.8),
        "log_exchange": (np.log(loss_w_k * 8), 0.9),
        "logit_envelope_share": (0.0, 1.5),
        "log_aperture": (np.log(loss_w_k / 40), 1.0),
        "logit_solar_to_air": (float(logit(0.7)), 1.5),
        "gain_w": (gain_w, 0.6 * gain_w + loss_w_k),
        **dict.fromkeys(DAILY_GAINS, (0.0, 0.8)),
        **{axis: (supply.point[axis], spreads[n]) for n, axis in enumerate(AXES)},
    }
