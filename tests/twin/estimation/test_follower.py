import copy
from dataclasses import dataclass, field

import numpy as np
import pytest

from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, Span, step_times
from heatlab.twin.estimation.drift import DAYS, Follower
from heatlab.twin.feeds.series import generate
from heatlab.twin.home.guard import BackupRule
from heatlab.twin.home.network import mirrored_c
from heatlab.twin.plants.native import EtpRoom
from heatlab.twin.plants.room import Room
from heatlab.twin.records.checkpoints import pack, unpack

EVENINGS = [{"start": "18:00", "end": "23:00", "internal_gain_w": 500}]
ROOM = Room(sensor_resolution_k=0.2, schedule=EVENINGS)


@dataclass
class Loop:
    """A thermostat's room with unmeasured gains and a coarse sensor."""

    twin: Follower = field(default_factory=Follower)
    plant: EtpRoom = field(default_factory=lambda: EtpRoom(ROOM, Span()))
    time_s: int = 1_733_011_200
    on: bool = False

    def go(self, hours, window_w_k=0, power=1.0, told=lambda seen: seen):
        """Return the estimates, and each event with its hour."""
        weather, estimates, events = generate(step_times(self.time_s, hours * 12)), [], []
        for outdoor_c, ghi_w_m2 in zip(weather["outdoor_c"], weather["ghi_w_m2"], strict=True):
            measured_c = self.plant.measured_c(self.time_s)
            seen = told((measured_c, outdoor_c, ghi_w_m2, self.on))
            estimate, event = self.twin.step(self.time_s, seen)
            events += [(len(estimates) / 12, *event)] if event else []
            estimates.append((estimate, self.plant.indoor_c, self.plant.mass_c))
            self.on, _ = BackupRule().step(int(self.on), False, measured_c, 20, 23)
            heat_w = self.on * power * ROOM.heat_w - window_w_k * (measured_c - outdoor_c)
            self.plant.advance(self.time_s, outdoor_c, ghi_w_m2, heat_w)
            self.time_s += STEP_S
        return estimates, events


@pytest.fixture(scope="module")
def week():
    loop = Loop()
    return loop, *loop.go(7 * 24)


@pytest.fixture
def loop(week):
    return copy.deepcopy(week[0])


def test_it_knows_a_sound_room_better_than_its_sensor_and_flags_nothing(week):
    _, estimates, events = week
    assert not events and estimates[200][0].estimate_c is None
    air_k, mass_k, hour_k = np.array(
        [
            (e.estimate_c - air_c, e.mass_c - mass_c, e.error_k)
            for e, air_c, mass_c in estimates[-600:]
        ]
    ).std(axis=0)
    assert air_k < 0.06 and mass_k < 0.15 and 0.07 < hour_k < 0.15  # the sensor: 0.076 K


@pytest.mark.parametrize("fault", [{"window_w_k": 60}, {"power": 2 / 3}])
def test_a_fault_is_flagged_once_within_hours_and_so_is_its_end(loop, fault):
    estimates, [(hour, kind, message)] = loop.go(30, **fault)
    assert hour < 6 and kind == "drift" and "colder" in message
    assert estimates[-1][0].drifting
    assert min(estimate.unexplained_percent for estimate, *_ in estimates) < -10
    estimates, [(_, kind, _)] = loop.go(30)
    assert kind == "drift-ended" and not estimates[-1][0].drifting


def test_a_drift_that_stays_becomes_the_usual(loop):
    estimates, events = loop.go(6 * 24, power=0.6)
    assert [kind for _, kind, _ in events] == ["drift", "drift-ended"]
    assert "usual state" in events[1][2]
    assert np.std([estimate.error_k for estimate, *_ in estimates[-288:]]) < 0.15


def test_steps_that_are_invalid_or_never_came_raise_no_alarm(loop):
    estimates, events = loop.go(5, told=lambda seen: None)
    assert all(e.error_k is None and e.estimate_c is not None for e, *_ in estimates)
    events += loop.go(6)[1]
    twin, loop.twin = loop.twin, Follower()
    loop.go(20)
    loop.twin = twin
    estimates, later = loop.go(30)
    assert not events + later
    assert estimates[-1][0].estimate_c == pytest.approx(estimates[-1][1], abs=0.2)


def test_a_sensor_that_often_drops_out_still_shows_a_fault(loop):
    rng = np.random.default_rng(1)

    def flaky(seen):
        return seen if rng.random() < 0.8 else None

    assert not loop.go(48, told=flaky)[1]
    assert [kind for _, kind, _ in loop.go(12, window_w_k=80, told=flaky)[1]] == ["drift"]


def test_it_goes_on_from_its_saved_state_in_the_midst_of_a_drift(loop):
    assert loop.go(8, window_w_k=80)[1]
    other = copy.deepcopy(loop)
    other.twin = Follower()
    other.twin.load_state(unpack(pack(loop.twin.save_state())))
    assert other.go(26) == loop.go(26)


def test_its_memory_is_bounded(loop):
    twin, loop.twin = loop.twin, Follower()
    for _ in range(4):
        loop.time_s += 9 * STEPS_PER_DAY * STEP_S
        twin.step(loop.time_s, (21.0, 5.0, 0.0, False))
    assert len(twin.save_state()["memory"]["table"]) <= (DAYS + 1) * STEPS_PER_DAY


def test_a_cooled_room_is_followed_as_its_image(loop):
    def image(seen):
        return mirrored_c(seen[0]), mirrored_c(seen[1]), -seen[2], seen[3]

    state, loop.twin = loop.twin.save_state(), Follower(cooling=True)
    loop.twin.load_state(state)
    estimates, [(_, _, message)] = loop.go(8, power=0.5, told=image)
    assert "warmer" in message and "cooler lost power" in message
    assert estimates[-1][0].estimate_c == pytest.approx(mirrored_c(estimates[-1][1]), abs=0.5)
