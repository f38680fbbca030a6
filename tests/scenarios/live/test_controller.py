"""Whatever a lab's controller does, the room is looked after, and it learns only what is sound."""

import json

import numpy as np
import pytest
from lab_controller import bench_with, hurry, knows
from run_files import replans


@pytest.fixture
def no_worker():
    """These tests are about the real one."""


def test_one_that_raises_dies_or_hangs_is_replaced_and_keeps_what_it_learned(tmp_path, monkeypatch):
    with bench_with(tmp_path, changes={"room.initial_c": 15}, raises=3, dies=6, hangs=9) as bench:
        hurry(monkeypatch, bench, 9)
        bench.run(12)
    assert np.flatnonzero(bench.rows()["quality"] == "fallback").tolist() == [3, 6, 9]
    assert bench.ran()[2:].all()
    told = [event["message"] for event in bench.events() if event["kind"] == "controller"]
    for message, cause in zip(told, ("no idea", "process died", "no answer to act"), strict=True):
        assert cause in message
    assert knows(tmp_path) == [[1, 2, 4, 5, 7, 8, 10, 11], 1]


def test_a_secret_in_its_exception_reaches_no_file(tmp_path, monkeypatch):
    monkeypatch.setenv("HOOK", "http://127.0.0.1:9/s3cret-hook")
    monkeypatch.setenv("MY_API_KEY", "s3cret-key-1234")
    monkeypatch.setattr("heatlab.twin.live.webhook.call", lambda _, body: ("", posts.append(body)))
    posts, words = [], "no idea of http://127.0.0.1:9/s3cret-hook and s3cret-key-1234"
    with bench_with(tmp_path, changes={"live.webhook_env": "HOOK"}, raises=1) as bench:
        own = tmp_path / "own.py"
        own.write_text(own.read_text().replace("no idea", words))
        bench.run(3)
    assert "no idea of" in json.dumps(bench.events())
    assert "s3cret" not in json.dumps(posts)
    assert not any(b"s3cret" in f.read_bytes() for f in bench.out.rglob("*") if f.is_file())


def test_a_late_replan_leaves_the_old_plan_in_force(tmp_path):
    with bench_with(tmp_path, "2024-12-02T03:30:00Z", ponders_until=10) as bench:
        bench.run(17, lockstep=False)
    requested = bench.rows()["requested"]
    assert requested[2:].tolist() == [1] * 9 + [0] * 6  # the replan of 05:00 began in step 6
    late = [event for event in bench.events() if event["kind"].startswith("replan")][-2:]
    assert [event["kind"] for event in late] == ["replan", "replan-ended"]
    assert late[0]["time"] == "2024-12-02T04:05:00Z"
    assert knows(tmp_path) == [list(range(1, 17)), 2]


def test_a_replan_that_is_due_during_another_waits_for_it(tmp_path):
    with bench_with(tmp_path, "2024-12-02T03:30:00Z", ponders_until=8) as bench:
        bench.script[3] = lambda: bench.suspend(2)  # so it replans a step before 05:00
        bench.run(13, lockstep=False)
    times = [replan["time"][11:16] for replan in replans(bench.out / "own")]
    assert times == ["03:30", "03:55", "04:15"]
    assert "controller" not in bench.kinds()
    assert knows(tmp_path)[1] == 3


def test_faulty_steps_are_never_learned_not_even_those_before_a_freeze_was_noticed(tmp_path):
    with bench_with(tmp_path) as bench:
        room = bench.room
        bench.script[5] = lambda: room.inject("absurd-sensor")
        bench.script[7] = lambda: room.repair("absurd-sensor")
        bench.script[35] = lambda: room.inject("frozen-sensor")
        bench.script[70] = lambda: room.repair("frozen-sensor")
        bench.run(72)
        learned, _ = knows(tmp_path)
        bench.run(74)
    assert learned == [*range(1, 5), *range(7, 35), 70, 71]
    assert knows(tmp_path)[0] == [*learned, 73]
    assert bench.rows()["measured_c"].isna()[[5, 6, 69]].all()
    assert bench.kinds().count("sensor") == 1
