"""The homes under `fleet-mpc`: what each plans, and what it gives up within a quarter-hour."""

import math
from typing import NamedTuple

import numpy as np

from heatlab.controllers.base import Briefing, Observation, Outlook, Request, State
from heatlab.controllers.fleet.each_home import EachHome, stacked
from heatlab.controllers.fleet.meter import Allowance, Expected
from heatlab.controllers.fleet.sharing import Intervals
from heatlab.controllers.home.dispatch import Actions, Demand, Moment
from heatlab.controllers.home.forecasts import graded_quarters
from heatlab.controllers.home.history import known
from heatlab.controllers.home.mpc import HomeMpc, HomeMpcSettings
from heatlab.controllers.home.programme import Programme
from heatlab.controllers.home.schedule import Nudge
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import HOUR_S, QUARTER_S, QUARTERS_PER_DAY, STEP_H, STEP_S

# What a home may be asked for, from the least to the most. Each includes those before it.
FREE, BATTERY, SLOW, STOP = range(4)

_LEAST_SPARE_K = 0.03
_OF_THE_MARGIN_K = 0.1  # what a cut may take from the margin above the band's edge
_FELT_FROM_S, _FELT_UNTIL_S, _WITHHELD_FADES_S = HOUR_S, 4 * HOUR_S, 2 * HOUR_S
_STAYS_K = 0.05  # a home that is cut stays so, which spares starts and changes of setpoints
_USUAL_DAYS = 0.25  # over which a heat pump that follows no plan shows what it will take
_REFUSED_K = 0.3  # a home whose guard has refused a stop has less to spare than it seemed
_FOLLOWS_UP, _FOLLOWS_DOWN, _ABOVE_LEAST = 0.4, 0.2, 1.2  # what a unit makes of a new setpoint
_USUAL_COP, _USUAL_STORE_H = 3.5, 0.5  # without a model: hours of rated heat for a kelvin


class Offer(NamedTuple):
    """What a home expects to import in this step, and how well it could do with less."""

    imports_w: list[float]  # from `FREE` to `STOP`
    base_w: float  # its load less its PV
    spare_k: float
    was_cut: bool


