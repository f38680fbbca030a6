"""The paper's rooms under `fleet-mpc`: their plans, and which heaters may start in a step.

A latched heater cannot be stopped, and a cold room starts its own. So a start is judged by the
power that it will take over the next hours, and by the forced start that it puts off.
"""

from dataclasses import replace

import numpy as np

from heatlab.controllers.base import Briefing, Observation, Outlook, Request, State
from heatlab.controllers.fleet.each_home import EachHome
from heatlab.controllers.fleet.meter import AHEAD_STEPS, Allowance, Expected
from heatlab.controllers.fleet.sharing import Intervals
from heatlab.controllers.home.schedule import Nudge
from heatlab.controllers.mpc import Mpc
from heatlab.controllers.room.planner import Draft
from heatlab.controllers.room.settings import PlanningSettings
from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.time import HOUR_S, QUARTER_S, STEP_S, STEPS_PER_DAY
from heatlab.twin.estimation.room_log import inputs_of

_HALF_HOUR = 2  # quarter-hours
_EARLY_GAIN = 0.5  # a start that no plan wants must take this much of its power off a later excess


class RoomBid:
    """A room's planning problem, as a `Bidder`. Its switch cannot be held near a last plan."""

    def __init__(self, room: Mpc, draft: Draft, intervals: Intervals) -> None:
        self._room, self._draft, self._intervals = room, draft, intervals
        time_s = draft.task.outlook.time_s
        self._places = intervals.time_s.searchsorted(time_s, "right") - 1
        self.base_w = np.zeros(len(intervals.quarters))
        self.answer(None)

    def answer(self, nudge: Nudge | None) -> None:
        """Plan under a nudge's price."""
        draft, places = self._draft, self._places
        if nudge is not None:
            told = draft.task.outlook
            told = replace(told, extra_eur_mwh=told.extra_eur_mwh + nudge.eur_mwh[places])
            draft = draft._replace(task=replace(draft.task, outlook=told))
        self._plan, on = self._room.planner.plan_and_course(draft)
        count = len(self.base_w)
        sums_w = np.bincount(places, on * draft.task.power_w, count)
        self.planned_w = sums_w / np.maximum(np.bincount(places, minlength=count), 1)

    def accept(self) -> None:
        """Follow the last answer."""
        self._room.grid_plan = self._plan


