"""A fleet's optimum: one plan for all homes in hindsight, under the feeder's limit.

An augmented Lagrangian, minimised home by home, finds what the feeder's room is worth in each
quarter-hour. Then each home in turn gets its own optimum at those prices, within the room that the
others leave. So the time grows only in proportion to the homes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from heatlab.controllers.base import Briefing, FleetHindsight, Hindsight, State
from heatlab.controllers.fleet.each_home import EachHome, each_state
from heatlab.controllers.home.optimum import search
from heatlab.controllers.home.optimum.programme import Course
from heatlab.controllers.home.optimum.truth import OVER_EUR_KWH, Truth
from heatlab.controllers.home.rules import Requests, requests
from heatlab.controllers.optimum import Problem, best_schedule
from heatlab.controllers.rules import Timetable, timetable
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import QUARTER_S, STEP_S, STEPS_PER_QUARTER

_SWEEPS = 3
_RISE_EUR_KWH_KW = 0.1  # of the price, for each kW a home by which the fleet is over its limit
_SPARE = 0.03  # of the limit: whole runs do not fill it as a smooth plan does
_CLEAR_KW = 0.1  # by which a home may miss its plan
_ROUGH = 0.5  # the refinement of a room's search, until the last


class Timetables(EachHome):
    """Each home follows its own timetable."""

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing, Requests if briefing.home else Timetable)


class _Member(Protocol):
    """A home or a room. Its series have a value for each quarter-hour that `quarters_s` lists."""

    quarters_s: np.ndarray

    def answer(self, free_kw: Floats, rise_eur_kwh_kw: float) -> Floats:
        """Return its best load, if the price rises for each kW above `free_kw`."""

    def settle(self, scarcity_eur_kwh: Floats, share_kw: Floats) -> tuple[Floats, State]:
        """Return its best load within a share of the feeder, and the timetable for it."""


class _Home:
    def __init__(self, hindsight: Hindsight) -> None:
        self._hindsight, self._truth = hindsight, Truth(hindsight)
        self._start, self._span = search.first_state(hindsight, self._truth), slice(0, None)
        self._course = Course.guessed(self._truth, self._span)
        self.quarters_s = self._truth.time_s

    def answer(self, free_kw: Floats, rise_eur_kwh_kw: float) -> Floats:
        programme = search.smooth(self._truth, self._span, self._start, self._course)
        programme.charge_above(free_kw, rise_eur_kwh_kw=rise_eur_kwh_kw)
        self._course = programme.solve(1e-4) or self._course
        return self._course.grid_kw

    def settle(self, scarcity_eur_kwh: Floats, share_kw: Floats) -> tuple[Floats, State]:
        self._truth.share_feeder(scarcity_eur_kwh, share_kw - _CLEAR_KW)
        asked, grid_kw = search.best_requests(self._hindsight, self._truth)
        return grid_kw, requests(int(self._hindsight.given["time_s"][0]), asked)


class _Room:
    def __init__(self, problem: Problem, times_s: np.ndarray) -> None:
        self._problem, self._start_s = problem, int(times_s[0])
        self.quarters_s, self._quarter = np.unique(
            times_s - times_s % QUARTER_S, return_inverse=True
        )
        self._power_kw = problem.power_w / 1e3

    def answer(self, free_kw: Floats, rise_eur_kwh_kw: float) -> Floats:
        above_kw = (self._power_kw / 2 - free_kw[self._quarter]).clip(0)
        return self._best(rise_eur_kwh_kw * above_kw, _ROUGH)[0]

    def settle(self, scarcity_eur_kwh: Floats, share_kw: Floats) -> tuple[Floats, State]:
        over = (1 - share_kw[self._quarter] / self._power_kw).clip(0, 1)
        return self._best(scarcity_eur_kwh[self._quarter] + OVER_EUR_KWH * over, 1.0)

    def _best(self, more_eur_kwh: Floats, refinement: float) -> tuple[Floats, State]:
        price_eur_mwh = self._problem.price_eur_mwh + 1e3 * more_eur_kwh
        on, _ = best_schedule(replace(self._problem, price_eur_mwh=price_eur_mwh), refinement)
        load_kw = np.bincount(self._quarter, on * self._power_kw) / np.bincount(self._quarter)
        return load_kw, timetable(self._start_s, on)


def foresee(hindsight: FleetHindsight, settings: Settings) -> State:
    """Return each home's timetable, as the state of `Timetables`."""
    times_s = hindsight.given["time_s"]
    with threadpool_limits(1):
        members: list[_Member] = [
            _Room(each, times_s) if isinstance(each, Problem) else _Home(each)
            for each in hindsight.homes
        ]
        starts_s = members[0].quarters_s[:, None] + STEP_S * np.arange(STEPS_PER_QUARTER)
        steps = times_s.searchsorted(starts_s).clip(max=len(times_s) - 1)
        limit_kw = hindsight.given["limit_w"][steps].mean(axis=1) / 1e3
        loads_kw, scarcity = _smooth_plan(members, limit_kw * (1 - _SPARE))
        timetables = []
        for number, member in enumerate(members):
            share_kw = limit_kw - loads_kw.sum(axis=0) + loads_kw[number]
            loads_kw[number], state = member.settle(scarcity, share_kw)
            timetables.append(state)
    return each_state(timetables)


def _smooth_plan(members: Sequence[_Member], limit_kw: Floats) -> tuple[Floats, Floats]:
    """Return each member's load, and the worth of a further kWh through the feeder."""
    count, none = len(members), np.zeros(len(limit_kw))
    if np.isinf(limit_kw).all():
        return np.zeros((count, len(none))), none
    loads_kw = np.array([member.answer(none + np.inf, 0.0) for member in members])
    scarcity, rise = none, _RISE_EUR_KWH_KW / count
    for _ in range(_SWEEPS):
        if not scarcity.any() and (loads_kw.sum(axis=0) <= limit_kw).all():
            break
        for number, member in enumerate(members):
            left_kw = limit_kw - loads_kw.sum(axis=0) + loads_kw[number]
            loads_kw[number] = member.answer(left_kw - scarcity / rise, rise)
            scarcity = (scarcity + rise / count * (loads_kw[number] - left_kw)).clip(
                0, OVER_EUR_KWH
            )
    return loads_kw, scarcity
