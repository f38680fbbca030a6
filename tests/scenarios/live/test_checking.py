"""`heatlab live --check`, and the heaters that may not be controlled."""

import re
import signal
import subprocess
import tomllib
from pathlib import Path

import pytest
from influx_server import InfluxServer
from lab_bench import FAST, Bench
from running import HEATLAB

from heatlab import HeatlabError, InputError
from heatlab.scenarios.live.check import check_lab
from heatlab.scenarios.live.scenario import bars_to_control, lab_scenario
from heatlab.twin.emulator.room import Relay

ROOT = Path(__file__).parents[3]
QUICK = FAST | {"controllers": ["thermostat"], "twin.follow": False}
BLOCKS = re.findall("```toml\n(.*?)```", (ROOT / "docs/devices.md").read_text("utf-8"), re.DOTALL)
EXAMPLES = [live for block in BLOCKS if "heaters" in (live := tomllib.loads(block)["live"])]


def words(lines):
    return "\n".join(" ".join(line.split()) for line in lines)


@pytest.mark.parametrize("live", EXAMPLES, ids=lambda live: "-".join(live["heaters"]))
def test_each_example_of_devices_may_take_control_as_it_stands(live):
    scenario = lab_scenario(ROOT / "examples" / "lab.toml", {"live": live})
    assert scenario.live.heaters.keys() == live["heaters"].keys()
    assert not bars_to_control(scenario, scenario.live)


@pytest.mark.servers
def test_the_check_reads_all_and_sends_nothing(tmp_path):
    with InfluxServer(tmp_path) as influx, Bench(tmp_path) as bench:
        influx.create_database("heatlab")
        lines = []
        with pytest.raises(HeatlabError, match="2 of the checks failed"):  # its files are of 2024
            check_lab(bench.file, {"influxdb.url": influx.url}, False, lines.append)
        assert influx.query("SELECT * FROM heatlab_check", "heatlab")
        assert not bench.room.commands
    for expected in (
        "ok indoor 20.986",
        "0 s old; fail-safe: timer and watchdog",
        "FAILED prices",
    ):
        assert expected in words(lines)


@pytest.mark.parametrize(
    ("address", "message"),
    [(None, "its timer leaves the room without heat"), (9, "watchdog_address: the device has")],
)
def test_an_unsafe_relay_runs_in_shadow_and_is_never_commanded(tmp_path, address, message):
    with Bench(tmp_path) as bench:
        key = "watchdog_address"
        text = bench.file.read_text()
        bench.file.write_text(text.replace(f"{key} = 1", f"{key} = {address}" if address else ""))
        shadow = {"live.mode": "shadow"}
        with pytest.raises(InputError, match=f"live.heaters.heater: .*{message}"):
            bench.run(2)
        with pytest.raises(InputError, match=message):
            check_lab(bench.file, shadow, True, print)
        assert len(bench.run(2, shadow).steps("thermostat")) == 2
        assert not bench.room.commands


def test_trying_a_relay_runs_it_and_times_its_timer():
    lines = []
    check_lab("rehearsal", QUICK, True, lines.append)
    assert re.search(
        "ok heater on .* 2000 W\nok heater off .* 0 W\n.*\nok heater timer", words(lines)
    )


def test_a_heater_that_was_stopped_is_not_tried(tmp_path):
    with Bench(tmp_path) as bench:
        bench.script[1] = lambda: bench.switch("stop")
        bench.run(3)
        bench.room.commands.clear()
        with pytest.raises(InputError, match=f"was stopped in {bench.out}"):
            check_lab(bench.file, {"live.links.modbus.host": "localhost"}, True, print)
        assert not bench.room.commands


@pytest.mark.parametrize(
    ("factor", "flaw"), [(10, "still closed 35 minutes"), (0.5, "opened 20 min")]
)
def test_a_timer_of_another_length_fails(monkeypatch, factor, flaw):
    receive = Relay.receive

    def miscounting(relay, what, value, time_s):
        receive(relay, what, int(value * factor) if what == "timer" else value, time_s)

    monkeypatch.setattr(Relay, "receive", miscounting)
    lines, keys = [], QUICK | {"live.emulator.heaters.heater.timer_minutes": 30}
    with pytest.raises(HeatlabError, match="1 of the checks failed"):
        check_lab("rehearsal", keys, True, lines.append)
    assert re.search(f"FAILED heater timer .*{flaw}", words(lines))


def test_closing_the_terminal_ends_the_trial_of_a_heater_in_order(tmp_path):
    arguments = ["live", "rehearsal", "--check", "--try-heaters", "--set=live.speed=1"]
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # nohup would be inherited
    check = subprocess.Popen([*HEATLAB, *arguments], cwd=tmp_path, stdout=subprocess.PIPE)
    signal.signal(signal.SIGHUP, before)
    with check:
        assert any(line.startswith(b"Trying") for line in check.stdout)
        check.send_signal(signal.SIGHUP)
        assert check.wait() == 1
