"""`fleet-mpc`: homes plan for themselves, and a coordinator keeps the feeder's limit by a price.

It also answers requests for flexibility. A promise is a cap on the power that homes can steer, so
it is kept whatever the households' own load does.
"""

import math
from dataclasses import asdict, replace

import numpy as np
from pydantic import Field

from heatlab.controllers.base import (
    Briefing,
    Coordinator,
    Observation,
    Outlook,
    Plan,
    Promise,
    Request,
    State,
)
from heatlab.controllers.fleet.homes import Homes
from heatlab.controllers.fleet.meter import AHEAD_STEPS, Allowance, Meter, Pledge
from heatlab.controllers.fleet.rooms import Rooms
from heatlab.controllers.fleet.sharing import Bidder, Intervals, Sharing, Terms
from heatlab.controllers.home.mpc import HomeMpcSettings
from heatlab.controllers.room.settings import PlanningSettings
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import HOUR_S, QUARTER_S, STEP_S, step_times
from heatlab.twin.home.tariff import FlexRequest

_LEAST_PRICE_EUR_MWH, _LEAST_SHARE_W = 20.0, 500.0
_NEXT_NEWS_S = 9 * HOUR_S  # at the latest
# Far prices mostly vanish as their hour nears, and those who steer anyway settle the low ones.
_TIGHT_WITHIN_S, _TIGHT_PRICES = 12 * HOUR_S, 0.25  # the latter in mean prices of electricity
_TRIAL_ROUNDS = 12  # to find what can be promised
# How far the steered power without a request may be off: in all homes alike, and in each by itself.
_COMMON_DOUBT, _OWN_DOUBT = 0.15, 0.5


class Rounds(Settings):
    """The settings of the coordinator itself."""

    most_rounds: int = Field(default=5, ge=1, le=100)
    """The most times that each home plans in one replan. What is left goes on in the next."""


class FleetMpcSettings(Rounds, HomeMpcSettings):
    """Each home plans as under `mpc`, and a coordinator's price keeps the feeder's limit."""


class RoomFleetMpcSettings(Rounds, PlanningSettings):
    """Each room plans as under `mpc`, and a coordinator's price keeps the feeder's limit."""


class Bids:
    """The plans of one replan. Homes that cannot plan are expected to do as they did."""

    def __init__(self, members: Homes | Rooms, intervals: Intervals, is_tight: bool) -> None:
        bids = [members.bid(number, intervals, is_tight) for number in range(len(members.members))]
        self.intervals, self.bidders = intervals, list[Bidder](filter(None, bids))
        usual_w = [members.usual_w(number, intervals) for number, b in enumerate(bids) if not b]
        self.others_w, base_w = np.reshape(usual_w, (-1, 2, len(intervals.quarters))).sum(axis=0)
        self.base_w = base_w + sum(each.base_w for each in self.bidders)

    def accept(self) -> None:
        """Let each home follow its last answer."""
        for bidder in self.bidders:
            bidder.accept()

    @property
    def planned_w(self) -> Floats:
        """The feeder's load in each interval."""
        return self.others_w + sum(each.planned_w for each in self.bidders)


