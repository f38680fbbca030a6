"""Reading a lab's scenario. These name devices that are not there, so no lab is started."""

import re
import tomllib
from pathlib import Path

import pytest

from heatlab import InputError
from heatlab.scenarios.live.scenario import bars_to_control, lab_scenario

ROOT = Path(__file__).parents[3]
EXAMPLE = ROOT / "examples" / "lab.toml"
BLOCKS = re.findall("```toml\n(.*?)```", (ROOT / "docs/devices.md").read_text("utf-8"), re.DOTALL)
EXAMPLES = [live for block in BLOCKS if "heaters" in (live := tomllib.loads(block)["live"])]


def test_the_example_is_a_lab_that_may_take_control():
    scenario = lab_scenario(EXAMPLE, {})
    assert (scenario.controllers, scenario.live.mode) == (["mabrl"], "shadow")
    assert scenario.twin.follow
    assert scenario.days > 1000
    assert not bars_to_control(scenario, scenario.live)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prices": {}}, "prices: a real lab needs a source"),
        ({"weather": {}}, "weather: a real lab needs"),
        ({"live.speed": 60}, "speed is for an emulated lab"),
        ({"live.heaters.split.power": None}, "only a meter can tell"),
        ({"faults": [{"kind": "link-down", "start": "2025-01-01"}]}, "for simulations"),
        ({"controllers": ["mabrl", "mpc"]}, "a lab runs one; choose from mabrl, mpc"),
        ({"controllers": ["optimum"]}, "optimum needs hindsight"),
        ({"live.controller": "mabr"}, "did you mean mabrl"),
        ({"safety.hard_high_c": 22}, "must be above the band"),
        ({"live.webhook_env": "https://example.org/s3cret"}, "not the secret itself"),
    ],
)
def test_a_scenario_that_is_no_sound_lab_is_refused(changes, message):
    with pytest.raises(InputError, match=message) as refusal:
        lab_scenario(EXAMPLE, changes)
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize("live", EXAMPLES, ids=lambda live: "-".join(live["heaters"]))
def test_each_example_of_devices_may_take_control_as_it_stands(live):
    scenario = lab_scenario(EXAMPLE, {"live": live})
    assert scenario.live.heaters.keys() == live["heaters"].keys()
    assert not bars_to_control(scenario, scenario.live)
