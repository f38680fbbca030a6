import pandas as pd
import pytest
from data_files import seconds
from running import inputs, rows, run

import heatlab
from heatlab.scenarios.run.inputs import outlook_at

SPY = """
import heatlab

class Spy(heatlab.Controller):
    warm = False

    def replan(self, outlook):
        self.warm = outlook.outdoor_c[0] == 3

    def act(self, observation):
        return self.warm
"""


def archive(path, issues, hours=48):
    """Write forecasts whose temperature is the number of their issue."""
    lines = ["issued,time,outdoor_c,ghi_w_m2"]
    for number, issued in enumerate(map(pd.Timestamp, issues), 1):
        for time in pd.date_range(issued, periods=hours, freq="h"):
            lines.append(f"{issued.isoformat()},{time.isoformat()},{number},{time.hour}")
    path.write_text("\n".join(lines))
    return {"weather.archive.file": path}


ISSUES = ["2024-12-01T12:00Z", "2024-12-02T06:00Z", "2024-12-02T12:00Z"]


@pytest.mark.parametrize(("now", "issue"), [("05:55", 1), ("06:00", 2), ("11:55", 2), ("20:00", 3)])
def test_a_forecast_is_seen_from_its_issue_time_on(tmp_path, now, issue):
    replayed = inputs(archive(tmp_path / "a.csv", ISSUES)).archive
    outdoor_c, ghi_w_m2 = replayed.known_at(seconds(f"2024-12-02T{now}"))
    assert set(outdoor_c) == {issue}
    assert ghi_w_m2[::12].tolist() == [(int(now[:2]) + hour) % 24 for hour in range(36)]


def test_an_offset_shifts_the_forecast_that_a_fork_or_an_agent_is_shown(tmp_path):
    given = inputs(archive(tmp_path / "a.csv", ISSUES) | {"weather.offset_k": -5})
    assert set(outlook_at(given, given.scenario.start_s).outdoor_c) == {1 - 5}


def test_a_replan_without_a_forecast_is_refused_beforehand(tmp_path):
    with pytest.raises(heatlab.InputError, match=r"weather\.archive: .* 2024-12-02T12:00:00Z"):
        inputs(archive(tmp_path / "a.csv", ["2024-12-02T00:00Z"], hours=14))


def test_a_run_replays_the_archive_and_keeps_it(tmp_path, monkeypatch):
    monkeypatch.setattr(heatlab.Run, "report", lambda run: None)
    (tmp_path / "spy.py").write_text(SPY)
    keys = archive(tmp_path / "a.csv", ISSUES) | {"controllers": [f"{tmp_path}/spy.py:Spy"]}
    first = run(tmp_path / "first", keys)
    assert first.steps("Spy")["requested"].idxmax() == pd.Timestamp("2024-12-02T12:05Z")
    (tmp_path / "a.csv").unlink()
    again = heatlab.run(first.path, out=tmp_path / "again", progress=False)
    assert rows(again, "Spy") == rows(first, "Spy")
