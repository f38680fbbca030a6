"""What a convex programme cannot choose: when to reheat the tank, and when the compressor runs.

Each is a search forward through the quarters, which keeps the best way to each kind of state. Heat
and power are worth what a programme's marginal prices say.
"""

import math
from typing import Any

import numpy as np

from heatlab.controllers.home.optimum.programme import Course, Reheats, supply_excess_k
from heatlab.controllers.home.optimum.truth import HOURS, OVER_EUR_KWH, STEPS, TrueState, Truth
from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.layout import J_PER_KWH
from heatlab.twin.core.time import STEP_S, STEPS_PER_HOUR, STEPS_PER_WEEK
from heatlab.twin.home import guard_stages, heat_pump, tank, unit_control
from heatlab.twin.home.compiled import compiled, jitable
from heatlab.twin.home.tank import LAYERS, LEGIONELLA_C, MIDDLE

_RATES = np.array([0, 1, 1.5, 2.25, 3.5])  # of the least heat
_CLEAR_K = 1.2  # of where the guard would take the tank over
_LOW_EUR_K, _FORCED_EUR = 0.05, 0.01  # for a step of that, and of a reheat that the unit forces
_HOPELESS_EUR = 1.0
_MOST_STATES, _MEAN_BINS, _TOP_BINS, _TOP_BIN_K = 1500, 400, 50, 2.0
# A tank's state, after its layers.
_DUE, _CLEANSING, _CLEANSED, _LOW, _HEAT, _POWER, _COST, _MERIT = range(LAYERS, LAYERS + 8)
# The columns of `MarginalPrices.table`, and of what else the search for reheats knows of a quarter.
_CHEAP, _DEAR, _FREE_KW, _CAP_KW, _PEAK_EUR_KW, _MOST_KW, _SHARE_KW = range(7)
_OUTDOOR_C, _KEPT, _FORGONE_EUR, _START_EUR = range(4)
_COUNTDOWN = "due_steps", "cleansing"
_DEBT_BINS, _SWING_EUR_K2H, _MOST_SWING_K = 61, 0.1, 1.2
_IMPOSSIBLE_EUR = 1e3


class MarginalPrices:
    """What further electricity costs in each quarter of a course, and what its heat is worth."""

    def __init__(self, truth: Truth, span: slice, course: Course, peak_kw: Floats) -> None:
        self.truth, self.span, self.course = truth, span, course
        net_kw = truth.net_kw[span].mean(axis=1)
        self.cheap, self.dear, self.free_kw = truth.export[span], truth.price[span], -net_kw
        self.cap_kw = np.minimum(peak_kw, 1e4) - truth.net_kw[span].clip(0).mean(axis=1)
        self.cap_kw += (-truth.net_kw[span]).clip(0).min(axis=1)
        self.share_kw = truth.share_kw[span] - net_kw
        if battery := truth.plate.battery:
            self.share_kw -= np.minimum(course.battery_kw, 0)
            self.cheap = self.dear = course.power_eur_kwh
            stock_kw = course.battery_kwh / HOURS / 4 + (-course.battery_kw).clip(0)
            self.cap_kw += np.minimum(stock_kw, battery.power_w / 1e3)
        self.peak_eur_kw = np.array(truth.peak_eur_kw)[truth.month[span]]

    def table(self) -> Floats:
        """Return a row for each quarter, as `_spent_eur` takes it."""
        columns = self.cheap, self.dear, self.free_kw.clip(0), self.cap_kw.clip(0), self.peak_eur_kw
        return np.column_stack([*columns, self.truth.most_kw[self.span], self.share_kw.clip(0)])

    def gain_eur(self, heat_kw: Any) -> Floats:
        """Return what this heat to the zones is worth, less its cost."""
        truth, course = self.truth, self.course
        supply_c = truth.emitters_c(course.nodes_c) @ truth.shares + supply_excess_k(truth, course)
        supply_c += heat_kw / truth.water_kw_k.sum()
        power_kw = heat_kw * truth.per_heat(self.span, supply_c)
        return course.heat_eur_kwh * heat_kw * HOURS - _spent_eur(self.table().T, power_kw)


