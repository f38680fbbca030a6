from dataclasses import replace

import numpy as np
from closed_loop import BRIEFING, outlook_at

from heatlab.controllers.registry import build


def asked_hours(outlook):
    rule = build("price-rule", BRIEFING, {"cheapest_hours": 2, "window_hours": 6}, "rule")
    rule.replan(outlook)
    return np.flatnonzero(rule.save_state()["on"][:96:12]).tolist()


def test_it_asks_in_the_cheapest_two_of_the_coming_six_hours():
    prices = np.repeat(np.resize([5.0, 2, 1, 6, 3, 9, 8, 7], 36), 12)
    assert asked_hours(outlook_at(price_eur_mwh=prices)) == [1, 2, 4]
    flat = outlook_at(price_eur_mwh=np.zeros(432))
    assert asked_hours(replace(flat, extra_eur_mwh=prices)) == [1, 2, 4]


def test_equal_prices_give_no_reason_to_heat():
    assert asked_hours(outlook_at(price_eur_mwh=np.full(432, 80.0))) == []


def test_its_map_is_its_timetable_also_after_a_restart():
    rule, restarted = (build("price-rule", BRIEFING, {"window_hours": 6}, "rule") for _ in "ab")
    assert rule.policy_map() is None
    rule.replan(outlook_at(price_eur_mwh=np.repeat(np.resize([5.0, 2, 1, 6, 3, 9, 8, 7], 36), 12)))
    restarted.load_state(rule.save_state())
    shown = restarted.policy_map()
    assert np.flatnonzero(shown.on[::12].all(axis=1)).tolist() == [1, 2, 4]
    assert shown.indoor_c.tolist() == [20, 23]
