"""A price for the feeder, found by ADMM in its sharing form (Boyd and others, 2011, section 7.3).

In each round every home plans under the same price, and is held near its last plan. The price
rises where the plans add up to more than there is room for, and falls elsewhere. It has a top, so
that a home which would get cold pays it and heats: the limit is then passed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from heatlab.controllers.base import State
from heatlab.controllers.home.schedule import Nudge
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import HOUR_S, QUARTER_S

_TOP_PRICES = 1.0  # in mean prices of electricity: more would buy only the margins of comfort
_STIFFER = 4.0  # a high price takes longer strides, or it would need dozens of rounds
_SLACK_STIFFNESS = 0.3
# A switch cannot be held near its last plan, and all would jump to the same hour. So such bidders
# answer in groups, each to the plans of those before.
_TURNS = 8
# Of the planned peak. Later hours may be further off, since later replans come before them.
_TOLERANCE, _TOLERANCE_PER_H, _SLACK_TOLERANCES = 0.01, 0.005, 4.0


@dataclass(frozen=True, eq=False)
class Intervals:
    """The stretches of time of a plan, each of whole quarter-hours."""

    start_s: int
    quarters: Ints

    @property
    def firsts(self) -> Ints:
        """The first quarter-hour of each, counted from the start."""
        return self.quarters.cumsum() - self.quarters

    @property
    def time_s(self) -> Ints:
        """The start of each."""
        return self.start_s + QUARTER_S * self.firsts

    @property
    def end_s(self) -> int:
        """The end of the last."""
        return self.start_s + QUARTER_S * int(self.quarters.sum())

    @property
    def quarters_s(self) -> Ints:
        """The start of every quarter-hour in them."""
        return self.start_s + QUARTER_S * np.arange(self.quarters.sum())

    def split_at(self, edges_s: Sequence[int]) -> Self:
        """Return intervals of which one begins at each of these moments' quarter-hours."""
        count, wanted = self.quarters.sum(), (np.array(edges_s, int) - self.start_s) // QUARTER_S
        ends = np.union1d(self.quarters.cumsum(), wanted[(wanted > 0) & (wanted < count)])
        return type(self)(self.start_s, np.diff(ends, prepend=0))

    def shares(self, start_s: int, end_s: int) -> Floats:
        """Return the part of a window that lies in each."""
        edges_s = np.append(self.time_s, self.end_s)
        return np.diff(edges_s.clip(start_s, end_s)) / (end_s - start_s)

    def means(self, by_quarter: Floats) -> Floats:
        """Return the mean in each, of a value for every quarter-hour."""
        return np.add.reduceat(by_quarter, self.firsts) / self.quarters


class Bidder(Protocol):
    """A home while it plans. The coordinator learns nothing of it but these powers."""

    planned_w: Floats  # its import in each interval; before its first answer, by its last plan
    base_w: Floats  # the part of that which it cannot steer

    def answer(self, nudge: Nudge | None) -> None:
        """Plan under a nudge, and renew `planned_w`."""

    def accept(self) -> None:
        """Follow the last answer from now on."""


class Sharing:
    """Keeps the feeder's price from one replan to the next, and moves it in rounds."""

    def __init__(self) -> None:
        self._start_s, self._eur_mwh = 0, np.zeros(0)  # a price for each quarter-hour

    def eur_mwh(self, intervals: Intervals) -> Floats:
        """Return the price in force in each interval."""
        places = (intervals.quarters_s - self._start_s) // QUARTER_S
        is_priced = (places >= 0) & (places < len(self._eur_mwh))
        return intervals.means(np.append(self._eur_mwh, 0.0)[np.where(is_priced, places, -1)])

    def nudge(self, intervals: Intervals, bidder: Bidder, terms: "Terms") -> Nudge | None:
        """Return the nudge for a home that has to plan between two replans of the fleet."""
        price = self.eur_mwh(intervals)
        return terms.nudge(price, price, bidder)

    def agree(
        self, intervals: Intervals, bidders: Sequence[Bidder], room_w: Floats, terms: "Terms"
    ) -> int:
        """Let the bidders plan until they fit into `room_w`. Return the rounds that it took."""
        price, count = self.eur_mwh(intervals), len(bidders)
        ahead_h = (intervals.time_s - intervals.start_s) / HOUR_S
        tolerance_w = terms.share_w * (_TOLERANCE + _TOLERANCE_PER_H * ahead_h)

        def over_w() -> Floats:  # for each home
            return (np.sum([each.planned_w for each in bidders], axis=0) - room_w) / count

        rounds, turns = (1, _TURNS) if terms.switches else (0, 1)
        is_settled = terms.switches and not (price.any() or (over_w() > tolerance_w).any())
        while not is_settled and rounds < terms.most_rounds:
            rounds, price = rounds + 1, terms.moved(price, over_w())
            for turn in range(min(turns, count)):
                told = terms.moved(price, over_w())
                for bidder in bidders[turn::turns]:
                    bidder.answer(terms.nudge(price, told, bidder))
            left_w = over_w()
            is_over = (left_w > tolerance_w) & (told < terms.top_eur_mwh)
            is_wasted = (left_w < -_SLACK_TOLERANCES * tolerance_w) & (told > 0)
            is_settled = not (is_over | is_wasted).any()
        self._start_s, self._eur_mwh = intervals.start_s, price.repeat(intervals.quarters)
        return rounds

    def save_state(self) -> State:
        """Return the prices."""
        return {"start_s": self._start_s, "eur_mwh": self._eur_mwh}

    def load_state(self, state: State) -> None:
        """Take what `save_state` gave."""
        self._start_s, self._eur_mwh = state["start_s"], state["eur_mwh"]


@dataclass(frozen=True, kw_only=True)
class Terms:
    """How the rounds of one replan are held."""

    mean_eur_mwh: float = 100.0  # of electricity, which scales the feeder's price
    share_w: float = 2000.0  # a home's part of the planned peak, which scales its excess
    most_rounds: int
    switches: bool  # the bidders' heaters are on or off, and their first plans are new

    @property
    def top_eur_mwh(self) -> float:
        """The highest price."""
        return _TOP_PRICES * self.mean_eur_mwh

    def moved(self, price: Floats, over_w: Floats) -> Floats:
        """Return a price after one stride, given the excess of the mean home."""
        return np.clip(price + self._stiffness(price) * over_w, 0, self.top_eur_mwh)

    def nudge(self, price: Floats, told: Floats, bidder: Bidder) -> Nudge | None:
        """Return what a bidder is told: nothing while the feeder has room throughout."""
        if not (is_tight := price + told > 0).any():
            return None
        stiffness = self._stiffness(price) * np.where(is_tight, 1, _SLACK_STIFFNESS)
        return Nudge(told, stiffness, bidder.planned_w)

    def _stiffness(self, price: Floats) -> Floats:
        return (self.mean_eur_mwh + _STIFFER * price) / self.share_w
