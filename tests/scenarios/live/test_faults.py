"""`[[faults]]`, in a plain simulation and in a rehearsal."""

import shutil
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import run_files
from lab_bench import FAST, rehearse
from running import inputs, rows

import heatlab
from heatlab.scenarios.run.world import simulated_feeds

HOUR_S = 3600
START_S = 1_733_097_600
KINDS = {
    "dead-sensor": (1, 1, "sensor"),
    "absurd-sensor": (3, 1, "sensor"),
    "link-down": (5, 1, "heater"),
    "controller-down": (7, 1, "controller"),
    "missing-forecast": (9, 1, "forecast"),
    "late-prices": (11, 4, "prices"),
    "switched-on": (16, 1, "manual"),
    "frozen-sensor": (20, 6, "sensor"),
    "lab-down": (28, 1, None),
    "ignored-commands": (31, 8, "heater"),
}


def iso(time_s):
    return f"{pd.Timestamp(time_s, unit='s'):%Y-%m-%dT%H:%M:%SZ}"


def fault(kind):
    return {"kind": kind, "start": iso(START_S + KINDS[kind][0] * HOUR_S), "hours": KINDS[kind][1]}


KEYS = {"start": iso(START_S), "days": 1.75, "controllers": ["price-rule"], "twin.follow": False}
KEYS |= {"faults": [fault(kind) for kind in KINDS], "comfort.latch": False}
KEYS |= FAST


def simulate(out, changes=None):
    return heatlab.run("rehearsal", KEYS | (changes or {}), out=out, progress=False)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    with mock.patch.object(heatlab.Run, "report"):
        return simulate(tmp_path_factory.mktemp("faults"))


@pytest.mark.parametrize("is_lab", [False, True])
def test_each_fault_is_an_event_and_the_room_recovers_by_itself(tmp_path, whole, is_lab):
    run = rehearse(KEYS | {"live.mode": "control"}, tmp_path / "lab") if is_lab else whole
    steps, events = run.steps("price-rule"), run_files.events(run.path / "price-rule")
    for kind, (hour, hours, event) in KINDS.items():
        first, last = (iso(START_S + each * HOUR_S) for each in (hour - 0.1, hour + hours))
        told = {each["kind"] for each in events if first <= each["time"] <= last}
        assert (event or ("gap" if is_lab else "sensor")) in told, kind
    assert len(steps) == 504 - 12 * is_lab
    assert set(steps["quality"][-12:]) == {"ok"}
    assert steps["indoor_c"][-12:].between(19.5, 23.5).all()
    assert steps["measured_c"].isna().equals(steps["quality"].str.contains("sensor"))


def test_a_run_with_faults_resumes_to_the_same_rows_and_events(tmp_path, whole):
    cut = shutil.copytree(whole.path, tmp_path / "cut")
    (cut / "price-rule" / "steps.csv").write_text("\n".join(rows(whole, "price-rule")[:300]) + "\n")
    resumed = heatlab.resume(cut, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "price-rule") == rows(whole, "price-rule")
    events = [(run.path / "price-rule" / "events.jsonl").read_text() for run in (whole, resumed)]
    assert events[0] == events[1]


def test_without_a_fault_the_safety_logic_changes_no_row(tmp_path):
    safe = simulate(tmp_path / "safe", {"faults": [], "days": 1})
    plain = simulate(tmp_path / "plain", {"faults": [], "days": 1, "safety": None})
    assert rows(safe, "price-rule") == rows(plain, "price-rule")


def test_what_is_held_back_does_not_reach_a_controller():
    faults = [fault("late-prices"), fault("missing-forecast")]
    feeds = simulated_feeds(inputs({"faults": faults}).scenario)
    late, come = (feeds.known_prices(START_S + hour * HOUR_S) for hour in (12, 15))
    assert late["price_is_estimate"].index(True) == 11 * 12  # local midnight
    assert come["price_is_estimate"].index(True) == 32 * 12
    assert late["price_eur_mwh"][11 * 12 :][:48] != come["price_eur_mwh"][8 * 12 :][:48]
    now_s = START_S + 9 * HOUR_S
    yesterday = [feeds.weather_at(now_s + (hour - 24) * HOUR_S)[0] for hour in range(24)]
    np.testing.assert_array_equal(feeds.forecast(now_s)["outdoor_c"][:288:12], yesterday)
