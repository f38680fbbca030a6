"""A device protocol of the user's own, and `heatlab check-device`."""

import threading
import time
import tomllib
from pathlib import Path

import pytest
from lab_bench import Bench
from running import command_here, flags
from shelly import Shelly

from heatlab import InputError
from heatlab.scenarios.live.hand_back import Heaters
from heatlab.scenarios.live.scenario import bars_to_control
from heatlab.scenarios.schema.files import load_scenario
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.live.safety import Safety

EXAMPLES = Path(__file__).parents[3] / "examples"
LINK, PANEL = "live.links.shelly.", "live.heaters.panel."
RECORDING = """
import heatlab, test_own

class MyDevice(heatlab.Device):
    fail_safes = ("timer", "watchdog")

    def __init__(self, link, token=None):
        self.token = token

    def read(self, channel):
        return test_own.HARDWARE["read"](self, channel)

    def switch(self, *told):
        test_own.HARDWARE["told"].append(("switch", *told))

    def arm(self, *told):
        test_own.HARDWARE["told"].append(("arm", *told))
"""
HARDWARE = {}


def lab(folder, old="", new="", code=None, file="lab.toml"):
    """Copy the example, with a change to its code."""
    code = code or (EXAMPLES / "mydevice.py").read_text("utf-8")
    assert old in code
    (folder / "mydevice.py").write_text(code.replace(old, new), "utf-8")
    (folder / file).write_text((EXAMPLES / "mydevice.toml").read_text("utf-8"), "utf-8")
    return folder / file


@pytest.fixture
def recording(tmp_path):
    HARDWARE.update(told=[], read=lambda device, channel: channel != "relay" and 20.0)
    file = lab(tmp_path, "test_own", __name__, RECORDING)
    return lambda keys=None: load_scenario(file, keys)


def checked(file, shelly, *more, keys=None):
    done = command_here("check-device", file, *flags(shelly.keys | (keys or {})), *more)
    return done.returncode, " ".join((done.stdout + done.stderr).split())


def test_a_fail_safe_is_armed_before_a_relay_closes_and_disarmed_after(recording):
    with Hardware(recording({PANEL + "watchdog_minutes": 10}).live) as hardware:
        assert hardware.read().indoor.value == 20 and not HARDWARE["told"]
        hardware.allow_commands()
        assert hardware.command("panel", True) == "" and hardware.hand_back() == {}
    assert HARDWARE["told"] == [
        *(("arm", "relay", 600, False), ("switch", "relay", True, 900)),
        *(("switch", "relay", False, 0), ("arm", "relay", 0, False)),
    ]


def test_a_lab_controls_through_it_and_its_folder_reads_without_it(tmp_path):
    with Shelly(indoor_c=18.0) as shelly, Bench(tmp_path) as bench:
        own = tomllib.loads(lab(tmp_path, file="own.toml").read_text("utf-8"))["live"]
        own["links"]["shelly"] |= {key.removeprefix(LINK): v for key, v in shelly.keys.items()}
        result = bench.run(3, {f"live.{key}": table for key, table in own.items()})
        assert result.steps("thermostat")["power_w"].iloc[-1] == 1500
        assert {"id": 0, "on": True, "toggle_after": 900} in shelly.commands and not shelly.on
    (tmp_path / "mydevice.py").write_text(f"open({str(tmp_path / 'mark')!r}, 'w').close()")
    assert command_here("report", result.path).returncode == 0
    assert not (tmp_path / "mark").exists()


def test_a_killed_lab_is_handed_back_from_what_it_stored(recording, tmp_path):
    stored = Heaters.of(recording().live, False, Safety(), None)
    assert stored.let_go(tmp_path / "elsewhere", False, 1) == {}
    assert HARDWARE["told"] == [("switch", "relay", False, 0)]


def test_control_needs_a_fail_safe_that_the_class_declares(recording, tmp_path):
    bare = recording({PANEL + "timer_minutes": False})
    assert "nothing switches this relay again" in bars_to_control(bare, bare.live)[0]
    file = lab(tmp_path, '("timer", "watchdog")', "()", RECORDING.replace("test_own", __name__))
    with pytest.raises(InputError, match=r'shelly.protocol: .* does not declare "timer"'):
        Hardware(load_scenario(file).live)


def test_a_fault_names_its_line_and_no_secret(recording, monkeypatch):
    def refuse(device, channel):
        raise OSError(f"refused {device.token}")

    monkeypatch.setenv("BOX", "swordfish")
    HARDWARE["read"] = refuse
    with Hardware(recording({LINK + "token_env": "BOX"}).live) as hardware:
        assert hardware.read().indoor.problem == "read: OSError: refused *** (mydevice.py, line 11)"
        HARDWARE["read"] = lambda device, channel: 19.0
        assert hardware.read().indoor.value == 19
    with pytest.raises(InputError, match="token: this looks like a secret") as refusal:
        recording({LINK + "token": "swordfish2"})
    assert "swordfish2" not in str(refusal.value)


def test_a_call_that_hangs_is_given_up(recording):
    freed = threading.Event()
    HARDWARE["read"] = lambda device, channel: freed.wait()
    with Hardware(recording({LINK + "timeout_s": 0.05}).live) as hardware:
        assert hardware.read().indoor.problem == "no answer in time"
        freed.set()


@pytest.mark.parametrize(
    ("faults", "keys", "words"),
    [
        ({"indoor_c": 68.0}, {}, "FAILED reads the indoor sensor, in °C it reads 68 °C"),
        ({"indoor_c": None}, {}, "it gives no value"),
        ({}, {PANEL + "channel": "rely"}, "KeyError: 'rely' (mydevice.py, line"),
        ({}, {PANEL + "timer_minutes": False}, "FAILED panel has a fail-safe"),
    ],
)
def test_a_device_that_reads_wrongly_gets_no_command(tmp_path, faults, keys, words):
    with Shelly(**faults) as shelly:
        status, said = checked(lab(tmp_path), shelly, "--try-heaters", keys=keys)
    assert status == 1 and words in said and not shelly.commands


@pytest.mark.servers
@pytest.mark.parametrize(
    ("faults", "change", "words"),
    [
        ({"has_timer": False}, (), "FAILED the timer of panel acts by itself"),
        ({"heater_w": 0.0}, (), "its meter reads 0 W"),
        ({"heater_w": 1.5}, (), 'give it unit = "kW"'),
        ({"obeys_off": False}, (), "it was told off, but it reads back as before"),
        ({}, ("on=on", "on=not on"), "off closes it, and on opens it"),
    ],
)
def test_each_trial_can_fail_and_leaves_the_heater_off(tmp_path, faults, change, words):
    with Shelly(**faults) as shelly:
        status, said = checked(lab(tmp_path, *change), shelly, "--try-heaters", "--seconds=1")
        if not shelly.obeys_off:
            time.sleep(1)
        assert status == 1 and words in said and not shelly.on


def test_ctrl_c_leaves_the_heater_off(tmp_path, monkeypatch):
    def interrupt(seconds):
        if shelly.on:
            raise KeyboardInterrupt

    monkeypatch.setattr("heatlab.scenarios.check.device.time.sleep", interrupt)
    with Shelly() as shelly:
        status, _ = checked(lab(tmp_path), shelly, "--try-heaters", "--seconds=60")
    assert status and [each["on"] for each in shelly.commands] == [False, True, False]
