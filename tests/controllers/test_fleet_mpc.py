"""`fleet-mpc`: the limit, comfort, promises and resuming, in homes and in rooms."""

from functools import cache

import numpy as np
import pytest

from heatlab.controllers.fleet.sharing import Intervals, Sharing, Terms
from heatlab.scenarios.run.rollout import Episode, inputs_of
from heatlab.twin.records.checkpoints import pack, unpack

DAY, HOMES = 288, 4
LIMIT_W = 2600 * HOMES
REQUEST = {"start": "2025-01-23T03:00:00Z", "end": "2025-01-23T05:00:00Z", "notice_hours": 2}
SMALL_GRID = {"indoor_nodes": 24, "memory_nodes": 6, "horizon_hours": 12}


def street(limit_w=1e6, less_w=None):
    requests = [REQUEST | {"less_w": less_w}] if less_w else []
    keys = {"start": "2025-01-21T00:00:00Z", "days": 3, "controllers": ["mpc", "fleet-mpc"]}
    keys |= {"fleet.homes": HOMES, "fleet.series": 0, "grid": False}
    return inputs_of("street", keys | {"fleet.limit_w": limit_w, "fleet.requests": requests})


def rooms(limit_w):
    keys = {"days": 1.5, "fleet.homes": 8, "fleet.limit_w": limit_w}
    tables = {"controller.mpc": SMALL_GRID, "controller.fleet-mpc": SMALL_GRID}
    return inputs_of("demo", keys | tables | {"controllers": ["mpc", "fleet-mpc"]})


def steps(controller, episode, count):
    rows = []
    for _ in range(count):
        request = controller.act(episode.observe())
        if outlook := episode.outlook():
            controller.replan(outlook)
        rows.append(episode.step(request) | {"request": request})
    return rows


def column(rows, name):
    return np.array([row[name] for row in rows])


def over_kwh(rows, limit_w, name="grid_w"):
    quarters_w = column(rows, name).sum(axis=1).reshape(-1, 3).mean(axis=1)
    return np.maximum(quarters_w - limit_w, 0).sum() / 4e3


@cache
def learned():
    """Two days under `mpc`, less the hours since its last news."""
    inputs = street()
    controller = inputs.scenario.new_controller("mpc")
    rows = steps(controller, Episode(inputs), 2 * DAY - 48)
    return controller.packed_state(0), [row["request"] for row in rows]


def going_on(name, inputs):
    state, requests = learned()
    controller, episode = inputs.scenario.new_controller(name), Episode(inputs)
    controller.load_state(unpack(state))
    for request in requests:
        episode.observe()
        episode.step(request)
    return controller, episode


@cache
def ran(name, limit_w=1e6, hours=20):
    controller, episode = going_on(name, street(limit_w))
    return controller, steps(controller, episode, 12 * hours)


def assert_resumes(inputs, controller, episode, count, every):
    for step in range(count):
        if step % every == 0:
            resumed = inputs.scenario.new_controller("fleet-mpc")
            resumed.load_state(unpack(controller.packed_state(0)))
        seen, outlook = episode.observe(), episode.outlook()
        request = controller.act(seen)
        np.testing.assert_equal(resumed.act(seen), request)
        for each in (controller, resumed) if outlook else ():
            each.replan(outlook)
        episode.step(request)
    assert resumed.remarks(0) == controller.remarks(0)
    assert pack(unpack(resumed.packed_state(0))) == pack(unpack(controller.packed_state(0)))


def test_homes_do_as_under_mpc_while_the_feeder_has_room():
    alone, together = ran("mpc")[1], ran("fleet-mpc", hours=7)[1]
    assert any(row["request"] for row in together)
    np.testing.assert_equal(column(together, "grid_w"), column(alone[: len(together)], "grid_w"))


def test_it_keeps_a_limit_that_homes_pass_by_themselves_in_few_rounds():
    controller, rows = ran("fleet-mpc", LIMIT_W)
    alone_kwh = over_kwh(ran("mpc")[1][48:], LIMIT_W)
    assert alone_kwh > 2
    assert over_kwh(rows[48:], LIMIT_W) < 0.05 * alone_kwh
    assert 1 < controller.remarks(0)["notes"]["rounds_per_replan"] <= 3


