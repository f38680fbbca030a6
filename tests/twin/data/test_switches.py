import pytest
from data_files import Reading


def table(name, on, off):
    cells = [on, off, off, on]
    rows = (f"2025-01-15T0{hour}:00Z,20.{hour},{cell}" for hour, cell in enumerate(cells))
    return f"time,indoor_c,{name}\n" + "\n".join(rows)


@pytest.mark.parametrize(
    ("name", "on", "off"),
    [
        ("heater_on", "1", "0"),
        ("on", "True", "False"),
        ("heat", "1", "0"),
        ("Boiler state", "ON", "OFF"),
        ("hvac_action", "heating", "idle"),
        ("applied", "1.0", "0.0"),
        ("heater_on (%)", "100", "0"),
    ],
)
def test_on_and_off_are_read_as_loggers_write_them(name, on, off):
    series = Reading(table(name, on, off)).series
    assert list(series) == ["indoor_c", "heater_on"]
    assert series["heater_on"].values.tolist() == [1, 0, 0, 1]


def test_a_kilowatt_is_not_taken_for_on():
    series = Reading(table("heat (kW)", "1", "0")).series
    assert list(series) == ["indoor_c", "heat_w"]


@pytest.mark.parametrize("name", ["window", "heating_enabled", "power_saving"])
def test_other_switches_are_left_alone(name):
    assert list(Reading(table(name, "on", "off")).series) == ["indoor_c"]


def test_a_defrost_or_an_unknown_action_does_not_lose_the_heaters_history():
    actions = ["heating", "defrosting", "preheating", "idle", "drying", "levitating", "heating"]
    rows = (f"climate.a,heat,2025-01-15T0{n}:00Z,20.5,{said}" for n, said in enumerate(actions))
    reading = Reading(
        "\n".join(["entity_id,state,last_changed,current_temperature,hvac_action", *rows])
    )
    assert reading.kept("heater_on") == [1, 0, 1, 0, 0, 1]
    assert "unknown states, which are gaps: 'levitating'" in reading.notes