class FleetMpc(Coordinator):
    """Agrees the homes' plans with the limit at each replan, and holds them to it in each step."""

    def __init__(
        self, briefing: Briefing, settings: FleetMpcSettings | RoomFleetMpcSettings
    ) -> None:
        super().__init__(briefing)
        self._members = (
            Homes(briefing, settings)
            if isinstance(settings, FleetMpcSettings)
            else Rooms(briefing, settings)
        )
        self._meter, self._sharing = Meter(), Sharing()
        self._terms = Terms(most_rounds=settings.most_rounds, switches=self.briefing.home is None)
        self._pledges: list[Pledge] = []
        self._plan: Plan | None = None
        self._time_s = self._rounds = self._replans = 0

    def act(self, observation: Observation) -> Request:
        self._time_s = time_s = observation.time_s
        self._read_meter(observation)
        due = self._members.observe(observation)
        if self._members.plans_at(time_s, has_news=False):
            self._coordinate([])
        elif due:
            intervals = self._intervals([])
            is_tight = self._is_tight(intervals)
            for bidder in filter(None, (self._members.bid(k, intervals, is_tight) for k in due)):
                bidder.answer(self._sharing.nudge(intervals, bidder, self._terms))
                bidder.accept()
        steered_w, times_s = np.full(AHEAD_STEPS, np.inf), step_times(time_s, AHEAD_STEPS)
        for pledge in self._pledges:
            within = (pledge.start_s <= times_s) & (times_s < pledge.end_s)
            steered_w[within] = np.minimum(steered_w[within], pledge.left_w(time_s))
        request, expected = self._members.dispatch(Allowance(self._meter.allowed_w(), steered_w))
        self._meter.expect(expected)
        return request

    def replan(self, outlook: Outlook) -> None:
        self._members.hear(outlook.for_a_home())
        self._meter.hear(outlook)
        self._plan = None
        prices_eur_mwh = np.abs(outlook.price_eur_mwh + outlook.extra_eur_mwh)
        mean_eur_mwh = max(float(prices_eur_mwh.mean()), _LEAST_PRICE_EUR_MWH)
        self._terms = replace(self._terms, mean_eur_mwh=mean_eur_mwh)
        asked = {(each.number, each.start_s, each.end_s): each for each in outlook.requests}
        self._pledges = [p for p in self._pledges if asked.pop((p.number, p.start_s, p.end_s), 0)]
        is_due = asked or self._members.plans_at(self._time_s, has_news=True)
        if is_due and self._time_s == outlook.time_s[0]:
            self._coordinate(list(asked.values()))

    def promises(self) -> dict[int, Promise]:
        return {each.number: Promise(each.expected_w, each.less_w) for each in self._pledges}

    def notes(self) -> dict[str, float]:
        return {"rounds_per_replan": self._rounds / self._replans} if self._replans else {}

    def plan(self) -> Plan | None:
        return self._plan

    def save_state(self) -> State:
        return self._members.save_state() | {
            "meter": self._meter.save_state(),
            "sharing": self._sharing.save_state(),
            "scales": [self._terms.mean_eur_mwh, self._terms.share_w],
            "pledges": [asdict(pledge) for pledge in self._pledges],
            "counts": [self._time_s, self._rounds, self._replans],
        }

    def load_state(self, state: State) -> None:
        """Take its own state, or what `mpc` has learned in these homes."""
        if "sharing" not in state:
            self._members.load_state({"each": state})
            return
        self._members.load_state(state)
        self._meter.load_state(state["meter"])
        self._sharing.load_state(state["sharing"])
        mean_eur_mwh, share_w = state["scales"]
        self._terms = replace(self._terms, mean_eur_mwh=mean_eur_mwh, share_w=share_w)
        self._pledges = [Pledge(**each) for each in state["pledges"]]
        self._time_s, self._rounds, self._replans = state["counts"]

    def _read_meter(self, seen: Observation) -> None:
        """Take in the step that just ended."""
        steered_w = float(np.nansum(seen.power_w) + np.nansum(seen.readings.get("battery_w", 0)))
        feeder_w = float(np.sum(seen.readings.get("grid_w", seen.power_w)))
        self._meter.read(seen.time_s, feeder_w if seen.valid else math.nan)
        for pledge in self._pledges:
            if pledge.start_s < seen.time_s <= pledge.end_s:
                pledge.used_w_s += steered_w * STEP_S

    def _intervals(self, asked: list[FlexRequest]) -> Intervals:
        start_s = self._time_s - self._time_s % QUARTER_S
        windows: list[Pledge | FlexRequest] = [*self._pledges, *asked]
        edges_s = [edge_s for each in windows for edge_s in (each.start_s, each.end_s)]
        return Intervals(start_s, self._members.quarters(start_s)).split_at(edges_s)

    def _is_tight(self, intervals: Intervals) -> bool:
        """Tell whether the feeder needs even those homes to steer whose own bill gains nothing."""
        eur_mwh = self._sharing.eur_mwh(intervals)
        if any(pledge.end_s > self._time_s for pledge in self._pledges):
            return bool(eur_mwh.any())  # a promise has counted on them
        is_near = intervals.time_s < intervals.start_s + _TIGHT_WITHIN_S
        return bool(eur_mwh[is_near].max() > _TIGHT_PRICES * self._terms.mean_eur_mwh)

    def _coordinate(self, asked: list[FlexRequest]) -> None:
        """Let all homes plan, and answer the requests that their plans reach."""
        intervals = self._intervals(asked)
        bids = Bids(self._members, intervals, self._is_tight(intervals))
        share_w = float(np.abs(bids.planned_w).max()) / len(self._members.members)
        self._terms = replace(self._terms, share_w=max(share_w, _LEAST_SHARE_W))
        self._replans += bool(bids.bidders)
        self._agree(bids, self._terms)
        for request in asked:
            is_soon = request.start_s < min(self._time_s + _NEXT_NEWS_S, intervals.end_s)
            if is_soon or request.end_s <= intervals.end_s:
                bids = self._answer(request, bids)
        bids.accept()
        if bids.bidders and self.briefing.home:  # to hold a room's start back costs next to nothing
            self._meter.note_plan(intervals, bids.planned_w)
        series = {
            "power_w" if self.briefing.home is None else "grid_w": bids.planned_w,
            "feeder_eur_mwh": self._sharing.eur_mwh(intervals),
        }
        self._plan = Plan(intervals.time_s, series) if bids.bidders else None

    def _agree(self, bids: Bids, terms: Terms) -> None:
        intervals, aim_w = bids.intervals, self._meter.aim_w(bids.intervals)
        for pledge in self._pledges:
            most_w = np.minimum(aim_w, bids.base_w + pledge.left_w(self._time_s))
            aim_w = np.where(intervals.shares(pledge.start_s, pledge.end_s) > 0, most_w, aim_w)
        if bids.bidders:
            room_w = aim_w - bids.others_w
            self._rounds += self._sharing.agree(intervals, bids.bidders, room_w, terms)

    def _answer(self, request: FlexRequest, bids: Bids) -> Bids:
        """Promise what plans under a request give, less what they may be off. Return those."""
        shares = bids.intervals.shares(request.start_s, request.end_s)
        shares /= shares.sum()
        expected_w, base_w = float(shares @ bids.planned_w), float(shares @ bids.base_w)
        steered_w = np.array([shares @ (each.planned_w - each.base_w) for each in bids.bidders])
        doubt_w = _COMMON_DOUBT * abs(steered_w.sum())
        doubt_w += _OWN_DOUBT * math.sqrt(steered_w @ steered_w)
        pledge = Pledge(
            number=request.number,
            start_s=request.start_s,
            end_s=request.end_s,
            expected_w=expected_w,
            less_w=0.0,
            most_w=expected_w - base_w - request.less_w - doubt_w,
        )
        self._pledges.append(pledge)
        if self.briefing.home:  # those that left their zones to the unit now steer them
            bids.accept()
            bids = Bids(self._members, bids.intervals, is_tight=True)
        self._agree(bids, replace(self._terms, most_rounds=_TRIAL_ROUNDS))
        cut_w = expected_w - float(shares @ bids.planned_w)
        is_met = cut_w >= request.less_w + doubt_w / 2  # the cuts within the window do the rest
        pledge.less_w = request.less_w
        if not is_met:
            pledge.less_w = float(np.clip(cut_w - doubt_w, 0, request.less_w))
            pledge.most_w = expected_w - base_w - cut_w
        return bids