class Member(HomeMpc):
    """A home's `mpc`, whose step waits between `offer` and `carry_out` for the coordinator."""

    def __init__(self, briefing: Briefing, settings: HomeMpcSettings) -> None:
        super().__init__(briefing, settings)
        self._cut, self._withheld_k, self._free_w = FREE, 0.0, 0.0
        self._now: Moment | None = None
        self._demand: Demand | None = None
        self._base_w, self._powers_w = 0.0, [0.0] * (STOP + 1)

    def usual_w(self, intervals: Intervals) -> tuple[Floats, Floats]:
        """Return its import and its load less its PV, were the coming day like the last."""
        places = np.arange(intervals.quarters.sum()) % QUARTERS_PER_DAY - QUARTERS_PER_DAY
        power_w = _last_day(self.history.means("power_w", _USUAL_DAYS)).mean()
        load_w, pv_w = (
            intervals.means(_last_day(self.history.means(name, 1))[places])
            for name in ("load_w", "pv_w")
        )
        return power_w + load_w - pv_w, load_w - pv_w

    def is_left_to_unit(self) -> bool:
        """Tell whether its compressor cannot keep the band, so that no price should move it."""
        return self.schedule is not None and self._falls_short(self.schedule)

    def offer(self) -> Offer:
        """Return what it would import in this step, under each cut."""
        latest, self._now = self.history.latest, self.moment()
        self._demand = self._now and self.demand(self._now)
        self._base_w = base_w = known(latest["load_w"], 0.0) - known(latest["pv_w"], 0.0)
        if self._cut == STOP and latest["was_on"] > 0:
            self._withheld_k += _REFUSED_K * (not self._must_run(steps_ago=1))
        self._powers_w = self._heat_pump_w()
        imports_w = [
            base_w + power_w + self._battery_w(base_w, power_w, cut)
            for cut, power_w in enumerate(self._powers_w)
        ]
        return Offer(imports_w, base_w, self._spare_k(), self._cut >= SLOW)

    def carry_out(self, cut: int) -> Actions:
        """Return the step's actions under a cut."""
        now, demand, powers_w = self._now, self._demand, self._powers_w
        withheld_w, self._cut = powers_w[FREE] - powers_w[cut], cut
        self._withheld_k *= math.exp(-STEP_S / _WITHHELD_FADES_S)
        lacking_w = (
            max(withheld_w, demand.power_w - powers_w[cut]) if demand and withheld_w else withheld_w
        )
        self._withheld_k += lacking_w * _USUAL_COP * STEP_H / self._store_wh_k()
        self._free_w = powers_w[FREE] if withheld_w > 0 else 0.0
        if withheld_w > 0 and not self._is_steered():
            return self._steering.pause(self.room_c())
        if now is None:
            return self.step_back()
        if demand and withheld_w > 0:
            demand = demand._replace(power_w=min(demand.power_w, powers_w[cut]), is_cut=True)
        actions = self.follow(now, demand)
        if cut >= BATTERY and actions.get("battery_w", -math.inf) > -self._base_w - powers_w[cut]:
            del actions["battery_w"]  # its own control covers what the home uses
        return actions

    def save_state(self) -> State:
        return super().save_state() | {"cuts": [self._cut, self._withheld_k, self._free_w]}

    def load_state(self, state: State) -> None:
        super().load_state(state)
        self._cut, self._withheld_k, self._free_w = state.get("cuts", (FREE, 0.0, 0.0))

    def _is_steered(self) -> bool:
        return bool(self._now and self._demand and self._now.schedule.holds_band)

    def _heat_pump_w(self) -> list[float]:
        """Return the heat pump's power to expect under each cut."""
        latest, now, demand = self.history.latest, self._now, self._demand
        last_w, is_on = known(latest["power_w"], 0.0), latest["was_on"] > 0
        must_run = self._must_run()
        if latest["tank_heat_w"] > 0 and self._needs_its_reheat():
            return [last_w] * (STOP + 1)
        if now is None or demand is None or not self._is_steered():
            wanted_w = max(last_w, self._free_w)
            return [wanted_w] * STOP + [last_w if must_run else 0.0]
        least_w = float(now.schedule.least_power_w[now.k])
        wanted_w = max(demand.power_w, must_run * least_w)
        if demand.power_w and self.home.steering != "power":  # the unit follows in its own time
            share = 1.0 if demand.to_tank else _FOLLOWS_UP if wanted_w > last_w else _FOLLOWS_DOWN
            wanted_w = max(last_w + share * (wanted_w - last_w), least_w)
            least_w *= _ABOVE_LEAST
        if demand.to_tank and self._needs_its_reheat():
            return [wanted_w] * (STOP + 1)
        slows = self.home.steering != "sg-ready"
        slow_w = is_on * (min(wanted_w, least_w) if slows else wanted_w)
        return [wanted_w, wanted_w, slow_w, must_run * slow_w]

    def _must_run(self, steps_ago: int = 0) -> bool:
        """Tell whether the compressor is within its minimum run time."""
        runs = self.history["was_on"][: len(self.history) - steps_ago]
        runs = runs[-max(self.home.heat_pump.min_on_steps, 1) :]
        return bool((runs[-1:] > 0).any() and not (runs > 0).all())

    def _needs_its_reheat(self) -> bool:
        """Tell whether hot water is low, or the legionella cycle runs. Neither is cut."""
        label, latest, now, demand = self.home.tank, self.history.latest, self._now, self._demand
        middle_c = known(latest.get("tank_middle_c"), latest.get("tank_c", math.nan))
        if label is None or not middle_c > label.own_setpoint_c - label.hysteresis_k:
            return True
        if now and demand and self.history.tank:
            is_short = now.schedule.leaves_short(now.k, self.history.tank.mean_c)
            return demand.cleanses or is_short or not demand.to_tank
        return latest.get("legionella_due_h", math.inf) <= 0

    def _battery_w(self, base_w: float, power_w: float, cut: int) -> float:
        if (battery := self.home.battery) is None:
            return 0.0
        charge_kwh = known(self.history.latest.get("battery_kwh"), 0.0)
        least_w = -min(battery.power_w, 1e3 * charge_kwh / STEP_H)
        most_w = min(battery.power_w, 1e3 * (battery.capacity_kwh - charge_kwh) / STEP_H)
        asked = self._dispatch.electric(self._now, power_w) if self._now else {}
        wanted_w = asked.get("battery_w", own_w := -base_w - power_w)
        return min(max(min(wanted_w, own_w) if cut >= BATTERY else wanted_w, least_w), most_w)

    def _spare_k(self) -> float:
        """Return how far the home may cool, after what it has given up of late."""
        history, now, room_c = self.history, self._now, self.room_c()
        zones_c = self.forecaster.zones_c(history.time_s)
        if not zones_c or math.isnan(room_c) or (now and not self._demand):
            return -math.inf
        spare_k = room_c - zones_c[0][0]
        for prefix, (low_c, _) in zip(self.home.prefixes[1:], zones_c[1:], strict=False):
            spare_k = min(spare_k, known(history.latest.get(f"{prefix}measured_c"), low_c) - low_c)
        if now and now.schedule.holds_band:  # heat that is lacking now tells on the room later
            schedule = now.schedule
            first, last = schedule.index(history.time_s + np.array([_FELT_FROM_S, _FELT_UNTIL_S]))
            later_k = (schedule.indoor_c - schedule.low_c)[first : last + 1].tolist()
            spare_k = min(spare_k, sum(later_k) / len(later_k) + _OF_THE_MARGIN_K)
        else:
            spare_k -= _OF_THE_MARGIN_K
        return spare_k - self._withheld_k

    def _store_wh_k(self) -> float:
        if self._now and self._now.schedule.holds_band:
            return 1e3 * self._now.model.building.storage[1]
        return _USUAL_STORE_H * self.home.heat_pump.heat_w


