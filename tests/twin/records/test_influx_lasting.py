"""The stream of a live lab, which outlasts restarts, outages and damaged lines."""

import pytest
from influx_mock import InfluxMock
from influx_server import InfluxServer
from lab_folder import NAME, START_S, days_of, simulated, stored_lab
from waiting import eventually

from heatlab import HeatlabError
from heatlab.twin.records import line_protocol
from heatlab.twin.records.estimates import Estimate, append_estimate, begin_estimates
from heatlab.twin.records.folder import append_event
from heatlab.twin.records.influx import streaming, write_test_point
from heatlab.twin.records.influx_settings import InfluxDB


@pytest.fixture
def lab(tmp_path):
    return stored_lab(tmp_path / "lab", simulated(days_of(shadow=1)).drop(range(10, 20)))


def stream_once(lab, url, warn=pytest.fail, **keys):
    with streaming(lab, InfluxDB(url=url, **keys), warn, lasting=True):
        pass


@pytest.mark.servers
def test_rows_events_and_the_twin_reach_a_real_server(lab, tmp_path):
    text = 'a "b" \\, c=1\nheatlab_step x=1 é\\'
    begin_estimates(lab.path / NAME, START_S)
    append_estimate(lab.path / NAME, START_S, Estimate(error_k=-0.25, drifting=True))
    with InfluxServer(tmp_path) as server:
        with pytest.raises(HeatlabError, match=r"took no point.*database not found"):
            write_test_point(InfluxDB(url=server.url))
        server.create_database("heatlab")
        write_test_point(InfluxDB(url=server.url))
        for message in (text, "Another in the same second.", "A third."):
            append_event(lab.events_path(NAME), START_S, "sensor", message)
            stream_once(lab, server.url)
        check, steps, events, twin = (
            server.query(f"SELECT * FROM heatlab_{name}", "heatlab")
            for name in ("check", "step", "event", "twin")
        )
    assert (len(check), len(steps), "indoor_c" in steps[0]) == (1, 278, False)
    assert {event["nth"]: event["message"] for event in events} == {
        "1": text.replace("\n", " "),
        "2": "Another in the same second.",
        "3": "A third.",
    }
    assert (twin[0]["error_k"], twin[0]["drifting"]) == (-0.25, 1)


def test_a_restart_sends_only_what_this_database_lacks(lab):
    path = lab.steps_path(NAME)
    lines = path.read_bytes().splitlines(keepends=True)
    with InfluxMock("3") as mock, InfluxMock("3") as other:
        for rows in (100, 100, 278):
            path.write_bytes(b"".join(lines[: rows + 1]))
            stream_once(lab, mock.url)
            assert len(mock.points) == rows
        stream_once(lab, other.url)
        (lab.path / "influxdb.json").write_text('{"format": 1, "sen')
        stream_once(lab, other.url)
        assert len(other.points) == 2 * 278


def test_lines_that_were_taken_back_are_sent_anew_but_not_the_whole_file(lab, monkeypatch):
    monkeypatch.setattr(line_protocol, "_RESENT_BYTES", 500)
    folder = lab.path / NAME
    with InfluxMock("3") as mock:
        for first, error_k in [(0, 1.0), (198, 2.0)]:
            mock.points.clear()
            begin_estimates(folder, START_S + 300 * first)
            for step in range(first, first + 200):
                append_estimate(folder, START_S + 300 * step, Estimate(error_k=error_k))
            stream_once(lab, mock.url)
    assert sum("error_k=2" in fields for _, fields, _ in mock.points) == 200
    assert len(mock.points) < 220


def test_each_outage_and_a_damaged_line_are_told_once_and_the_stream_goes_on(lab):
    warnings, path = [], lab.steps_path(NAME)
    header, *rows = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(header + b"2024-12-01T00:\0\0\n")
    with InfluxMock("3") as mock, streaming(lab, InfluxDB(url=mock.url), warnings.append, True):
        eventually(lambda: warnings)
        for count, row in enumerate(rows[:2], start=1):
            mock.interfere, asked = lambda lines: (503, "", {}), len(mock.paths)
            with path.open("ab") as file:
                file.write(row)
            eventually(lambda asked=asked: len(mock.paths) > asked + 2)
            mock.interfere = lambda lines: None
            eventually(lambda count=count: len(mock.points) == count)
        assert ["503" in warning for warning in warnings] == [False, True, True]
        assert "steps.csv: not the steps" in warnings[0]