@jitable
def _spent_eur(prices: Any, power_kw: Any) -> Any:
    cheap, dear, free_kw, cap_kw = prices[_CHEAP], prices[_DEAR], prices[_FREE_KW], prices[_CAP_KW]
    energy_eur = HOURS * (cheap * power_kw + (dear - cheap) * np.maximum(power_kw - free_kw, 0))
    peak_eur = prices[_PEAK_EUR_KW] * np.maximum(power_kw - cap_kw, 0)
    energy_eur += OVER_EUR_KWH * HOURS * np.maximum(power_kw - prices[_SHARE_KW], 0)
    return energy_eur + peak_eur + _IMPOSSIBLE_EUR * (power_kw > prices[_MOST_KW])


def best_reheats(prices: MarginalPrices, start: TrueState, start_eur: float) -> Reheats:
    """Return the cheapest way to keep the tank hot, with its true layers and legionella cycle."""
    truth, span, guide = prices.truth, prices.span, prices.course
    label, count = truth.home.tank, len(guide.heat_kw)
    if label is None:
        return Reheats(*np.zeros((3, count)))
    zones_kw = guide.heat_kw.sum(axis=1)
    forgone_eur = prices.gain_eur(np.maximum(zones_kw, truth.least_kw)).clip(0)
    starts_eur = start_eur * (1.1 - (zones_kw / truth.least_kw).clip(0, 1))
    # What is in the tank counts as what it would cost to put there, which rises with temperature.
    eur_kwh = max(float(np.quantile(prices.dear, 0.3)), 0.01) / truth.kept[span].mean()
    warm, hot = (eur_kwh * truth.per_heat(span, c).mean() for c in (tank.TAP_C, tank.TAP_C + 20))
    kwh_k = label.capacity_j_k / J_PER_KWH
    figures = truth.figures | {
        "layer_eur_k": warm * kwh_k / LAYERS,
        "layer_eur_k2": (hot - warm) / 40 * kwh_k / LAYERS,
        "due_eur_step": (hot - warm) * kwh_k * 10 / STEPS_PER_WEEK,
        "bin_k": min(max(truth.least_kw * HOURS / kwh_k / 2.5, 0.25), 1.0),
        "lack_k": 0.0,  # of the zones, by which the unit would hurry a reheat
        "end_worth": span.stop < truth.count,
    }
    record = np.array([tuple(figures.values())], [(name, float) for name in figures])
    state = np.zeros(_MERIT + 1)
    state[:_CLEANSED] = *start.heating["layers_c"], *map(start.heating.get, _COUNTDOWN)
    state[_LOW], state[_HEAT] = start.guard["tank"]["is_low"], start.heating["on"]
    quarters = np.column_stack([truth.outdoor_c[span], truth.kept[span], forgone_eur, starts_eur])
    found = _search_reheats(record, state, quarters, 1e3 * truth.draw_kw[span], prices.table())
    return Reheats(*found)


@compiled
def _search_reheats(
    record: Any, start: Floats, quarters: Floats, draws_w: Floats, prices: Floats
) -> Floats:
    home, count, width = record[0], len(quarters), len(start)
    states = np.empty((2, _MOST_STATES, width))
    ways = np.empty((count, _MOST_STATES, 4), np.float32)  # heat, power, mean, the state before
    places = np.full(2 * _MEAN_BINS * _TOP_BINS, -1)
    keys, state = np.full(_MOST_STATES, 0), np.empty(width)
    _copy(start, states[0, 0])
    alive, best_eur = 1, 0.0
    for q in range(count):
        old, new, born, limit_eur = states[q % 2], states[1 - q % 2], 0, best_eur + _HOPELESS_EUR
        best_eur = math.inf
        for parent in range(alive):
            if old[parent, _MERIT] > limit_eur:
                continue
            for rate in _RATES:
                _copy(old[parent], state)
                asked_w = rate * heat_pump.least_heat_w(home)
                is_last = _through_quarter(home, state, asked_w, quarters[q], draws_w[q])
                if state[_HEAT] > 0:
                    state[_COST] += _spent_eur(prices[q], state[_POWER]) + quarters[q, _FORGONE_EUR]
                    state[_COST] += quarters[q, _START_EUR] * (old[parent, _HEAT] == 0)
                mean_c = _appraise(home, state)
                key = int(state[_CLEANSED]) * _MEAN_BINS + int(mean_c / home["bin_k"])
                key = key * _TOP_BINS + int(state[LAYERS - 1] / _TOP_BIN_K)
                place = places[key]
                if place < 0 and born < _MOST_STATES:
                    place, places[key], keys[born], new[born, _MERIT] = born, born, key, math.inf
                    born += 1
                if place >= 0 and state[_MERIT] < new[place, _MERIT]:
                    _copy(state, new[place])
                    way = ways[q, place]
                    way[0], way[1], way[2], way[3] = state[_HEAT], state[_POWER], mean_c, parent
                    best_eur = min(best_eur, state[_MERIT])
                if is_last:
                    break
        for place in range(born):
            places[keys[place]] = -1
        alive = born
    place = _least(states[count % 2, :alive, _MERIT if home["end_worth"] else _COST])
    found = np.empty((3, count))
    for q in range(count - 1, -1, -1):
        for n in range(3):
            found[n, q] = ways[q, place, n]
        place = int(ways[q, place, 3])
    return found