@pytest.mark.parametrize(
    ("ahead_h", "eur_mwh", "is_needed"), [(3, 1000, True), (3, 1, False), (20, 1000, False)]
)
def test_only_a_near_and_high_price_overrules_the_accounts_of_homes(ahead_h, eur_mwh, is_needed):
    controller, episode = going_on("fleet-mpc", street())
    seen, coordinator = episode.observe(), controller.coordinator
    price = {"start_s": seen.time_s + 3600 * ahead_h, "eur_mwh": np.full(4, float(eur_mwh))}
    coordinator.load_state(coordinator.save_state() | {"sharing": price})
    controller.act(seen)
    assert [home.is_needed for home in coordinator._members.members] == [is_needed] * HOMES


def test_a_limit_that_cannot_be_kept_is_passed_and_leaves_no_home_cold():
    rows = ran("fleet-mpc", 1000, hours=12)[1]
    assert over_kwh(rows, 1000) > 20
    assert column(rows, "indoor_c").min() > 19.9
    assert not column(rows, "hot_water_short_w").any()


@pytest.mark.parametrize(("less_w", "is_whole"), [(1000, True), (100_000, False)])
def test_it_promises_no_more_than_it_delivers(less_w, is_whole):
    controller, episode = going_on("fleet-mpc", street(LIMIT_W, less_w))
    rows = steps(controller, episode, 6 * 12)
    expected_w, promised_w = controller.coordinator.promises()[1]
    rows += steps(controller, episode, 5 * 12)
    window = slice(7 * 12, 9 * 12)
    without_w, with_w = (
        column(each[window], "grid_w").sum(axis=1).mean()
        for each in (ran("fleet-mpc", LIMIT_W)[1], rows)
    )
    assert 0 < promised_w <= without_w - with_w
    assert (promised_w == less_w) == is_whole
    assert expected_w == pytest.approx(without_w, rel=0.25)
    assert over_kwh(rows[window.stop :], LIMIT_W) < 0.1


def test_homes_resume_exactly_amid_a_request_and_cuts():
    inputs = street(0.6 * LIMIT_W, 2000)
    controller, episode = going_on("fleet-mpc", inputs)
    steps(controller, episode, 50)
    assert_resumes(inputs, controller, episode, 48, every=19)


def test_rooms_keep_a_limit_that_they_pass_by_themselves_and_resume_exactly():
    inputs = rooms(limit_w := 11_000)
    overs_kwh = []
    for name in ("mpc", "fleet-mpc"):
        controller, episode = inputs.scenario.new_controller(name), Episode(inputs)
        rows = steps(controller, episode, DAY + 24)
        overs_kwh.append(over_kwh(rows[60:], limit_w, "power_w"))
    assert overs_kwh[0] > 2
    assert overs_kwh[1] < 0.05 * overs_kwh[0]
    assert_resumes(inputs, controller, episode, 40, every=17)


class Spring:
    """Takes what it likes best, less a watt for each tenth of a EUR/MWh."""

    def __init__(self, liked_w):
        self.planned_w = self.liked_w = np.array(liked_w, float)

    def answer(self, nudge):
        if nudge is not None:
            pull = 0.1 * self.liked_w - nudge.eur_mwh + nudge.eur_mwh_per_w * nudge.around_w
            self.planned_w = pull / (0.1 + nudge.eur_mwh_per_w)


def test_the_price_clears_the_feeder_and_stops_at_its_top():
    sharing, intervals = Sharing(), Intervals(0, np.array([1, 1, 4]))
    bidders = [Spring([1000, 3000, 9000]), Spring([2000, 2000, 9000])]
    terms = Terms(mean_eur_mwh=250, most_rounds=5, switches=False)
    rounds = [sharing.agree(intervals, bidders, np.full(3, 4000), terms) for _ in range(25)]
    assert sharing.eur_mwh(intervals) == pytest.approx([0, 50, 250], abs=1)
    assert bidders[0].planned_w == pytest.approx([1000, 2500, 6500], rel=0.02)
    assert rounds[-1] == 1