class Rooms:
    """All rooms of a fleet, as the coordinator meets them."""

    def __init__(self, briefing: Briefing, settings: PlanningSettings) -> None:
        assert briefing.fleet is not None
        self._rule, self._hours, self.members = briefing.rule, settings.horizon_hours, list[Mpc]()

        def new(own: Briefing) -> Mpc:
            self.members.append(Mpc(own, settings))
            return self.members[-1]

        self._each, count = EachHome(briefing, new), briefing.fleet.homes
        self._modes, self._on_w = np.zeros(count, np.int64), np.zeros(count)
        self._band_s, self._band_c = 0, np.zeros((2, 0))
        self._drafts: list[Draft | None] = []

    def quarters(self, start_s: int) -> Ints:
        """Return the lengths of a plan's intervals."""
        return np.full(self._hours * HOUR_S // (_HALF_HOUR * QUARTER_S), _HALF_HOUR)

    def plans_at(self, time_s: int, has_news: bool) -> bool:
        """Tell whether all rooms plan in this step."""
        return has_news

    def observe(self, observation: Observation) -> list[int]:
        """Take in a step, and return the rooms that need a new plan: none."""
        self._seen, was_on = observation, np.asarray(observation.was_on)
        self._modes = self._rule.next_mode[self._modes, was_on.astype(int)]
        self._on_w = np.where(was_on & (observation.power_w > 0), observation.power_w, self._on_w)
        seen = zip(self.members, observation.each_home(), strict=True)
        self._advantages = np.array([room.advantage(each) for room, each in seen])
        return []

    def hear(self, outlook: Outlook) -> None:
        """Take in news."""
        self._band_s = int(outlook.time_s[0])
        self._band_c = np.array([outlook.low_c, outlook.high_c])
        self._drafts = [room.planner.draft(room.history, outlook) for room in self.members]

    def bid(self, number: int, intervals: Intervals, is_tight: bool) -> RoomBid | None:
        """Return a room's bid, or None until its heater has been seen both off and on."""
        if (draft := self._drafts[number]) is None:
            self.members[number].grid_plan = None
            return None
        return RoomBid(self.members[number], draft, intervals)

    def usual_w(self, number: int, intervals: Intervals) -> tuple[Floats, Floats]:
        """Return the power of a room that has no plan, and the part that it cannot steer."""
        powers_w = self.members[number].history["power_w"][-STEPS_PER_DAY:]
        nil = np.zeros(len(intervals.quarters))
        return nil + powers_w.sum() / max(len(powers_w), 1), nil

    def dispatch(self, allowance: Allowance) -> tuple[Request, Expected]:
        """Return which heaters to ask for, so that the coming hours fit the allowance."""
        wanted, most_w = self._advantages > 0, np.minimum(*allowance)
        if not self._band_c.size or not self._seen.valid:
            return wanted, Expected(np.nan, 0.0)
        is_tight = most_w.min() < self._on_w.sum()
        waiting_w, asking_w = self._courses_w(AHEAD_STEPS if is_tight else 1)
        asked = wanted
        if is_tight:  # the warmest are the first to wait, where plans do not tell them apart
            order = np.lexsort((np.asarray(self._seen.measured_c), -self._advantages))
            asked = admitted(waiting_w, asking_w, wanted, order, most_w)
        wanted_w, expected_w = (
            float(np.where(each, asking_w[:, 0], waiting_w[:, 0]).sum()) for each in (wanted, asked)
        )
        return asked, Expected(expected_w, wanted_w - expected_w)

    def save_state(self) -> State:
        """Return each room's state, and what is known of the heaters."""
        band = [self._band_s, self._band_c]
        return {"each": self._each.save_state(), "heaters": [self._modes, self._on_w], "band": band}

    def load_state(self, state: State) -> None:
        """Take what `save_state` gave, or just `each`."""
        self._each.load_state(state["each"])
        if "heaters" in state:
            (self._modes, self._on_w), (self._band_s, self._band_c) = (
                state["heaters"],
                state["band"],
            )

    def _courses_w(self, steps: int) -> Floats:
        """Return each room's power in the coming steps if it never asks, and if it asks now."""
        seen, count = self._seen, len(self.members)
        read_c = np.asarray(seen.measured_c)
        # A room without a model is taken to stay as it is.
        matrices = np.tile(np.eye(2, 2 + len(inputs_of(0, 0, 0))), (count, 1, 1))
        states_c = np.column_stack([read_c, read_c])
        for number, room in enumerate(self.members):
            if plan := room.grid_plan:
                matrices[number], states_c[number] = plan.tracker.matrix, plan.tracker.state_c
        off_k, on_k = (
            matrices[:, :, 2:] @ inputs_of(seen.outdoor_c, seen.ghi_w_m2, on) for on in (0, 1)
        )
        first = (seen.time_s - self._band_s) // STEP_S
        bands_c = self._band_c.take(first + np.arange(steps), axis=1, mode="clip").T
        modes, asked = np.array([self._modes] * 2), np.array([[False], [True]])
        states_c, ons = np.array([states_c] * 2), []
        for low_c, high_c in bands_c.tolist():
            on, modes = self._rule.step_all(modes, asked, read_c, low_c, high_c)
            states_c = np.einsum("rij,crj->cri", matrices[:, :, :2], states_c)
            states_c += np.where(on[:, :, None], on_k, off_k)
            read_c, asked = states_c[:, :, 0], asked & False
            ons.append(on)
        return np.stack(ons, axis=2) * self._on_w[:, None]


def admitted(
    waiting_w: Floats, asking_w: Floats, wanted: Bools, order: Ints, most_w: Floats
) -> Bools:
    """Return who may ask for heat now. Each course of power has a row a room, and a column a step.

    In their `order`, those that want to may unless that adds to an excess over `most_w`, and the
    others do if that takes from one. Here two rooms would be forced on together:

    >>> waiting_w, asking_w = np.array([[[0.0, 2], [0, 2]], [[2, 0], [2, 0]]])
    >>> admitted(waiting_w, asking_w, np.array([False, False]), [1, 0], np.full(2, 3)).tolist()
    [False, True]
    """
    asked, over_w = wanted & (waiting_w[:, 0] > 0), waiting_w.sum(axis=0) - most_w
    changes_w, excess_w = asking_w - waiting_w, np.maximum(over_w, 0).sum()
    for room in order:
        if changes_w[room, 0] <= 0 or not (wanted[room] or excess_w):
            continue
        tried_w = np.maximum(over_w + changes_w[room], 0).sum()
        least_gain_w = 0.0 if wanted[room] else _EARLY_GAIN * changes_w[room, 0]
        if over_w[0] + changes_w[room, 0] <= 0 and excess_w - tried_w >= least_gain_w:
            asked[room], over_w, excess_w = True, over_w + changes_w[room], tried_w
    return asked
