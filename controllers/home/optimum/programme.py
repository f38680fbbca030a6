"""The convex programme of a span of quarter-hours, with the compressor's power linearised.

Its first-order terms are those of the true COP, so a course that no longer moves is optimal for the
true physics. Below its least heat the compressor runs for part of a quarter, unless `on` is given.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from heatlab.controllers.home.optimum.truth import HOURS, OVER_EUR_KWH, STEPS, TrueState, Truth
from heatlab.controllers.home.qp import QuadraticProgramme, Term, before
from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.layout import J_PER_KWH
from heatlab.twin.home import guard_stages, tank
from heatlab.twin.home.zones import AIR, EMITTER, NODES

_COLD_EUR_KH, _GUARD_EUR_KH, _WARM_EUR_KH = 10.0, 10.0, 0.3  # for each 200 W/K that the home loses
_FAR_K, _FAR_KW = 3.0, 1e3
_BREACH_EUR_KWH = 20.0  # of a limit that the plant would enforce itself
_LEAST_EUR_KWH, _MOST_EUR_KWH = 0.03, 1.0  # at which curvature is priced
_IDLE_EUR_KWH = 1e-4  # keeps a battery from cycling for nothing


@dataclass(frozen=True)
class Course:
    """A row for each quarter: means over it, states at its end, and what a little more is worth."""

    heat_kw: Floats  # to each zone, before defrosts
    nodes_c: Floats
    battery_kw: Floats
    battery_kwh: Floats
    grid_kw: Floats
    peak_kw: Floats
    heat_eur_kwh: Floats
    power_eur_kwh: Floats
    nodes_eur_k: Floats
    charge_eur_kwh: Floats

    def __getitem__(self, span: slice) -> Self:
        return type(self)(*(getattr(self, part.name)[span] for part in fields(self)))

    @property
    def heats(self) -> Bools:
        """Whether the zones get heat worth the name."""
        total_kw = self.heat_kw.sum(axis=1)
        return total_kw > 0.02 * total_kw.max()

    def lack_k(self, low_c: Floats) -> Floats:
        """Return how far the coldest zone is below these temperatures."""
        return (low_c - self.nodes_c[:, AIR::NODES]).max(axis=1)

    @classmethod
    def guessed(cls, truth: Truth, span: slice) -> Self:
        """Return a course to start from: the heat that the unit's own control gives, smoothed."""
        own_kw = np.pad(truth.mean("heat_w")[span] / truth.kept[span] / 1e3, 24, "reflect")
        heat_kw = np.outer(np.convolve(own_kw, np.ones(49) / 49, "valid").clip(0), truth.shares)
        nodes_c = truth.low_c[span].repeat(NODES, axis=1)
        nodes_c[:, EMITTER::NODES] += heat_kw / truth.emitter_kw_k
        none = np.zeros(len(heat_kw))
        return cls(heat_kw, nodes_c, none, none, none, none, none, truth.price[span], nodes_c, none)


@dataclass(frozen=True)
class Reheats:
    """The tank's part in each quarter, once that is settled."""

    heat_kw: Floats
    power_kw: Floats
    tank_c: Floats  # the mean of its layers at the quarter's end


