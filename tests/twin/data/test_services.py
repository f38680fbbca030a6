"""Downloads, against a server on loopback that stands in for the services."""

import logging
import os
import time

import pytest
from data_files import Reading, refusal, seconds
from data_services import TOKEN, price, price_document, radiation, temperature, time_series

from heatlab import HeatlabError, InputError
from heatlab.twin.core.time import step_times
from heatlab.twin.data.inputs import load
from heatlab.twin.data.source import PriceSource, WeatherSource

PRICE, DAY_S = "price_eur_mwh", 86_400


def fetched(service, start="2024-12-01T00:00", days=1, quantities=(PRICE,), zone="BE"):
    if service == "open-meteo":
        source = WeatherSource(source=service, latitude=50.85, longitude=4.35)
    else:
        source = PriceSource(source=service, bidding_zone=zone)
    return load(source, quantities, seconds(start), seconds(start) + days * DAY_S, table="prices")


def steps_s(loaded):
    return step_times(loaded.start_s, len(next(iter(loaded.values.values()))))


@pytest.mark.parametrize(
    ("service", "start", "days", "requests"),
    [
        ("elia-imbalance", "2024-05-20T00:00", 95, 3),  # two datasets, and a second part
        ("energy-charts", "2024-09-30T06:00", 370, 2),  # hours, then quarter-hours
        ("entsoe", "2023-01-01T00:00", 370, 5),  # four pages, and a second year
    ],
)
def test_prices_are_joined_over_pages_and_then_cached(services, service, start, days, requests):
    first = fetched(service, start, days)
    assert first.values[PRICE].tolist() == price(steps_s(first)).tolist()
    assert len(first.values[PRICE]) == 288 * days and first.notes == []
    assert first.imbalance == (service == "elia-imbalance") and first.credit
    assert fetched(service, start, days).sha256 == first.sha256
    assert len(services.requests) == requests


def test_weather_has_the_radiation_of_its_last_hour(services):
    weather = fetched("open-meteo", quantities=["outdoor_c", "ghi_w_m2"])
    assert weather.values["outdoor_c"].tolist() == temperature(steps_s(weather)).tolist()
    assert weather.values["ghi_w_m2"].tolist() == radiation(steps_s(weather) + 3600).tolist()
    assert services.requests[0].path == "/v1/archive"


@pytest.mark.parametrize(
    ("service", "name"),
    [
        ("energy-charts", "prices/energy-charts-price.json"),
        ("entsoe", "prices/entsoe-be-a44-mixed.xml"),
        ("open-meteo", "weather/open-meteo-forecast.json"),
    ],
)
def test_real_replies_are_understood(services, shared_data, service, name):
    services.replies.append((200, (shared_data / name).read_bytes()))
    quantity, series = next(iter(Reading(shared_data / name).series.items()))
    start = time.strftime("%Y-%m-%dT%H:%M", time.gmtime(series.time_s[0]))
    loaded = fetched(service, start, quantities=[quantity])
    assert loaded.values[quantity].tolist() == series.at(steps_s(loaded) + 0.0).tolist()


def test_a_busy_service_is_asked_again_when_it_says(services):
    services.replies += [(503, "busy"), (None, ""), (429, "", {"Retry-After": 30})]
    assert len(fetched("energy-charts").values[PRICE]) == 288
    assert services.waits_s == [1, 2, 30]


@pytest.mark.parametrize(
    ("replies", "kind", "said"),
    [
        ([(500, "<h1>Down</h1>")] * 5, HeatlabError, r"500 \(Down\), 5 times"),
        ([(429, "", {"Retry-After": 600})], HeatlabError, "wait 10 minutes"),
        ([(200, "<html>Sign in</html>")], HeatlabError, "cannot be used"),
        ([(302, "", {"Location": "/elsewhere"})], HeatlabError, "302"),
        ([(400, {"error": True, "reason": "Out of range"})], InputError, "400: Out of range"),
        ([(404, "")], HeatlabError, "no data from 2024-12-01"),
        ([(200, {"unix_seconds": None, "price": None})], HeatlabError, "no data from"),
    ],
)
def test_a_failure_is_explained_and_not_cached(services, replies, kind, said):
    services.replies += replies
    with pytest.raises(HeatlabError, match=said) as caught:
        fetched("energy-charts")
    assert caught.type is kind
    assert len(fetched("energy-charts").values[PRICE]) == 288


def test_bad_requests_name_their_cause(services):
    with pytest.raises(InputError, match="not a valid bidding zone"):
        fetched("energy-charts", zone="XX")
    with pytest.raises(InputError, match="EIC code"):
        fetched("entsoe", zone="XX")
    with pytest.raises(HeatlabError, match="no data"):
        fetched("entsoe", zone="NL")