@jitable
def _appraise(home: Any, state: Floats) -> float:
    """Set a state's merit, which is its cost less what it holds. Return its mean temperature."""
    mean_c, worth_eur = 0.0, home["due_eur_step"] * state[_DUE]
    for n in range(LAYERS):
        above_k = state[n] - tank.TAP_C
        worth_eur += above_k * (home["layer_eur_k"] + home["layer_eur_k2"] * above_k)
        mean_c += state[n] / LAYERS
    state[_MERIT] = state[_COST] - worth_eur
    return mean_c


@jitable
def _least(values: Floats) -> int:
    place = 0
    for other in range(len(values)):
        if values[other] < values[place]:
            place = other
    return place


@jitable
def _copy(source: Floats, target: Floats) -> None:
    for n in range(len(source)):  # an assignment of arrays takes seconds to compile
        target[n] = source[n]


@jitable
def _through_quarter(
    home: Any, state: Floats, asked_w: float, quarter: Floats, draws_w: Floats
) -> bool:
    """Take a tank through a quarter as the plant would. Tell if asking for more changes nothing."""
    layers_c, outdoor_c, layer_j_k = state[:LAYERS], quarter[_OUTDOOR_C], home["layer_j_k"]
    state[_HEAT] = state[_POWER] = 0.0
    is_most = False
    for step in range(STEPS):
        top_c, middle_c, low_c = layers_c[LAYERS - 1], layers_c[MIDDLE], home["tank_low_c"]
        lack_k = max(
            low_c + guard_stages.TOP_MARGIN_K - top_c, low_c - guard_stages.RUNS_LOW_K - middle_c
        )
        state[_COST] += _LOW_EUR_K * min(max(lack_k + _CLEAR_K, 0.0), _CLEAR_K)
        is_reheated = middle_c > home["tank_own_c"] - home["hysteresis_k"]
        state[_LOW] = lack_k >= 0 or (state[_LOW] > 0 and not is_reheated)
        is_full = middle_c >= home["tank_high_c"] - tank.FULL_WITHIN_K
        early_steps = tank.LEGIONELLA_EARLY_H * STEPS_PER_HOUR if is_full and asked_w > 0 else 0.0
        if state[_DUE] <= early_steps:
            state[_CLEANSING] = 1.0
        tank.draw(layers_c, layer_j_k, draws_w[step])
        tank.cool(layers_c, home["tank_kept"])
        heat_w, target_c = 0.0 if is_full else asked_w, home["tank_high_c"]
        is_forced = state[_CLEANSING] + state[_LOW] > 0
        if is_forced:
            heat_w = unit_control.reheat_w(home, top_c)
            target_c = LEGIONELLA_C + 0.1 if state[_CLEANSING] else target_c
            state[_COST] += _FORCED_EUR
        if heat_w > 0:
            around_c = tank.around_coil_c(layers_c)
            most_w = heat_pump.capacity_w(home, outdoor_c, around_c + heat_w / home["coil_w_k"])
            most_w = min(most_w, tank.room_for_w(layers_c, layer_j_k, target_c) / quarter[_KEPT])
            is_most, heat_w = heat_w >= most_w, min(heat_w, most_w)
            pump_w = min(heat_w, max(home["max_supply_c"] - around_c, 0.0) * home["coil_w_k"])
            wanted_w = heat_w if is_forced else min(heat_w, heat_pump.least_heat_w(home))
            element_w = min(max(wanted_w - pump_w, 0.0), home["element_w"])
            supply_c = around_c + (pump_w + element_w) / home["coil_w_k"]
            tank.heat(layers_c, layer_j_k, pump_w * quarter[_KEPT] + element_w)
            power_w = pump_w / heat_pump.cop(home, outdoor_c, supply_c) + element_w
            state[_HEAT] += (pump_w + element_w) / STEPS / 1e3
            state[_POWER] += power_w / STEPS / 1e3
        state[_DUE] -= 1
        if layers_c[0] >= LEGIONELLA_C:
            state[_DUE], state[_CLEANSING], state[_CLEANSED] = STEPS_PER_WEEK, 0.0, 1.0
    return is_most


