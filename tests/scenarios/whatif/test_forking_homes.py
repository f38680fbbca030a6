import numpy as np
import pytest
from running import rows

import heatlab

AT = "2025-01-01T11:05Z"  # within a quarter-hour
# Its answers follow from all that it has seen, to the last bit, and it saves no state.
MOODY = """import heatlab

class Moody(heatlab.Controller):
    mood = 0.0

    def act(self, seen):
        if seen.grid_w == seen.grid_w:
            self.mood = (self.mood + 1e6 * (seen.grid_w + seen.tank_c + seen.power_w)) % 1
        return {"setpoint_c": 20.5 + round(self.mood)}
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    (folder / "moody.py").write_text(MOODY)
    keys = {"days": 0.6, "controllers": [f"{folder / 'moody.py'}:Moody"], "tariff.peak_floor_w": 0}
    return heatlab.run("home", keys, out=folder / "run", progress=False)


def test_no_change_gives_the_same_rows(home, fork):
    forked = fork(home, AT)
    assert rows(forked, "Moody")[1:] == rows(home, "Moody")[1 + 133 :]
    assert "pays the same. The home is as warm" in forked.summary()["fork"]["headline"][0]
    assert rows(fork(forked, "2025-01-01T13:00Z"), "Moody")[1:] == rows(home, "Moody")[1 + 156 :]


def test_other_devices_start_from_the_same_temperatures_and_peak(home, fork):
    changes = {"home.battery.initial_share": 0.5, "home.pv": False, "home.tank.litres": 400}
    forked = fork(home, AT, changes | {"controllers": ["thermostat"]})
    steps, before = forked.steps("thermostat"), home.steps("Moody")
    states = ["indoor_c", "tank_c", "tank_middle_c", "legionella_due_h"]
    assert steps.iloc[0][states].tolist() == before.iloc[133][states].tolist()
    assert steps["battery_kwh"].iloc[0] == 5
    assert not steps["pv_w"].any()
    peak_kw = before["grid_w"][:132].clip(lower=0).resample("15min").mean().max() / 1e3
    scores = forked.summary()["fork"]["comparison"]["thermostat"]["fork"]
    assert scores["quarter_peak_w"] < 1e3 * peak_kw
    assert scores["peak_eur"] == pytest.approx(4.45 * peak_kw * len(steps) / (31 * 288), rel=1e-4)
    without = fork(forked, changes={"home.battery": False}).steps("thermostat")
    assert not np.any(without[["battery_kwh", "battery_w"]].to_numpy())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"home.zones.attic": {}}, "home.zones: .* keeps the zones living"),
        ({"home.tank": False}, "home.tank: .* would not compare"),
        ({"home.zones.living.initial_c": 15}, "initial_c: a fork starts from"),
        ({"room.cop": 4}, r"room.cop: this run is of a \[home\]"),
        ({"home": False}, "home"),
    ],
)
def test_what_cannot_be_carried_over_is_refused(home, fork, changes, cause):
    with pytest.raises(heatlab.InputError, match=cause):
        fork(home, AT, changes)


def test_a_fork_keeps_a_meter_file_and_its_origin(tmp_path, fork):
    hours = [f"2025-01-01T{hour:02}:00Z,{300 + 50 * hour}" for hour in range(24)]
    (tmp_path / "meter.csv").write_text("\n".join(["time,load_w", *hours]))
    keys = {"days": 0.2, "controllers": ["thermostat"], "home.load.file": tmp_path / "meter.csv"}
    run = heatlab.run("home", keys, out=tmp_path / "run", progress=False)
    (tmp_path / "meter.csv").unlink()
    forked = fork(run, "2025-01-01T02:00Z", {"home.battery": True})
    load_w = run.steps("thermostat")["load_w"][24:]
    assert forked.steps("thermostat")["load_w"].equals(load_w)
    assert forked.summary()["inputs"]["home.load"] == run.summary()["inputs"]["home.load"]
