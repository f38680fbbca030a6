"""`heatlab run` and `heatlab send` against a real InfluxDB."""

import subprocess
import time

import pandas as pd
import pytest
from influx_server import InfluxServer
from running import HEATLAB

from heatlab import Run

pytestmark = pytest.mark.servers

SECRET = "s3cr3t-passw0rd"

# It holds the run at the end of each day, so that the test decides what happens in between.
GATED = """
import time
from pathlib import Path

from heatlab import Controller


class Gated(Controller):
    steps = 0

    def act(self, observation):
        day, step = divmod(self.steps, 288)
        self.steps += 1
        if day and not step:
            Path({folder!r}, f"reached-{{day}}").touch()
            while not Path({folder!r}, f"open-{{day}}").exists():
                time.sleep(0.02)
        return step % 50 == 0
"""


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("INFLUXDB_TOKEN", f"ada:{SECRET}")
    with InfluxServer(tmp_path, login=("ada", SECRET)) as server:
        server.create_database("lab")
        yield server


def heatlab(*arguments):
    return subprocess.run([*HEATLAB, *arguments], capture_output=True, text=True, timeout=300)


def stored(server, database="lab"):
    return pd.DataFrame(server.query("SELECT * FROM heatlab_step", database))


def assert_holds_each_row_once(points, result):
    assert set(points["run_id"]) == {result.summary()["run_id"]}
    assert set(points["format"]) == {"1"}
    assert set(points["controller"]) == set(result.summary()["controllers"])
    for name, series in points.groupby("controller"):
        rows = result.steps(name).reset_index()
        rows["time"] = rows["time"].map(pd.Timestamp.timestamp)
        series = series[rows.columns].reset_index(drop=True)
        pd.testing.assert_frame_equal(series, rows, check_dtype=False, rtol=0, atol=1e-10)


def test_every_row_arrives_although_the_server_is_killed_mid_run(server, tmp_path):
    (tmp_path / "gated.py").write_text(GATED.format(folder=str(tmp_path)))
    scenario = tmp_path / "my.toml"
    scenario.write_text(
        'days = 3\ncontrollers = ["thermostat", "gated"]\n'
        '[controller.gated]\ntype = "gated.py:Gated"\n'
        f'[influxdb]\nurl = "{server.url}"\nbucket = "lab"\n'
    )
    log = tmp_path / "log"
    with log.open("w") as output:
        command = [*HEATLAB, "run", scenario, "--out", tmp_path / "run"]
        run = subprocess.Popen(command, stdout=output, stderr=output)

    def wait_until(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert run.poll() is None, log.read_text()
            assert time.monotonic() < deadline
            time.sleep(0.1)

    try:
        wait_until(lambda: (tmp_path / "reached-1").exists() and len(stored(server)))
        server.kill()
        (tmp_path / "open-1").touch()
        wait_until((tmp_path / "reached-2").exists)
        time.sleep(1)  # long enough for a write to fail
        server.start()
        (tmp_path / "open-2").touch()
        assert run.wait(120) == 0, log.read_text()
    finally:
        run.terminate()
        run.wait()
    assert "heatlab send" not in log.read_text()
    points = stored(server)
    assert len(points) == 2 * 3 * 288
    assert_holds_each_row_once(points, Run(tmp_path / "run"))


def test_a_run_outlives_an_absent_database_and_is_sent_later(server, tmp_path):
    server.kill()
    folder = tmp_path / "run"
    settings = ["days=1", "controllers=thermostat", f"influxdb.url={server.url}"]
    settings = [f"--set={setting}" for setting in [*settings, "influxdb.bucket=lab"]]
    run = heatlab("run", *settings, "--out", folder)
    assert run.returncode == 0, run.stderr
    assert "heatlab send" in run.stderr
    assert Run(folder).summary()["status"] == "finished"

    refused = heatlab("send", folder)
    assert refused.returncode == 1
    assert refused.stderr.startswith(f"error: Not every row reached InfluxDB at {server.url}: no")

    server.start()
    for _ in range(2):
        assert "all 288 rows" in heatlab("send", folder).stdout
    assert_holds_each_row_once(stored(server), Run(folder))
    assert set(stored(server)["synthetic"]) == {"true"}

    server.create_database("other")
    assert heatlab("send", folder, "--bucket", "other").returncode == 0
    assert len(stored(server, "other")) == 288
    files = [path for path in folder.rglob("*") if path.is_file()]
    assert not [path for path in files if SECRET.encode() in path.read_bytes()]
    assert SECRET not in run.stdout + run.stderr + refused.stderr
