"""Every command and public function, on a usual input and on ten times that.

    python benchmarks/interfaces.py [NAME ...]

Times are processor seconds, with those of child processes. A command's include Python's start. The
data is synthetic, and price service and database are stand-ins on this machine.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path

import pandas as pd
import pytest
from support.tables import print_table

import heatlab

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests" / "support"))
from data_services import DataServices  # noqa: E402
from influx_mock import InfluxMock  # noqa: E402

DAYS = 3
RULES = ["thermostat", "price-rule"]
QUIET = {"progress": False}
Calls = dict[str, Callable[[], object]]


def command(*words: object) -> Callable[[], object]:
    """Return what runs a command, which must succeed."""
    line = [sys.executable, "-m", "heatlab", *map(str, words)]
    return lambda: subprocess.run(line, check=True, capture_output=True)


def write_inputs(size: int) -> heatlab.Run:
    """Write a run, a cut copy of it, a week's log, a year's prices and a study of two cases."""
    done = heatlab.run("demo", {"days": DAYS * size, "controllers": RULES}, out="run", **QUIET)
    shutil.copytree("run", "cut")
    for path in Path("cut").glob("*/steps.csv"):
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join(lines[: len(lines) * 2 // 3]))
    keys = {"days": 7 * size, "controllers": ["thermostat"]}
    steps = heatlab.run("demo", keys, out="logged", **QUIET).steps("thermostat")
    log = steps[["measured_c", "outdoor_c", "ghi_w_m2"]].rename(columns={"measured_c": "indoor_c"})
    log.assign(heat_w=6000 * steps["applied"]).to_csv("log.csv")
    times = pd.date_range("2015-01-01", periods=35_040 * size, freq="15min", tz="UTC", name="time")
    pd.DataFrame({"price_eur_mwh": 50 + times.hour}, times).to_csv("prices.csv")
    seeds = list(range(1, 2 * size + 1))
    Path("study.toml").write_text(f"scenario = 'demo'\nseeds = {seeds}\n[set]\ndays = 0.5\n"
                                  f"controllers = {RULES}\n")  # fmt: skip
    return done


def episode(days: int) -> None:
    env = heatlab.make_env("demo", {"days": days})
    env.reset()
    while not any(env.step(0)[2:4]):
        pass


def calls(size: int, done: heatlab.Run, influx_url: str) -> Calls:
    """Return what to time. Those that take no input have no larger one."""
    days, change = DAYS * size, {"comfort.high_c": 22}
    learner = {"days": days, "controllers": ["thermostat", "mabrl"]}
    at = f"{done.steps(RULES[0]).index[-288]:%Y-%m-%dT%H:%MZ}"
    last_day = f"{pd.Timestamp('2024-01-01') + pd.Timedelta(days=30 * size):%Y-%m-%d}"
    lab = f"days={days / 3}", "live.speed=1e9", "live.mode=control", "live.status.port=0"
    sized = {
        "run()": lambda: heatlab.run("demo", learner, **QUIET),
        "run": command("run", "--set", f"days={days}", "--set", "controllers=thermostat,mabrl"),
        "resume()": lambda: heatlab.resume("cut", **QUIET),
        "resume": command("resume", "cut"),
        "whatif()": lambda: heatlab.whatif("run", change, at=at, **QUIET),
        "whatif": command("whatif", "run", "--at", at, "--set", "comfort.high_c=22"),
        "calibrate()": lambda: heatlab.calibrate("log.csv", out="one.toml"),
        "calibrate": command("calibrate", "log.csv", "--out", "two.toml"),
        "study()": lambda: heatlab.study("study.toml", out="one", workers=1, **QUIET),
        "study": command("study", "study.toml", "--out", "two", "--workers", 1),
        "Run.report()": done.report,
        "report": command("report", "run"),
        "Run.steps(), scores(), summary()": lambda: (
            done.steps(RULES[0]),
            done.scores(),
            done.summary(),
        ),
        "make_env(), an episode": lambda: episode(days),
        "inspect": command("inspect", "prices.csv"),
        "fetch": command(
            *("fetch", "energy-charts", "--bidding-zone", "BE"),
            *("--start", "2024-01-01", "--end", last_day),
        ),
        "send": command("send", "run", "--url", influx_url, "--org", "lab", "--bucket", "heatlab"),
        "live": command("live", "rehearsal", "--out", "lab", *(f"--set={key}" for key in lab)),
    }
    if size > 1:
        return sized
    return sized | {
        "switch": command("switch", "lab", "control"),
        "live --check": command("live", "rehearsal", "--check"),
        "check-controller": command("check-controller", f"{ROOT}/examples/preheat.py:Preheat"),
        "init()": lambda: heatlab.init("first"),
        "init": command("init", "second"),
        "--help": command("--help"),
    }


def spent_s(work: Callable[[], object]) -> float:
    before_s = sum(os.times()[:4])
    work()
    return sum(os.times()[:4]) - before_s


def measure(size: int, names: list[str]) -> dict[str, float]:
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        pytest.MonkeyPatch.context() as patch,
        DataServices() as services,
        InfluxMock(token="token") as influx,
    ):
        services.stand_in(patch, Path(folder, "cache"))
        patch.setenv("INFLUXDB_TOKEN", "token")
        done = write_inputs(size)
        if size == 1:  # imports, and compiles
            heatlab.calibrate(
                heatlab.run("demo", {"days": 2, "controllers": ["mabrl"]}, **QUIET).path
            )
        chosen = calls(size, done, influx.url).items()
        return {name: spent_s(work) for name, work in chosen if name in names or not names}


if __name__ == "__main__":
    usual, large = (measure(size, sys.argv[1:]) for size in (1, 10))
    rows = [
        [name, f"{usual_s:.2f}", *([f"{large[name]:.2f}"] if name in large else [""])]
        for name, usual_s in usual.items()
    ]
    print_table("Processor seconds", ["call", "usual", "ten times"], rows)
