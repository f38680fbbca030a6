"""A signal that a plant declares once shows wherever signals show."""

import pandas as pd
import pytest
from influx_mock import InfluxMock
from running import SHORT, rows, run

import heatlab
from heatlab.twin.core.layout import ROOM, Signal
from heatlab.twin.plants.native import EtpRoom
from heatlab.twin.plants.room import PLANTS

STUFFY = {"room.plant": "stuffy", "room.initial_c": 19}


class Stuffy(EtpRoom):
    """One signal is read as a step begins. The other, and the meter, tell of the step itself."""

    layout = ROOM + Signal("co2_ppm", "ppm", (0, 5000)) + Signal("fan_w", "W", over_step=True)

    @property
    def co2_ppm(self):
        return 40 * self.indoor_c

    def _integrate(self, outdoor_c, ghi_w_m2, heat_w, gain_w):
        super()._integrate(outdoor_c, ghi_w_m2, heat_w, gain_w)
        self.fan_w = 50.0 if heat_w else 5.0
        self.metered_w = heat_w / 4 + self.fan_w


@pytest.fixture(autouse=True)
def stuffy(monkeypatch):
    monkeypatch.setitem(PLANTS, "stuffy", f"{__name__}:Stuffy")


@pytest.mark.parametrize("safety", [{}, {"safety.hard_low_c": 12}], ids=["plain", "supervised"])
def test_it_is_in_the_row_of_its_own_step_and_outlasts_a_resume(tmp_path, safety):
    result = run(tmp_path / "run", STUFFY | safety)
    steps = pd.read_csv(result.path / "thermostat" / "steps.csv")
    assert steps["co2_ppm"].tolist() == pytest.approx((40 * steps["indoor_c"]).tolist(), abs=1e-4)
    assert steps["applied"].diff().abs().sum() > 2
    assert steps["fan_w"].equals(5.0 + 45 * steps["applied"])
    assert steps["power_w"].equals(5.0 + 1545 * steps["applied"])
    resumed = heatlab.resume(result.path, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "thermostat") == rows(result, "thermostat")


def test_it_is_a_field_in_influxdb(tmp_path, monkeypatch):
    monkeypatch.setenv("INFLUXDB_TOKEN", "made-up")
    with InfluxMock() as server:
        table = {"influxdb.url": server.url, "influxdb.org": "lab", "influxdb.bucket": "heatlab"}
        steps = run(tmp_path, STUFFY | table).steps("thermostat")
    points = [dict(f.split("=") for f in fields.split(",")) for _, fields, _ in server.points]
    sent = [float(point["co2_ppm"]) for point in points if "co2_ppm" in point]
    assert sent == pytest.approx(steps["co2_ppm"].tolist())


def test_it_is_a_mosaik_attribute(tmp_path, monkeypatch):
    attributes = {}

    def note(simulator):
        attributes[simulator.model] = set(simulator.meta["models"][simulator.model]["attrs"])

    for name in ("Room", "Heater", "Recorder"):
        monkeypatch.setattr(getattr(heatlab, f"{name}Simulator"), "setup_done", note)
    run(tmp_path, STUFFY | {"days": 0.1})
    found = {model: names & {"co2_ppm", "fan_w"} for model, names in attributes.items()}
    assert found == {"Room": {"co2_ppm"}, "Heater": {"fan_w"}, "Recorder": {"co2_ppm", "fan_w"}}


def test_it_is_in_the_gymnasium_space():
    plain, env = heatlab.make_env("demo", SHORT), heatlab.make_env("demo", SHORT | STUFFY)
    (place,), space = plain.observation_space.shape, env.observation_space
    assert space.shape[0] > place
    assert (space.low[place], space.high[place]) == (0, 5000)
    features, _ = env.reset(seed=1)
    assert features[place] == 40 * 19
