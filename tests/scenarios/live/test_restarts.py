"""What a lab keeps through restarts, wrong clocks and damaged files."""

import json
import threading

import numpy as np
import pandas as pd
import pytest
from data_services import DataServices
from influx_server import InfluxServer
from lab_bench import Bench
from lab_controller import bench_with, knows
from run_files import checkpoints, estimates

HOUR_S, DAY_S = 3600, 86_400
YEARS_S = 3650 * DAY_S
SERVICES = {
    "prices": {"source": "energy-charts", "bidding_zone": "BE"},
    "weather": {"source": "open-meteo", "latitude": 50.8, "longitude": 4.4},
}


def steps_of(bench, rows):
    return ((rows["time"] - bench.scenario.start).dt.total_seconds() // 300).tolist()


def run_until(bench, step, changes=None):
    """Run until a step of the room, whatever the lab's clock says. The lab has two days."""
    exiting, also = threading.Event(), bench.script.get(step, lambda: None)
    bench.script[step] = lambda: (also(), exiting.set())
    return bench.run(576, changes, exiting=exiting)


@pytest.mark.parametrize(
    ("ahead_s", "restarts"),
    [(HOUR_S // 2, ()), (YEARS_S, ()), (5 * HOUR_S, (6, 14)), (YEARS_S, (6, 10, 14))],
)
def test_after_a_wrong_jump_ahead_the_controller_and_the_record_go_on(tmp_path, ahead_s, restarts):
    with bench_with(tmp_path, changes={"twin.follow": True, "room.initial_c": 19}) as bench:
        bench.script[6] = lambda: setattr(bench, "skew_s", ahead_s)
        bench.script[14] = lambda: setattr(bench, "skew_s", 0)
        for step in (*restarts, 20):
            assert run_until(bench, step).summary()["status"] == "stopped"
    rows, (aside,) = bench.rows(), (bench.out / "live").glob("aside-*-steps.csv")
    assert steps_of(bench, rows) == [*range(6), *range(14, 20)]
    assert set(rows["quality"][-4:]) == {"ok"}
    assert len(pd.read_csv(aside)) == 8
    assert bench.kinds().count("rewound") == 1 and "clock" not in bench.kinds()
    assert {15, 16, 17, 18} <= set(knows(tmp_path)[0]) <= {*range(6), *range(14, 20)}
    assert {1, 2, 3, 4} <= set(knows(tmp_path)[0])
    assert max(steps_of(bench, estimates(bench.out / "own"))) == 19
    assert len(pd.read_csv(bench.out / "inputs" / "prices.csv")) == len(rows)
    assert not checkpoints(bench.out / "own")


def test_a_lab_first_started_on_a_clock_that_is_ahead_goes_on_when_that_is_put_right(tmp_path):
    with bench_with(tmp_path, changes={"twin.follow": True, "room.initial_c": 19}) as bench:
        bench.skew_s = 5 * HOUR_S
        bench.script[4] = lambda: setattr(bench, "skew_s", 0)
        assert run_until(bench, 12).summary()["status"] == "stopped"
        run_until(bench, 14).report()
    (aside,) = (bench.out / "live").glob("aside-*-steps.csv")
    assert steps_of(bench, bench.rows()) == [*range(7, 14)]
    assert len(pd.read_csv(aside)) == 4
    assert set(knows(tmp_path)[0]) <= {*range(7, 14)}
    assert max(steps_of(bench, estimates(bench.out / "own"))) == 13


def test_a_jump_that_passed_for_a_time_switched_off_is_taken_back_too(tmp_path):
    with Bench(tmp_path) as bench:
        run_until(bench, 4)
        bench.skew_s, bench.asleep_s = DAY_S, -DAY_S
        bench.script[8] = lambda: setattr(bench, "skew_s", 0)
        run_until(bench, 8)
        run_until(bench, 12)
    assert steps_of(bench, bench.rows()) == [*range(4), *range(8, 12)]


def test_a_clock_that_is_wrongly_behind_sets_no_row_aside(tmp_path):
    with Bench(tmp_path) as bench:
        for step, skew_s in {8: -1800, 16: 0, 20: -1800, 22: 0, 24: -YEARS_S, 26: 0}.items():
            bench.script[step] = lambda skew_s=skew_s: setattr(bench, "skew_s", skew_s)
        bench.run(28)
    assert "rewound" not in bench.kinds()
    assert steps_of(bench, bench.rows())[-2:] == [26, 27]


def test_a_jump_ahead_over_a_restart_cuts_no_minimum_time_short(tmp_path, monkeypatch):
    keys = {"room.initial_c": 23.5, "comfort.min_off_minutes": 60}
    with Bench(tmp_path, keys) as bench:
        monkeypatch.setattr("heatlab.scenarios.live.lab._handed_back", lambda lab: "")
        run_until(bench, 2)
        bench.skew_s = 5 * HOUR_S
        run_until(bench, 14, {"comfort.low_c": 25, "comfort.high_c": 26})
    assert bench.ran().tolist() == [False] * 12 + [True] * 2


@pytest.mark.servers
def test_the_stream_and_the_report_go_on_after_a_wrong_jump(tmp_path):
    with InfluxServer(tmp_path) as influx, Bench(tmp_path, {"influxdb.url": influx.url}) as bench:
        influx.create_database("heatlab")
        bench.script[4] = lambda: setattr(bench, "skew_s", YEARS_S)
        run_until(bench, 8).report()
        bench.script[10] = lambda: setattr(bench, "skew_s", 0)
        run_until(bench, 14).report()
        sent = {point["time"] for point in influx.query('SELECT "applied" FROM /.*/', "heatlab")}
    assert {bench.scenario.start_s + 300 * s for s in (0, 1, 2, 3, 10, 11, 12)} <= sent


def test_damage_in_every_file_costs_only_the_lines_that_it_touches(tmp_path):
    with bench_with(tmp_path, changes={"twin.follow": True}) as bench:
        bench.run(30)
        names = ["own/steps.csv", "own/twin.csv", "inputs/prices.csv", "live/calls.jsonl"]
        lines = dict.fromkeys(names, 15) | {"own/events.jsonl": 1, "own/replans.jsonl": 0}
        damaged = {}
        for name, number in lines.items():
            content = (bench.out / name).read_bytes().splitlines(keepends=True)
            content[number] = content[number][:9] + b"\0" + content[number][10:]
            (bench.out / name).write_bytes(b"".join(content))
            damaged[name] = content
        bench.run(32).report()
    for name, content in damaged.items():
        (copy,) = (bench.out / "live").glob(f"damaged-*-{name.partition('/')[2]}")
        assert copy.read_bytes() == b"".join(content)
        del content[lines[name]]
        assert (bench.out / name).read_bytes().startswith(b"".join(content))
    told = [event["message"] for event in bench.events() if event["kind"] == "mended"]
    assert len(told) == 6 and "own/steps.csv, and its 29 sound ones are kept" in told[0]
    assert len(knows(tmp_path)[0]) == 29


def test_damage_while_the_lab_runs_does_not_cost_its_report(tmp_path):
    def damage():
        with (bench.out / "thermostat" / "steps.csv").open("r+b") as file:
            file.write(b"\xff" * 200)

    with Bench(tmp_path) as bench:
        bench.script[5] = damage
        assert bench.run(8).summary()["status"] == "finished"
    assert steps_of(bench, bench.rows()) == list(range(1, 8))


def test_a_restart_keeps_prices_and_forecast_while_their_services_are_down(tmp_path, monkeypatch):
    with DataServices() as server, Bench(tmp_path) as bench:
        server.stand_in(monkeypatch, tmp_path / "cache")
        monkeypatch.setattr("heatlab.twin.data.services.client.keep", lambda *_: None)
        indoor = bench.room.devices().sensors.indoor.model_dump(exclude_none=True)
        keys = SERVICES | {"live.sensors": {"indoor": indoor}}
        bench.run(2, keys)
        server.replies.extend([(403, "closed")] * 100)
        bench.run(4, keys)
        bench.run(5, keys | {"prices": SERVICES["prices"] | {"bidding_zone": "NL"}})
    rows = bench.rows()
    assert rows["quality"].tolist() == ["ok"] * 4 + ["price"]
    assert rows["price_eur_mwh"][3] == rows["price_eur_mwh"][0] != 0
    assert rows["outdoor_c"][3] == pytest.approx(rows["outdoor_c"][0], abs=1)


def test_a_new_lab_starts_on_estimates_while_energy_charts_is_out(tmp_path, monkeypatch):
    with DataServices() as server, Bench(tmp_path) as bench:
        server.stand_in(monkeypatch, tmp_path / "cache")
        server.replies.append((404, "no content available"))
        bench.run(5, {"prices": SERVICES["prices"]})
    assert bench.rows()["quality"].tolist() == ["price"] * 3 + ["ok"] * 2


@pytest.mark.parametrize("is_a_file", [False, True])
def test_a_gap_in_the_prices_is_marked_as_estimates(tmp_path, monkeypatch, is_a_file):
    with DataServices() as server, Bench(tmp_path, {"start": "2024-12-02T00:50Z"}) as bench:
        first_s = bench.scenario.start_s + 600
        times_s = [t for t in range(first_s - 2 * DAY_S, first_s + DAY_S, HOUR_S) if t != first_s]
        values = [50.0 + t // HOUR_S % 24 for t in times_s]
        server.stand_in(monkeypatch, tmp_path / "cache")
        reply = {"unix_seconds": times_s, "price": values, "unit": "EUR / MWh"}
        server.replies.extend([(200, reply)] * 9)
        times = pd.to_datetime(times_s, unit="s", utc=True).rename("time")
        pd.DataFrame({"price_eur_mwh": values}, times).to_csv(tmp_path / "gap.csv")
        bench.run(16, {"prices": {"file": "gap.csv"} if is_a_file else SERVICES["prices"]})
    rows = bench.rows()
    assert np.flatnonzero(rows["quality"] == "price").tolist() == list(range(2, 14))
    assert rows["price_eur_mwh"][2] == (50 if is_a_file else 51)
    assert bench.kinds().count("prices") == bench.kinds().count("prices-ended") == 1
    replan = json.loads((bench.out / "live" / "calls.jsonl").read_text().splitlines()[1])
    assert replan["feeds"]["price_is_estimate"][:16] == [False] * 2 + [True] * 12 + [False] * 2


@pytest.mark.parametrize("behind_s", [600, 3600])
def test_a_clock_that_comes_back_from_years_ahead_too_far_loses_no_later_row(tmp_path, behind_s):
    with Bench(tmp_path) as bench:
        for step, skew_s in ((4, 4000 * 86400), (8, -behind_s), (12, 0)):
            bench.script[step] = lambda skew_s=skew_s: setattr(bench, "skew_s", skew_s)
        bench.run(16)
        times = bench.rows()["time"]
        assert bench.kinds().count("rewound") == 1
    assert times.dt.strftime("%Y %H:%M")[-4:].tolist() == [
        f"2024 01:{m:02}" for m in (0, 5, 10, 15)
    ]
