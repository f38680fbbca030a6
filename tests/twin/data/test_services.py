"""Downloads, against a server on loopback that stands in for the services."""

import logging
import os
import time

import pytest
from data_files import Reading, seconds
from data_services import TOKEN, price, radiation, temperature

from heatlab.twin.clock import step_times
from heatlab.twin.data.loading import load
from heatlab.twin.data.source import PriceSource, WeatherSource
from heatlab.twin.errors import HeatlabError, InputError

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
        ([(404, "")], InputError, "no data from 2024-12-01"),
        ([(200, {"unix_seconds": None, "price": None})], InputError, "no data from"),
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
    with pytest.raises(InputError, match="no data"):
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
