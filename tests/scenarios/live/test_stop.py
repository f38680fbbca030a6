"""A stop holds, or says that it does not. And no heater is left on by a lab that is gone."""

import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab_bench import FAST, Bench, rehearse
from mosquitto_server import Mosquitto
from running import HEATLAB, command, command_here
from waiting import eventually

from heatlab import HeatlabError, InputError
from heatlab.scenarios.live import lab as running
from heatlab.scenarios.live import switch as switching
from heatlab.scenarios.live.switch import switch_lab
from heatlab.twin.live import commander
from heatlab.twin.live.operator import answer_of
from heatlab.twin.live.state import StateFile

COLD = {"room.initial_c": 17}
CONFIRMED = "Every heater confirms"


@pytest.fixture(autouse=True)
def no_patience(monkeypatch):
    for module in (running, switching):
        monkeypatch.setattr(module, "PATIENCE_S", 0)
    monkeypatch.setattr(switching, "ANSWER_S", 0)
    monkeypatch.setattr(commander, "RETRY_S", 0.02)


def relay(bench, name="heater"):
    state = bench.room.state()["heaters"][name]
    return {"closed": state["closed"], "thermostat": state["thermostat"]}


HELD_ON, HELD_OFF = ({"closed": on, "thermostat": False} for on in (True, False))


def as_if_killed(bench, monkeypatch, steps=4):
    """Leave the relay on, and the folder as `kill -9` would."""
    with monkeypatch.context() as patch:
        patch.setattr(running, "_handed_back", lambda lab: "")
        bench.run(steps)
    assert relay(bench) == HELD_ON


def refusal_of_a_stop(folder, monkeypatch):
    """Return what the switch says once the lab has answered it."""
    with monkeypatch.context() as patch, pytest.raises(HeatlabError) as refusal:
        patch.setattr(switching, "answer_of", answered)
        switch_lab(folder, "stop")
    return str(refusal.value)


def answered(folder, mode):
    return eventually(lambda: [found] if (found := answer_of(folder, mode)) is not None else [])[0]


def stopped(bench, advance, folder, monkeypatch):
    """Return what the switch says of a stop that works, for which the meter needs a step."""
    monkeypatch.setattr(switching, "ANSWER_S", 400)
    with ThreadPoolExecutor() as pool:
        said = pool.submit(switch_lab, folder, "stop")
        eventually(lambda: relay(bench) == HELD_OFF)
        advance(1)
        return said.result()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("link-down", "heater did not get the stop"), ("ignored-commands", "still draws 2000 W")],
)
def test_a_stop_that_fails_says_why_and_is_repeated_within_the_step(
    tmp_path, monkeypatch, fault, cause
):
    with Bench(tmp_path, COLD) as bench, bench.running() as advance:
        advance(3)
        bench.room.inject(fault)
        said = refusal_of_a_stop(bench.out, monkeypatch)
        assert "NOT CONFIRMED" in said and cause in said
        advance(1)
        assert "unconfirmed" in bench.kinds()
        bench.room.repair(fault)
        eventually(lambda: relay(bench) == HELD_OFF)
        assert "confirms" in stopped(bench, advance, bench.out, monkeypatch)
    assert "unconfirmed-ended" in bench.kinds()


def test_a_hand_back_that_fails_is_repeated_within_the_step(tmp_path):
    with Bench(tmp_path, COLD) as bench, bench.running() as advance:
        advance(3)
        bench.room.inject("link-down")
        bench.switch("shadow")
        assert "could not be handed back" in answered(bench.out, "shadow")["heater"]
        bench.room.repair("link-down")
        eventually(lambda: answer_of(bench.out, "shadow") == {})
        assert relay(bench)["thermostat"]


def test_a_stop_reaches_a_lab_whose_folder_was_renamed(tmp_path, monkeypatch):
    with Bench(tmp_path, COLD) as bench, bench.running() as advance:
        advance(3)
        moved = bench.out.rename(tmp_path / "moved")
        assert "confirms" in stopped(bench, advance, moved, monkeypatch)
        moved.rename(bench.out)
    assert len(bench.rows()) == 4


def test_a_lab_that_does_not_answer_has_not_stopped(tmp_path):
    def stop_it_while_it_hangs():
        with pytest.raises(HeatlabError, match="does not answer, so a heater may still be on"):
            switch_lab(bench.out, "stop")

    with Bench(tmp_path, COLD) as bench:
        bench.script[3] = stop_it_while_it_hangs
        bench.run(4)
    assert bench.ran()[-2:].tolist() == [True, False]


def test_without_a_lab_the_switch_reaches_the_heater_itself(tmp_path, monkeypatch):
    with Bench(tmp_path, COLD) as bench:
        as_if_killed(bench, monkeypatch)
        bench.room.inject("link-down")
        with pytest.raises(HeatlabError, match=r"NOT CONFIRMED: heater did not get .* NOT RUNNING"):
            switch_lab(bench.out, "stop")
        bench.room.repair("link-down")
        assert "confirms" in stopped(bench, bench.advance, bench.out, monkeypatch)
        assert "handed back" in switch_lab(bench.out, "shadow")
        assert relay(bench)["thermostat"]


@pytest.mark.parametrize("damage", [None, b"st\0p\xff  \n"])
def test_a_lab_whose_switch_is_damaged_starts_in_the_mode_that_it_had(tmp_path, damage):
    out, keys = tmp_path / "lab", FAST | {"controllers": ["thermostat"], "twin.follow": False}
    keys |= {"live.mode": "control"}
    for steps, mode, word in ((1, None, "ok"), (2, "control", "ok"), (3, "stop", "stop")):
        if mode:
            switch_lab(out, mode)
            path = out / "live" / "mode"
            path.unlink() if damage is None else path.write_bytes(damage)
        rows = rehearse(keys | {"days": steps / 288}, out).steps("thermostat")
        assert rows["quality"].iloc[-1] == word
    assert (out / "thermostat" / "events.jsonl").read_text().count("mode-lost") == 2
    other = rehearse(keys | {"days": 1 / 288}, tmp_path / "other").steps("thermostat")
    assert other["quality"].tolist() == ["ok"], "an emulated stop is its folder's alone"