class HomeBid:
    """A home's programme, as a `Bidder`."""

    def __init__(self, member: Member, programme: Programme) -> None:
        self._member, self._programme = member, programme
        self.planned_w = self.base_w = programme.ahead.load_w - programme.ahead.pv_w
        if (last := member.schedule) is None:
            self.answer(None)
        else:
            steered_w = last.grid_w - last.load_w + last.pv_w
            self.planned_w = self.base_w + steered_w[last.index(programme.middle_s)]

    def answer(self, nudge: Nudge | None) -> None:
        """Plan under a nudge."""
        if (planned_w := self._programme.solve(nudge)) is not None:
            self.planned_w = planned_w

    def accept(self) -> None:
        """Follow the last answer."""
        self._member.take(self._programme)


class Homes:
    """All homes of a fleet, as the coordinator meets them."""

    def __init__(self, briefing: Briefing, settings: HomeMpcSettings) -> None:
        assert briefing.fleet is not None
        self._fleet, self.members = briefing.fleet, list[Member]()

        def new(own: Briefing) -> Member:
            self.members.append(Member(own, settings))
            return self.members[-1]

        self._each, self._every_s = EachHome(briefing, new), 60 * settings.replan_minutes

    def quarters(self, start_s: int) -> Ints:
        """Return the lengths of a plan's intervals."""
        return graded_quarters(start_s)

    def plans_at(self, time_s: int, has_news: bool) -> bool:
        """Tell whether all homes plan in this step."""
        return time_s % (QUARTER_S if has_news else self._every_s) == 0

    def observe(self, observation: Observation) -> list[int]:
        """Take in a step, and return the homes that need a new plan."""
        seen = observation.each_home()
        return [k for k, member in enumerate(self.members) if member.observe(seen[k])]

    def hear(self, outlook: Outlook) -> None:
        """Take in news."""
        for member in self.members:
            member.forecaster.hear(outlook)

    def bid(self, number: int, intervals: Intervals, is_tight: bool) -> HomeBid | None:
        """Return a home's bid, or None while it follows no plan."""
        member = self.members[number]
        member.forecaster.quarters, member.is_needed = intervals.quarters, is_tight
        if (programme := member.programme()) is None or member.is_left_to_unit():
            member.take(programme)
            return None
        return HomeBid(member, programme)

    def usual_w(self, number: int, intervals: Intervals) -> tuple[Floats, Floats]:
        """Return the import of a home that has no plan, and the part that it cannot steer."""
        return self.members[number].usual_w(intervals)

    def dispatch(self, allowance: Allowance) -> tuple[Request, Expected]:
        """Return the step's actions, with the cuts that keep the fleet within its allowance."""
        offers = [member.offer() for member in self.members]
        imports_w, base_w, spare_k, was_cut = (np.array(part) for part in zip(*offers, strict=True))
        most_w = min(allowance.feeder_w[0], allowance.steered_w[0] + base_w.sum())
        cuts = fair_cuts(imports_w, spare_k, spare_k + _STAYS_K * was_cut, most_w)
        answers = [
            each.carry_out(cut) for each, cut in zip(self.members, cuts.tolist(), strict=True)
        ]
        expected_w = float(imports_w[np.arange(len(cuts)), cuts].sum())
        withheld_w = float(imports_w[:, FREE].sum()) - expected_w
        return stacked(answers, self._fleet), Expected(expected_w, withheld_w)

    def save_state(self) -> State:
        """Return each home's state."""
        return {"each": self._each.save_state()}

    def load_state(self, state: State) -> None:
        """Take what `save_state` gave."""
        self._each.load_state(state["each"])


