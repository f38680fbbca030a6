import mosaik
import numpy as np
import pytest
from running import rows, run

import heatlab


def test_a_heater_is_switched_in_the_step_of_the_reading_that_led_to_it(tmp_path, monkeypatch):
    calls = []

    get_data, step = heatlab.RoomSimulator.get_data, heatlab.HeaterSimulator.step

    def read(room, outputs):
        data = get_data(room, outputs)
        calls.append(("read", data["thermostat"]["measured_c"]))
        return data

    def switch(heater, time, inputs, max_advance):
        calls.append(("switch", *inputs["thermostat"]["applied"].values()))
        return step(heater, time, inputs, max_advance)

    monkeypatch.setattr(heatlab.RoomSimulator, "get_data", read)
    monkeypatch.setattr(heatlab.HeaterSimulator, "step", switch)
    run(tmp_path, {"comfort.latch": False, "room.initial_c": 20})

    assert [kind for kind, _ in calls] == ["read", "switch"] * 288
    switched = [on for _, on in calls[1::2]]
    assert switched == [measured_c <= 20 for _, measured_c in calls[::2]]
    assert 20 < sum(switched) < 250


@pytest.mark.servers
def test_a_controller_gives_the_same_rows_in_its_own_process(tmp_path):
    tables = {"near": {"type": "mabrl"}, "far": {"type": "mabrl", "process": True}}
    tables |= {"oracle": {"type": "optimum", "process": True}}
    keys = {"controllers": [*tables, "optimum"], "controller": tables, "days": 1.2}
    result = run(tmp_path / "a 100% odd'name", keys)
    assert rows(result, "far") == rows(result, "near")
    assert rows(result, "oracle") == rows(result, "optimum")
    assert result.steps("far")["requested"].any()


@pytest.mark.filterwarnings("error::UserWarning")  # as mosaik gives for an undeclared attribute
def test_the_simulators_work_in_a_users_own_world_with_its_own_ticks(tmp_path):
    models = ("Weather", "Room", "Backup", "Heater")
    config = {model: {"python": f"heatlab:{model}Simulator"} for model in models}
    with mosaik.World(config, time_resolution=60, skip_greetings=True) as world:
        span = {"start": "2024-12-02T00:00:00Z", "days": 1}
        weather, room, backup, heater = (getattr(world.start(m, **span), m)() for m in models)
        world.connect(weather, room, "outdoor_c", "ghi_w_m2")
        world.connect(weather, heater, "outdoor_c")
        world.connect(room, backup, "measured_c")
        world.connect(backup, heater, "applied")
        world.connect(heater, room, "heat_w", time_shifted=True, initial_data={"heat_w": 0})
        world.run(until=24 * 60, print_progress=False)
        last_c = world.get_data([room], "indoor_c")[room]["indoor_c"]
    assert last_c == pytest.approx(run(tmp_path).steps("thermostat")["indoor_c"].iloc[-1], abs=1e-6)


def test_a_controllers_rows_do_not_depend_on_its_company(tmp_path):
    alone = run(tmp_path / "alone", {"controllers": ["mabrl-paper"]})
    among = run(tmp_path / "among", {"controllers": ["brl-paper", "thermostat", "mabrl-paper"]})
    assert rows(alone, "mabrl-paper") == rows(among, "mabrl-paper")
    noise_k = [among.steps(n).eval("measured_c - indoor_c") for n in ("thermostat", "brl-paper")]
    np.testing.assert_allclose(*noise_k, atol=3e-6)
    other = run(tmp_path / "other", {"controllers": ["mabrl-paper"], "seed": 2})
    assert rows(other, "mabrl-paper") != rows(alone, "mabrl-paper")