def test_a_reply_is_fetched_again_if_it_was_provisional_or_is_damaged(services, tmp_path):
    fetched("elia-imbalance")
    (kept,) = (tmp_path / "cache").glob("*/*")
    for made, requests in (("2025-06-01T00:00", 1), ("2024-12-03T00:00", 2)):
        os.utime(kept, (seconds(made), seconds(made)))
        fetched("elia-imbalance")
        assert len(services.requests) == requests
    kept.write_text("[{")
    assert len(fetched("elia-imbalance").values[PRICE]) == 288


def test_the_token_reaches_no_message_log_or_file(services, monkeypatch, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    fetched("entsoe")
    kept = list((tmp_path / "cache").glob("*/*"))
    assert kept and not any(TOKEN in f"{path}{path.read_text()}" for path in kept)
    monkeypatch.setenv("ENTSOE_TOKEN", "wrong/secret")
    with pytest.raises(InputError, match=r"401: Unauthorized: \*\*\*$"):
        fetched("entsoe", days=2)
    assert "securityToken=***" in caplog.text and "secret" not in caplog.text
    monkeypatch.delenv("ENTSOE_TOKEN")
    with pytest.raises(InputError, match="ENTSOE_TOKEN"):
        fetched("entsoe")


def test_entsoe_pages_of_the_other_auction_alone_count_as_empty(services):
    day_s = seconds("2024-12-01T00:00")
    other = price_document(*[time_series(day_s, 60, {1: 2}, sequence=2)] * 100)
    services.replies += [(200, other), (200, price_document(time_series(day_s, 60, {1: 1})))]
    assert set(fetched("entsoe").values[PRICE]) == {1}
    assert [request.params["offset"] for request in services.requests] == ["0", "100"]
    services.replies += [(200, price_document(time_series(day_s, 60, {1: 2}, sequence=2)))]
    with pytest.raises(HeatlabError, match="no data"):  # nor was the first page cached
        fetched("entsoe")


@pytest.mark.parametrize(
    "text",
    [
        price_document(time_series(1_738_368_000, 60, {1: 21}, length=1, sequence=2)),
        '"MTU (UTC)","Area","Sequence","Day-ahead Price (EUR/MWh)"\n'
        '"01/02/2025 00:00:00 - 01/02/2025 01:00:00","BZN|DE-LU","Sequence Sequence 2","21"',
    ],
    ids=["xml", "csv"],
)
def test_a_file_of_the_other_auction_is_read_only_on_request(text):
    assert "EXAA" in refusal(text) and "--column 'price_eur_mwh=" in refusal(text)
    assert Reading(text, columns={PRICE: "sequence 2"}).values(PRICE) == [21]


@pytest.fixture
def after_elias_change(services, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: seconds("2027-01-15T00:00"))
    services.elia["ods212"] = (seconds("2026-01-01T00:00"), 2**33)
    return services


def datasets_asked(services):
    return [request.path.split("/")[-3] for request in services.requests]


def test_elias_usual_dataset_counts_as_long_as_it_goes_on(after_elias_change):
    assert "new formula" in " ".join(fetched("elia-imbalance", "2026-11-23T00:00", 3).notes)
    assert datasets_asked(after_elias_change) == ["ods134"]


@pytest.mark.parametrize("start", ["2026-11-23T00:00", "2026-12-01T00:00"])
def test_where_it_ends_or_is_gone_the_new_formulas_follows(after_elias_change, start):
    change_s = seconds("2026-11-24T09:00")
    after_elias_change.elia["ods134"] = (0, change_s) if seconds(start) < change_s else None
    loaded = fetched("elia-imbalance", start, 3)
    assert loaded.values[PRICE].tolist() == price(steps_s(loaded)).tolist()
    assert "(ods212) follow" in " ".join(loaded.notes)
    first = time.strftime("%Y-%m-%dT%H", time.gmtime(max(change_s, seconds(start))))
    assert f">= date'{first}" in after_elias_change.requests[-1].params["where"]


def test_a_user_can_name_elias_dataset_since_the_change(after_elias_change, monkeypatch):
    monkeypatch.setenv("HEATLAB_ELIA_DATASET", "ods999")
    with pytest.raises(InputError, match="ods999 does not exist"):
        fetched("elia-imbalance", "2026-12-01T00:00")
    after_elias_change.elia["ods999"] = (0, 2**33)
    assert len(fetched("elia-imbalance", "2026-11-23T00:00", 3).values[PRICE]) == 3 * 288
    assert datasets_asked(after_elias_change) == ["ods999", "ods134", "ods999"]


@pytest.mark.parametrize("rows", [0, 3, 500])
@pytest.mark.parametrize("annotation", ["", "#datatype,string,long\r\n"])
def test_a_flux_error_fails_the_answer_however_many_rows_came_first(rows, annotation):
    table = [",result,table,_time,_value,_field,_measurement"] if rows else []
    table += [
        f",_result,0,2024-01-15T{n // 60:02}:{n % 60:02}:00Z,{20 + n % 7 / 10},indoor_c,air"
        for n in range(rows)
    ]
    error = f'{annotation},error,reference\r\n,"query terminated: out of memory, sorry",576\r\n'
    assert "error: 'query terminated: out of memory" in refusal("\r\n".join([*table, "", error]))
