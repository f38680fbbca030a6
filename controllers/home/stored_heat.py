"""What heat in the building is worth beyond a plan's end, by fitted Q-iteration.

A tuple is three hours. Its state is the stored heat, and the time of day, weather and prices of a
period that the history holds. Its action is the rate of heat. The support model makes virtual
tuples of every period on a grid of stored heat and rate. Each period also gave a measured tuple.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from heatlab.controllers.home.building import AIR, EMITTER, MASS, OFFSET, Building
from heatlab.controllers.home.identification import Model
from heatlab.controllers.home.schedule import Worth
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import DAY_S, HOUR_S

PERIOD_H = 3
_PERIODS_PER_DAY = 24 // PERIOD_H
_LEVELS_K = np.array([-0.5, 0, 0.2, 0.45, 0.75, 1.1, 1.5, 2.0, 3.0])  # above the lower edge
_RATES = np.linspace(0, 1, 13)  # of the most heat
_ITERATIONS, _DISCOUNT = 32, 0.99
_COLD = 1.5  # what heat that is lacking costs in each period, over what it costs to make
_LIKE_NEED, _LIKE_PRICE = 0.1, 0.15  # shares of the rated heat, and of the mean price
_VIRTUAL_WEIGHT = 40.0  # the measured tuples that it takes to halve the trust in the model
_LEAST_DAYS = 5
_J_KWH = 3.6e6

PowerShare = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True, kw_only=True)
class Periods:
    """Periods in a row, each with its means. NaN is not known."""

    wall_s: Floats  # the local time of day at its end
    outdoor_c: Floats
    felt_c: Floats  # with the gains
    sun_w_m2: Floats  # as the building feels it
    low_c: Floats
    high_c: Floats
    price_eur_kwh: Floats
    export_eur_kwh: Floats
    spare_w: Floats  # PV beyond the load
    heat_w: Floats  # this and the rest are what really happened
    power_w: Floats
    nodes_c: Floats  # at its end, a row each


@dataclass(frozen=True, kw_only=True, eq=False)
class Values:
    """The cost to go after each period, on the grid of stored heat, and what its day was like."""

    wall_s: Floats
    days: Floats  # rows of the last day's mean need [W] and price [EUR/kWh]
    costs_eur: Floats

    @classmethod
    def fit(
        cls, periods: Periods, model: Model, power_share: PowerShare | None, measured: bool
    ) -> Self | None:
        """Return the values that Q-iteration finds, or None if too few periods are known."""
        building, rated_w = model.building, model.performance.rated_w
        need_w = need_of(building, periods.low_c, periods.felt_c, periods.sun_w_m2)
        day_w, day_price = _last_day(need_w), _last_day(periods.price_eur_kwh)
        rest = periods.outdoor_c + periods.spare_w + periods.export_eur_kwh + periods.wall_s
        # A period's tuples begin where the one before it ended.
        used = np.isfinite(day_w + day_price + rest)
        now = np.flatnonzero(used[1:] & used[:-1]) + 1
        if len(now) < _LEAST_DAYS * _PERIODS_PER_DAY:
            return None
        days = np.array([day_w, day_price])
        likeness = _likeness(
            periods.wall_s[now], days[:, now], periods.wall_s[now - 1], days[:, now - 1], rated_w
        )
        hold_k = [_holding_k(building, day_w[each]) for each in (now - 1, now)]
        costs, after_k = _virtual(periods, now, need_w, day_w, model, power_share)
        below, share = _on_grid(after_k)
        below += len(_LEVELS_K) * np.arange(len(now))[:, None, None]

        kwh_k = building.network.capacities_j_k / building.network.capacities_j_k.sum()
        from_k, to_k = (
            (periods.nodes_c[each] - hold) @ kwh_k - periods.low_c[now]
            for each, hold in zip((now - 1, now), hold_k, strict=True)
        )
        rate = periods.heat_w[now] / model.performance.capacity_w(periods.outdoor_c[now])
        paid = _bill_eur(periods, now, periods.power_w[now][:, None, None])[:, 0, 0]
        seen = np.flatnonzero(np.isfinite(from_k + to_k + rate + paid) & measured)
        from_k, to_k, rate, paid = from_k[seen], to_k[seen], rate[seen], paid[seen]
        paid += _lack_eur(periods, now[seen], model, to_k[:, None, None])[:, 0, 0]
        at_from, at_to = _memberships(from_k, _LEVELS_K), _memberships(to_k, _LEVELS_K)
        at_rate = _memberships(rate, _RATES)
        terms, on_grid = _miss_terms(from_k, rate), _miss_terms(_LEVELS_K[:, None], _RATES)
        spread = terms.T @ terms + _VIRTUAL_WEIGHT * np.eye(terms.shape[1])
        fit_misses = np.linalg.solve(spread, terms.T)

        to_go = np.zeros((len(now), len(_LEVELS_K)))
        for _ in range(_ITERATIONS):
            after = _DISCOUNT * likeness @ to_go
            flat = after.ravel()
            q = costs + flat[below] + share * np.diff(flat)[below]
            expected = ((q[seen] @ at_rate[:, :, None])[:, :, 0] * at_from).sum(axis=1)
            misses = paid + (after[seen] * at_to).sum(axis=1) - expected
            to_go = (q + on_grid @ (fit_misses @ misses)).min(axis=2)
        return cls(wall_s=periods.wall_s[now - 1], days=days[:, now - 1], costs_eur=to_go)

    def worth(self, model: Model, wall_s: float, day: Floats, low_c: float) -> Worth:
        """Return what stored heat is worth at a time of day, after a day's need and price."""
        building, rated_w = model.building, model.performance.rated_w
        likeness = _likeness(np.array([wall_s]), day[:, None], self.wall_s, self.days, rated_w)[0]
        knots_kwh = _LEVELS_K * building.storage[0]
        eur_kwh = -np.diff(likeness @ self.costs_eur) / np.diff(knots_kwh)
        # Below the edge the plan has its own bound, so the first piece is not needed.
        eur_kwh = np.minimum.accumulate(np.maximum(eur_kwh[1:], 0))
        return Worth(low_c + _holding_k(building, day[:1])[0], knots_kwh[2:-1], eur_kwh)


