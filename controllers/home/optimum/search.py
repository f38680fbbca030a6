"""The search for a home's best requests, and the bound that no requests can beat.

A programme over each month sets its peak, and what heat and charge are worth. Then, day by day from
the true state, the tank's reheats and the compressor's runs are chosen, a programme sets the rates,
and the plan is driven through the true guard and plant. The requests of that drive are the result.
"""

import math
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from heatlab.controllers.base import Hindsight, State
from heatlab.controllers.home.optimum.programme import Course, Programme, Reheats
from heatlab.controllers.home.optimum.switching import MarginalPrices, best_reheats, best_runs
from heatlab.controllers.home.optimum.tracker import Tracker
from heatlab.controllers.home.optimum.truth import STEPS, TrueState, Truth
from heatlab.controllers.home.rules import requests
from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import QUARTERS_PER_DAY
from heatlab.twin.home.tank import COLD_C

_DRIVEN, _PLANNED = QUARTERS_PER_DAY, 2 * QUARTERS_PER_DAY
_PATIENCE = 2, 8, 16, _DRIVEN  # for each of a day's plans, the quarters for which it holds at least
_STRICTNESS, _LACK_K = (1, 3, 15), 0.01
_GUIDE_ROUNDS, _BOUND_ROUNDS = 2, 4
_START_EUR, _START_RANGE = 0.02, (0.25, 8)  # for each 8 kW: it rises while starts are too many


def foresee(hindsight: Hindsight, settings: Settings) -> State:
    """Return the best requests that it finds for each step, as the state of `Requests`."""
    with threadpool_limits(1):
        asked, _ = best_requests(hindsight, Truth(hindsight))
    return requests(int(hindsight.given["time_s"][0]), asked)


def best_requests(hindsight: Hindsight, truth: Truth) -> tuple[dict[str, np.ndarray], Floats]:
    """Return each action for each step, and the import that they bring in each quarter, in kW."""
    with closing(hindsight.new_episode()) as episode:
        run = _Run(truth, episode)
        for month in range(len(truth.peak_eur_kw)):
            first, last = np.searchsorted(truth.month, [month, month + 1]).tolist()
            guided = slice(first, min(last + _PLANNED, truth.count))
            guide = _guide(truth, guided, run.moment(first))
            for day in range(first, last, _DRIVEN):
                quarter, end = day, min(day + _DRIVEN, last)
                for patience in _PATIENCE:
                    if quarter < end:
                        ahead = guide[quarter - first : day - first + _PLANNED]
                        tracker = _Day(truth, quarter, run, ahead).plan()
                        quarter = run.drive(quarter, end, tracker, patience)
    grid_kw, own_kw = truth.by_quarter(run.grid_w).mean(axis=1) / 1e3, truth.mean("grid_w") / 1e3
    # To ask for nothing is a candidate too, so that the result is never worse than the baseline.
    if run.objective_eur + truth.over_eur(grid_kw) <= truth.own_eur + truth.over_eur(own_kw):
        return run.asked, grid_kw
    return {}, own_kw


def first_state(hindsight: Hindsight, truth: Truth) -> TrueState:
    """Return the home's state as its first whole quarter begins."""
    with closing(hindsight.new_episode()) as episode:
        return _Run(truth, episode).moment(0)


def bound_eur(hindsight: Hindsight) -> float:
    """Return the objective of a relaxed home, which docs/home-optimum.md describes."""
    with threadpool_limits(1):
        truth = Truth(hindsight)
        start, span = first_state(hindsight, truth), slice(0, truth.count)
        course = Course.guessed(truth, span)
        for _ in range(_BOUND_ROUNDS):
            programme = relaxed(truth, span, start, course)
            if (found := programme.solve()) is None:
                raise HeatlabError("the solver found no bound for this home")
            course = found
    return programme.cost_eur


def relaxed(truth: Truth, span: slice, start: TrueState, around: Course) -> Programme:
    """Return the programme of a home without guard or starts, whose tank is perfectly layered."""
    programme = Programme(truth, span, start, around)
    programme.keep_band(truth.band_low_c)
    programme.with_store(COLD_C, truth.home.tank.low_c if truth.home.tank else 0)
    programme.meter()
    return programme


