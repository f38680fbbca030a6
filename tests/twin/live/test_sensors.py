import numpy as np
import pytest

from heatlab.twin.devices.driver import Reading
from heatlab.twin.live.safety import Safety
from heatlab.twin.live.sensors import IndoorWatch

SAFETY, BAND_C = Safety(), (20.0, 23.0)


def fresh(value_c):
    return Reading(value_c, age_s=0, alive=True)


def take(watch, reading, on=False, outdoor_c=5.0, ruler="heatlab"):
    why = watch.take(reading, SAFETY, BAND_C, ruler)
    watch.end_step(on, 2000.0 * on, (outdoor_c, 0.0), True, ruler, False)
    return why


def watching(*values_c):
    watch = IndoorWatch.restored(SAFETY, False, {})
    for value_c in values_c:
        take(watch, fresh(value_c))
    return watch


def steps_until_frozen(watch, on, outdoor_c=5.0, ruler="heatlab"):
    for step in range(1, 1000):
        if take(watch, fresh(watch.last_c), on, outdoor_c, ruler):
            return step
    return None


@pytest.mark.parametrize(
    ("reading", "why"),
    [
        (Reading(None, problem="it is unavailable"), "unavailable"),
        (fresh(85.0), "absurd"),
        (fresh(-127.0), "absurd"),
        (fresh(1.0), "jumped"),
        (Reading(21.1, age_s=0, alive=False), "offline"),
        (Reading(21.1, age_s=3601), "silent"),
        (Reading(21.1), "unknown age"),
    ],
)
def test_a_bad_reading_is_bridged_for_ten_minutes_and_no_longer(reading, why):
    watch, held_c = watching(21.0), []
    for _ in range(5):
        assert why in take(watch, reading)
        held_c.append(watch.held_c)
    assert held_c == [21.0, 21.0, None, None, None]
    assert not take(watch, fresh(20.5))
    assert watch.held_c == 20.5


def test_an_old_value_holds_while_its_device_is_alive():
    assert not take(watching(21.0), Reading(21.0, age_s=20_000, alive=True))


def test_a_real_drop_is_believed_once_it_goes_on_changing():
    assert watching(21.0, 15.0, 14.5).held_c == 21.0
    assert watching(21.0, 15.0, 14.5, 14.2).held_c == 14.2


def test_a_sensor_that_returns_must_say_what_the_time_away_allows():
    assert watching(21.0, *[None] * 4, 0.0, 0.1, 0.0, 1.0, 0.5).held_c is None
    assert watching(21.0, *[None] * 4, 12.0, 12.0, 12.0).held_c is None
    assert watching(21.0, *[None] * 288, 12.0).held_c == 12.0  # after a day without heat
    assert watching(None, 0.0, 0.0).held_c is None


def test_how_soon_a_flat_line_counts_as_frozen():
    assert steps_until_frozen(watching(21.0), on=True) == 25  # two hours of heating
    assert steps_until_frozen(watching(*np.linspace(21, 20, 30)), on=False) == 12  # it never rested
    held = watching(21.0)
    assert steps_until_frozen(held, on=True, ruler="thermostat") == 288  # which may hold it there


def test_a_frozen_sensor_is_not_held_and_recovers_by_moving():
    watch = watching(21.0)
    steps_until_frozen(watch, on=True)
    assert watch.held_c is None
    assert not take(watch, fresh(24.5))