class Programme:
    """The cheapest course through a span. Add the tank in one of two ways, and then solve."""

    def __init__(self, truth: Truth, span: slice, start: TrueState, around: Course) -> None:
        self.qp = QuadraticProgramme()
        self._truth, self._span, self._start, self._around = truth, span, start, around
        self._count = len(around.heat_kw)
        self._first = np.arange(self._count) == 0
        self._size = max(sum(z.heat_loss_w_k for z in truth.home.zones.values()) / 200, 0.05)
        self._power: list[Term] = []
        self._fixed_kw = np.zeros(self._count)
        self._breach = self._new(0, cost=_BREACH_EUR_KWH * HOURS)
        self._slacks: list[tuple[Ints, float]] = []
        self.beside_eur = 0.0  # what `qp` leaves out of the cost, since no variable changes it
        self.cost_eur, self.penalty_eur = np.inf, 0.0
        self._building()

    def keep_band(self, low_c: Floats) -> None:
        """Keep the zones above these temperatures, and from being heated above their bands."""
        truth, span = self._truth, self._span
        for z, air in enumerate(self._nodes[AIR::NODES]):
            self.qp.at_most(-low_c[span, z], (air, -1), (self._slack(_COLD_EUR_KH), -1))
            self.qp.at_most(truth.high_c[span, z], (air, 1), (self._slack(_WARM_EUR_KH), -1))

    def keep_clear_of_guard(self, heats: Bools) -> None:
        """Keep the guard from seeing a zone leave the band, by the top only where it `heats`."""
        truth, first = self._truth, self._first
        noises = truth.noise_trends[self._span.start]
        for z, air in enumerate(self._nodes[AIR::NODES]):
            trend = self._new(), self._new()
            known = truth.trend_transition @ (self._start.trend(z) - noises[z])
            known += truth.trend_of_start * self._start.nodes_c[NODES * z + AIR]
            for n, part in enumerate(trend):
                self.qp.equal(
                    first * known[n],
                    (part, 1),
                    *zip(map(before, trend), -truth.trend_transition[n], strict=True),
                    (before(air), -truth.trend_of_start[n]),
                    (air, -truth.trend_of_end[n]),
                )
            ahead = (trend[0], -1), (trend[1], -guard_stages.AHEAD_H)
            least_c = truth.least_trend_c[self._span, z]
            self.qp.at_most(-least_c, *ahead, (self._slack(_GUARD_EUR_KH), -1))
            near = heats | np.append(heats[1:], False)
            rows = (
                (trend[0], 1),
                (trend[1], guard_stages.AHEAD_H),
                (self._slack(_GUARD_EUR_KH / 4), -1),
            )
            self.qp.at_most(truth.most_trend_c[self._span, z] + ~near * _FAR_K, *rows)

    def with_store(self, from_c: float, to_c: float) -> None:
        """Take the tank as a store of heat, whose water is warmed between two temperatures."""
        truth, span, label = self._truth, self._span, self._truth.home.tank
        self._compressor(np.ones(self._count, bool), None)
        if label is None:
            return
        kwh_k, above_k = label.capacity_j_k / J_PER_KWH, 1e3 * truth.least_kw / label.coil_w_k
        waters_c = np.linspace(from_c, to_c, 17)[1::2]
        per_heat = np.mean([truth.per_heat(span, c + above_k) for c in waters_c], axis=0)
        heat = self._new(0)
        self._power.append((heat, per_heat))
        self.qp.at_most(truth.capacity_kw(span, 0), (heat, 1), *((q, 1) for q in self._heat))
        # The emptiest tank that the guard lets be: a hot top, a lukewarm middle, a cold bottom.
        least_c = (3 * label.low_c - 2 * guard_stages.RUNS_LOW_K + 2 * tank.COLD_C) / tank.LAYERS
        start_c = float(np.mean(self._start.heating["layers_c"]))
        mean = self._new(min(least_c, start_c), max(label.high_c, tank.LEGIONELLA_C, start_c))
        kept = np.exp(-label.standing_loss_w_k / 1e3 * HOURS / kwh_k)
        drawn_k = truth.draw_kw[span].mean(axis=1) * HOURS / kwh_k
        self.qp.equal(
            self._first * kept * start_c + (1 - kept) * tank.AMBIENT_C - drawn_k,
            (mean, 1),
            (before(mean), -kept),
            (heat, -truth.kept[span] * HOURS / kwh_k),
            (self._slack(_COLD_EUR_KH / HOURS), -1 / kwh_k),
        )

    def with_reheats(self, reheats: Reheats, may_run: Bools, on: Bools | None = None) -> None:
        """Take the tank's part as given, and when the zones may be heated, or even are."""
        self._fixed_kw += reheats.power_kw
        self._compressor(may_run if on is None else on, on)

    def meter(self, peak_kw: Floats | float = 0.0, guide: Course | None = None) -> None:
        """Add battery and bill. The peak is paid up to `peak_kw` anyway.

        What is left at the end is worth what the last row of `guide` says.
        """
        truth, span, qp = self._truth, self._span, self.qp
        power, net_kw = self._new(), truth.net_kw[span]
        self._balance = qp.equal(self._fixed_kw, (power, 1), *((v, -c) for v, c in self._power))
        self._drawn = [(power, 1.0), *self._battery(power)]
        for variables, sign in self._drawn:
            qp.cost(variables, sign * truth.export[span] * HOURS)
        self.beside_eur += HOURS * truth.export[span] @ net_kw.mean(axis=1)
        bought = self._new(0, cost=(truth.price - truth.export)[span] * HOURS + 1e-6)
        # The meter nets each step. A battery can even the steps out, and without PV none exports.
        highest_kw = np.sort(net_kw)[:, ::-1].cumsum(axis=1) / STEPS
        for steps in range(1 if truth.plate.pv and not truth.plate.battery else STEPS, STEPS + 1):
            drawn = ((variables, sign * steps / STEPS) for variables, sign in self._drawn)
            qp.at_most(-highest_kw[:, steps - 1], *drawn, (bought, -1))
        if np.isfinite(truth.most_kw[span]).any():
            qp.at_most(truth.most_kw[span].clip(max=1e4), (power, 1), (self._breach, -1))
        if np.isfinite(share_kw := truth.share_kw[span]).any():
            self.charge_above(share_kw, eur_kwh=OVER_EUR_KWH)
        if truth.plate.connection_w:
            spilled = self._new(0, cost=truth.export[span].clip(0) * HOURS + 1e-6)
            given = ((variables, -sign) for variables, sign in self._drawn)
            qp.at_most(truth.connection_kw + net_kw.mean(axis=1), *given, (spilled, -1))
            limit_kw = np.maximum(truth.connection_kw, net_kw.clip(0).mean(axis=1))
            qp.at_most(limit_kw, (bought, 1), (self._breach, -1))

        months, firsts, month = np.unique(truth.month[span], return_index=True, return_inverse=True)
        paid_kw = np.maximum(self._first * self._start.peak_kw, peak_kw)[firsts]
        self._peaks = None
        if truth.plate.peak_eur_kw_month:
            paid_kw = paid_kw.clip(truth.plate.peak_floor_w / 1e3)
            rates = np.array(truth.peak_eur_kw)[months]
            self._peaks = qp.variables(len(months), paid_kw, cost=rates)[month]
            qp.at_most(0, (bought, 1), (self._peaks, -1))
        if guide is not None:
            qp.cost(np.array([node[-1] for node in self._nodes]), -guide.nodes_eur_k[-1])
            if truth.plate.battery:
                qp.cost(self._charge[-1:], -guide.charge_eur_kwh[-1])

    def charge_above(
        self, free_kw: Floats, eur_kwh: float = 0.0, rise_eur_kwh_kw: float = 0.0
    ) -> None:
        """Put a price on the import above these powers, which may rise with each further kW."""
        above = self._new(0, cost=eur_kwh * HOURS)
        self.qp.square(rise_eur_kwh_kw * HOURS / 2, 0, (above, 1))
        net_kw = self._truth.net_kw[self._span].mean(axis=1)
        self.qp.at_most((free_kw - net_kw).clip(max=_FAR_KW), *self._drawn, (above, -1))

    def solve(self, tolerance: float = 1e-5) -> Course | None:
        """Return the course, or None if the solver finds none. It sets the two costs."""
        found = self.qp.solve(tolerance) or self.qp.solve(100 * tolerance)
        if found is None:
            return None
        x, worth, none = found.values, -found.marginals, np.zeros(self._count)
        self.penalty_eur = sum(each * x[slack].sum() for slack, each in self._slacks)
        self.cost_eur = found.cost + self.beside_eur - self.penalty_eur
        drawn_kw = [sign * x[variables] for variables, sign in self._drawn]
        has_battery = self._truth.plate.battery is not None
        # A state at a quarter's end is worth what it leads to in the next.
        following = np.roll(worth[np.transpose(self._dynamics)], -1, axis=0)
        return Course(
            heat_kw=x[np.transpose(self._heat)].clip(0),
            nodes_c=x[np.transpose(self._nodes)],
            battery_kw=sum(drawn_kw[1:], none),
            battery_kwh=x[self._charge] if has_battery else none,
            grid_kw=sum(drawn_kw, self._truth.net_kw[self._span].mean(axis=1)),
            peak_kw=none + np.inf if self._peaks is None else x[self._peaks],
            heat_eur_kwh=worth[self._supplied] / HOURS,
            power_eur_kwh=-worth[self._balance] / HOURS,
            nodes_eur_k=following @ self._truth.transition,
            charge_eur_kwh=np.roll(worth[self._charging], -1) if has_battery else none,
        )

    def _new(self, least: object = -np.inf, most: object = np.inf, cost: object = 0.0) -> Ints:
        return self.qp.variables(self._count, least, most, cost)

    def _slack(self, eur_kh: float) -> Ints:
        """Return a shortfall, whose penalty steers the plan and is no part of `cost_eur`."""
        penalty = eur_kh * self._size * HOURS
        slack = self._new(0, cost=penalty + self._truth.objective.discomfort_cost_eur_kh * HOURS)
        self._slacks.append((slack, penalty))
        return slack

    def _square(self, weight: Floats, centre: Floats, *terms: Term) -> None:
        self.qp.square(weight, centre, *terms)
        self.beside_eur += float(weight @ centre**2)

    def _building(self) -> None:
        truth, span = self._truth, self._span
        self._heat = [self._new(0) for _ in truth.shares]
        self._nodes = [self._new() for _ in truth.transition]
        known_c = truth.drift_c[span] + np.outer(
            self._first, truth.transition @ self._start.nodes_c
        )
        earlier = list(map(before, self._nodes))
        self._dynamics = [
            self.qp.equal(
                known_c[:, n],
                (node, 1),
                *((v, -a) for v, a in zip(earlier, truth.transition[n], strict=True) if a > 1e-9),
                *(
                    (heat, -k_kw * truth.kept[span])
                    for heat, k_kw in zip(self._heat, truth.warming_k_kw[n], strict=True)
                    if k_kw > 1e-9
                ),
            )
            for n, node in enumerate(self._nodes)
        ]

    def _compressor(self, may_run: Bools, must_run: Bools | None) -> None:
        """Tie power to heat. Heat costs more at a higher rate, and into a warmer emitter."""
        truth, span, qp, around = self._truth, self._span, self.qp, self._around
        k_kw, emitters = 1 / truth.water_kw_k.sum(), self._nodes[EMITTER::NODES]
        was_kw = may_run * around.heat_kw.sum(axis=1)
        if must_run is not None:
            was_kw = must_run * np.maximum(was_kw, truth.least_kw)
        emitters_c = truth.emitters_c(around.nodes_c)
        mean_c = emitters_c @ truth.shares
        excess_k = supply_excess_k(truth, around)
        supply_c = mean_c + excess_k + k_kw * np.maximum(was_kw, truth.least_kw)
        per_heat = truth.per_heat(span, supply_c)
        warmer, cooler = (truth.per_heat(span, supply_c + k) for k in (0.5, -0.5))
        per_k = (warmer - cooler).clip(0)
        most_kw = truth.capacity_kw(span, supply_c)
        least_kw = np.minimum(truth.least_kw, most_kw)
        was_more_kw, bend = (was_kw - least_kw).clip(0), per_k * k_kw

        # An interior-point method needs some room between a variable's bounds.
        base = self._new(0 if must_run is None else must_run * least_kw, may_run * least_kw + 1e-5)
        more = self._new(0, may_run * (most_kw - least_kw) + 1e-5)
        self._supplied = qp.equal(0, *((q, 1) for q in self._heat), (base, -1), (more, -1))
        at_least = per_heat - bend * was_more_kw
        self._power += [(base, at_least), (more, at_least + bend * (least_kw + 2 * was_more_kw))]
        self._power += [
            (e, per_k * was_kw * s) for e, s in zip(emitters, truth.shares, strict=True)
        ]
        self._fixed_kw -= bend * was_more_kw**2 + per_k * was_kw * mean_c
        price = around.power_eur_kwh.clip(_LEAST_EUR_KWH, _MOST_EUR_KWH) * HOURS
        self._square(price * bend, was_more_kw, (more, 1))
        # Heat times emitter temperature curves as the heat that the emitter gives off does.
        gaps_k = emitters_c - around.nodes_c[:, AIR::NODES]
        for z, kw_k in enumerate(truth.emitter_kw_k):
            gap = (emitters[z], 1), (self._nodes[NODES * z + AIR], -1)
            self._square(price * per_k * kw_k, gaps_k[:, z], *gap)

        supplies = [
            [(emitter, 1), (heat, 1 / kw_k)]
            for emitter, heat, kw_k in zip(emitters, self._heat, truth.water_kw_k, strict=True)
        ]
        if (supply_c + k_kw * most_kw).max() > truth.figures["max_supply_c"]:
            for supply in supplies:
                qp.at_most(truth.figures["max_supply_c"], *supply, (self._breach, -1))
        if len(supplies) > 1:  # the zone that needs the warmest water sets the supply for all
            excess = self._new(0, 100)
            mean = [(v, -s * c) for s, t in zip(truth.shares, supplies, strict=True) for v, c in t]
            for supply in supplies:
                qp.at_most(0, *supply, *mean, (excess, -1))
            weight = per_k * may_run * np.maximum(was_kw, least_kw / 2) * (truth.price[span] > 0)
            self._power.append((excess, weight))
            self._fixed_kw -= weight * excess_k
            self._square(price * per_k / k_kw / 2, excess_k, (excess, 1))

    def _battery(self, power: Ints) -> list[tuple[Ints, float]]:
        truth, battery, qp = self._truth, self._truth.plate.battery, self.qp
        if battery is None:
            return []
        most_kw, efficiency = battery.power_w / 1e3, battery.efficiency
        takes = self._new(0)
        gives = self._new(0, cost=(battery.wear_eur_kwh + _IDLE_EUR_KWH) * HOURS)
        self._charge = self._new(0, battery.capacity_kwh)
        self._charging = qp.equal(
            self._first * self._start.battery_kwh,
            (self._charge, 1),
            (before(self._charge), -1),
            (takes, -efficiency * HOURS),
            (gives, HOURS / efficiency),
        )
        qp.at_most(most_kw, (takes, 1), (gives, 1))
        if np.isfinite(dimmed_kw := truth.dimmed_kw[self._span]).any():
            qp.at_most(dimmed_kw.clip(max=1e4), (takes, 1), (power, 1), (self._breach, -1))
        return [(takes, 1.0), (gives, -1.0)]


def supply_excess_k(truth: Truth, course: Course) -> Floats:
    """Return how far the warmest supply that any zone needs lies above the zones' mean."""
    supplies_c = truth.emitters_c(course.nodes_c) + course.heat_kw / truth.water_kw_k
    return supplies_c.max(axis=1) - supplies_c @ truth.shares
