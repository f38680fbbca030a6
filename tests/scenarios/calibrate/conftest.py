import pytest

import heatlab


@pytest.fixture
def calibrate(tmp_path, monkeypatch):
    """Calibrate on a table, without drawing the report."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("heatlab.scenarios.report.calibration.write_report", lambda *_: None)

    def calibrated(table, **options):
        table.to_csv("log.csv", index=False)
        return heatlab.calibrate("log.csv", **{"mode": "heating"} | options)

    return calibrated
