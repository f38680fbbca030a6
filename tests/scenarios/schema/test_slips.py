"""Values that could be run, but cannot be meant."""

import re

import pytest

from heatlab import InputError
from heatlab.controllers.registry import KINDS
from heatlab.scenarios.schema.files import as_toml, find, load_scenario, stored_scenario
from heatlab.twin.records.folder import RunFolder


def loaded(changes):
    return load_scenario(find("demo"), changes)


def learner(kind, **settings):
    return loaded({"controllers": ["x"], "controller.x": {"type": kind, **settings}})


@pytest.mark.parametrize(
    ("kind", "chosen", "ignored"),
    [
        ("mabrl", {}, {"trees": 5, "tree_min_split": 9, "tree_fitting": "refit"}),
        ("mabrl", {}, {"virtual_draws": 9, "virtual_radius": 1, "virtual_tuples": 9}),
        ("mabrl", {}, {"shaping_minutes": 60, "shaping_temperatures": 5, "memory_minutes": 30}),
        ("mabrl", {"support": "grey-box"}, {"elm_members": 2, "elm_regularisation": 1}),
        ("mabrl", {"virtual_tuples": 0}, {"virtual_weight": 1, "elm_members": 2}),
        ("mabrl", {"exploration": 0}, {"exploration_days": 1, "exploration_risk": 1}),
        ("mabrl-paper", {}, {"indoor_nodes": 8, "memory_nodes": 4, "forecast_memory": 0}),
        ("mabrl-paper", {}, {"start_reluctance": 2, "virtual_weight": 1, "exploration_risk": 0}),
        ("mabrl-paper", {"shaping": False}, {"shaping_minutes": 60}),
        ("brl-paper", {}, {"elm_members": 2, "virtual_radius": 1}),
    ],
)
def test_a_setting_that_the_method_ignores_is_refused(kind, chosen, ignored):
    learner(kind, **chosen)
    with pytest.raises(InputError) as refusal:
        learner(kind, **chosen, **ignored)
    assert set(re.findall(r"controller\.x\.(\w+): .*effect", str(refusal.value))) == set(ignored)


def test_the_same_settings_are_taken_by_the_method_that_uses_them():
    learner("mabrl", q_function="trees", memory="none", support="elm", trees=5, virtual_tuples=9)
    learner("mabrl", memory="running-mean", support="elm", memory_minutes=30, elm_members=2)
    learner("brl-paper", q_function="grid", virtual_tuples=9, indoor_nodes=8)


def test_a_copy_with_every_default_written_out_loads(tmp_path):
    (tmp_path / "copy.toml").write_text(as_toml(loaded({"controllers": [*KINDS]}), tmp_path))
    assert load_scenario(tmp_path / "copy.toml").controllers == [*KINDS]


@pytest.mark.parametrize(
    ("key", "value", "meant"),
    [
        ("heat_w", 6, "6000"),
        ("heat_w", 45, "45000"),
        ("internal_gain_w", 0.4, "400"),
        ("air_conductance_w_k", 0.11, "110"),
        ("mass_conductance_w_k", 2, "2000"),
        ("air_capacity_j_k", 2500, "2500000"),
        ("mass_capacity_j_k", 12_000, "12000000"),
    ],
)
def test_a_room_value_in_thousands_is_refused_with_the_value_meant(key, value, meant):
    with pytest.raises(InputError, match=rf"^room\.{key}: .*, write {meant}$"):
        loaded({f"room.{key}": value})


@pytest.mark.parametrize(
    "room",
    [
        {"heat_w": 100},
        {"heat_w": 300, "air_conductance_w_k": 500},
        {"heat_w": 40, "air_conductance_w_k": 4, "air_capacity_j_k": 2e4, "internal_gain_w": 1},
        {"air_conductance_w_k": 0, "mass_conductance_w_k": 0},
        {"air_capacity_j_k": 1e5},
    ],
    ids=["too small", "far too small", "test box", "no losses", "bare air"],
)
def test_an_odd_room_that_can_exist_is_taken(room):
    assert loaded({"room": room}).room.model_dump(include=set(room)) == room


def test_a_run_that_was_stored_with_slips_still_opens(tmp_path):
    file = tmp_path / "scenario.toml"
    file.write_text("room.heat_w = 6\ncontroller.mabrl.trees = 5")
    assert stored_scenario(RunFolder(tmp_path)).room.heat_w == 6
    with pytest.raises(InputError, match=r"^room\.heat_w: 7 W [^\n]*$"):
        load_scenario(file, {"room.heat_w": 7}, is_stored=True)
