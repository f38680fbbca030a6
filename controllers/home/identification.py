"""A home's model, as identified from its history: building, COP, and the unit's answers."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from heatlab.controllers.base import State
from heatlab.controllers.home.building import EMITTER, Building, BuildingLog, identify
from heatlab.controllers.home.history import History, known
from heatlab.controllers.home.schedule import PowerShare
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import QUARTERS_PER_DAY, STEPS_PER_HOUR, STEPS_PER_QUARTER
from heatlab.twin.estimation.room_log import interpolated
from heatlab.twin.home.heat_pump import HeatPumpLabel

_TANK_SUPPLY_C = 48.0
# Of `_cop_terms`: about 45% of Carnot's COP, and how far off that may be.
_COP_PRIOR = np.array([0.29, 0.0063, 0.0, 0.03, 0.0, 0.0])
_COP_SPREADS = np.array([0.15, 0.002, 0.002, 0.05, 0.04, 0.1])
_COP_NOISE, _LEAST_SHARE, _COP_CHECK_QUARTERS = 0.05, 0.1, 32
# Of `_curve_terms`, in slopes of a curve that is set right.
_CURVE_PRIOR, _CURVE_SPREADS = np.array([-2.0, 1, 8, 0, 0, 0]), np.array([10, 0.4, 4, 0, 0, 0])
_HEAT_SPREADS = np.array([10, 0.4, 10, 10, 0.5, 0.5])
_SMOOTHING_STEPS = 6 * STEPS_PER_HOUR, 48 * STEPS_PER_HOUR  # of the outdoor temperature
_CURVE_NOISE_K, _LEAST_FEEDBACK = 1.5, 7.0

_CHECK_DAYS, _CHECK_QUARTERS = 2, 12
_CHECKS = ("noise_k", "error_k", "lasting_error_k", "drift_k", "power_error")
_GOOD_ERROR_K, _MOST_ERROR_K, _MOST_POWER_ERROR = 0.2, 0.5, 0.25


@dataclass(frozen=True, eq=False)
class Performance:
    """Electricity for each unit of heat, which is one over the COP, by lift, frost and rate."""

    rated_w: float
    weights: Floats

    @classmethod
    def fit(
        cls, history: History, rated_w: float, emitter_c: Floats, water_w_k: float
    ) -> tuple[Self, Floats, float]:
        """Return the fit, the supply that it implies in each quarter-hour, and its relative error.

        Defrosts make the metered heat jump. So heat is explained by power, and not the reverse.
        """
        outdoor_c, power_w = history.means("outdoor_c"), history.means("power_w")
        metered_w = history.means("heat_w") + history.means("tank_heat_w")
        to_tank = history.heats_tank()
        used = (history.heats_zones() | to_tank) & (power_w > 0)
        used &= np.isfinite(outdoor_c + metered_w + emitter_c)
        weights, heat_w = _COP_PRIOR, power_w / _COP_PRIOR[0]
        for _ in range(4):
            supply_c = np.where(to_tank, _TANK_SUPPLY_C, emitter_c + heat_w / water_w_k)
            terms = _cop_terms(outdoor_c, supply_c, heat_w / rated_w, to_tank)
            shares = np.maximum(weights @ terms, _LEAST_SHARE)
            heat_w = power_w / shares
            target = shares[used] * (2 - metered_w[used] / heat_w[used])
            weights = _regression(terms[:, used], target, _COP_NOISE, _COP_PRIOR, _COP_SPREADS)
            weights[1] = max(weights[1], 0.0)
        blocks = np.flatnonzero(used) // _COP_CHECK_QUARTERS
        off_w = np.abs(np.bincount(blocks, (metered_w - heat_w)[used])).sum()
        error = off_w / max(np.abs(metered_w[used]).sum(), _COP_CHECK_QUARTERS * rated_w)
        return cls(rated_w, weights), emitter_c + heat_w / water_w_k, float(error)

    @property
    def per_supply_k(self) -> float:
        """How it rises with each kelvin of supply."""
        return float(self.weights[1])

    def of_zones(self, outdoor_c: Any, supply_c: Any, heat_w: Any) -> Any:
        """Return it while the zones are heated."""
        terms = _cop_terms(outdoor_c, supply_c, heat_w / self.rated_w, 0 * outdoor_c)
        return np.maximum(self.weights @ terms, _LEAST_SHARE)

    def of_tank(self, outdoor_c: Any) -> Any:
        """Return it over a usual reheat of the tank."""
        terms = _cop_terms(outdoor_c, _TANK_SUPPLY_C, 0.5 + 0 * outdoor_c, 1 + 0 * outdoor_c)
        return np.maximum(self.weights @ terms, _LEAST_SHARE)

    def capacity_w(self, outdoor_c: Floats) -> Floats:
        """Return the most heat to count on. The label gives it at -7 °C."""
        return self.rated_w * np.clip(0.95 + 0.02 * (outdoor_c + 7), 0.3, 1.25)


class Answer(NamedTuple):
    """The supply that the unit aims at in one step, as a straight line in the room's setpoint."""

    gain: float
    base_c: float

    def supply_c(self, setpoint_c: float) -> float:
        """Return the supply for a setpoint."""
        return self.base_c + self.gain * setpoint_c

    def setpoint_c(self, supply_c: float) -> float:
        """Return the setpoint for a supply."""
        return (supply_c - self.base_c) / self.gain


