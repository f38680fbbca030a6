"""The safety logic as a whole, on relays whose every switch is noted."""

import json
from itertools import pairwise

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from heatlab.twin.core.time import STEP_S
from heatlab.twin.devices.driver import Reading
from heatlab.twin.home.guard import Comfort
from heatlab.twin.live.heaters import Bank, Limits, Seen
from heatlab.twin.live.safety import Decision, Safety
from heatlab.twin.live.supervisor import Supervisor

TWO = {"a": Limits(600, 900, True), "b": Limits(1200, 600, True)}
ONE = {"a": Limits(600, 600, True)}


class Room:
    def __init__(self, limits=ONE, latch=True, **safety):
        comfort = Comfort(min_on_minutes=10, min_off_minutes=10, latch=latch)
        safety = Safety(hard_low_c=17.5, hard_high_c=25.5, **safety)
        self.events, self.sent, self.time_s = [], [], 0
        self._told = safety, comfort, limits, lambda _, kind, __: self.events.append(kind)
        self.supervisor = Supervisor(*self._told)
        self.supervisor.bank.rest()
        self.on = dict.fromkeys(limits, False)
        self.switches = {name: [] for name in limits}

    def restart(self):
        state = json.loads(json.dumps(self.supervisor.state()))
        self.supervisor = Supervisor(*self._told, state)

    def step(self, measured_c, requested=False, mode="control", deaf=(), **seen):
        supervisor, now_s = self.supervisor, self.time_s
        noisy_c = measured_c and measured_c + self.time_s % 7 * 1e-6
        _, self.valid = supervisor.sense(
            now_s, now_s, Reading(noisy_c, age_s=0, alive=True), (5, 0)
        )
        decision = supervisor.decide(mode, requested)
        self.time_s += STEP_S
        while now_s < self.time_s:
            for name, on in supervisor.commands(now_s).items():
                self.sent.append((name, on))
                if name not in deaf and on != self.on[name]:
                    self.on[name] = on
                    self.switches[name].append((now_s, on, decision.is_urgent))
            assert supervisor.due_s() > now_s
            now_s = supervisor.due_s()
        shown = {name: Seen(on, **seen) for name, on in self.on.items()}
        return supervisor.end_step(
            self.time_s, shown, any(self.on.values()), 1e3 * sum(self.on.values())
        )

    def steps(self, count, *arguments, **keywords):
        return [self.step(*arguments, **keywords) for _ in range(count)]


MANY = settings(max_examples=30, phases=[Phase.generate])  # shrinking these takes minutes
STEPS = st.lists(
    st.tuples(
        st.sampled_from([None, 85.0, 17.0, 19.5, 21.0, 21.5, 22.0, 23.5, 26.0]),
        st.booleans(),
        st.sampled_from(["control"] * 8 + ["stop", "shadow"]),
        st.sampled_from([(), (), (), ("a",), ("b",), ("a", "b")]),
    ),
    min_size=30,
    max_size=80,
)


@MANY
@given(STEPS, st.booleans())
def test_only_a_stop_or_a_hard_limit_breaks_a_minimum_time(steps, latch):
    room = Room(TWO, latch)
    for step in steps:
        sent = len(room.sent)
        room.step(*step)
        assert step[2] != "shadow" or len(room.sent) == sent
        assert step[2] != "stop" or not any(on for _, on in room.sent[sent:])
    for name, limits in TWO.items():
        for (began_s, on, _), (ended_s, _, is_urgent) in pairwise(room.switches[name]):
            assert is_urgent or ended_s - began_s >= (limits.min_on_s if on else limits.min_off_s)


@MANY
@given(STEPS)
def test_two_heaters_never_start_together(steps):
    room = Room(TWO)
    for step in steps:
        room.step(*step)
    starts_s = sorted(s for each in room.switches.values() for s, on, _ in each if on)
    assert all(later - earlier >= 30 for earlier, later in pairwise(starts_s))


@settings(MANY, max_examples=10)
@given(STEPS)
def test_a_restart_at_every_step_changes_nothing(steps):
    steady, restarted = Room(TWO), Room(TWO)
    for step in steps:
        restarted.restart()
        assert steady.step(*step) == restarted.step(*step)
    assert (steady.sent, steady.events) == (restarted.sent, restarted.events)


def test_a_hard_limit_ends_a_run_at_once_and_is_one_event():
    room = Room()
    room.step(22.0, True)
    room.steps(3, 25.6, True)
    room.step(22.9)
    assert [(s, on) for s, on, _ in room.switches["a"]] == [(0, True), (300, False)]
    assert room.events == ["hard-limit", "hard-limit-ended"]


def test_a_change_by_hand_pauses_commands_for_the_stated_time():
    room = Room(manual_minutes=30)
    room.steps(2, 19.0)
    room.on["a"] = False
    room.step(19.0, deaf=["a"])
    room.sent.clear()
    assert room.steps(6, 19.0) == ["manual"] * 6
    assert not room.sent
    assert room.step(19.0) == "ok"
    assert room.on["a"]
    assert room.events == ["manual", "manual-ended"]


def test_a_hard_limit_ends_that_pause():
    room = Room()
    room.steps(2, 22.0)
    room.on["a"] = True
    room.steps(2, 24.0)
    assert room.on["a"]
    room.step(26.0)
    assert not room.on["a"]


