"""`heatlab live --check`, and the heaters that may not be controlled."""

import re
import signal
import subprocess

import pytest
from influx_server import InfluxServer
from lab_bench import FAST, Bench
from lab_faults import miscount_timers
from running import HEATLAB, command_here, flags

from heatlab import InputError
from heatlab.twin.emulator.home import Setting

QUICK = FAST | {"controllers": ["thermostat"], "twin.follow": False}


def checked(scenario, changes, *more):
    """Return the exit status of `heatlab live --check`, and all that it said, single-spaced."""
    done = command_here("live", scenario, "--check", *flags(changes), *more)
    lines = (done.stdout + done.stderr).splitlines()
    return done.returncode, "\n".join(" ".join(line.split()) for line in lines)


@pytest.mark.servers
def test_the_check_reads_all_and_sends_nothing(tmp_path):
    with InfluxServer(tmp_path) as influx, Bench(tmp_path) as bench:
        influx.create_database("heatlab")
        status, said = checked(bench.file, {"influxdb.url": influx.url})
        assert status == 1 and "2 of the checks failed" in said  # its files are of 2024
        assert influx.query("SELECT * FROM heatlab_check", "heatlab")
        assert not bench.room.commands
    for expected in (
        "ok indoor 20.986",
        "0 s old; fail-safe: timer and watchdog",
        "FAILED prices",
    ):
        assert expected in said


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
        status, said = checked(bench.file, shadow, "--try-heaters")
        assert status == 2 and message in said
        assert len(bench.run(2, shadow).steps("thermostat")) == 2
        assert not bench.room.commands


def test_trying_a_relay_runs_it_and_times_its_timer():
    status, said = checked("rehearsal", QUICK, "--try-heaters")
    assert status == 0
    assert re.search("ok heater on .* 2000 W\nok heater off .* 0 W\n.*\nok heater timer", said)


def test_a_heater_that_was_stopped_is_not_tried(tmp_path):
    with Bench(tmp_path) as bench:
        bench.script[1] = lambda: bench.switch("stop")
        bench.run(3)
        bench.room.commands.clear()
        status, said = checked(bench.file, {"live.links.modbus.host": "localhost"}, "--try-heaters")
        assert status == 2 and f"was stopped in {bench.out}" in said
        assert not bench.room.commands


@pytest.mark.parametrize(
    ("factor", "flaw"), [(10, "still closed 35 minutes"), (0.5, "opened 20 min")]
)
def test_a_timer_of_another_length_fails(monkeypatch, factor, flaw):
    miscount_timers(monkeypatch, factor)
    keys = QUICK | {"live.emulator.heaters.heater.timer_minutes": 30}
    status, said = checked("rehearsal", keys, "--try-heaters")
    assert status == 1 and "1 of the checks failed" in said
    assert re.search(f"FAILED heater timer .*{flaw}", said)


@pytest.mark.servers
def test_closing_the_terminal_ends_the_trial_of_a_heater_in_order(tmp_path):
    arguments = ["live", "rehearsal", "--check", "--try-heaters", "--set=live.speed=1"]
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # nohup would be inherited
    check = subprocess.Popen([*HEATLAB, *arguments], cwd=tmp_path, stdout=subprocess.PIPE)
    signal.signal(signal.SIGHUP, before)
    with check:
        assert any(line.startswith(b"Trying") for line in check.stdout)
        check.send_signal(signal.SIGHUP)
        assert check.wait() == 1


@pytest.mark.parametrize("steering", ["setpoint", "sg-ready", "power"])
def test_trying_a_home_moves_each_control_and_times_its_fail_safe(steering):
    keys = FAST | {"home.battery": True, "home.heat_pump.steering": steering}
    status, said = checked("home-rehearsal", keys, "--try-heaters")
    assert status == 0, said
    moved = re.findall(r"ok (\w+) moves:", said)
    assert len(moved) >= 3
    assert re.findall(r"ok (\w+) went back by itself after (?:15|20) minutes", said) == moved


def test_a_homes_watchdog_that_does_nothing_fails_and_the_setting_is_put_back(monkeypatch):
    monkeypatch.setattr(Setting, "set_watchdog", lambda *_: None)
    status, said = checked("home-rehearsal", FAST, "--try-heaters")
    assert status == 1 and "LOOK AT" not in said
    assert "FAILED tank_setpoint_c heatlab fell silent, and no fail-safe had put it back" in said
