from heatlab import Observation
from heatlab.controllers.room.history import History


def seen(step, **changes):
    readings = {"measured_c": 21, "outdoor_c": 5, "ghi_w_m2": 0, "was_on": False, "power_w": 0}
    return Observation(time_s=300 * step, quarter=0, **readings | changes)


def test_bad_readings_are_no_part_of_any_transition():
    history = History(2)
    bad = {2: {"valid": False}, 5: {"measured_c": float("nan")}}
    for step in range(8):
        history.add(seen(step, **bad.get(step, {})), False)
    assert (history["time_s"][history.transitions()] / 300).tolist() == [0, 3, 6]


def test_a_full_history_keeps_the_recent_days_and_the_rare_one():
    history = History(6)
    for step in range(30 * 288):
        history.add(seen(step, outdoor_c=-15 if step // 288 == 1 else 5 + step / 9e3), False)
    days = set(history["time_s"] // 86_400)
    assert len(days) == 6
    assert days >= {1, 27, 28, 29}