def test_if_one_heater_fails_the_other_carries_on_and_nothing_is_learned():
    room = Room(TWO)
    qualities = room.steps(6, 19.0, deaf=["a"])
    assert qualities == ["heater"] * 4 + ["fallback+heater"] * 2
    assert room.on == {"a": False, "b": True}
    assert not room.valid
    assert room.steps(3, 19.0) == ["fallback", "ok", "ok"]
    assert room.valid
    assert room.events == ["heater", "heater-ended"]


@pytest.mark.parametrize(
    ("minutes", "seen", "events"),
    [
        (15, {"running": False}, []),  # a defrost that the unit does not report
        (60, {"running": False, "defrosting": True}, []),
        (20, {"running": False}, ["heater", "heater-ended"]),  # the bridge only echoed
    ],
)
def test_what_a_heat_pump_did_comes_from_its_meter(minutes, seen, events):
    room = Room()
    room.steps(2, 19.0, running=True)
    room.steps(minutes // 5, 19.0, **seen)
    room.step(19.0, running=True)
    assert room.events == events


def test_without_a_sensor_a_heater_is_left_to_its_own_thermostat_after_its_minimum_time():
    room = Room({"a": Limits(1800, 600, True, has_thermostat=True), "b": Limits(600, 600, True)})
    room.step(19.0)
    released = [(room.step(None), room.supervisor.released)[1] for _ in range(7)]
    assert released == [set()] * 5 + [{"a"}] * 2
    room.sent.clear()
    room.on["a"] = False  # by its thermostat, which is no change by hand
    assert room.steps(12, None) == ["fallback+sensor"] * 12
    assert room.sent[-1] == ("b", False) and ("a", False) not in room.sent
    room.steps(48, None)
    assert not room.on["b"]  # however cold the room is expected to be
    room.on["a"] = True
    room.steps(2, None)
    assert room.on["b"]
    room.step(None, mode="stop")
    assert not room.supervisor.released and not any(room.on.values())
    assert room.step(21.0) == "ok"
    assert room.events == ["sensor", "sensor-ended"]


def test_or_it_stays_off_if_that_was_chosen():
    room = Room({"a": Limits(600, 600, True, has_thermostat=True)}, without_sensor="off")
    room.steps(100, None, True)
    assert not room.switches["a"] and not room.supervisor.released


def test_a_controller_that_starts_too_often_is_set_aside_for_a_while():
    room = Room(latch=False, max_starts_per_day=3, set_aside_hours=1)
    qualities = [room.step(21.0, step % 4 == 0) for step in range(28)]
    assert qualities == ["ok"] * 13 + ["fallback"] * 12 + ["ok"] * 3
    assert sum(on for _, on, _ in room.switches["a"]) == 4
    assert room.events == ["limit", "limit-ended"]


def test_so_is_one_that_causes_discomfort_but_not_one_that_found_the_room_cold():
    room = Room(max_discomfort_kh=2)
    assert set(room.steps(20, 18.0)) == {"ok"}
    room.step(21.0, True)
    assert room.steps(14, 25.0)[-3:] == ["ok", "fallback", "fallback"]


@pytest.mark.parametrize("measured_c", [25.0, 18.0])
def test_nor_one_whose_room_has_sun_or_too_small_a_heater(measured_c):
    room = Room(max_discomfort_kh=2)
    room.steps(2, 21.0)
    assert set(room.steps(20, measured_c)) == {"ok"}


@pytest.mark.parametrize(("on", "switched_s"), [(False, 0), (False, 180), (True, 290)])
def test_a_meter_that_lags_a_switch_does_not_undo_its_minimum_time(on, switched_s):
    bank = Bank(ONE, Safety())
    bank.rest(not on)
    assert bank.commands(Decision(on, "request"), switched_s) == {"a": on}
    bank.watches["a"].judge(Seen(switched=on, running=not on), STEP_S, Safety())
    bank.begin_step()
    assert bank.commands(Decision(not on, "request"), STEP_S).get("a", on) == on
    assert bank.due_s(Decision(not on, "request")) >= switched_s + 600


def test_a_heat_pump_that_runs_on_at_its_low_setpoint_can_be_turned_up_again():
    room = Room()
    room.steps(2, 19.0, running=True)
    room.step(23.5, running=True)
    room.steps(3, 19.0, running=True)
    assert [on for _, on, _ in room.switches["a"]] == [True, False, True]


def test_one_of_two_heaters_that_runs_out_of_reach_counts_as_half_the_heat():
    def expected_c(seen, power_w):
        room = Room(TWO)
        room.steps(6, 19.0)  # both run, and draw 2,000 W
        supervisor = room.supervisor
        supervisor.bank.watches["b"].follow(Seen(False), room.time_s)
        supervisor.end_step(room.time_s, {"a": seen, "b": Seen(False)}, True, power_w)
        return supervisor.indoor.expectation.indoor_c

    metered_c = expected_c(Seen(True), 1000.0)
    assert expected_c(Seen(None), 0.0) == pytest.approx(metered_c, abs=1e-9)
    assert expected_c(Seen(True), 2000.0) > metered_c + 0.01
