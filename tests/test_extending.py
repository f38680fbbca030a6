"""A new controller or plant is one file, and one line in its registry."""

import sys

import pytest
from running import rows, run_undrawn

import heatlab
from heatlab.controllers import registry
from heatlab.twin.plants.room import PLANTS

CONTROLLER = '''
from heatlab import Controller
from heatlab.twin.core.settings import Settings

class NightSettings(Settings):
    """Heat at night."""

    until_quarter: int = 24
    """When the night ends."""

class Night(Controller):
    def __init__(self, briefing, settings):
        self._until = settings.until_quarter

    def act(self, observation):
        return observation.quarter < self._until
'''
PLANT = """
from heatlab.twin.plants.simulated import SimulatedRoom

class Tent(SimulatedRoom):
    indoor_c = 18.0

    def _integrate(self, outdoor_c, ghi_w_m2, heat_w, gain_w):
        self.indoor_c += (outdoor_c - self.indoor_c) / 100 + heat_w / 1e4
"""


@pytest.fixture
def add_file(tmp_path, monkeypatch):
    def add(package, name, text):
        (tmp_path / f"{name}.py").write_text(text)
        paths = [*sys.modules[package].__path__, str(tmp_path)]
        monkeypatch.setattr(sys.modules[package], "__path__", paths)

    return add


def test_a_controller(tmp_path, monkeypatch, add_file):
    add_file("heatlab.controllers", "night", CONTROLLER)
    monkeypatch.setitem(
        registry.KINDS, "night", registry.Kind("night:Night", "night:NightSettings")
    )

    keys = {"controllers": ["thermostat", "night"], "controller.night.until_quarter": 8}
    result = run_undrawn(tmp_path / "run", keys)
    assert result.steps("night")["requested"].sum() == 2 * 12
    assert result.scores().loc["night", "saving_eur"] != 0
    with pytest.raises(heatlab.InputError, match="unknown key; choose from until_quarter"):
        run_undrawn(tmp_path / "slip", keys | {"controller.night.until": 8})


def test_a_plant(tmp_path, monkeypatch, add_file):
    add_file("heatlab.twin.plants", "tent", PLANT)
    monkeypatch.setitem(PLANTS, "tent", "heatlab.twin.plants.tent:Tent")

    result = run_undrawn(tmp_path / "run", {"room.plant": "tent"})
    indoor_c = result.steps("thermostat")["indoor_c"]
    assert indoor_c.iloc[0] == 18
    assert indoor_c.iloc[12:].between(19.5, 24).all()
    resumed = heatlab.resume(result.path, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "thermostat") == rows(result, "thermostat")