@dataclass(frozen=True, eq=False)
class Curve:
    """How the unit answers a room setpoint: its heating curve and its room feedback.

    The supply stands above the setpoint by a constant, a slope times the setpoint's lead over
    outdoors, and a gain times its lead over the room. Where the supply tells nothing of the
    emitter, the curve `sets_heat`: the water stands so far above the emitter. That curve may also
    heed the room's trend, and smooth the outdoor temperature more or less.
    """

    weights: Floats
    sets_heat: bool = False

    @classmethod
    def fit(
        cls,
        history: History,
        pump: HeatPumpLabel,
        building: Building,
        emitter_c: Floats,
        supply_c: Floats,
    ) -> Self:
        """Return the fit to quarter-hours in which the unit modulated on one setpoint."""
        setpoints_c, heat_w = history.quarters("applied_setpoint_c"), history.quarters("heat_w")
        setpoint_c, outdoor_c = setpoints_c[:, 0], interpolated(history.means("outdoor_c"))
        room_c = history.means("measured_c")
        hours_c, days_c = (_trailing(outdoor_c, n // STEPS_PER_QUARTER) for n in _SMOOTHING_STEPS)
        trend_k = _trailing(room_c - np.roll(room_c, 2), 2)
        terms = np.array(_curve_terms(setpoint_c, room_c, trend_k, outdoor_c, hours_c, days_c))
        used = history.heats_zones() & np.roll(history.heats_zones(), 1)
        used &= (np.ptp(setpoints_c, axis=1) == 0) & np.isfinite(terms.sum(axis=0) + supply_c)
        used &= np.abs(setpoint_c - np.roll(setpoint_c, 1)) < 0.3  # it has finished speeding up
        used &= heat_w.max(axis=1) > 1.05 * pump.min_share * pump.heat_w
        used &= heat_w.max(axis=1) < 0.95 * pump.heat_w
        sets_heat, terms = not building.reads_supply, terms[:, used]
        above_k = (supply_c - (emitter_c if sets_heat else setpoint_c))[used]
        # That of a curve that is set right.
        slope = building.loss_w_k * (
            1 / building.water_w_k if sets_heat else building.resistance_k_w
        )
        prior, noise_k = slope * _CURVE_PRIOR, 2 * slope if sets_heat else _CURVE_NOISE_K
        spreads = slope * (_HEAT_SPREADS if sets_heat else _CURVE_SPREADS)
        weights = _regression(terms, above_k, noise_k, prior, spreads)
        # A gain that is taken too low makes steering swing, and the swings seem to confirm it.
        if weights[2] < (least := _LEAST_FEEDBACK * slope):
            prior[2], spreads[2] = least, 0.0
            weights = _regression(terms, above_k, noise_k, prior, spreads)
        weights[1] = max(weights[1], 0.0)
        return cls(weights, sets_heat)

    def answer(self, history: History, room_c: float, emitter_c: float) -> Answer:
        """Return how the unit would answer now."""
        outdoor_c, outdoors_c = history.latest["outdoor_c"], history["outdoor_c"]
        hours_c, days_c = (_mean(outdoors_c[-n:], outdoor_c) for n in _SMOOTHING_STEPS)
        rooms_c, half = history["measured_c"], STEPS_PER_HOUR // 2
        trend_k = _mean(rooms_c[-half:], room_c) - _mean(rooms_c[-2 * half : -half], room_c)
        terms = _curve_terms(0.0, room_c, trend_k, outdoor_c, hours_c, days_c)
        gain = float(self.weights[1] + self.weights[2]) + (not self.sets_heat)
        return Answer(gain, float(self.weights @ terms) + emitter_c * self.sets_heat)


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """All that has been identified, and how well it has predicted."""

    building: Building
    performance: Performance
    curve: Curve
    noise_k: float  # of a quarter-hour's mean reading
    error_k: float  # root mean square, three hours ahead, over the last days
    lasting_error_k: float  # the same over all of the history
    drift_k: float  # the same error, were the room expected to stay as it is
    power_error: float  # relative

    @classmethod
    def fit(
        cls, history: History, pump: HeatPumpLabel, last: Self | None, rethink: bool
    ) -> Self | None:
        """Return the model of a history, or None if that has too few readings.

        The building starts from the `last` model's. To `rethink` is to try every kind of emitter.
        """
        log = history.building_log(history.noise_k())
        usable = np.isfinite(log.measured_c + log.heat_w + log.outdoor_c + log.ghi_w_m2)
        if usable.sum() < 0.9 * QUARTERS_PER_DAY:
            return None
        if last is None or rethink:
            building = identify(log, pump.heat_w, last.building if last else None)
        else:
            building = last.building.refitted(log, pump.heat_w, rounds=2)[0]
        return cls.around(building, log, history, pump)

    @classmethod
    def around(
        cls, building: Building, log: BuildingLog, history: History, pump: HeatPumpLabel
    ) -> Self:
        """Return the model with this building, and the rest fitted to a history and its log."""
        emitter_c = building.states(log)[:, EMITTER]
        emitter_c = (emitter_c + np.append(np.nan, emitter_c[:-1])) / 2
        performance, supply_c, power_error = Performance.fit(
            history, pump.heat_w, emitter_c, building.water_w_k
        )
        errors_k = building.errors_k(log, _CHECK_QUARTERS)
        drifts_k = log.measured_c[_CHECK_QUARTERS:] - log.measured_c[:-_CHECK_QUARTERS]
        return cls(
            building=building,
            performance=performance,
            curve=Curve.fit(history, pump, building, emitter_c, supply_c),
            noise_k=log.noise_k,
            error_k=_size_k(errors_k[-_CHECK_DAYS * QUARTERS_PER_DAY :]),
            lasting_error_k=_size_k(errors_k[_CHECK_QUARTERS:]),
            drift_k=float(np.sqrt(np.nanmean(drifts_k**2))) if np.isfinite(drifts_k).any() else 0.0,
            power_error=power_error,
        )

    @classmethod
    def unknown(cls, pump: HeatPumpLabel) -> Self:
        """Return a model that does not fit, for a plan of the battery and PV alone."""
        return cls(
            building=Building.usual("floor", pump.heat_w),
            performance=Performance(pump.heat_w, _COP_PRIOR),
            curve=Curve(_CURVE_PRIOR),
            noise_k=0.0,
            error_k=math.inf,
            lasting_error_k=math.inf,
            drift_k=0.0,
            power_error=math.inf,
        )

    @property
    def true_error_k(self) -> float:
        """`error_k`, without the sensor's share."""
        return math.sqrt(max(self.error_k**2 - self.noise_k**2, 0))

    @property
    def doubt_k(self) -> float:
        """The same, or the lasting one if that is larger: a few dull days prove little."""
        return math.sqrt(max(max(self.error_k, self.lasting_error_k) ** 2 - self.noise_k**2, 0))

    @property
    def knows_power(self) -> bool:
        """Whether it tells the heat pump's heat from its power well enough to plan by."""
        return self.power_error < _MOST_POWER_ERROR

    @property
    def fits(self) -> bool:
        """Whether it predicts well enough to steer by."""
        allowed_k = min(max(self.drift_k / 2, _GOOD_ERROR_K), _MOST_ERROR_K)
        allowed_k = math.hypot(allowed_k, min(self.noise_k, _MOST_ERROR_K))
        return self.error_k < allowed_k and self.knows_power

    def share(
        self, outdoor_c: Floats, emitter_c: Floats, heat_w: Floats, learned: PowerShare | None
    ) -> Floats:
        """Return the electricity for each unit of heat to the zones."""
        supply_c = emitter_c + heat_w / self.building.water_w_k
        share = self.performance.of_zones(outdoor_c, supply_c, heat_w)
        return np.asarray(share * learned(outdoor_c, heat_w) if learned else share)

    def save_state(self) -> State:
        """Return its numbers."""
        return {
            "emitter": self.building.emitter,
            "building": self.building.parameters,
            "reads_supply": self.building.reads_supply,
            "rated_w": self.performance.rated_w,
            "performance": self.performance.weights,
            "curve": self.curve.weights,
            "checks": {key: getattr(self, key) for key in _CHECKS},
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Return the model that `save_state` gave."""
        return cls(
            building=Building(state["emitter"], state["building"], state["reads_supply"]),
            performance=Performance(state["rated_w"], state["performance"]),
            curve=Curve(state["curve"], not state["reads_supply"]),
            **state["checks"],
        )


def _size_k(errors_k: Floats) -> float:
    """Return the root mean square of the known errors, or infinity if they are too few."""
    errors_k = errors_k[np.isfinite(errors_k)]
    return (
        float(np.sqrt(np.mean(errors_k**2))) if len(errors_k) > QUARTERS_PER_DAY / 2 else math.inf
    )


def _cop_terms(outdoor_c: Any, supply_c: Any, rate: Any, to_tank: Any) -> Floats:
    lift_k = supply_c - outdoor_c
    frost = np.exp(-(((outdoor_c - 1.5) / 5) ** 2)) * (lift_k + 12) / 42  # worst just above 0 °C
    return np.array([1 + 0 * lift_k, lift_k - 30, outdoor_c - 5, frost, rate - 0.5, to_tank])


def _curve_terms(
    setpoint_c: Any, room_c: Any, trend_k: Any, outdoor_c: Any, hours_c: Any, days_c: Any
) -> list[Any]:
    """Return a curve's terms. The last three arguments are outdoors now, and its two means."""
    leads_k = setpoint_c - hours_c, setpoint_c - room_c
    return [1 + 0 * room_c, *leads_k, -trend_k, hours_c - outdoor_c, hours_c - days_c]


def _trailing(values: Floats, count: int) -> Floats:
    """Return the mean of each value with those before it."""
    padded = np.concatenate([np.full(count - 1, values[0]), values])
    return np.convolve(padded, np.full(count, 1 / count), "valid")


def _mean(values: Floats, otherwise: float) -> float:
    return known(float(values.sum()) / len(values), otherwise) if len(values) else otherwise


def _regression(terms: Floats, target: Floats, noise: Any, prior: Floats, spreads: Any) -> Floats:
    """Return the likeliest weights of the terms, given a normal prior."""
    scaled = terms * spreads[:, None] / noise
    normal = scaled @ scaled.T + np.eye(len(prior))
    return prior + spreads * np.linalg.solve(normal, scaled @ ((target - prior @ terms) / noise))
