import time

import pandas as pd
import pytest
from data_files import run_command, seconds
from data_services import TOKEN, DataServices, price
from running import run_undrawn

DATES = ["--start", "2024-12-01", "--end", "2024-12-02"]
PLACE = ["--latitude", "50.85", "--longitude", "-4.35"]
START_S, END_S = seconds("2024-12-01T00:00"), seconds("2024-12-03T00:00")


@pytest.fixture
def services(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with DataServices() as server:
        server.stand_in(monkeypatch, tmp_path / "cache")
        yield server


@pytest.fixture
def fetch(services, capsys):
    return lambda *arguments: run_command(capsys, "fetch", *arguments)


@pytest.mark.parametrize(
    ("service", "credit"),
    [
        (["elia-imbalance"], "Elia"),
        (["energy-charts", "--bidding-zone", "be"], "SMARD.de"),
        (["entsoe", "--bidding-zone", "BE"], "ENTSO-E"),
    ],
)
def test_prices_are_written_as_a_run_reads_them(fetch, tmp_path, service, credit):
    status, out, progress = fetch(*service, *DATES)
    assert status == 0 and "part 1 of 1" in progress and TOKEN not in out + progress
    assert credit in out.partition("credit:")[2]
    (path,) = tmp_path.glob("*.csv")
    keys = {"prices.file": path, "start": "2024-12-02T22:00:00Z", "days": 1 / 12}
    keys["controllers"] = ["price-rule"]
    result = run_undrawn(tmp_path / "run", keys)
    billed = result.steps("price-rule")["price_eur_mwh"]
    assert billed.tolist() == list(map(price, range(END_S - 7200, END_S, 300)))
    assert ("only afterwards" in " ".join(result.summary()["conditions"])) == (credit == "Elia")
    written = pd.read_csv(path, index_col="time", parse_dates=True)["price_eur_mwh"]
    every_step = written.reindex(
        pd.to_datetime(range(START_S, END_S, 300), unit="s", utc=True), method="ffill"
    )
    assert every_step.tolist() == list(map(price, range(START_S, END_S, 300)))


def test_the_cache_is_used_unless_refreshed_and_nothing_is_overwritten(fetch, services):
    command = ["open-meteo", *PLACE, *DATES, "--out"]
    assert fetch(*command, "a.csv")[0] == 0
    assert fetch(*command, "a.csv", "--refresh")[0] == 2
    assert "from the cache" in fetch(*command, "b.csv")[2] and len(services.requests) == 1
    assert fetch(*command, "c.csv", "--refresh")[0] == 0 and len(services.requests) == 2


def test_the_forecast_is_for_the_coming_week(fetch, services, tmp_path):
    assert fetch("open-meteo-forecast", *PLACE, "--out", "week.csv")[0] == 0
    header, first, *others = (tmp_path / "week.csv").read_text().splitlines()
    assert (header, len(others) + 1) == ("time,outdoor_c,ghi_w_m2", 7 * 24)
    assert 0 <= time.time() - seconds(first[:16]) < 90_000
    assert services.requests[0].path == "/v1/forecast"


def test_past_forecasts_are_written_by_issue(fetch, tmp_path, capsys):
    assert fetch("open-meteo-past-forecasts", *PLACE, *DATES, "--out", "past.csv")[0] == 0
    assert len(pd.read_csv(tmp_path / "past.csv")) == 8 * 49
    assert "issues:       8," in run_command(capsys, "inspect", "past.csv")[1]


def test_a_query_is_written_with_the_columns_that_are_named(fetch, services, tmp_path):
    series = {"name": "air", "columns": ["time", "mean"], "values": [["2025-01-15T00:00:00Z", 68]]}
    services.replies.append((200, {"results": [{"statement_id": 0, "series": [series]}]}))
    flags = ["--url", services.url, "--column", "indoor_c=mean", "--unit", "indoor_c=F"]
    assert fetch("influxdb", "SELECT mean(t) FROM air", *flags, "--out", "log.csv")[0] == 0
    assert (tmp_path / "log.csv").read_text() == "time,indoor_c\n2025-01-15T00:00:00Z,20.0\n"


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["elia-imbalance", "--start", "01/12/2024", "--end", "2024-12-02"], "--start"),
        (["elia-imbalance", "--start", "2024-12-03", "--end", "2024-12-02"], "before --start"),
        (["elia-imbalance", "--start", "1950-01-01", "--end", "2024-12-02"], "30 years"),
        (["open-meteo", "--latitude", "91", "--longitude", "4", *DATES], "--latitude"),
        (["entsoe", "--bidding-zone", "../BE", *DATES], "--bidding-zone"),
    ],
)
def test_bad_flags_are_refused_before_any_request(fetch, services, arguments, said):
    status, _, error = fetch(*arguments)
    assert status == 2 and said in error and services.requests == []
