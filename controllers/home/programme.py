"""A home's plan for all devices together, as one convex quadratic programme.

Electricity is heat over a COP that falls with the rate of heat and with the emitter's temperature.
The programme takes that product to first order around the last plan, and puts its curvature into
the cost. So each replan is one step of sequential quadratic programming. Inside, powers are in kW.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from heatlab.controllers.home.account import Course, Gain, Stretch, feedback_w_k
from heatlab.controllers.home.building import AIR, EMITTER, OFFSET, OFFSET_FADES_S
from heatlab.controllers.home.commitment import Departures, committed_kw
from heatlab.controllers.home.forecasts import Forecast
from heatlab.controllers.home.identification import Model
from heatlab.controllers.home.qp import QuadraticProgramme, Solution, Term, before
from heatlab.controllers.home.schedule import TANK_RATE, Correction, Nudge, Schedule, Start, Zones
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.layout import J_PER_KWH
from heatlab.twin.core.time import HOUR_S, QUARTER_S, QUARTERS_PER_DAY
from heatlab.twin.home.battery import Battery
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.home.tank import AMBIENT_C

_TOLERANCE = 1e-4
_LEAST_PRICE_EUR_KWH = 0.02

# Costs that no bill shows, in hours of the rated power at the mean price.
_COLD_K, _COLD_K2, _WARM_K, _SHORT_K = 0.4, 20.0, 0.3, 1.0  # for an hour beyond a bound
_START = 0.21

# The margin above the band's lower edge.
_MARGIN_K, _GROWING_MARGIN_K, _MARGIN_GROWS_H = 0.085, 0.04, 3.0
_SUN_DOUBT, _DIP_SHARE = 0.1, 0.7
_TREND_H = 1.0
_LEAST_RAISE_K = 0.2

# The tank's mean may fall this far below `low_c`, as its cold water lies at the bottom.
_TANK_BELOW_K, _DRAWS_IN_HAND, _DRAWS_AHEAD_H = 10.0, 0.5, 2.0
_TANK_K_PER_DIP_K = 20.0  # a fuller tank spares a light room the long reheats
_COIL_K_PER_TANK_K, _REHEAT_K = 1.5, 10.0
_BATTERY_IN_HAND_KWH = 1.5

_LEFT_HEAT, _LEFT_CHARGE = 0.3, 0.9  # what is left at the end, as a share of its cost to make
_RATE_STEP = 0.1  # of the rated heat, over which that curvature is taken
_UNDEFENDED = 0.3  # the share of the heat pump's power that a spike of load meets, despite a cut


def draft(
    home: Nameplate,
    model: Model,
    forecast: Forecast,
    start: Start,
    last: Schedule | None,
    correction: Correction | None = None,
) -> "Programme | None":
    """Return the programme of the next plan, or None if the solver fails on the way to it.

    `last` is the plan to improve on. Without one, it first plans twice over.
    """
    correction = correction or Correction()
    for _ in range(0 if last else 2):
        if (last := Programme(home, model, forecast, start, last, correction).schedule()) is None:
            return None
    return Programme(home, model, forecast, start, last, correction)


def add_battery(
    qp: QuadraticProgramme, battery: Battery, hours: Floats, charge_kwh: float, end_eur_kwh: float
) -> tuple[Ints, Ints, Ints]:
    """Add a battery. Return its charging and discharging [kW], and its charge [kWh]."""
    count, most_kw = len(hours), battery.power_w / 1e3
    taken = qp.variables(count, 0, most_kw)
    given = qp.variables(count, 0, most_kw, (battery.wear_eur_kwh + 1e-3) * hours)
    charge = qp.variables(count, 0, battery.capacity_kwh)
    flows = (taken, -battery.efficiency * hours), (given, hours / battery.efficiency)
    qp.equal(_first(count, charge_kwh), (charge, 1), (before(charge), -1), *flows)
    qp.cost(charge[-1:], -end_eur_kwh)
    return taken, given, charge


class Programme:
    """One plan. Each device adds its variables, and its terms of the electricity that is used.

    A fleet's coordinator may `solve` it under several nudges before the `schedule` is taken.
    """

    def __init__(
        self,
        home: Nameplate,
        model: Model,
        forecast: Forecast,
        start: Start,
        last: Schedule | None,
        correction: Correction,
    ) -> None:
        forecast = replace(forecast, ghi_w_m2=forecast.ghi_w_m2 + correction.sun_w_m2)
        self.home, self.model, self.ahead, self.start = home, model, forecast, start
        self.correction = correction
        self.qp, self.hours, self.count = QuadraticProgramme(), forecast.hours, len(forecast.hours)
        self.middle_s = (forecast.time_s + forecast.end_s) // 2
        self.ahead_h = self.hours.cumsum()
        self.price = forecast.price_eur_mwh / 1e3
        self.mean_price = max(self._mean(np.abs(self.price)), _LEAST_PRICE_EUR_KWH)
        self.rated_kw = home.heat_pump.heat_w / 1e3
        self.hour_eur = self.mean_price * self.rated_kw / 3
        self.penalty = self.hour_eur * self.hours
        building = model.building
        fading = np.exp((forecast.time_s[0] - self.middle_s) / OFFSET_FADES_S)
        self.felt_c = forecast.outdoor_c + building.gains_k(forecast.wall_s) + correction.gains_k
        self.felt_c += start.nodes_c[OFFSET] * fading
        needs_w = building.need_w(forecast.low_c, self.felt_c, forecast.ghi_w_m2)
        self.need_w = self._mean(needs_w)
        self.dip_k = np.maximum(needs_w, 0) / 1e3 * QUARTER_S / HOUR_S / building.storage[1]
        if last is None:
            self.last_w = np.full(self.count, min(max(self.need_w, 0), home.heat_pump.heat_w))
            self.last_emitter_c = forecast.low_c + self.last_w / building.emitter_w_k
            self.last_air_c, self.last_marginal = forecast.low_c, self.price
        else:
            at = last.index(self.middle_s)
            self.last_w, self.last_emitter_c = last.smooth_heat_w[at], last.smooth_emitter_c[at]
            self.last_air_c = last.smooth_indoor_c[at]
            self.last_marginal = last.marginal_eur_mwh[at] / 1e3
        self.weight = np.maximum(self.last_marginal, 0.3 * self.mean_price)
        self.least_price = self._mean(np.clip(self.last_marginal, 0, np.maximum(self.price, 0)))
        self.heating: list[Term] = []  # with `fixed_kw`, the heat pump's electricity
        self.others: list[Term] = []
        self.read: dict[str, Ints] = {}
        self.found: Solution | None = None
        self.nudge: Nudge | None = None
        self._add_building()
        if start.zones is Zones.PLANNED:
            self._add_band()
        else:
            self._add_own_control()
        self._add_heat_pump()
        self._add_heat_left()
        if not math.isnan(self.start.tank_c):
            self._add_tank()
        if not math.isnan(self.start.battery_kwh):
            self._add_battery()
        self.balance = self._add_meter()

    def solve(self, nudge: Nudge | None = None) -> Floats | None:
        """Return the import of the cheapest smooth plan [W], or None if the solver finds none."""
        qp, hours = self.qp, self.hours
        if nudge is not None:
            qp = qp.copy()
            for variables, sign in self.meter:
                qp.cost(variables, sign * nudge.eur_mwh / 1e3 * hours)
            qp.square(nudge.eur_mwh_per_w * hours / 2, nudge.around_w / 1e3, *self.meter)
        if (found := qp.solve(_TOLERANCE)) is None:
            return None
        self.found, self.nudge = found, nudge
        return self._grid_w(found)

    def schedule(self) -> Schedule | None:
        """Return the schedule of the last solve that succeeded. Without one, it solves first."""
        if self.found is None:
            self.solve()
        if (found := self.found) is None:
            return None
        nil = np.zeros(self.count)
        nudged_eur_mwh = self.nudge.at(self._grid_w(found)) if self.nudge else nil
        x = dict.fromkeys(("tank_heat", "taken", "given"), nil)
        x |= dict.fromkeys(("tank", "charge"), nil + np.nan)
        x |= {name: found.values[numbers] for name, numbers in self.read.items()}
        ahead, building, pump = self.ahead, self.model.building, self.home.heat_pump
        smooth_w = heat_w = 1e3 * np.maximum(x["heat"], 0)
        if self.start.zones is Zones.PLANNED:
            heat_w = 1e3 * self._committed_kw(found, x)
        moved_k = building.response_k(ahead.quarters, heat_w - smooth_w)
        smooth_emitter_c, emitter_c = (
            (ends_c + np.append(self.start.nodes_c[EMITTER], ends_c[:-1])) / 2
            for ends_c in (x["emitter"], x["emitter"] + moved_k[:, EMITTER])
        )
        least_w = pump.min_share * pump.heat_w + nil
        emitter_kwh_k = building.network.capacities_j_k[EMITTER] / J_PER_KWH
        return Schedule(
            time_s=ahead.time_s,
            end_s=ahead.end_s,
            heat_w=heat_w,
            smooth_heat_w=smooth_w,
            smooth_indoor_c=x["air"],
            smooth_emitter_c=smooth_emitter_c,
            dip_k=self.dip_k,
            tank_heat_w=1e3 * np.maximum(x["tank_heat"], 0),
            power_share=self._share(emitter_c, np.maximum(heat_w, least_w)),
            tank_power_w=self.tank_share * TANK_RATE * pump.heat_w,
            least_power_w=least_w * self._share(emitter_c, least_w),
            indoor_c=x["air"] + moved_k[:, AIR],
            emitter_c=emitter_c,
            low_c=self.low_c,
            high_c=self.high_c,
            tank_c=x["tank"],
            least_tank_c=self.least_tank_c,
            battery_w=1e3 * (x["taken"] - x["given"]),
            battery_kwh=x["charge"],
            load_w=ahead.load_w,
            pv_w=ahead.pv_w,
            grid_w=self._grid_w(found),
            price_eur_mwh=ahead.price_eur_mwh + nudged_eur_mwh,
            export_eur_mwh=ahead.export_eur_mwh,
            marginal_eur_mwh=1e3 * found.marginals[self.balance] / self.hours,
            power_w_per_eur_mwh=self.slope**2 / (2 * self.bend * self.weight),
            heat_eur_kwh=-found.marginals[self.emitter_rows] / emitter_kwh_k,
            raise_k=self._raise_k(smooth_w, x["air"]),
            peak_w=1e3 * float(x["peak"][0]) if "peak" in x else self.start.peak_w,
        )

    def gain(self) -> Gain | None:
        """Solve, and return what the zones' plan gains over the unit's own control."""
        if self.solve() is None or (found := self.found) is None:
            return None
        ahead, stretch = self.ahead, self._stretch
        eur_mwh = np.array([ahead.price_eur_mwh, ahead.export_eur_mwh])
        if "charge" in self.read:  # a battery blurs import and export into one price
            eur_mwh[:] = 1e3 * found.marginals[self.balance] / self.hours
        heat_w = 1e3 * found.values[self.read["heat"]]
        course = stretch.course(heat_w.repeat(ahead.quarters))
        eur_mwh = eur_mwh.repeat(ahead.quarters, axis=1)
        saved_eur, kelvin_eur = stretch.saved_eur(
            course, self._own, eur_mwh, self.correction.power_share
        )
        steered = self._mean(self._raise_k(heat_w, found.values[self.read["air"]]) != 0)
        eur_day = float(saved_eur.mean()) * QUARTERS_PER_DAY if steered else 0.0
        return Gain(eur_day, kelvin_eur, steered)

    @cached_property
    def _stretch(self) -> Stretch:
        start = self.start
        return Stretch.ahead(
            self.home, self.model, self.ahead, self.felt_c, start.nodes_c, start.level_k
        )

    @cached_property
    def _own(self) -> Course:
        return self._stretch.own_course()

    def _by_interval(self, by_quarter: Floats) -> Floats:
        quarters = self.ahead.quarters
        return np.add.reduceat(by_quarter, quarters.cumsum() - quarters) / quarters

    def _raise_k(self, heat_w: Floats, air_c: Floats) -> Floats:
        """Return by how much the unit's own setpoint is raised, where the plan stores heat."""
        if self.start.zones is not Zones.RAISED:
            return np.full(self.count, np.nan if self.start.zones is Zones.PLANNED else 0.0)
        feedback = feedback_w_k(self.model.building)
        added_k = air_c + (heat_w - self._by_interval(self._stretch.curve_w)) / feedback
        above_k = air_c - self._by_interval(self._stretch.level_c)
        stores = (added_k > _LEAST_RAISE_K) & (above_k > _LEAST_RAISE_K)
        return np.where(stores & (heat_w > 0.05 * self.home.heat_pump.heat_w), above_k, 0.0)

    def _grid_w(self, found: Solution) -> Floats:
        return 1e3 * np.sum([sign * found.values[each] for each, sign in self.meter], axis=0)

    def _committed_kw(self, found: Solution, x: dict[str, Floats]) -> Floats:
        """Return the zones' heat once the least heat and the cost of starts are taken in."""
        building, hours, pump = self.model.building, self.hours, self.home.heat_pump
        whole_kwh_k, quick_kwh_k, lag_h = building.storage
        start_eur = self.start.start_cost_eur + _START * self.hour_eur
        free = 1 - np.clip(x["tank_heat"] / (TANK_RATE * self.rated_kw), 0, 0.98)
        # Heat that is lacking tells on the air for as long as the emitter lags.
        later_h = self.ahead_h - self.ahead_h[:, None]
        trend_k = np.diff(x["air"], prepend=self.start.nodes_c[AIR]) * _TREND_H / hours
        edge_c = np.maximum(self.low_c, self.ahead.low_c + 2 * _MARGIN_K / 3 - trend_k)
        spare_k = np.where((later_h >= 0) & (later_h <= lag_h), x["air"] - edge_c, np.inf)
        rest = 0 * hours
        if self.home.tank:  # a reheat, planned or not, needs a start of its own if the unit rests
            reheat_kwh = self.home.tank.capacity_j_k / J_PER_KWH * _REHEAT_K
            reheats = (x["tank_heat"] + self.ahead.draw_w / 2e3) * hours / reheat_kwh
            rest = 0.7 * start_eur * np.minimum(reheats, 1)
        band_eur_k = found.reliefs[self.cold_rows] + found.reliefs[self.trend_rows]
        band_eur_k -= found.reliefs[self.warm_rows]
        plan = Departures(
            hours=hours,
            heat_kw=x["heat"],
            least_kw=pump.min_share * self.rated_kw * free,
            most_kw=self.capacity_kw * free,
            slope_eur_kwh=found.reduced_costs[self.read["heat"]] / hours,
            bend_eur_kw2=self.mean_price * self.bend * hours,
            rest_eur=rest,
            holding_eur_kwh=band_eur_k / whole_kwh_k,
            least_kwh=-quick_kwh_k * (np.maximum(spare_k.min(axis=1), 0) + _MARGIN_K / 3),
            most_kwh=quick_kwh_k * (np.maximum(self.high_c - x["air"], 0) + 0.1),
        )
        reach_kwh = max(whole_kwh_k * 0.7, pump.min_share * self.rated_kw * 2)
        breach_eur_kwh = self.mean_price
        if nudge := self.nudge:  # else it would leave the home cold to dodge the feeder's price
            held = nudge.eur_mwh_per_w / 2 * self.slope**2 + nudge.eur_mwh / 1e3 * self.bend
            plan = plan._replace(bend_eur_kw2=plan.bend_eur_kw2 + held * hours)
            breach_eur_kwh += nudge.eur_mwh.max() / 1e3
        return committed_kw(plan, self.start.is_on, start_eur, reach_kwh, breach_eur_kwh)

    def _mean(self, values: Floats) -> float:
        return float(values @ self.hours / self.ahead_h[-1])

    def _share(self, emitter_c: Floats, heat_w: Floats) -> Floats:
        """Return the electricity for each unit of heat to the zones."""
        learned = self.correction.power_share
        return self.model.share(self.ahead.outdoor_c, emitter_c, heat_w, learned)

    def _add_building(self) -> None:
        qp, ahead, count, building = self.qp, self.ahead, self.count, self.model.building
        self.capacity_kw = self.model.performance.capacity_w(ahead.outdoor_c) / 1e3
        heat = qp.variables(count, 0, self.capacity_kw)
        nodes = [qp.variables(count) for _ in range(OFFSET)]
        matrices = building.by_quarters[ahead.quarters]
        totals = matrices[:, :, 3] * self.felt_c[:, None]
        totals += matrices[:, :, 4] * ahead.ghi_w_m2[:, None]
        totals[0] += matrices[0, :, :OFFSET] @ self.start.nodes_c[:OFFSET]
        earlier = [before(node) for node in nodes]
        for i, node in enumerate(nodes):
            terms = [(each, -matrices[:, i, j]) for j, each in enumerate(earlier)]
            rows = qp.equal(totals[:, i], (node, 1), (heat, -1e3 * matrices[:, i, 5]), *terms)
        self.emitter_rows = rows

        self.read |= {"heat": heat, "air": nodes[AIR], "emitter": nodes[EMITTER]}
        self.nodes = nodes

    def _add_own_control(self) -> None:
        """Let the unit keep the band. A plan may give more heat than it would, or just the same."""
        qp, heat, air = self.qp, self.read["heat"], self.read["air"]
        self.low_c, self.high_c = self.ahead.low_c, self.ahead.high_c
        self.cold = qp.variables(self.count, 0)  # that is the unit's care
        if self.start.zones is Zones.LEFT:
            has_model = math.isfinite(self.model.power_error)
            own_kw = has_model * self._by_interval(self._own.heat_w) / 1e3
            qp.square(self.penalty / (0.01 * self.rated_kw) ** 2 / 50, own_kw, (heat, 1))
            return
        feedback = feedback_w_k(self.model.building)
        lack, warm = (qp.variables(self.count, 0, cost=k * self.penalty) for k in (1, _WARM_K))
        curve_c = self._by_interval(self._stretch.curve_w) / feedback
        qp.at_most(-curve_c, (heat, -1e3 / feedback), (air, -1), (lack, -1))
        self.high_c = self.high_c - self.model.true_error_k
        qp.at_most(self.high_c, (air, 1), (warm, -1))

    def _add_band(self) -> None:
        qp, ahead, count, air = self.qp, self.ahead, self.count, self.read["air"]
        self.low_c, self.high_c = self._band_c()
        # The first hundredths of a kelvin only eat into the margin, and are not worth a sprint.
        cold = qp.variables(count, 0, cost=_COLD_K * self.penalty)
        qp.square(self.start.firmness * _COLD_K2 * self.penalty, 0, (cold, 1))
        warm = qp.variables(count, 0, cost=_WARM_K * self.penalty)
        self.cold_rows = qp.at_most(-self.low_c, (air, -1), (cold, -1))
        # Nor may the room fall fast towards the edge: the guard would take over.
        lead = self.start.firmness * _TREND_H / self.hours
        trend = (air, -1 - lead), (before(air), lead), (cold, -1)
        first = _first(count, lead[0] * self.start.nodes_c[AIR])
        self.trend_rows = qp.at_most(-ahead.low_c - _MARGIN_K / 3 - first, *trend)
        self.warm_rows = qp.at_most(self.high_c, (air, 1), (warm, -1))
        self.cold = cold

    def _band_c(self) -> tuple[Floats, Floats]:
        """Return the band to plan in. It is narrower where the model or the sun may fail."""
        ahead, model, network = self.ahead, self.model, self.model.building.network
        blind_h = np.minimum(self.ahead_h, _MARGIN_GROWS_H)  # after that, a replan can make up
        error_k = model.true_error_k
        sun_w, doubt = ahead.ghi_w_m2 * network.apertures_m2.sum(), self.start.doubt
        sun_k = doubt * _SUN_DOUBT * sun_w * blind_h * HOUR_S / network.capacities_j_k.sum()
        margin_k = doubt * _MARGIN_K + sun_k
        margin_k += (doubt * _GROWING_MARGIN_K + error_k) * np.sqrt(blind_h / _MARGIN_GROWS_H)
        margin_k += _DIP_SHARE * self.dip_k * bool(self.home.tank)  # a reheat may be forced
        # The unit's own margin is enough, and a wider one would cost more than a plan can save.
        margin_k = np.minimum(margin_k, self.home.setpoint_above_k)
        margin_k += max(model.noise_k - 0.05, 0) / 2 + self.start.raised_k
        low_c = ahead.low_c + np.minimum(margin_k, 0.6 * (ahead.high_c - ahead.low_c))
        return low_c, np.maximum(ahead.high_c - sun_k / 2, low_c)

    def _add_heat_pump(self) -> None:
        qp, building, performance = self.qp, self.model.building, self.model.performance
        heat, air, emitter = (self.read[name] for name in ("heat", "air", "emitter"))
        last_kw, per_k = self.last_w / 1e3, performance.per_supply_k
        share = self._share(self.last_emitter_c, self.last_w)
        step_kw, least_bend = _RATE_STEP * self.rated_kw, 0.02 / self.rated_kw
        below, above = (
            self._share(self.last_emitter_c, self.last_w + 1e3 * kw) for kw in (-step_kw, step_kw)
        )
        rise = np.maximum((above - below) / (2 * step_kw), least_bend)
        self.bend = rise + last_kw * (above - 2 * share + below) / (2 * step_kw**2)
        self.bend = np.maximum(self.bend, rise / 2)
        self.slope = share + rise * last_kw
        by_emitter = per_k * last_kw
        self.heating += [
            (heat, self.slope),
            (emitter, by_emitter / 2),
            (before(emitter), by_emitter / 2),
        ]
        self.fixed_kw = -rise * last_kw**2 - by_emitter * self.last_emitter_c
        self.fixed_kw[0] += by_emitter[0] / 2 * self.start.nodes_c[EMITTER]
        weight = self.weight * self.hours
        qp.square(weight * self.bend, last_kw, (heat, 1))
        # Heat times the emitter's lead over the air is, over time, the square of that lead.
        lead_k = self.last_emitter_c - self.last_air_c
        lead_k = (lead_k + np.append(lead_k[1:], lead_k[-1])) / 2
        qp.square(weight * per_k * building.emitter_w_k / 1e3, lead_k, (emitter, 1), (air, -1))
        self.tank_share = performance.of_tank(self.ahead.outdoor_c)
        self.least_tank_c = np.full(self.count, np.nan)

    def _add_heat_left(self) -> None:
        """Give it a part of what it costs to make, and nothing in summer."""
        kwh_k = self.model.building.network.capacities_j_k / J_PER_KWH
        needed = min(max(self.need_w / (0.15 * self.home.heat_pump.heat_w), 0), 1)
        eur_kwh = _LEFT_HEAT * needed * self.least_price * self._mean(self.slope)
        for node, each in zip(self.nodes, kwh_k, strict=True):
            self.qp.cost(node[-1:], -eur_kwh * each)

    def _add_tank(self) -> None:
        qp, ahead, hours, count, start = self.qp, self.ahead, self.hours, self.count, self.start
        label = self.home.tank
        assert label is not None
        kwh_k, rate_kw = label.capacity_j_k / J_PER_KWH, TANK_RATE * self.rated_kw
        drawn_kwh = np.cumsum(ahead.draw_w / 1e3 * hours)
        soon_kwh = np.interp(self.ahead_h + _DRAWS_AHEAD_H, self.ahead_h, drawn_kwh) - drawn_kwh
        least_c = label.low_c - _TANK_BELOW_K + _DRAWS_IN_HAND * soon_kwh / kwh_k
        least_c += min(_TANK_K_PER_DIP_K * self._mean(self.dip_k), _TANK_BELOW_K / 2)
        least_c = np.minimum(least_c, (label.low_c + label.high_c) / 2)
        self.least_tank_c = least_c.copy()
        power_kw = self.tank_share * rate_kw
        risk = self._peak_risk(power_kw, linear=False) / rate_kw
        if start.legionella_due_h < 24:
            in_time = self.ahead_h <= max(start.legionella_due_h, hours[0])
            cost = self.tank_share * self.last_marginal + risk - 1e-4 * self.ahead_h
            least_c[np.where(in_time, cost, np.inf).argmin()] = label.high_c - 1

        waits = start.tank_waits & (self.ahead_h <= 1)
        heat = qp.variables(count, 0, np.where(waits, 1e-3, rate_kw), risk * hours)
        # A warmer tank takes the heat for each draw at a worse COP.
        warmth = self.least_price * self.model.performance.per_supply_k * drawn_kwh[-1]
        warmth *= _COIL_K_PER_TANK_K * hours / self.ahead_h[-1]
        worth = _first(count, _LEFT_CHARGE * self.least_price * self._mean(self.tank_share))[::-1]
        tank = qp.variables(
            count, most=max(label.high_c, start.tank_c), cost=warmth - worth * kwh_k
        )
        loss_kw_k = label.standing_loss_w_k / 1e3
        totals = (loss_kw_k * AMBIENT_C - ahead.draw_w / 1e3) * hours
        totals[0] += kwh_k * start.tank_c
        qp.equal(totals, (tank, kwh_k + loss_kw_k * hours), (before(tank), -kwh_k), (heat, -hours))
        short = qp.variables(count, 0, cost=_SHORT_K * self.penalty)
        qp.at_most(-least_c, (tank, -1), (short, -1))
        qp.at_most(1, (self.read["heat"], 1 / self.capacity_kw), (heat, 1 / rate_kw))
        # A reheat comes in one piece, so the room must be warm enough to go without for a while.
        dips = (self.dip_k * np.where(hours < 1, 1, 2) / rate_kw)[1:]
        room = (self.read["air"][:-1], -1), (self.cold[:-1], -1)
        qp.at_most(-ahead.low_c[:-1] - 0.05, *room, (heat[1:], dips))
        self.heating.append((heat, self.tank_share))
        self.read |= {"tank_heat": heat, "tank": tank}

    def _add_battery(self) -> None:
        battery = self.home.battery
        assert battery is not None
        worth = _LEFT_CHARGE * max(self.least_price - battery.wear_eur_kwh, 0) * battery.efficiency
        charge_kwh = min(max(self.start.battery_kwh, 0), battery.capacity_kwh)
        taken, given, charge = add_battery(self.qp, battery, self.hours, charge_kwh, worth)
        if "battery_w" not in self.home.actions:  # its own control charges it from spare PV alone
            self.qp.at_most(np.maximum(self.ahead.pv_w - self.ahead.load_w, 1) / 1e3, (taken, 1))
        elif self.home.peak_eur_kw_month:  # it keeps some charge for the load's spikes
            spikes = self._peak_risk(self.slope * self.last_w / 1e3, linear=True, covered=False)
            lack = self.qp.variables(self.count, 0, cost=(spikes / 4 + 1e-4) * self.hours)
            reserve_kwh = min(_BATTERY_IN_HAND_KWH, 0.4 * battery.capacity_kwh)
            self.qp.at_most(-reserve_kwh, (charge, -1), (lack, -1))
        self.others += [(taken, 1), (given, -1)]
        self.read |= {"taken": taken, "given": given, "charge": charge}

    def _add_meter(self) -> Ints:
        qp, ahead, hours, count, home = self.qp, self.ahead, self.hours, self.count, self.home
        export = np.minimum(ahead.export_eur_mwh / 1e3, self.price - 1e-4)
        if "export_limit_w" in home.actions:  # what would cost to export is curtailed
            export = np.minimum(np.maximum(export, 0), self.price - 1e-4)
        bought = qp.variables(count, 0, cost=self.price * hours)
        sold = qp.variables(count, 0, cost=-export * hours)
        # Near zero nobody knows which way the meter will turn, so the price passes from the one to
        # the other gradually. A battery takes up that doubt.
        spread_kw = ahead.spread_w / 1e3 * ("charge" not in self.read) + 1e-2
        spread_kw = np.minimum(spread_kw, ahead.pv_w / 1e3 + 1e-2)
        unsure = qp.variables(count, -spread_kw, spread_kw, (self.price + export) / 2 * hours)
        qp.square((self.price - export) * hours / (4 * spread_kw), 0, (unsure, 1))
        self.meter = meter = [(bought, 1), (sold, -1), (unsure, 1)]
        used = [(variables, -np.asarray(each)) for variables, each in self.heating + self.others]
        balance = qp.equal((ahead.load_w - ahead.pv_w) / 1e3 + self.fixed_kw, *meter, *used)

        if home.peak_eur_kw_month:
            # A higher peak serves the rest of the month, of which the horizon pays its share.
            share = min(3 * self.ahead_h[-1] / max(self.start.month_left_h, 1), 1)
            peak = qp.variables(1, self.start.peak_w / 1e3, cost=share * home.peak_eur_kw_month)
            qp.at_most(0, *meter, (np.repeat(peak, count), -1))
            self.read["peak"] = peak
            last_kw = self.last_w / 1e3
            risk = self._peak_risk(self._share(self.last_emitter_c, self.last_w) * last_kw, True)
            qp.cost(self.read["heat"], risk * self.slope * hours)
            bend = risk * self.slope**2 * hours / (2 * ahead.spike_mean_w / 1e3)
            qp.square(bend, last_kw, (self.read["heat"], 1))
        if home.connection_w:
            over = qp.variables(count, 0, cost=100 * self.mean_price * hours)
            qp.at_most(home.connection_w / 1e3, *meter, (over, -1))
        if np.isfinite(ahead.dimmed_w).any():
            cap_kw = np.minimum(ahead.dimmed_w / 1e3, 1e3)
            over = qp.variables(count, 0, cost=100 * self.mean_price * hours)
            qp.at_most(cap_kw - self.fixed_kw, *self.heating, *self.others[:1], (over, -1))
        return balance

    def _peak_risk(self, power_kw: Floats, linear: bool, covered: bool = True) -> Floats:
        """Return the peak charge to expect from an hour at this power, as a spike may fall in it.

        Spikes of load have an exponential tail. If `linear`, it is the charge for one more kW.
        """
        ahead, battery = self.ahead, self.home.battery
        room_w = self.start.peak_w + 0.5 * ahead.pv_w - ahead.spike_from_w
        if covered and battery and not math.isnan(self.start.battery_kwh):
            room_w = room_w + min(battery.power_w, 1e3 * battery.capacity_kwh)
        chance, without = (
            ahead.spike_share * np.exp(np.minimum((w - room_w) / ahead.spike_mean_w, 0))
            for w in (1e3 * power_kw, 0)
        )
        risk = chance
        if not linear:
            beyond_kw = np.clip(power_kw - room_w / 1e3, 0, power_kw)
            risk = (chance - without) * ahead.spike_mean_w / 1e3 + chance * beyond_kw
        return _UNDEFENDED * self.home.peak_eur_kw_month * HOUR_S / QUARTER_S * risk


def _first(count: int, value: float) -> Floats:
    """Return zeros after one value."""
    values = np.zeros(count)
    values[0] = value
    return values
