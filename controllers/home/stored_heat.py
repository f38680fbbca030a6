"""What heat in the building is worth beyond a plan's end, by fitted Q-iteration.

A tuple is three hours. Its state is the stored heat, and the time of day, weather and prices of a
period that the history holds. Its action is the rate of heat. The support model makes virtual
tuples of every period on a grid of stored heat and rate. Each period also gave a measured tuple.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from heatlab.controllers.home.building import AIR, EMITTER, MASS, OFFSET
from heatlab.controllers.home.identification import Model
from heatlab.controllers.home.schedule import PowerShare, Worth
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import DAY_S, HOUR_S

PERIOD_H = 3
_PERIODS_PER_DAY, _LEAST_DAYS = 24 // PERIOD_H, 5
_LEVELS_K = np.array([-0.5, 0, 0.2, 0.45, 0.75, 1.1, 1.5, 2.0, 3.0])  # above the band's lower edge
_RATES = np.linspace(0, 1.2, 13) ** 1.5  # of the rated heat
_ITERATIONS, _DISCOUNT = 32, 0.99
_COLD, _WARM = 1.0, 0.05  # a period outside the band, in costs of the heat that is lacking or spare
_LIKE_NEED, _LIKE_PRICE = 0.1, 0.15  # shares of the rated heat, and of the mean price
_VIRTUAL_WEIGHT = 40.0  # the measured tuples that it takes to halve the trust in the model
_MOST_WORTH = 1.0  # of what heat costs to make: with more, a plan would hoard it
_LEAST_PRICE_EUR_KWH = 0.02


@dataclass(frozen=True, kw_only=True)
class Periods:
    """Periods in a row, each with its means. NaN is not known."""

    wall_s: Floats  # the local time of day at its end
    outdoor_c: Floats
    need_w: Floats  # the heat that holds the band's lower edge, by the support model
    low_c: Floats
    high_c: Floats
    price_eur_kwh: Floats
    export_eur_kwh: Floats
    spare_w: Floats  # PV beyond the load
    heat_w: Floats  # this and the rest are what really happened
    power_w: Floats
    nodes_c: Floats  # at its end, a row each

    def bill_eur(self, at: Ints, power_w: Floats) -> Floats:
        """Return what this power costs in some periods, which are its last axis."""
        price, own_w = self.price_eur_kwh[at], np.minimum(power_w, self.spare_w[at])
        export = np.clip(self.export_eur_kwh[at], 0, np.abs(price))
        return np.asarray(((power_w - own_w) * price + own_w * export) * PERIOD_H / 1e3)


@dataclass(frozen=True, eq=False)
class Store:
    """The support model over a period: the building as one store of heat, and its heat pump.

    A `day` has rows of the last 24 hours' mean need [W], price [EUR/kWh] and outdoor temperature.
    """

    model: Model
    power_share: PowerShare | None

    def holding_k(self, need_w: Floats) -> Floats:
        """Return how far each node stands above the air while this need is met, a row each.

        That heat is no store: without it the air would cool.
        """
        building, need_w = self.model.building, np.maximum(need_w, 0)
        network, above_k = building.network, np.zeros((len(need_w), OFFSET))
        to_mass_w_k, lost_w_k = network.conductances_w_k[AIR, MASS], network.losses_w_k[MASS]
        above_k[:, MASS] = -need_w / building.loss_w_k * lost_w_k / (lost_w_k + to_mass_w_k)
        above_k[:, EMITTER] = need_w / building.emitter_w_k
        return above_k

    def level_k(self, nodes_c: Floats, need_w: Floats) -> Floats:
        """Return the temperature at which the air would settle, were the stored heat spread out."""
        capacities = self.model.building.network.capacities_j_k
        return np.asarray((nodes_c - self.holding_k(need_w)) @ capacities / capacities.sum())

    def after_k(self, level_k: Floats, surplus_w: Floats) -> Floats:
        """Return the level after a period with this heat beyond the need."""
        building = self.model.building
        kept = np.exp(-PERIOD_H * building.loss_w_k / 1e3 / building.storage[0])
        return np.asarray(kept * level_k + (1 - kept) * surplus_w / building.loss_w_k)

    def power_w(self, outdoor_c: Floats, air_c: Any, heat_w: Floats, usual_w: Floats) -> Floats:
        """Return the electricity for a period's heat. The emitter starts from the `usual_w`."""
        building = self.model.building
        lag_s = building.network.capacities_j_k[EMITTER] / building.emitter_w_k
        emitted_w = heat_w + np.exp(-PERIOD_H * HOUR_S / lag_s) * (np.maximum(usual_w, 0) - heat_w)
        supply_c = air_c + emitted_w / building.emitter_w_k + heat_w / building.water_w_k
        given = np.broadcast_arrays(outdoor_c, supply_c, heat_w)
        outdoors_c, supplies_c, heats_w = (each.ravel() for each in given)
        shares = self.model.performance.of_zones(outdoors_c, supplies_c, heats_w)
        shares = shares * (self.power_share(outdoors_c, heats_w) if self.power_share else 1)
        return np.asarray(shares.reshape(given[0].shape) * heat_w)

    def making_eur_kwh(self, day: Floats, air_c: Any) -> Floats:
        """Return what one more kWh of heat costs, spread over such a day."""
        rated_w = self.model.performance.rated_w
        heats_w = np.clip(day[0], 0, rated_w) + np.array([[0], [0.1 * rated_w]])
        less_w, more_w = self.power_w(day[2], air_c, heats_w, heats_w)
        share = np.maximum((more_w - less_w) / (0.1 * rated_w), 0.1)
        return np.asarray(share * np.maximum(day[1], _LEAST_PRICE_EUR_KWH))


