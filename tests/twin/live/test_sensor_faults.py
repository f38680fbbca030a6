"""The safety logic on a room's physics. Each verdict rests on the true temperature."""

import copy
import json
from functools import cache

import pytest

from heatlab.twin.core.time import STEP_S, Span
from heatlab.twin.devices.driver import Reading
from heatlab.twin.feeds.faults import SENSOR_FAULTS, misread_c
from heatlab.twin.home.guard import Comfort
from heatlab.twin.live.heaters import Limits, Seen
from heatlab.twin.live.safety import Safety
from heatlab.twin.live.supervisor import Supervisor
from heatlab.twin.plants.native import EtpRoom
from heatlab.twin.plants.room import Room


class Loop:
    """A relay under the thermostat rule."""

    has_thermostat = False
    thermostat_c = None  # what that reads, if not the truth

    def __init__(self, mode="heating", **room):
        self.room, self.time_s, self.on, self.events = Room(**room), 0, False, []
        self.plant = EtpRoom(self.room, Span())
        self.comfort = Comfort(min_on_minutes=10, min_off_minutes=10, mode=mode)
        self.restart(None)
        self.supervisor.bank.rest()

    def restart(self, state, **keys):
        safety = Safety(hard_low_c=12, hard_high_c=28, **keys)
        limits = {"a": Limits(600, 600, True, self.has_thermostat)}
        self.supervisor = Supervisor(safety, self.comfort, limits, self.tell, state)

    def tell(self, time_s, kind, message):
        self.events.append(kind)

    def go(self, hours, says=lambda c, lasted_s: c, outdoor_c=2.0, extra_w=0, mode="control"):
        """Return the lowest and the highest true temperature."""
        true_c, began_s, supervisor = [], self.time_s, self.supervisor
        for now_s in range(began_s, began_s + round(hours * 3600), STEP_S):
            value_c = says(self.plant.measured_c(now_s), now_s - began_s)
            supervisor.sense(now_s, now_s, Reading(value_c, age_s=0, alive=True), (outdoor_c, 0))
            supervisor.decide(mode, False)
            self.on = supervisor.commands(now_s).get("a", self.on)
            if supervisor.released:
                self.on = (self.thermostat_c or self.plant.indoor_c) < (23 if self.on else 20)
            self.time_s = now_s + STEP_S
            supervisor.end_step(self.time_s, {"a": Seen(self.on)}, self.on, 2000.0 * self.on)
            heat_w = self.on * self.room.heat_w * (-1 if self.comfort.cooling else 1)
            self.plant.advance(now_s, outdoor_c, 0.0, heat_w + extra_w)
            true_c.append(self.plant.indoor_c)
        return min(true_c), max(true_c)

    def broken(self, kind, hours, outdoor_c=2.0):
        first_c = self.plant.indoor_c
        return self.go(hours, lambda c, s: misread_c(kind, s, first_c, c, outdoor_c), outdoor_c)


def dead(measured_c, lasted_s):
    return None


@pytest.fixture(scope="module")
def two_days_old():
    loop = Loop(heat_w=7000, air_conductance_w_k=90)  # far from what is assumed of a room
    loop.go(48)
    assert not loop.events
    return loop


@pytest.fixture
def loop(two_days_old):
    return copy.deepcopy(two_days_old)


@cache
def sound_for(hours):
    loop = Loop()
    hours and loop.go(hours)
    return loop


