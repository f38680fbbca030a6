"""A stream to InfluxDB that retries at once, and has no token unless a test sets one."""

import pytest

from heatlab.twin.records import influx


@pytest.fixture(autouse=True)
def quick_and_without_token(monkeypatch):
    monkeypatch.delenv("INFLUXDB_TOKEN", raising=False)
    monkeypatch.setattr(influx, "POLL_S", 0.01)
    monkeypatch.setattr(influx, "LONGEST_PAUSE_S", 0.05)
    monkeypatch.setattr(influx, "PATIENCE_S", 30)