class _Run:
    """The true home on its way through the run, and what it was asked."""

    def __init__(self, truth: Truth, episode: Any) -> None:
        self._truth, self._episode, self._step = truth, episode, truth.skipped
        steps = episode.steps_left
        self.asked = {name: np.full(steps, np.nan, np.float32) for name in truth.plate.actions}
        self.grid_w = np.zeros(steps)
        self._starts, self._was_on, self.objective_eur = 0, False, 0.0
        own = truth.steps["applied"].ravel()
        self._own_starts = np.cumsum(np.diff(own, prepend=0) > 0)[STEPS - 1 :: STEPS]
        for _ in range(truth.skipped):
            episode.observe()
            self.objective_eur += episode.step({})["objective_eur"]

    def moment(self, quarter: int) -> TrueState:
        return TrueState.of(self._episode, int(self._truth.time_s[quarter]))

    def start_eur(self, quarter: int) -> float:
        """Return a price of starts that keeps them below those of the unit's own control."""
        truth, own = self._truth, self._own_starts
        allowed = min(own[quarter], own[-1] * quarter / truth.count) * 0.95 if quarter else 0
        usual_eur = _START_EUR * truth.figures["rated_w"] / 8000
        factor = np.clip(math.exp(min((self._starts - allowed) / 3 + 0.7, 9)), *_START_RANGE)
        return max(truth.objective.start_cost_eur, usual_eur * float(factor))

    def drive(self, first: int, end: int, tracker: Tracker, patience: int) -> int:
        """Go on until `end`, or until the home strays after so many quarters. Return how far."""
        episode = self._episode
        for n in range(min((end - first) * STEPS, episode.steps_left)):
            quarter, step = divmod(n, STEPS)
            is_checked = step == 0 and quarter >= patience and quarter % 2 == 0
            if is_checked and tracker.has_strayed(quarter, self.moment(first + quarter)):
                return first + quarter
            episode.observe()
            request = tracker.request(quarter, step, episode.rollout.plant.state())
            for name, value in request.items():  # as it is stored, so that a run repeats this one
                self.asked[name][self._step] = value
                request[name] = self.asked[name].item(self._step)
            signals = episode.step(request)
            tracker.note(quarter, signals)
            self.objective_eur += signals["objective_eur"]
            self.grid_w[self._step] = signals["grid_w"]
            self._starts += signals["applied"] > self._was_on
            self._was_on, self._step = signals["applied"], self._step + 1
        return end


def _guide(truth: Truth, span: slice, start: TrueState) -> Course:
    course = Course.guessed(truth, span)
    for is_later in range(_GUIDE_ROUNDS):
        programme = smooth(truth, span, start, course)
        if is_later:
            programme.keep_clear_of_guard(course.heats)
        course = programme.solve() or course  # a poor guide costs money, but stops no run
    return course


def smooth(truth: Truth, span: slice, start: TrueState, around: Course) -> Programme:
    """Return the programme of a home without starts, whose tank is a store as a run finds it."""
    programme, label = Programme(truth, span, start, around), truth.home.tank
    programme.keep_band(truth.low_c)
    programme.with_store(*((label.low_c - 20, label.low_c + 8) if label else (0, 0)))
    programme.meter()
    return programme


class _Day:
    """The planning of the quarters that `guide` covers, from where a run has come to."""

    _reheats: Reheats

    def __init__(self, truth: Truth, first: int, run: _Run, guide: Course) -> None:
        self._truth, self._guide, self._start = truth, guide, run.moment(first)
        self._span = span = slice(first, first + len(guide.heat_kw))
        self._start_eur = run.start_eur(first)
        is_this_month = truth.month[span] == truth.month[first]
        self._peak_kw = np.maximum(guide.peak_kw, is_this_month * self._start.peak_kw)
        self._choose_reheats(guide)

    def plan(self) -> Tracker:
        """Return the best of a few tries. Each avoids what went wrong in the one before."""
        truth, start = self._truth, self._start
        relaxed, programme = self._course(self._guide, None)
        if truth.home.tank and relaxed.lack_k(truth.low_c[self._span]).max() > _LACK_K:
            # A reheat may have left the zones cold. This course says what their heat is worth then.
            first = programme.cost_eur + programme.penalty_eur, self._reheats, relaxed, programme
            self._choose_reheats(relaxed)
            relaxed, programme = self._course(relaxed, None)
            if first[0] < programme.cost_eur + programme.penalty_eur:
                _, self._reheats, relaxed, programme = first
                self._may_run = self._reheats.heat_kw == 0
        reheats = self._reheats
        tries: list[tuple[float, int, Course, Bools]] = []
        blocked = self._blocks(relaxed, relaxed.heats)
        for strictness in _STRICTNESS:
            if blocked:
                relaxed, programme = self._course(relaxed, None)
            prices = MarginalPrices(truth, self._span, relaxed, relaxed.peak_kw)
            on = best_runs(prices, start, reheats, self._may_run, self._start_eur, strictness)
            course, settled = self._course(relaxed, on)
            starts = (np.diff(on | (reheats.heat_kw > 0), prepend=start.heating["on"]) > 0).sum()
            blocked = self._blocks(course, on)
            eur = settled.cost_eur + settled.penalty_eur + (starts + blocked) * self._start_eur
            tries.append((eur, len(tries), course, on))
            if not blocked and settled.penalty_eur < programme.penalty_eur + self._start_eur / 4:
                break
        *_, course, on = min(tries)
        return Tracker(truth, self._span.start, course, reheats, on)

    def _choose_reheats(self, course: Course) -> None:
        prices = MarginalPrices(self._truth, self._span, course, self._peak_kw)
        self._reheats = best_reheats(prices, self._start, self._start_eur)
        self._may_run = self._reheats.heat_kw == 0

    def _course(self, around: Course, on: Bools | None) -> tuple[Course, Programme]:
        truth = self._truth
        programme = Programme(truth, self._span, self._start, around)
        programme.keep_band(truth.low_c)
        programme.keep_clear_of_guard(around.heats & self._may_run if on is None else on)
        programme.with_reheats(self._reheats, self._may_run, on)
        programme.meter(self._peak_kw, self._guide if self._span.stop < truth.count else None)
        return programme.solve() or replace(around, peak_kw=self._peak_kw), programme

    def _blocks(self, course: Course, heats: Bools) -> int:
        """Rule out heat where the guard would refuse it. Return in how many of today's quarters."""
        refused = self._truth.is_blocked(self._span, self._start, course.nodes_c)
        self._may_run = self._may_run & ~refused
        return int((refused & heats)[:_DRIVEN].sum())