def best_runs(
    prices: MarginalPrices,
    start: TrueState,
    reheats: Reheats,
    may_run: Bools,
    start_eur: float,
    strictness: float,
) -> Bools:
    """Return in which quarters the compressor heats the zones, in whole runs near to a course.

    A run gives at least the least heat, so the zones swing about the course. That swing has a cost,
    which `strictness` scales.
    """
    truth, course = prices.truth, prices.course
    zones, label = truth.home.zones.values(), truth.plate.heat_pump
    planned_kw = course.heat_kw.sum(axis=1)
    running_kw, to_tank = np.maximum(planned_kw, truth.least_kw), reheats.heat_kw > 0
    buffer_j_k = sum(
        zone.air_capacity_j_k
        + zone.sized_emitter().capacity_j_k
        + min(zone.mass_capacity_j_k, zone.mass_conductance_w_k * 7200)  # what follows in two hours
        for zone in zones
    )
    k_kw = STEPS * STEP_S * 1e3 / buffer_j_k
    on_eur = ~may_run * _IMPOSSIBLE_EUR - prices.gain_eur(running_kw)
    # A row a quarter, and a column for off and for on.
    costs_eur = np.column_stack([to_tank * _IMPOSSIBLE_EUR, ~to_tank * on_eur])
    swings_k = k_kw * np.column_stack([-planned_kw, ~to_tank * running_kw - planned_kw])
    least = np.ceil(np.array([label.min_off_steps, label.min_on_steps]) / STEPS).clip(1).astype(int)
    # A mode is off or on, with the quarters for which it must still stay so.
    modes = [(on, wait) for on in (0, 1) for wait in range(least[on])]
    following = [
        [
            modes.index((on, max(wait - 1, 0)) if on == was else (on, least[on] - 1))
            if on == was or not wait
            else -1
            for on in (0, 1)
        ]
        for was, wait in modes
    ]
    was_on = int(start.heating["on"])
    mode = modes.index((was_on, min(int(start.heating["wait_steps"]) // STEPS, least[was_on] - 1)))
    swing_eur = (
        strictness * _SWING_EUR_K2H * HOURS * sum(zone.heat_loss_w_k for zone in zones) / 200
    )
    on = _search_runs(
        costs_eur, swings_k, np.array(following), mode, least[0], start_eur, swing_eur
    )
    return (on > 0) & may_run


@compiled
def _search_runs(
    costs_eur: Floats,
    swings_k: Floats,
    following: Any,
    mode: int,
    off_modes: int,
    start_eur: float,
    swing_eur: float,
) -> Any:
    count, size = len(costs_eur), len(following) * _DEBT_BINS
    totals_eur, aheads_k = np.full((count + 1, size), math.inf), np.full((count + 1, size), 0.0)
    parents = np.full((count + 1, size), 0)
    totals_eur[0, mode * _DEBT_BINS] = 0.0
    for q in range(count):
        for place in range(size):
            mode = place // _DEBT_BINS
            for on in range(2):
                if totals_eur[q, place] == math.inf or following[mode, on] < 0:
                    continue
                ahead_k = aheads_k[q, place] + swings_k[q, on]
                total_eur = totals_eur[q, place] + costs_eur[q, on]
                total_eur += start_eur * on * (mode < off_modes)
                total_eur += swing_eur * ahead_k**2 * (1 if ahead_k > 0 else 3)
                share = min(max(0.5 + ahead_k / _MOST_SWING_K / 2, 0.0), 1.0)
                new = following[mode, on] * _DEBT_BINS + int(share * (_DEBT_BINS - 1))
                if total_eur < totals_eur[q + 1, new]:
                    totals_eur[q + 1, new], aheads_k[q + 1, new] = total_eur, ahead_k
                    parents[q + 1, new] = place
    place, found = _least(totals_eur[count]), np.full(count, 0)
    for q in range(count, 0, -1):
        found[q - 1] = place // _DEBT_BINS >= off_modes
        place = parents[q, place]
    return found
