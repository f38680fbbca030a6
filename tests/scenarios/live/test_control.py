"""A lab that takes the emulated room for real hardware, and what the room has to say about it."""

import json
import threading

import lab_faults
import numpy as np
import pytest
from data_services import DataServices, price, temperature
from lab_bench import Bench, BenchClock, shortest_spells
from mosquitto_server import Mosquitto
from waiting import eventually

import heatlab
from heatlab import HeatlabError, InputError

COLD = {"room.initial_c": 17}
TIMER_ALONE = {"heaters": {"heater": {"thermostat": False}}}


def test_shadow_sends_nothing_and_control_needs_no_restart(tmp_path):
    with Bench(tmp_path, COLD | {"live.mode": "shadow"}) as bench:
        for step, mode in {6: "control", 12: "stop", 15: "shadow"}.items():
            bench.script[step] = lambda mode=mode: bench.switch(mode)
        bench.run(24)
        commanded = {(c.time_s - bench.scenario.start_s) // 300 for c in bench.room.commands}
        rows = bench.rows()
    assert commanded == {*range(6, 13), 15}
    assert rows["applied"].tolist() == bench.ran().tolist() == [1] * 12 + [0] * 3 + [1] * 9
    assert rows["quality"][[0, 7, 13, 20]].tolist() == ["shadow", "ok", "stop", "shadow"]
    assert rows["indoor_c"].isna().all()
    assert bench.kinds() == ["start", "shadow", "control", "stop", "shadow", "exit"]


def test_a_stop_outlasts_a_restart_and_is_not_undone_on_exit(tmp_path, capsys):
    with Bench(tmp_path, COLD) as bench:
        bench.script[3] = lambda: bench.switch("stop")
        bench.run(6)
        bench.run(12, {"live.mode": "shadow"})
        bench.advance(2)
    assert not bench.ran()[3:].any()
    assert len(bench.rows()) == 12
    assert "the heaters are left off" in capsys.readouterr().err


def test_a_stop_that_comes_while_the_lab_is_starting_holds(tmp_path, monkeypatch):
    with Bench(tmp_path, COLD) as bench:
        bench.run(1)
        lab_faults.before_the_controller_starts(monkeypatch, lambda: bench.switch("stop"))
        bench.run(6)
    assert set(bench.rows()["quality"][1:]) == {"stop"}
    assert not bench.ran()[1:].any()


def test_a_switch_to_shadow_while_the_lab_is_starting_outranks_a_new_mode(tmp_path, monkeypatch):
    with Bench(tmp_path, COLD) as bench:
        bench.run(1, {"live.mode": "shadow"})
        lab_faults.before_the_controller_starts(monkeypatch, lambda: bench.switch("shadow"))
        bench.run(6, {"live.mode": "control"})
    assert set(bench.rows()["quality"]) == {"shadow"}
    assert not bench.room.commands


def test_a_split_unit_is_metered_and_its_defrost_is_no_fault(tmp_path):
    unit = {"heaters": {"heater": {"kind": "heat-pump", "defrost_after_minutes": 20}}}
    with Bench(tmp_path, {"room.initial_c": 19, "start": "2025-01-20"}, unit) as bench:
        bench.run(96)
        setpoints_c = [c.value for c in bench.room.commands if c.what == "setpoint"]
        rows = bench.rows()
    assert rows["outdoor_c"].max() < 5, "it has to be cold enough to defrost"
    assert set(rows["quality"]) == {"ok"}
    np.testing.assert_allclose(rows["power_w"], [t.power_w for t in bench.room.history], atol=1e-5)
    assert set(setpoints_c[:-1]) == {18, 25}
    assert setpoints_c[-1] == 21.5
    assert len(setpoints_c) < 12  # it beeps at each one


def test_a_split_unit_that_only_echoes_is_found_out_and_the_other_carries_on(tmp_path):
    units = {"heaters": {name: {"kind": "heat-pump"} for name in ("a", "b")}}
    with Bench(tmp_path, {"room.initial_c": 23.5}, units) as bench:
        bench.script[3] = lambda: bench.room.inject("ignored-commands", "a")
        bench.script[120] = lambda: bench.room.repair("ignored-commands", "a")
        bench.run(126)
    (failure,) = (event for event in bench.events() if event["kind"] == "heater")
    assert "a does not start" in failure["message"]
    assert "heater-ended" in bench.kinds()
    assert bench.ran("b")[110:120].all()
    assert not bench.ran("a")[:120].any()


def test_a_suspend_and_a_clock_that_is_set_back_cause_no_burst_and_no_doubled_row(tmp_path):
    with Bench(tmp_path, {"room.initial_c": 15}, TIMER_ALONE) as bench:
        bench.script[5] = lambda: bench.suspend(4)
        bench.script[14] = lambda: setattr(bench, "skew_s", -1800)
        bench.run(24)
        rows = bench.rows()
    steps = (rows["time"] - bench.scenario.start).dt.total_seconds() // 300
    assert steps.tolist() == [*range(5), *range(9, 24)]
    assert rows["quality"].str.contains("partial").sum() == 2
    # Its timer ends the run during the suspend, and it then gets its pause, however cold it is.
    assert bench.ran().tolist() == [False] * 2 + [True] * 5 + [False] * 4 + [True] * 19
    assert bench.kinds()[2:-1] == ["jump", "gap", "jump", "clock", "clock-ended"]


def test_a_full_disk_stops_neither_control_nor_the_switch_and_loses_no_row(tmp_path, monkeypatch):
    rows_meanwhile = []
    with Bench(tmp_path, COLD) as bench:
        bench.script[3] = lambda: lab_faults.fill_the_disk(monkeypatch)
        bench.script[8] = lambda: bench.switch("stop")
        bench.script[10] = lambda: (rows_meanwhile.append(len(bench.rows())), monkeypatch.undo())
        bench.run(12)
    assert rows_meanwhile == [2]
    assert bench.rows()["applied"].tolist() == bench.ran().tolist() == [0] * 2 + [1] * 6 + [0] * 4
    assert bench.kinds()[2:-1] == ["disk", "stop", "disk-ended"]


def test_late_prices_are_estimated_reported_and_planned_on_when_they_come(tmp_path, monkeypatch):
    hooks = {"live.webhook_env": "HOOK", "live.heartbeat_env": "BEAT"}
    with DataServices() as server, Bench(tmp_path, hooks | {"start": "2024-12-02T11:00Z"}) as bench:
        monkeypatch.setenv("HOOK", f"{server.url}/hook?key=s3cret")
        monkeypatch.setenv("BEAT", f"{server.url}/beat")
        monkeypatch.setattr("heatlab.twin.live.webhook._PATIENCE_S", 300)
        bench.withholds_prices = True
        bench.script[150] = lambda: setattr(bench, "withholds_prices", False)
        bench.run(153)
    rows = bench.rows()
    assert np.flatnonzero(rows["quality"] == "price").tolist() == list(range(144, 150))
    assert rows["price_eur_mwh"].notna().all()
    late = [(e["time"], e["kind"]) for e in bench.events() if e["kind"].startswith("prices")]
    assert late == [("2024-12-02T13:00:00Z", "prices"), ("2024-12-02T23:30:00Z", "prices-ended")]
    assert "23:30:00" in (bench.out / "thermostat" / "replans.jsonl").read_text()
    posts = [request for request in server.requests if request.path == "/hook"]
    assert [json.loads(post.body)["kind"] for post in posts] == bench.kinds()
    assert posts[0].params == {"key": "s3cret"}
    assert any(request.path == "/beat" for request in server.requests)
    assert not any(b"s3cret" in f.read_bytes() for f in bench.out.rglob("*") if f.is_file())


def test_prices_and_forecasts_come_from_services_and_outlast_their_silence(tmp_path, monkeypatch):
    sources = {
        "prices": {"source": "energy-charts", "bidding_zone": "BE"},
        "weather": {"source": "open-meteo", "latitude": 50.8, "longitude": 4.4},
    }
    with DataServices() as server, Bench(tmp_path) as bench:
        server.stand_in(monkeypatch, tmp_path / "cache")
        monkeypatch.setattr("heatlab.twin.data.services.client._FRESH_S", 0)
        monkeypatch.setattr("heatlab.twin.data.services.client.keep", lambda *_: None)
        bench.script[5] = lambda: server.replies.extend([(403, "closed")] * 100)
        indoor = bench.room.devices().sensors.indoor.model_dump(exclude_none=True)
        bench.run(26, sources | {"live.sensors": {"indoor": indoor}})
    rows, times_s = bench.rows(), bench.scenario.times_s()[:26]
    assert rows["price_eur_mwh"].tolist() == [price(time_s) for time_s in times_s]
    assert rows["outdoor_c"][::12].tolist() == pytest.approx(temperature(times_s[::12]), abs=0.6)
    assert set(rows["quality"]) == {"ok"}
    assert 4 < len(server.requests) < 15


def as_imbalance_prices(path):
    header, *rows = path.read_text().splitlines()
    lines = [f"{header},market\n", *(f"{row},imbalance\n" for row in rows)]
    path.with_name("other.csv").write_text("".join(lines))
    return path.with_name("other.csv")


def test_what_a_lab_found_out_about_its_sources_outlasts_a_restart(tmp_path):
    with Bench(tmp_path) as bench:
        prices = as_imbalance_prices(tmp_path / "prices.csv")
        bench.run(1, {"prices.file": prices})
        found = heatlab.Run(bench.out).summary()["inputs"]
        prices.unlink()
        bench.run(2, {"prices.file": prices})
        assert heatlab.Run(bench.out).summary()["inputs"] == found
        assert found["prices"]["imbalance"] and found["prices"]["sha256"]
        bench.run(3)
    assert not heatlab.Run(bench.out).summary()["inputs"]["prices"]["imbalance"]


def test_a_source_that_is_new_at_a_restart_reaches_the_summary(tmp_path):
    with Bench(tmp_path) as bench:
        bench.run(1)
        prices = as_imbalance_prices(tmp_path / "prices.csv")
        bench.run(4, {"prices.file": prices})
    found = heatlab.Run(bench.out).summary()["inputs"]["prices"]
    assert found["imbalance"] and found["sha256"]


def test_two_processes_cannot_drive_one_lab_and_a_dead_link_is_told_on_exit(tmp_path):
    refusals, exiting = [], threading.Event()

    def start_another(out):
        with pytest.raises(InputError) as refusal:
            bench.run_another(out)
        refusals.append(str(refusal.value))

    with Bench(tmp_path, COLD, TIMER_ALONE) as bench:
        bench.script[1] = lambda: start_another(bench.out)
        bench.script[2] = lambda: start_another(tmp_path / "other")
        bench.script[5] = lambda: (bench.room.inject("link-down"), exiting.set())
        with pytest.raises(HeatlabError, match=r"could not be handed back .* left to its timer"):
            bench.run(100, exiting=exiting)
        bench.advance(4)
    assert "already drives this lab" in refusals[0]
    assert "already in use by a running heatlab" in refusals[1]
    assert not (tmp_path / "other").exists()
    assert bench.ran()[-3:].tolist() == [True, False, False]


@pytest.mark.servers
def test_a_minimum_time_outlasts_kill_9_and_sigterm_hands_the_heater_back(tmp_path):
    keys = {"room.initial_c": 19.9, "room.heat_w": 8000, "comfort.min_on_minutes": 90}
    with Bench(tmp_path, keys) as bench:
        bench.start()
        bench.advance(14)  # the first start waits, as the heater may only just have stopped
        bench.kill()
        bench.advance(1)
        bench.start()
        bench.advance(10)
        assert bench.terminate() == 0
        assert bench.room.state()["heaters"]["heater"]["thermostat"]
    assert bench.ran()[:21].tolist() == [False] * 2 + [True] * 18 + [False]
    assert bench.room.history[16].measured_c > 23, "only the minimum time kept it on"
    assert len(bench.rows()) == 25
    assert "The heaters are handed back." in (tmp_path / "lab.log").read_text()
    assert json.loads((bench.out / "summary.json").read_text())["status"] == "stopped"


def test_a_stop_that_comes_with_the_exit_still_stops_the_heater(tmp_path):
    exiting, unit = threading.Event(), {"heaters": {"heater": {"kind": "heat-pump"}}}
    with Bench(tmp_path, COLD, unit) as bench:
        bench.script[5] = lambda: (bench.switch("stop"), exiting.set())
        bench.run(100, exiting=exiting)
        modes = [c.value for c in bench.room.commands if c.what == "mode"]
    assert modes == ["off"]


def test_a_heater_that_cannot_be_handed_back_brings_the_other_no_commands_in_shadow(
    tmp_path, monkeypatch
):
    tries = lab_faults.fail_to_release_the_first_heater(monkeypatch)
    with Bench(tmp_path, COLD, {"heaters": {"a": {}, "b": {}}}) as bench:
        bench.script[4] = lambda: bench.switch("shadow")
        with pytest.raises(HeatlabError, match="a could not be handed back"):
            bench.run(9)
    assert tries.count(tries[0]) > 4
    assert tries.count(tries[1]) == 1


def test_a_relay_that_its_timer_opened_unseen_gets_its_pause_after_a_restart(tmp_path, monkeypatch):
    def be_down_for_longer_than_the_timer():
        bench.suspend(4)
        lab_faults.fail_to_read_heaters(monkeypatch, lambda: True, alive=None)

    with Bench(
        tmp_path, {"room.initial_c": 15, "comfort.min_off_minutes": 20}, TIMER_ALONE
    ) as bench:
        bench.script[9] = be_down_for_longer_than_the_timer
        bench.run(20)
    assert bench.ran()[-1]
    assert 4 <= shortest_spells(bench.ran())[1] < 10


def test_prices_are_not_late_in_a_zone_west_of_their_market(tmp_path):
    with Bench(tmp_path, {"start": "2025-06-02T06:00Z"}) as bench:
        bench.run(2, {"timezone": "UTC"})
    assert "prices" not in bench.kinds()


def test_its_own_last_will_is_no_change_by_hand(tmp_path):
    def break_the_connection():
        lab_faults.oust_from_the_broker(bench.room.devices())
        eventually(lambda: bench.room.state()["heaters"]["heater"]["thermostat"])

    heaters = {"heater": {"link": "broker", "timer_minutes": 0}}
    with Mosquitto(tmp_path) as broker:
        emulation = {"links": {"broker": broker.link}, "heaters": heaters}
        with Bench(tmp_path, {"room.initial_c": 22}, emulation) as bench:
            bench.script[4] = lambda: (
                break_the_connection(),
                bench.room.switch_by_hand("heater", True),  # as its own thermostat now may
            )
            bench.script[5] = lambda: held.append(bench.room.state()["heaters"]["heater"])
            held = []
            bench.run(8)
    assert "manual" not in bench.kinds()
    assert not held[0]["thermostat"]


def test_an_outage_within_a_step_is_no_change_by_hand(tmp_path, monkeypatch):
    """Home Assistant opens the relay of a thermostat that is off as it starts."""
    monkeypatch.setattr(BenchClock, "poll_s", 100)
    failures = []

    def restarts_once():
        if bench.step == 3 and not failures:
            failures.append(bench.room.switch_by_hand("heater", False))
            return True
        return False

    lab_faults.fail_to_read_heaters(monkeypatch, restarts_once)
    with Bench(tmp_path, COLD, {"heaters": {"heater": {"timer_minutes": 60}}}) as bench:
        bench.run(9)
    assert failures and "manual" not in bench.kinds()
    assert bench.ran()[-3:].all()


@pytest.mark.parametrize("is_by_hand", [False, True])
def test_a_timer_that_ran_out_is_told_from_a_change_by_hand(tmp_path, monkeypatch, is_by_hand):
    nap = BenchClock.nap

    def nap_and_press_the_button(clock, longest_s):
        nap(clock, longest_s)
        if clock.wall_s() == bench.scenario.start_s + 7 * 300 + 150:
            bench.room.switch_by_hand("heater", False)

    with Bench(tmp_path, {"room.initial_c": 15}, TIMER_ALONE) as bench:
        if is_by_hand:
            monkeypatch.setattr(BenchClock, "poll_s", 30)
            monkeypatch.setattr(BenchClock, "nap", nap_and_press_the_button)
        else:
            bench.script[6] = lambda: bench.room.inject("ignored-commands")
            bench.script[10] = lambda: bench.room.repair("ignored-commands")
        bench.run(14)
    assert ("manual" in bench.kinds()) == is_by_hand
    assert bench.ran()[-2:].all() != is_by_hand
    assert shortest_spells(bench.ran())[1] >= 2


def test_a_released_heater_is_handed_back_once_and_taken_over_again(tmp_path, monkeypatch):
    lab_faults.release_the_heater(monkeypatch, lambda: 4 <= bench.step < 8)
    with Bench(tmp_path, COLD) as bench:
        bench.run(10)
        sent = [((c.time_s - bench.scenario.start_s) // 300, c) for c in bench.room.commands]
    assert [(step, c.value) for step, c in sent if c.what == "thermostat" and 4 <= step <= 8] == [
        (4, True),
        (8, False),
    ]
    assert not [step for step, _ in sent if 4 < step < 8]


def test_a_device_that_is_put_right_in_shadow_needs_no_restart(tmp_path, monkeypatch):
    def install():
        with pytest.raises(InputError, match="lacks its watchdog"):
            bench.switch("control")
        lacks.clear()

    lacks = ["it lacks its watchdog"]
    lab_faults.find_fail_safes_lacking(monkeypatch, lacks)
    with Bench(tmp_path, COLD | {"live.mode": "shadow"}) as bench:
        bench.script[2] = install
        bench.script[3] = lambda: bench.switch("control")
        bench.run(5)
    assert bench.rows()["quality"].tolist() == ["shadow"] * 3 + ["ok"] * 2


def test_an_emulated_relay_draws_its_power_in_the_very_first_step(tmp_path):
    with Bench(tmp_path, {}, TIMER_ALONE) as bench:
        assert bench.power_once_switched_on_w() > 1000
