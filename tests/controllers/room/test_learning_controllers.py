"""What `mpc` and `mabrl` have in common."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from closed_loop import BRIEFING, Loop, outlook_at
from running import hourly_data, run_undrawn, saved

from heatlab import Observation
from heatlab.controllers.registry import build
from heatlab.controllers.room.history import Blender, History
from heatlab.twin.core.time import quarter_of_day, step_times
from heatlab.twin.records.checkpoints import pack, unpack

BOTH = ["mpc", "mabrl"]
ALL = {"controllers": ["thermostat", "price-rule", *BOTH, "optimum"]}


@pytest.mark.servers
def test_within_a_week_both_save_most_of_what_can_be_saved(tmp_path):
    result = run_undrawn(tmp_path, ALL | {"days": 7, "objective.start_cost_eur": 0.01})
    cost = {n: result.steps(n)["objective_eur"].iloc[576:].sum() for n in ALL["controllers"]}
    scores = result.scores()
    for name in BOTH:
        assert cost["thermostat"] - cost[name] > 0.55 * (cost["thermostat"] - cost["optimum"])
        assert cost[name] < cost["price-rule"]
        assert scores["too_cold_kh"][name] < scores["too_cold_kh"]["thermostat"] + 0.1
        assert scores["starts_per_day"][name] < 1.5 * scores["starts_per_day"]["optimum"]


def test_both_and_the_optimum_keep_out_of_a_window_with_an_extra_cost(tmp_path):
    data = hourly_data()
    window = data.index.hour.isin([2, 3])  # the cheapest hours of the night
    saved(data[["price_eur_mwh"]].assign(price_eur_mwh=500.0 * window), tmp_path / "extra.csv")
    result = run_undrawn(
        tmp_path / "r", ALL | {"days": 3, "objective.extra.file": tmp_path / "extra.csv"}
    )
    for name in (*BOTH, "optimum"):
        steps = result.steps(name).iloc[288:]
        assert steps["applied"][steps.index.hour.isin([2, 3])].mean() < 0.05
        assert steps["applied"][steps.index.hour.isin([0, 1])].mean() > 0.3
    steps = result.steps("thermostat")
    extra_eur = steps["power_w"][steps.index.hour.isin([2, 3])].sum() * 500 / 12e6
    assert extra_eur > 0
    assert (steps["objective_eur"] - steps["cost_eur"]).sum() == pytest.approx(extra_eur)


def test_a_cost_of_discomfort_cuts_the_overshoots(tmp_path):
    def warm_k(cost):
        keys = {"controllers": BOTH, "days": 2, "objective.discomfort_cost_eur_kh": cost}
        result = run_undrawn(tmp_path / str(cost), keys)
        indoor_c = [result.steps(kind)["indoor_c"].iloc[288:] for kind in BOTH]
        return np.clip(np.array(indoor_c) - 23, 0, None).sum(axis=1)

    assert (warm_k(5) < warm_k(0) / 3).all()


@pytest.mark.parametrize("kind", BOTH)
def test_a_restored_controller_goes_on_the_same(kind):
    original, restored, loop = (
        build(kind, BRIEFING, {}, kind),
        build(kind, BRIEFING, {}, kind),
        Loop(),
    )
    loop.run(original, 400)
    restored.load_state(unpack(pack(original.save_state())))
    requests = copy(loop).run(restored, 200)
    assert requests == loop.run(original, 200)
    assert any(requests)
    np.testing.assert_equal(restored.save_state(), original.save_state())


@pytest.mark.parametrize("kind", BOTH)
def test_the_plan_goes_once_the_history_has_no_heating_left_in_it(kind):
    controller, loop = build(kind, BRIEFING, {"history_days": 2}, kind), Loop()
    loop.run(controller, 200)
    assert controller.policy_map() is not None
    warm = {"measured_c": 25, "outdoor_c": 25, "ghi_w_m2": 0, "was_on": False, "power_w": 0}
    for time_s in step_times(loop.time_s, 600).tolist():
        controller.act(Observation(time_s=time_s, quarter=quarter_of_day(time_s), **warm))
    controller.replan(outlook_at(time_s))
    assert controller.policy_map() is None


@pytest.mark.parametrize("kind", BOTH)
@pytest.mark.parametrize("fault", ["invalid", "frozen", "no power", "wild"])
def test_bad_readings_break_nothing(kind, fault):
    controller, rng = build(kind, BRIEFING, {}, kind), np.random.default_rng(0)
    start_s = outlook_at().time_s[0].item()
    for step in range(120):
        on = step // 7 % 2 == 1
        seen = Observation(
            time_s=start_s + 300 * step,
            quarter=step // 3,
            measured_c={"frozen": 21.0, "wild": rng.uniform(-127, 85)}.get(fault, 21 + on),
            outdoor_c=5.0,
            ghi_w_m2=0.0,
            was_on=on,
            power_w=0.0 if fault == "no power" else 2000.0 * on,
        )
        if fault == "invalid" and step % 5 == 4:
            seen = replace(seen, valid=False, measured_c=float("nan"))
        assert controller.act(seen) in (False, True)
        if step % 39 == 0:
            controller.replan(outlook_at(seen.time_s))
    assert controller.policy_map().on.shape == (32, 31)


def test_forecasts_are_averaged_where_they_overlap_and_start_from_the_measurement():
    blender, history, first = Blender(0.5), History(2), outlook_at(outdoor_c=np.full(432, 3.0))
    blender.blend(first, history)
    second = outlook_at(first.time_s[96], outdoor_c=np.zeros(432))
    assert blender.blend(second, history).outdoor_c.tolist() == [1] * 336 + [0] * 96

    readings = {"measured_c": 21, "ghi_w_m2": 0, "was_on": False, "power_w": 0}
    history.add(Observation(time_s=first.time_s[0], quarter=0, outdoor_c=5, **readings), False)
    anchored_c = Blender(0).blend(first, history).outdoor_c
    assert anchored_c[[0, 144]] == pytest.approx([5, 3 + 2 / np.e])