def test_a_stop_holds_in_another_folder_until_it_is_lifted(tmp_path, capsys):
    with Bench(tmp_path, COLD) as bench:
        bench.script[3] = lambda: bench.switch("stop")
        bench.run(5)
        first, bench.out = bench.out, tmp_path / "elsewhere"
        bench.script[8] = lambda: bench.switch("control")
        bench.run(6, {"live.links.modbus.host": "localhost"})
        assert f"was stopped in {first}" in capsys.readouterr().err
        assert bench.rows()["quality"].tolist() == ["stop"] * 3 + ["ok"] * 3
        assert bench.ran()[3:].tolist() == [False] * 5 + [True] * 3
        bench.out = tmp_path / "third"
        bench.run(1)
        assert bench.rows()["quality"].tolist() == ["ok"]


def test_another_users_switch_lifts_the_stop_that_the_lab_had_recorded(tmp_path, monkeypatch):
    with Bench(tmp_path, COLD) as bench:
        bench.script[1] = lambda: bench.switch("stop")
        bench.run(3)
        with monkeypatch.context() as patch:
            patch.setenv("HEATLAB_STATE", str(tmp_path / "root"))
            assert "will start in control" in switch_lab(bench.out, "control")
        bench.run(4)
    assert bench.rows()["quality"].iloc[-1] == "ok"


@pytest.mark.parametrize("mode", ["control", "stop"])
@pytest.mark.parametrize("trouble", ["typing", "refusal", "no file", "signal"])
def test_a_start_that_fails_after_a_kill_lets_go_of_the_heater(
    tmp_path, monkeypatch, trouble, mode
):
    changes = {"typing": {"comfort.low": 3}, "refusal": {"safety": {}}}.get(trouble)
    with Bench(tmp_path, COLD) as bench:
        as_if_killed(bench, monkeypatch)
        bench.switch(mode)
        if trouble == "no file":
            bench.file.unlink()
        exiting = threading.Event()
        exiting.set()
        if trouble == "signal" or (trouble, mode) == ("refusal", "stop"):
            bench.run(9, changes, exiting=exiting)
        else:
            with pytest.raises(InputError):
                bench.run(9, changes)
        assert relay(bench) == {"closed": False, "thermostat": mode == "control"}


def test_a_flag_that_is_refused_lets_go_of_the_heater_of_an_older_release(tmp_path, monkeypatch):
    with Bench(tmp_path, COLD) as bench:
        as_if_killed(bench, monkeypatch)
        file = StateFile(bench.out / "live")
        file.save({key: file.found[key] for key in ("supervisor", "holding", "next_s")})
        assert command_here("live", bench.file, "--set=days", "--out", bench.out).returncode == 2
        assert relay(bench) == {"closed": False, "thermostat": True}


@pytest.mark.servers
def test_sigterm_while_the_command_is_still_loading_hands_the_heater_back(tmp_path, monkeypatch):
    with Bench(tmp_path, COLD) as bench:
        as_if_killed(bench, monkeypatch)
        start = [*HEATLAB, "live", bench.file, "--out", bench.out, "--set=days=0.01"]
        timed = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}  # which names each import
        with subprocess.Popen(start, env=timed, stderr=subprocess.PIPE, text=True) as lab:
            assert any("numpy" in line for line in lab.stderr)
            lab.send_signal(signal.SIGTERM)
            assert "The heaters are handed back." in lab.stderr.read()
        assert relay(bench)["thermostat"]


@pytest.mark.parametrize("is_in_reach", [True, False])
def test_a_heater_that_the_scenario_no_longer_names_is_handed_back_or_reported(
    tmp_path, monkeypatch, capsys, is_in_reach
):
    (tmp_path / "new").mkdir()
    with Bench(tmp_path, COLD) as old, Bench(tmp_path / "new", COLD) as new:
        as_if_killed(old, monkeypatch)
        new.out = old.out
        new.advance(4)
        if is_in_reach:
            new.run(6)
        else:
            old.room.inject("link-down")
            with pytest.raises(HeatlabError, match="former heater heater could not be handed"):
                new.run(6)
        assert relay(old)["thermostat"] == is_in_reach
        assert relay(new)["thermostat"]
    assert new.kinds().count("stuck") == 2 * (not is_in_reach)
    assert ("The heaters are handed back" in capsys.readouterr().err) == is_in_reach


@pytest.mark.servers
def test_no_last_will_undoes_a_stop_of_the_command(tmp_path):
    with Mosquitto(tmp_path) as broker:
        heaters = {"heater": {"link": "broker", "timer_minutes": 0}}
        with Bench(tmp_path, COLD, {"links": {"broker": broker.link}, "heaters": heaters}) as bench:
            bench.start()
            bench.advance(3)
            with ThreadPoolExecutor() as pool:
                said = pool.submit(command, "switch", bench.out, "stop", cwd=tmp_path)
                eventually(lambda: (bench.out / "live" / "mode").read_text().startswith("stop"))
                bench.advance(2)
            assert (said.result().returncode, said.result().stdout[:21]) == (0, CONFIRMED)
            assert bench.terminate() == 0
            bench.advance(2)
            assert relay(bench) == HELD_OFF