def need_of(building: Building, indoor_c: Floats, felt_c: Floats, sun_w_m2: Floats) -> Floats:
    """Return the heat that holds a temperature in steady state [W]."""
    return building.loss_w_k * (indoor_c - felt_c) - building.network.apertures_m2.sum() * sun_w_m2


def _holding_k(building: Building, need_w: Floats) -> Floats:
    """Return how far each node stands above the air while this need is met, a row each.

    That heat is no store: without it the air would cool.
    """
    network, need_w = building.network, np.maximum(need_w, 0)
    to_mass_w_k, lost_w_k = network.conductances_w_k[AIR, MASS], network.losses_w_k[MASS]
    above_k = np.zeros((len(need_w), OFFSET))
    above_k[:, MASS] = -need_w / building.loss_w_k * lost_w_k / (lost_w_k + to_mass_w_k)
    above_k[:, EMITTER] = need_w / building.emitter_w_k
    return above_k


def _virtual(
    periods: Periods,
    now: Floats,
    need_w: Floats,
    day_w: Floats,
    model: Model,
    power_share: PowerShare | None,
) -> tuple[Floats, Floats]:
    """Return the cost and the next level of each virtual tuple, by period, level and rate."""
    building, performance, capacities = (
        model.building,
        model.performance,
        model.building.network.capacities_j_k,
    )
    outdoor_c, levels_k = periods.outdoor_c[now, None, None], _LEVELS_K[:, None]
    heat_w = performance.capacity_w(outdoor_c) * _RATES
    kept = np.exp(-PERIOD_H * HOUR_S * building.loss_w_k / capacities.sum())
    held_k = (_holding_k(building, day_w[now - 1]) - _holding_k(building, day_w[now])) @ capacities
    after_k = (heat_w - need_w[now, None, None]) / building.loss_w_k * (1 - kept) + kept * levels_k
    after_k += held_k[:, None, None] / capacities.sum()
    # The emitter goes only part of the way from the day's rate to the period's.
    follows = 1 - np.exp(-PERIOD_H * HOUR_S * building.emitter_w_k / capacities[EMITTER])
    emitted_w = follows * heat_w + (1 - follows) * np.maximum(day_w[now, None, None], 0)
    supply_c = periods.low_c[now, None, None] + levels_k + emitted_w / building.emitter_w_k
    supply_c += heat_w / building.water_w_k
    flat = [each.ravel() for each in np.broadcast_arrays(outdoor_c, supply_c, heat_w)]
    shares = performance.of_zones(*flat) * (power_share(flat[0], flat[2]) if power_share else 1)
    costs = _bill_eur(periods, now, shares.reshape(supply_c.shape) * heat_w)
    return costs + _lack_eur(periods, now, model, after_k), after_k