@dataclass(frozen=True, kw_only=True, eq=False)
class Values:
    """What stored heat was worth at the start of each period, and what its day had been like."""

    wall_s: Floats
    days: Floats
    shares: Floats  # of what heat cost to make on that day, between each two levels

    @classmethod
    def fit(cls, periods: Periods, store: Store, measured: bool = True) -> Self | None:
        """Return the values that Q-iteration finds, or None if too few periods are known."""
        means = periods.need_w, periods.price_eur_kwh, periods.outdoor_c
        days, wall_s = np.array([_last_day(each) for each in means]), periods.wall_s
        known = np.isfinite(days.sum(axis=0))
        now = np.flatnonzero(known[1:] & known[:-1]) + 1
        if len(now) < _LEAST_DAYS * _PERIODS_PER_DAY:
            return None
        before, after, low_c = days[:, now - 1], days[:, now], periods.low_c[now]
        rated_w, kwh_k = store.model.performance.rated_w, store.model.building.storage[0]
        making = store.making_eur_kwh(before, low_c)
        # What may follow a period is any that began at that time, after a day like its own.
        follows = _likeness(wall_s[now], after, wall_s[now - 1], before, rated_w)

        def cost_eur(at: Any, power_w: Floats, to_k: Floats) -> Floats:
            warm_k = to_k - (periods.high_c - periods.low_c)[now[at]]
            outside_k = _COLD * np.maximum(-to_k, 0) + _WARM * np.maximum(warm_k, 0)
            return periods.bill_eur(now[at], power_w) + making[at] * kwh_k * outside_k

        # Virtual tuples, by level, rate and period.
        levels_k, heats_w = _LEVELS_K[:, None, None], rated_w * _RATES[:, None]
        to_k = store.after_k(levels_k, heats_w - periods.need_w[now])
        to_k += store.level_k(store.holding_k(before[0]), after[0])
        power_w = store.power_w(periods.outdoor_c[now], low_c + levels_k, heats_w, after[0])
        costs, (below, part) = cost_eur(slice(None), power_w, to_k), _place(to_k, _LEVELS_K)
        below += len(_LEVELS_K) * np.arange(len(now))

        # Measured tuples.
        from_k = store.level_k(periods.nodes_c[now - 1], before[0]) - low_c
        to_k = store.level_k(periods.nodes_c[now], after[0]) - low_c
        rate, power_w = periods.heat_w[now] / rated_w, periods.power_w[now]
        seen = np.flatnonzero(np.isfinite(from_k + to_k + rate + power_w) & measured)
        from_k, to_k, rate = from_k[seen], to_k[seen], rate[seen]
        paid, at_to = cost_eur(seen, power_w[seen], to_k), _memberships(to_k, _LEVELS_K)
        at_from, at_rate = _memberships(from_k, _LEVELS_K), _memberships(rate, _RATES)
        terms = _miss_terms(from_k, rate)
        normal = terms.T @ terms + _VIRTUAL_WEIGHT * np.eye(terms.shape[1])
        spread_misses = _miss_terms(levels_k[:, 0], _RATES) @ np.linalg.solve(normal, terms.T)

        to_go = np.zeros((len(now), len(_LEVELS_K)))
        for _ in range(_ITERATIONS):
            later = _DISCOUNT * follows @ to_go
            q = costs + later.take(below) + part * np.diff(later.ravel()).take(below)
            expected = np.einsum("lrp,pl,pr->p", q[:, :, seen], at_from, at_rate)
            misses = paid + (later[seen] * at_to).sum(axis=1) - expected
            to_go = (q + (spread_misses @ misses)[:, :, None]).min(axis=1).T
        eur_kwh = -np.diff(to_go) / np.diff(_LEVELS_K * kwh_k)
        return cls(wall_s=wall_s[now - 1], days=before, shares=eur_kwh / making[:, None])

    def worth(self, store: Store, wall_s: float, day: Floats, low_c: float) -> Worth:
        """Return what stored heat is worth at a time of day, after such a day."""
        day, rated_w = day[:, None], store.model.performance.rated_w
        shares = _likeness(np.array([wall_s]), day, self.wall_s, self.days, rated_w) @ self.shares
        # Below the edge a plan has its own bound, so the first piece is left out.
        shares = np.minimum.accumulate(np.clip(shares[0, 1:], 0, _MOST_WORTH))
        return Worth(
            base_c=low_c + store.holding_k(day[0])[0],
            knots_kwh=_LEVELS_K[2:-1] * store.model.building.storage[0],
            eur_kwh=shares * store.making_eur_kwh(day, low_c),
        )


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
    price = max(np.abs(others[1]).mean(), _LEAST_PRICE_EUR_KWH)
    widths = np.array([_LIKE_NEED * rated_w, _LIKE_PRICE * price])[:, None, None]
    distances = (((days[:2, :, None] - others[:2, None]) / widths) ** 2).sum(axis=0)
    weights = (np.maximum(1 - apart_h / PERIOD_H, 0) + 1e-9) / (1 + distances / 2) ** 2
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _place(values: Floats, grid: Floats) -> tuple[Ints, Floats]:
    """Return the node below each value, and how far it is to the next. Beyond, the line goes on."""
    below = np.clip(np.searchsorted(grid, values) - 1, 0, len(grid) - 2)
    return below, (values - grid[below]) / np.diff(grid)[below]


def _memberships(values: Floats, grid: Floats) -> Floats:
    (below, part), rows = _place(values, grid), np.arange(len(values))
    memberships = np.zeros((len(values), len(grid)))
    memberships[rows, below], memberships[rows, below + 1] = 1 - part, part
    return memberships


def _miss_terms(level_k: Floats, rate: Floats) -> Floats:
    """Return the terms by which measured tuples may correct Q, along the last axis."""
    level_k, rate = np.broadcast_arrays(level_k - 0.5, 2 * rate - 1)
    return np.stack([10 + 0 * rate, level_k, rate, rate**2], axis=-1)
