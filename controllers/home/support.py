"""A home's support model: the grey box, and residuals that learn what it leaves out.

Each residual is a ridge regression on groups of terms. A group is used only while it helps to
predict days that were held out of the fit.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Self

import numpy as np

from heatlab.controllers.base import Briefing
from heatlab.controllers.home.building import Building, BuildingLog, trust
from heatlab.controllers.home.history import History
from heatlab.controllers.home.identification import Model
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import (
    DAY_S,
    QUARTERS_PER_DAY,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    slot_of,
    wall_times,
)
from heatlab.twin.home.pv import Plane, PvArray

_FOLDS = 5
_SCALES = (0.0, 0.3, 1.0, 3.0)  # of a group's prior spread; at none the group is left out
_LEAST_GAIN = 0.003  # the share of the held-out error that a group must take away
_OUTDOOR, _SUN = 0, 1  # columns of a building's table
_HOURS, _HABIT_K = 24, 1.5
_FACADES_DEG, _SUN_SHARE = (90, 180, 270), 0.3
_FROST_C, _FROST_K, _COP_SHARE, _COP_NOISE = np.array([-6.0, -2, 2, 6, 10]), 3.0, 0.05, 0.05
_MOST_COP_FACTOR, _BEYOND_SEEN = 2.0, 0.15


@dataclass(frozen=True)
class Calendar:
    """Where a home is: its clock, and the sun's path."""

    timezone: str
    latitude: float
    longitude: float

    @classmethod
    def of(cls, briefing: Briefing) -> Self:
        """Return that of a home. Only its PV tells where it is."""
        place = (briefing.home and briefing.home.pv) or PvArray()
        return cls(briefing.timezone, place.latitude, place.longitude)

    def habit_terms(self, times_s: Ints) -> Floats:
        """Return gains [K] for each hour of any day, and then for each hour of a weekend."""
        day, step = np.divmod(slot_of(wall_times(times_s, self.timezone)), STEPS_PER_DAY)
        hours = _HABIT_K * (step // STEPS_PER_HOUR == np.arange(_HOURS)[:, None])
        return np.vstack([hours, hours * ((day >= 5) - 2 / 7)])

    def sun_terms(self, times_s: Ints, ghi_w_m2: Floats) -> Floats:
        """Return by how much the light on each facade is above that of an overcast sky [W/m²]."""
        ghi_w_m2 = np.nan_to_num(ghi_w_m2)
        planes = (Plane(self.latitude, self.longitude, 90, each) for each in _FACADES_DEG)
        on_facades_w_m2 = np.array([plane.over(times_s, ghi_w_m2) for plane in planes])
        return _SUN_SHARE * (on_facades_w_m2 - 0.6 * ghi_w_m2)


@dataclass(frozen=True, eq=False)
class Gains:
    """The heat that the grey box misses: the household's habits, and the sun's direction."""

    habits: Floats  # weights of `Calendar.habit_terms`
    sun: Floats  # and of `Calendar.sun_terms`

    @classmethod
    def none(cls) -> Self:
        """Return those of a grey box that misses nothing."""
        return cls(np.zeros(2 * _HOURS), np.zeros(len(_FACADES_DEG)))

    def of(self, calendar: Calendar, times_s: Ints, ghi_w_m2: Floats) -> tuple[Floats, Floats]:
        """Return what to add to the outdoor temperature [K] and to the irradiance [W/m²]."""
        nil = np.zeros(len(times_s))
        gains_k = self.habits @ calendar.habit_terms(times_s) if self.habits.any() else nil
        sun_w_m2 = self.sun @ calendar.sun_terms(times_s, ghi_w_m2) if self.sun.any() else nil
        return gains_k, np.maximum(sun_w_m2, -ghi_w_m2)

    def felt(self, calendar: Calendar, times_s: Ints, log: BuildingLog) -> BuildingLog:
        """Return a log with these gains in its weather."""
        gains_k, sun_w_m2 = self.of(calendar, times_s, log.ghi_w_m2)
        return replace(log, outdoor_c=log.outdoor_c + gains_k, ghi_w_m2=log.ghi_w_m2 + sun_w_m2)

    def refitted(
        self,
        calendar: Calendar,
        times_s: Ints,
        log: BuildingLog,
        building: Building,
        parts: Collection[str],
    ) -> Self:
        """Return the gains that best explain the errors of the building's filter in a plain log.

        The grey box may move too, so that no part is credited with what that could explain.
        """
        felt = self.felt(calendar, times_s, log)
        innovations, own, _ = building.linearised(felt)
        groups, target = dict[str, Floats](), -innovations
        if "habits" in parts:
            slopes = building.input_slopes(felt, _OUTDOOR, calendar.habit_terms(times_s))
            groups |= {"day": slopes[:_HOURS], "weekend": slopes[_HOURS:]}
            target = target + self.habits @ slopes
        if "sun" in parts:
            terms = calendar.sun_terms(times_s, log.ghi_w_m2)
            groups["sun"] = building.input_slopes(felt, _SUN, terms)
            target = target + self.sun @ groups["sun"]
        days = np.repeat(times_s // DAY_S, len(innovations) // len(times_s))
        found = validated(own, groups, target, trust(innovations), days)
        none = self.none()
        habits = np.append(found["day"], found["weekend"]) if "day" in found else none.habits
        return type(self)(habits, found.get("sun", none.sun))


@dataclass(frozen=True, eq=False)
class Bends:
    """How the true COP bends away from the modelled one, with rate and outdoor temperature."""

    rated_w: float
    weights: Floats
    seen: Floats  # the least and most outdoor temperature and rate, beyond which it is held

    @classmethod
    def fit(cls, history: History, model: Model, emitter_c: Floats) -> Self | None:
        """Return the fit to quarter-hours of steady heating, or None if it predicts no better.

        As in the grey box, heat is explained by power: defrosts make the metered heat jump.
        """
        outdoor_c, power_w, metered_w = map(history.means, ("outdoor_c", "power_w", "heat_w"))
        used = (
            history.heats_zones() & (power_w > 0) & np.isfinite(outdoor_c + metered_w + emitter_c)
        )
        days = np.flatnonzero(used) // QUARTERS_PER_DAY
        if len(np.unique(days)) < _FOLDS:
            return None
        outdoor_c, power_w, metered_w, emitter_c = (
            each[used] for each in (outdoor_c, power_w, metered_w, emitter_c)
        )
        rated_w = model.performance.rated_w
        heat_w = np.full(len(days), rated_w / 2)
        for _ in range(6):
            supply_c = emitter_c + heat_w / model.building.water_w_k
            shares = model.performance.of_zones(outdoor_c, supply_c, heat_w)
            heat_w = heat_w**0.3 * (power_w / shares) ** 0.7
        # Less heat for this power is a higher share of electricity, at the rate that it then has.
        share_heat_w = heat_w
        for _ in range(2):
            terms = _bend_terms(outdoor_c, share_heat_w / rated_w)
            groups = {"rate": terms[3:5], "weather": terms[5:]}
            weight = heat_w / heat_w.mean() / _COP_NOISE**2
            found = validated(terms[:3], groups, 1 - metered_w / heat_w, weight, days)
            weights = np.concatenate(list(found.values()))
            share_heat_w = heat_w * np.clip(1 - weights @ terms, 0.5, 2)
        if not weights[3:].any():
            return None
        supply_c = emitter_c + share_heat_w / model.building.water_w_k
        shares = model.performance.of_zones(outdoor_c, supply_c, share_heat_w)
        weights = _ridge(terms, np.log(power_w / share_heat_w / shares), weight)
        rates = share_heat_w / rated_w
        seen = [[outdoor_c.min(), outdoor_c.max()], [rates.min(), rates.max() + _BEYOND_SEEN]]
        return cls(rated_w, weights, np.array(seen))

    def power_share(self, outdoor_c: Floats, heat_w: Floats) -> Floats:
        """Return the true electricity for the zones over the modelled."""
        rate = np.clip(heat_w / self.rated_w, *self.seen[1])
        factor = np.exp(self.weights @ _bend_terms(np.clip(outdoor_c, *self.seen[0]), rate))
        return np.clip(factor, 1 / _MOST_COP_FACTOR, _MOST_COP_FACTOR)


def validated(
    own: Floats, groups: Mapping[str, Floats], target: Floats, weight: Floats, days: Ints
) -> dict[str, Floats]:
    """Return the weights of a ridge regression, by group: zeros for one that predicts no better.

    Terms are rows, scaled so that their weights have a prior spread of one. The `own` terms, whose
    weights come first, are always in. The others' spreads are those that best predict whole days
    that were held out.

    >>> x = np.random.default_rng(0).normal(size=(4, 500))
    >>> groups, days = {"real": x[1:2], "noise": x[2:3]}, np.arange(500) // 50
    >>> found = validated(x[:1], groups, 2 * x[1] + x[3] / 10, np.ones(500), days)
    >>> found["real"].round(1).tolist(), found["noise"].tolist()
    ([2.0], [0.0])
    """
    rows = np.vstack([own, *groups.values(), target]) * np.sqrt(weight)
    held = np.array([(part := rows[:, days % _FOLDS == fold]) @ part.T for fold in range(_FOLDS)])
    whole, sizes = held.sum(axis=0), [len(own), *map(len, groups.values())]

    def solved(gram: Floats, scales: list[float]) -> Floats:
        spreads = np.repeat(scales, sizes)
        normal = gram[..., :-1, :-1] * spreads * spreads[:, None] + np.eye(len(spreads))
        return spreads * np.linalg.solve(normal, (gram[..., -1, :-1] * spreads)[..., None])[..., 0]

    def error(scales: list[float]) -> float:
        weights = np.column_stack([solved(whole - held, scales), -np.ones(_FOLDS)])
        squares = np.einsum("fi,fij,fj->", weights, held, weights)
        return float(squares * (1 + _LEAST_GAIN * np.count_nonzero(scales)))

    scales = [1.0] * len(sizes)
    for place in range(1, len(sizes)):
        scales = min(([*scales[:place], each, *scales[place + 1 :]] for each in _SCALES), key=error)
    parts = np.split(solved(whole, scales) + 0.0, list(accumulate(sizes))[:-1])
    return dict(zip(("own", *groups), parts, strict=True))


def _ridge(terms: Floats, target: Floats, weight: Floats) -> Floats:
    weighted = terms * weight
    return np.asarray(
        np.linalg.solve(weighted @ terms.T + np.eye(len(terms)) / 9, weighted @ target)
    )


def _bend_terms(outdoor_c: Floats, rate: Floats) -> Floats:
    """Return three straight terms, two that bend with the rate, and those of the weather."""
    x, cold = 2 * rate - 1, (5 - outdoor_c) / 8
    frost = np.exp(-(((outdoor_c - _FROST_C[:, None]) / _FROST_K) ** 2))
    return _COP_SHARE * np.vstack([1 + 0 * x, x, cold, x**2, x**3, x * cold, frost])