def _bill_eur(periods: Periods, now: Floats, power_w: Floats) -> Floats:
    spare_w, price, export = (
        each[now, None, None]
        for each in (periods.spare_w, periods.price_eur_kwh, periods.export_eur_kwh)
    )
    own_w = np.minimum(power_w, spare_w)
    return ((power_w - own_w) * price + own_w * np.clip(export, 0, np.abs(price))) * PERIOD_H / 1e3


def _lack_eur(periods: Periods, now: Floats, model: Model, level_k: Floats) -> Floats:
    """Return the cost of ending a period outside the band."""
    top_k = (periods.high_c - periods.low_c)[now, None, None]
    eur_k = np.nanmean(np.abs(periods.price_eur_kwh)) / 3 * model.building.storage[0]
    return eur_k * (_COLD * np.maximum(-level_k, 0) + 0.05 * np.maximum(level_k - top_k, 0))


def _last_day(values: Floats) -> Floats:
    """Return the mean of each value with those of the day before it."""
    means = np.convolve(values, np.full(_PERIODS_PER_DAY, 1 / _PERIODS_PER_DAY))[: len(values)]
    means[: _PERIODS_PER_DAY - 1] = np.nan
    return means


def _likeness(
    wall_s: Floats, days: Floats, other_s: Floats, others: Floats, rated_w: float
) -> Floats:
    """Return weights, a row a state, of the other states: by time of day, need and price."""
    apart_h = np.abs((wall_s[:, None] - other_s + DAY_S / 2) % DAY_S - DAY_S / 2) / HOUR_S
    widths = np.array([_LIKE_NEED * rated_w, _LIKE_PRICE * np.abs(others[1]).mean() + 1e-3])
    distances = (((days[:, :, None] - others[:, None]) / widths[:, None, None]) ** 2).sum(axis=0)
    weights = (np.maximum(1 - apart_h / PERIOD_H, 0) + 1e-9) / (1 + distances / 2) ** 2
    return weights / weights.sum(axis=1, keepdims=True)


def _on_grid(levels_k: Floats, grid: Floats = _LEVELS_K) -> tuple[Floats, Floats]:
    """Return the node below each level, and how far it is to the next. Beyond, the line goes on."""
    below = np.clip(np.searchsorted(grid, levels_k) - 1, 0, len(grid) - 2)
    return below, (levels_k - grid[below]) / np.diff(grid)[below]


def _memberships(values: Floats, grid: Floats) -> Floats:
    below, share = _on_grid(values, grid)
    rows = np.zeros((len(values), len(grid)))
    rows[np.arange(len(values)), below], rows[np.arange(len(values)), below + 1] = 1 - share, share
    return rows


def _miss_terms(level_k: Floats, rate: Floats) -> Floats:
    """Return the terms by which measured tuples may correct Q, along the last axis."""
    level_k, rate = np.broadcast_arrays(level_k - 0.5, 2 * rate - 1)
    return np.stack([10 + 0 * rate, level_k, rate, rate**2], axis=-1)
