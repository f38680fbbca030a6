"""The Grafana dashboard against a real InfluxDB, and the unit against systemd."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from influx_server import InfluxServer
from lab_folder import NAME, START_S, days_of, simulated, stored_lab
from services import program

import heatlab
from heatlab.twin.core.time import iso
from heatlab.twin.records.estimates import Estimate, append_estimate, begin_estimates
from heatlab.twin.records.folder import RunFolder, append_event
from heatlab.twin.records.influx import send
from heatlab.twin.records.influx_settings import InfluxDB

EXAMPLES = Path(__file__).parents[4] / "examples"
VARIABLES = {
    "$run": "lab-1",
    "$controller": NAME,
    "$__interval": "1h",
    "$timeFilter": f"time >= {START_S}000ms and time <= {START_S + 86_399}000ms",
}


@pytest.mark.servers
def test_every_query_of_the_dashboard_finds_the_labs_own_figures(tmp_path):
    rows = simulated(days_of(shadow=0.5, ok=0.5)).drop(range(24, 48))
    lab = stored_lab(tmp_path / "lab", rows)
    other = stored_lab(tmp_path / "other", rows.assign(cost_eur=1.0), run_id="lab-10")
    append_event(lab.events_path(NAME), START_S, "start", "The lab started.")
    begin_estimates(lab.path / NAME, START_S)
    append_estimate(lab.path / NAME, START_S, Estimate(error_k=0.25))
    dashboard = json.loads((EXAMPLES / "grafana.json").read_text())
    *panels, row = dashboard["panels"]
    queries = {panel["title"]: t["query"] for panel in panels for t in panel["targets"]}
    of_a_home = {panel["title"]: t["query"] for panel in row["panels"] for t in panel["targets"]}
    keys = {"days": 0.5, "controllers": ["price-rule"], "home.battery": True}
    home = heatlab.run("home", keys | {"start": iso(START_S + 30 * 86_400)}, out=tmp_path / "home")
    for part in dashboard["templating"]["list"] + dashboard["annotations"]["list"]:
        if "datasource" in part:
            queries[f"${part['name']}"] = part["query"]
    assert len(queries | of_a_home) == len(re.findall('"(?:SELECT|SHOW)', json.dumps(dashboard)))
    with InfluxServer(tmp_path) as server:
        server.create_database("heatlab")
        for folder in (lab, other, RunFolder(home.path)):
            send(folder, InfluxDB(url=server.url))
        found = {
            title: server.query(re.sub(r"\$\w+", lambda m: VARIABLES[m[0]], query), "heatlab")
            for title, query in queries.items()
        }
        own = VARIABLES | {"$run": home.summary()["run_id"], "$controller": "price-rule"}
        own["$timeFilter"] = f"time >= {START_S + 30 * 86_400}s and time < {START_S + 31 * 86_400}s"
        at_home = {
            title: server.query(re.sub(r"\$\w+", lambda m: own[m[0]], query), "heatlab")
            for title, query in of_a_home.items()
        }
    for title, points in at_home.items():
        assert pd.DataFrame(points).notna().any().all(), title
    peak_w = pd.DataFrame(at_home["Highest quarter-hour from the grid"])["peak"].max()
    assert peak_w == pytest.approx(home.scores()["quarter_peak_w"].item())
    assert [
        title for title, points in found.items() if not points or None in points[0].values()
    ] == []
    for title in ("Bill", "Bill so far"):
        assert found[title][-1]["bill"] == pytest.approx(rows["cost_eur"].sum())
    assert found["Energy"][0]["energy"] == pytest.approx(rows["power_w"].sum() / 12 / 1000)
    assert found["Last step"][0]["time"] == START_S + 86_100
    assert found["Room and comfort band"][2]["measured"] is None
    assert [point["value"] for point in found["$run"]][-2:] == ["lab-1", "lab-10"]


def test_systemd_accepts_the_unit(tmp_path):
    analyze = program("systemd-analyze", install="apt-get install systemd")
    unit = tmp_path / "heatlab.service"
    text = (EXAMPLES / unit.name).read_text()
    unit.write_text(text.replace("/opt/heatlab/bin/heatlab", sys.executable))
    checked = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    # An unknown key is only a warning.
    assert (checked.returncode, unit.name in checked.stderr) == (0, False), checked.stderr
