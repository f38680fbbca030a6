"""OCHRE's home, in its own environment."""

import numpy as np
import pytest
from running import command_here, undrawn
from services import program

import heatlab
from heatlab.simulators.ochre import environment


class Steps(heatlab.Controller):
    """Raises both setpoints and charges the battery, from 02:00 on New Year's Day to 05:00."""

    def act(self, observation):
        is_on = 8 <= observation.quarter < 20
        return {"setpoint_c": 21.5, "tank_setpoint_c": 58, "battery_w": 2000} if is_on else {}


@pytest.mark.servers
def test_it_follows_its_actions_and_weather_and_its_meters_add_up(tmp_path):
    program(str(environment.python()), install=environment.COMMAND)
    dimming = [{"start": "02:00", "end": "02:30", "limit_w": 4200}]
    keys = {"start": "2024-12-31T22:00", "days": 0.7, "controllers": ["thermostat", Steps]}
    with undrawn():
        result = heatlab.run("ochre", keys | {"tariff.dimming": dimming}, out=tmp_path / "run")
    own, steered = result.steps("thermostat"), result.steps("Steps")
    assert own["indoor_c"][12:].between(19.95, 20.6).all()
    assert own["load_w"].equals(steered["load_w"]) and own["load_w"].min() > 100
    assert (own["pv_w"] > 0).any() and not own["pv_w"][own["ghi_w_m2"] == 0][:100].any()
    assert (own["attic_c"] - own["outdoor_c"])[:100].abs().max() < 5
    at_five = steered.iloc[7 * 12]
    assert at_five["indoor_c"] == pytest.approx(21.5 - 0.27, abs=0.1)
    assert at_five["tank_c"] > own["tank_c"].iloc[7 * 12] + 3
    assert 4.5 < at_five["battery_kwh"] < 6 and not steered["backup_w"].any()
    assert steered["battery_w"].iloc[7 * 12 + 1] < 0  # it is back on self-consumption
    assert steered.eval("power_w + battery_w")[48:54].max() <= 4200.01
    crankcase_w = steered.eval("power_w - space_heating_w - water_heating_w")
    assert np.isin(crankcase_w.round(2), [0, 50]).all()


def test_without_it_a_run_names_the_command(tmp_path, monkeypatch):
    monkeypatch.setenv("HEATLAB_PLANTS", str(tmp_path))
    done = command_here("run", "ochre", cwd=tmp_path)
    assert done.returncode == 2 and "run: heatlab fetch plants ochre" in done.stderr
    (tmp_path / "ochre").mkdir()
    (tmp_path / "ochre" / "notes.txt").touch()
    assert "holds other files" in command_here("fetch", "plants", "ochre").stderr
