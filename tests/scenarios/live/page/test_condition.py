"""The banner, in states that the browser's tests do not pass through."""

import pytest

from heatlab.scenarios.live.page import condition, reason

HEATER = {"name": "left", "on": True, "switched": True, "told": True, "answers": True}
HEATER |= {"held": True, "defrosting": False, "unconfirmed": "", "guards": ["timer", "watchdog"]}
HEATER |= {"power_w": 2000, "power_age_s": 1}
NOW = {"time": "2024-12-02T00:00:00Z", "mode": "control", "asked_mode": "control", "stop": None}
NOW |= {"on": True, "cause": "request", "why": "it is cheap", "troubles": [], "twin": None}
NOW |= {"sensors": [{"name": "indoor", "value": 21, "problem": ""}]}
LOST = {"on": None, "switched": None, "answers": False}
STOPPING = {"mode": "stop", "asked_mode": "stop", "stop": {"confirmed": False}}
ECHO = {"switched": False, "unconfirmed": "still draws 2000 W"}


def trouble(kind):
    return {"troubles": [{"kind": kind, "message": "Something new."}]}


@pytest.mark.parametrize(
    ("lab", "heaters", "level", "words"),
    [
        ({}, [{}, {}], "well", "All is well. Each heater is on: it is cheap."),
        ({}, [{"on": False}], "caution", "is off, though heatlab wants it on: it is cheap."),
        ({}, [{"on": False, "told": False}], "well", "It must wait before it switches."),
        ({}, [{"on": False, "defrosting": True}], "well", "The heater is defrosting."),
        ({}, [{}, LOST | {"name": "right"}], "alarm", "cannot reach right. left is on: it is"),
        ({}, [LOST], "alarm", "it is left to its timer and watchdog."),
        (trouble("sensor"), [{"held": False}], "alarm", "is on. Its own thermostat rules"),
        (trouble("sensor"), [LOST | {"held": False}], "alarm", "cannot see if that took over"),
        ({"cause": "probe"}, [{}], "caution", "tests whether it answers"),
        (trouble("prices"), [{}], "caution", "Prices are late"),
        (trouble("of a new kind"), [{}], "alarm", "Something new."),
        ({"twin": {"drifting": True}}, [{}], "caution", "drifted from its twin"),
        ({"sensors": [{"name": "outdoor", "problem": "dead"}]}, [{}], "caution", "of: outdoor."),
        ({"mode": "shadow", "asked_mode": "shadow"}, [{}], "caution", "is not handed back"),
        (STOPPING, [ECHO], "alarm", "is STILL ON, and draws 2000 W"),
        (STOPPING, [ECHO | {"power_age_s": 50}], "alarm", "its meter's last reading is 2000 W"),
        (STOPPING, [LOST | {"unconfirmed": "cannot be read"}], "alarm", "may be on or off"),
        (STOPPING | trouble("disk") | {"stop": {"confirmed": True}}, [{}], "stopped", "record"),
    ],
)
def test_it_goes_by_what_the_heaters_report(lab, heaters, level, words):
    now = NOW | lab | {"heaters": [HEATER | heater for heater in heaters]}
    assert condition(now)["level"] == level
    assert words in f"{condition(now)['headline']} {reason(now)}"