def fair_cuts(imports_w: Floats, spare_k: Floats, ranks: Floats, most_w: float) -> Ints:
    """Return the mildest cuts that bring the sum of imports to `most_w`, or as near as they can.

    `imports_w` has a row a home and a column a cut. Each cut goes to the highest `ranks` first,
    and a home with no warmth to spare keeps its heat.

    >>> imports_w = np.array([[3, 3, 1, 0], [3, 3, 1, 0], [3, 3, 1, 0]]) * 1e3
    >>> spare_k = np.array([0.2, 0.0, 0.9])
    >>> [fair_cuts(imports_w, spare_k, spare_k, w).tolist() for w in (9e3, 7e3, 4e3, 0)]
    [[0, 0, 0], [0, 0, 2], [2, 0, 3], [3, 0, 3]]
    """
    cuts, order = np.full(len(ranks), FREE), np.argsort(-ranks, kind="stable")
    over_w = imports_w[:, FREE].sum() - most_w
    for cut in (BATTERY, SLOW, STOP):
        if over_w <= 0:
            break
        gives_w = np.maximum(imports_w[order, cuts[order]] - imports_w[order, cut], 0)
        gives_w *= (spare_k[order] > _LEAST_SPARE_K) | (cut == BATTERY)
        is_asked = (gives_w > 0) & (gives_w.cumsum() - gives_w < over_w)
        cuts[order[is_asked]] = cut
        over_w -= gives_w[is_asked].sum()
    return cuts


def _last_day(by_quarter: Floats) -> Floats:
    """Return a day's values, with the mean of the others for those that are not known."""
    day = np.append(np.full(QUARTERS_PER_DAY - len(by_quarter), np.nan), by_quarter)
    is_known = np.isfinite(day)
    return np.where(is_known, day, day[is_known].mean() if is_known.any() else 0.0)
