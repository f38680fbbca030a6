"""The sentence on the plan."""

from datetime import datetime

import pytest

from heatlab.scenarios.live.page import Plan
from heatlab.scenarios.schema.files import find, load_scenario

MADE_S = int(datetime.fromisoformat("2024-12-02T13:00+01:00").timestamp())


def said(rows, hours_later=0, kind="mpc", is_shadow=False, is_being_made=False, mode="heating"):
    """`rows` are a map's hours from 13:00 on, each with a cell for 20, 20.2, 21.5 and 23 °C."""
    times_s = [MADE_S + 3600 * hour for hour in range(len(rows))]
    shown = {"time_s": times_s, "indoor_c": [20, 20.2, 21.5, 23], "on": rows} if rows else None
    scenario = load_scenario(find("rehearsal"), {"controllers": [kind], "comfort.mode": mode})
    return Plan(scenario, MADE_S + int(3600 * hours_later), shown, is_being_made).sentence(
        is_shadow
    )


def test_it_names_the_hours_in_which_the_plan_starts_well_within_the_band():
    rows = ["1100", "1110", "1110", "0000", "1111", "0000", "0000", "0000", "1111"]
    assert said(rows) == (
        "mpc plans to start preheating between 14:00 and 16:00 or between 17:00 and 18:00, "
        "if the room is cool enough; it plans again at 21:00."
    )
    assert "would start preheating between now and 18:00; it" in said(rows, 4.5, is_shadow=True)
    assert "plans to start the heater only near the bottom of the band" in said(rows, 5)
    assert "between 15:00 and 16:00, or later;" in said(["1111", "0000"] * 4)


def test_cooling_is_the_mirror():
    assert "precooling between 14:00 and 15:00, if the room is warm enough" in said(
        ["0001", "0011"], mode="cooling"
    )
    assert said([], kind="thermostat", mode="cooling").endswith("starts the heater at 23.0 °C.")


@pytest.mark.parametrize("kind", ["mpc", "mabrl", "mabrl-paper", "brl-paper", "price-rule"])
def test_without_a_plan_it_says_when_one_is_due(kind):
    assert said([], kind=kind).endswith("at 21:00.")
    assert said([], kind=kind, is_being_made=True).endswith("is due at 13:05.")
    assert "has no plan for these hours" in said(["1111"] * 2, 3, kind)
