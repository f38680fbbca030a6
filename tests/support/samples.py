"""Writes a small synthetic sample of every stored format: python tests/support/samples.py FOLDER

A release that brings a new version of a format keeps them as tests/released/format-N.
"""

import json
import shutil
import sys
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path
from unittest import mock

import httpx
from running import hourly_data, run, saved

import heatlab
from heatlab.scenarios.api import run_lab
from heatlab.scenarios.live import lab as assembling
from heatlab.scenarios.live.server import serving
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.influx_settings import InfluxDB
from heatlab.twin.records.line_protocol import Backlog, Bookmark, _formats

_WRITTEN_BY_A_USER = {
    "scenario.toml": """format = 1
start = 2024-12-02T09:00:00Z
days = 0.15
controllers = ["thermostat", "mabrl", "mabrl-paper", "mpc", "optimum"]
prices = { file = "synthetic.csv", synthetic = true }
room = { initial_c = 19.9 }
twin = { follow = true }

[weather]
file = "synthetic.csv"
synthetic = true
archive = { file = "forecast.csv", synthetic = true }

[controller]
mabrl = { indoor_nodes = 8, memory_nodes = 4 }
mpc = { indoor_nodes = 8, memory_nodes = 4 }
""",
    "lab.toml": """format = 1
start = 2024-12-01T18:00:00Z
days = 1.05
controllers = ["mpc"]
controller.mpc = { indoor_nodes = 8, memory_nodes = 4 }
room = { initial_c = 19.9 }
comfort = { min_on_minutes = 10, min_off_minutes = 10 }
safety = { hard_low_c = 12, hard_high_c = 28 }

[live]
mode = "control"
speed = 1e6
status = { enabled = false }
emulator.heaters.heater = { kind = "relay" }
""",
    "study.toml": """format = 1
scenario = "scenario.toml"
seeds = [1]
set = { controllers = ["thermostat"] }

[grid]
"comfort.high_c" = [22, 23]
""",
}


def points(lab, most=None):
    """Return the lines that InfluxDB is sent for each of a lab's files."""
    return [
        file_format.point(line)
        for path, file_format in _formats(RunFolder(lab)).items()
        for line in path.read_text().splitlines()[file_format.has_header :][:most]
    ]


def run_lab_and_ask(scenario, changes, out):
    """Return a lab's run, and the answer to GET /status after its last step."""
    answers = []

    @contextmanager
    def asking(settings, *others):
        with serving(settings.model_copy(update={"enabled": True, "port": 0}), *others) as url:
            yield None
            answers.append(httpx.get(f"{url}/status", trust_env=False, timeout=120).json())

    with mock.patch.object(assembling, "serving", asking):
        return run_lab(scenario, changes, out), answers[0]


def write_here():
    for name, text in _WRITTEN_BY_A_USER.items():
        Path(name).write_text(text, "utf-8")
    data = hourly_data("2024-12-02", days=1)
    saved(data, "synthetic.csv")
    saved(data[["outdoor_c", "ghi_w_m2"]].assign(issued=data.index[0]), "forecast.csv")
    heatlab.run("scenario.toml", out="run")
    narrow = {"controllers": ["thermostat"], "comfort.high_c": 22}
    heatlab.whatif("run", narrow, at="2024-12-02T11:00:00Z", out="fork")
    heatlab.study("study.toml", out="study", workers=1)
    _, status = run_lab_and_ask("lab.toml", {}, Path("lab"))
    Path("status.json").write_text(json.dumps(status | {"history": status["history"][:1]}), "utf-8")
    lab = RunFolder(Path("lab"))
    Bookmark(lab, InfluxDB()).write(Backlog(lab).peek(10).places)
    Path("influxdb.lp").write_text("".join(f"{line}\n" for line in points(Path("lab"), 2)), "utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        with chdir(scratch):
            run("simulated", {"days": 2})
            heatlab.calibrate("simulated", out="twin.toml")
        shutil.copy(Path(scratch, "twin.toml"), "twin.toml")
    for page in Path().rglob("*.html"):  # megabytes each, and drawn anew from the rest
        page.unlink()


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    with chdir(folder):
        write_here()