@pytest.mark.parametrize("sound_hours", [0, 1, 30])
@pytest.mark.parametrize("stuck_c", [(19.5, 19.6), (23.4, 23.5), (19.5, 20.0), (21.0, 21.1)])
def test_a_stuck_sensor_that_flickers_is_found_before_the_room_strays(stuck_c, sound_hours):
    loop = copy.deepcopy(sound_for(sound_hours))
    low_c, high_c = loop.go(36, lambda _, lasted_s: stuck_c[lasted_s // 900 % 2])
    assert low_c > 16 and high_c < 28
    assert loop.events == ["sensor"]
    loop.go(6)
    assert loop.events == ["sensor", "sensor-ended"]


@pytest.mark.parametrize("kind", SENSOR_FAULTS)
def test_no_fault_of_the_sensor_takes_the_room_past_a_hard_limit(loop, kind):
    low_c, high_c = loop.broken(kind, 40)
    assert low_c > 12 and high_c < 28
    assert [kind for kind in loop.events if kind.startswith("sensor")] == ["sensor"]
    assert 18 < loop.plant.indoor_c < 25
    loop.go(6)
    assert "sensor" not in loop.supervisor.troubles


def test_a_zero_after_an_outage_brings_no_heat(loop):
    assert loop.broken("zero-sensor", 6)[1] < 23.5
    assert loop.events == ["sensor"]


@pytest.mark.parametrize("sound_hours", [0, 1])
@pytest.mark.parametrize("outdoor_c", [-5.0, 12.0])
def test_without_a_sensor_a_new_lab_follows_the_outdoor_temperature(sound_hours, outdoor_c):
    loop = Loop()
    sound_hours and loop.go(sound_hours, outdoor_c=outdoor_c)
    low_c, high_c = loop.go(48, dead, outdoor_c)
    assert low_c > 18 and high_c < 26


def test_and_an_older_one_keeps_the_band_through_a_cold_spell(loop):
    low_c, high_c = loop.go(72, dead, outdoor_c=-12.0)
    assert low_c > 18.5 and high_c < 24


def test_a_cooled_room_is_guarded_too():
    loop = Loop("cooling")
    loop.go(30, outdoor_c=36.0)
    low_c, high_c = loop.go(30, lambda _, lasted_s: 23.5 + lasted_s % 600 / 3000, outdoor_c=36.0)
    assert low_c > 16 and high_c < 25
    assert loop.events == ["sensor"]


@pytest.mark.parametrize("extra_w", [-2000, 1500])
def test_an_open_window_or_a_party_is_no_fault_of_the_sensor(loop, extra_w):
    loop.go(4, extra_w=extra_w)
    loop.go(20)
    assert not loop.events


def test_nor_is_a_heater_that_can_only_just_hold_the_room():
    loop = Loop(heat_w=2100)
    assert loop.go(48)[0] > 19
    assert not loop.events


def moved(measured_c, lasted_s):
    return measured_c - 4.8


def test_only_the_users_word_makes_it_take_a_strayed_reading_as_it_is(loop):
    loop.go(24, moved)
    loop.go(1, moved, mode="stop")
    assert loop.go(12, moved)[1] < 24
    assert loop.events == ["sensor"]
    loop.restart(loop.supervisor.state(), full_output_k=60)
    loop.go(12, moved)
    assert loop.events == ["sensor", "sensor-ended"]


@pytest.mark.parametrize(("says", "extra_w"), [(moved, 0), (lambda c, _: c, -900)])
def test_or_a_day_in_which_it_agrees_with_the_rooms_own_thermostat(loop, says, extra_w):
    loop.has_thermostat = True
    loop.restart(loop.supervisor.state())
    assert loop.go(96, says, extra_w=extra_w)[1] < 28
    assert loop.events[:2] == ["sensor", "sensor-ended"][: 1 + bool(extra_w)]


def test_it_goes_on_from_its_saved_state_in_the_midst_of_a_fault(loop):
    other, first_c = copy.deepcopy(loop), loop.plant.indoor_c
    for step in range(120):
        other.restart(json.loads(json.dumps(other.supervisor.state())))
        for each in (loop, other):
            each.go(1 / 12, lambda *_, flicker_k=step % 2 / 10: first_c - 2 + flicker_k)
    assert loop.events == other.events == ["sensor"]
    assert loop.supervisor.state() == other.supervisor.state()


@pytest.mark.parametrize("shared_c", [19.5, 23.5, None])
def test_a_thermostat_that_shares_the_failed_sensor_loses_its_relay(loop, shared_c):
    loop.has_thermostat, loop.thermostat_c = True, shared_c
    loop.restart(loop.supervisor.state())
    low_c, high_c = loop.go(30, dead, outdoor_c=-5.0)
    loop.restart(json.loads(json.dumps(loop.supervisor.state())))
    loop.go(6, dead, outdoor_c=-5.0)
    assert low_c > 11 and high_c < 29 and 18 < loop.plant.indoor_c < 25
    assert ("thermostat" in loop.events) == (not loop.supervisor.released) == bool(shared_c)
    loop.go(2, outdoor_c=-5.0)
    assert not {"sensor", "thermostat"} & loop.supervisor.troubles.present.keys()


@pytest.mark.parametrize(("shared_c", "outdoor_c", "extra_w"), [(None, 5, 1200), (23.5, -10, 0)])
def test_a_new_lab_takes_a_relay_back_only_to_keep_frost_away(shared_c, outdoor_c, extra_w):
    loop = Loop(air_conductance_w_k=110 if shared_c else 60)
    loop.has_thermostat, loop.thermostat_c = True, shared_c
    loop.restart(None)
    assert loop.go(36, dead, outdoor_c, extra_w)[0] > 5
    assert ("thermostat" in loop.events) == bool(shared_c)


@pytest.mark.parametrize("kind", ["rising-sensor", "sinking-sensor"])
def test_a_sensor_that_is_mended_while_the_lab_is_away_is_believed(loop, kind):
    loop.broken(kind, 24)
    loop.supervisor.miss_steps(10**6)  # as after a wrong jump of the clock
    low_c, high_c = loop.go(12)
    assert low_c > 17 and high_c < 24.5
    assert "sensor" not in loop.supervisor.troubles


@pytest.mark.parametrize("kind", ["zero-sensor", "fallen-sensor", "sinking-sensor"])
@pytest.mark.parametrize("has_thermostat", [False, True])
def test_wrong_jumps_of_the_clock_let_no_fault_through(loop, kind, has_thermostat):
    loop.has_thermostat, first_c = has_thermostat, loop.plant.indoor_c
    loop.restart(loop.supervisor.state())
    for begun_s in range(0, 86_400, 7200):
        loop.supervisor.miss_steps(10**6)
        low_c, high_c = loop.go(2, lambda c, s, b=begun_s: misread_c(kind, b + s, first_c, c, 2.0))
        assert low_c > 17 and high_c < 29


@pytest.fixture(scope="module")
def six_hours_old():
    loop = Loop(heat_w=7000, air_conductance_w_k=90)
    loop.go(6)
    return loop


@pytest.mark.parametrize("steps", [36, 10**6])
@pytest.mark.parametrize("has_thermostat", [False, True])
def test_nor_does_one_on_a_labs_first_day(six_hours_old, steps, has_thermostat):
    loop = copy.deepcopy(six_hours_old)
    loop.has_thermostat = has_thermostat
    loop.restart(loop.supervisor.state())
    loop.supervisor.miss_steps(steps)
    low_c, high_c = loop.broken("fallen-sensor", 12)
    assert low_c > 17 and high_c < 25
    assert loop.events == ["sensor"]


def cool_unseen(loop, steps):
    for _ in range(steps):
        loop.plant.advance(loop.time_s, 2.0, 0.0, 0.0)
        loop.time_s += STEP_S
    loop.supervisor.miss_steps(steps)


def test_a_room_that_cooled_while_the_lab_was_down_is_believed(loop):
    cool_unseen(loop, 288)
    assert loop.go(24)[0] < 15
    assert not loop.events and loop.plant.indoor_c > 19.5


@pytest.mark.parametrize(("heat_w", "steps"), [(2600, 288), (7000, 900)])
def test_so_is_one_that_the_lab_had_known_for_an_hour(heat_w, steps):
    loop = Loop(heat_w=heat_w)
    loop.go(1)
    cool_unseen(loop, steps)
    low_c, _ = loop.go(12)
    assert low_c < 13 and loop.plant.indoor_c > low_c + 4
    assert "sensor" not in loop.events
