"""Series at any depth of a JSON document."""

import json

import pytest
from data_files import Reading, moments, refusal

PRICE = "price_eur_mwh"
TIMES = [f"{time:%FT%TZ}" for time in moments("2025-10-05T22:00", 12, 15)]
UNIX = [int(time.timestamp()) for time in moments("2025-10-05T22:00", 12, 15)]
VALUES = [91.5, 80.25, -3.0, 0.0, 12.5, 130.0, 77.0, 64.5, 59.0, 101.0, 99.5, 70.0]
PAIRS = list(zip(TIMES, VALUES, strict=True))
RECORDS = [{"start": time, PRICE: value} for time, value in PAIRS]


def read(tree, **hints):
    return Reading(json.dumps(tree), **hints)


def nord_pool(pairs, *areas, currency="EUR"):
    entries = [
        {"deliveryStart": t, "entryPerArea": {area: v + n for n, area in enumerate(areas)}}
        for t, v in pairs
    ]
    blocks = [{"blockName": "Peak", "deliveryStart": pairs[0][0], "average": {areas[0]: 1}}]
    return {"multiAreaEntries": entries, "blockPriceAggregates": blocks, "currency": currency}


def tibber(*fields, currency="EUR"):
    prices = [
        {"startsAt": time, "level": "NORMAL", "currency": currency}
        | {field: value / 1000 + 0.2 * n for n, field in enumerate(fields)}
        for time, value in PAIRS
    ]
    info = {"current": prices[3], "today": prices[:8], "tomorrow": prices[8:]}
    return {"data": {"viewer": {"homes": [{"currentSubscription": {"priceInfo": info}}]}}}


LAYOUTS = {
    "deep": {"result": {"site": {"name": "home", "rows": RECORDS}}, "errors": []},
    "days": {"vandaag": RECORDS[:6], "morgen": RECORDS[6:], "overmorgen": []},
    "an extra key": {"today": [RECORDS[0] | {"note": "x"}, *RECORDS[1:6]], "next": RECORDS[6:]},
    "pages": [{"page": 1, "items": RECORDS[:6]}, {"page": 2, "items": RECORDS[6:]}],
    "dated days": {
        "days": [
            {"date": "2025-10-05", "hours": RECORDS[:8]},
            {"date": "2025-10-06", "hours": RECORDS[8:]},
        ]
    },
    "unit above": {"unit": "EUR/MWh", "data": {"prices": PAIRS}},
    "unit within": [{"from": t, "price": {"amount": v, "unit": "EUR/MWh"}} for t, v in PAIRS],
    "table of units": {"units": {"price": "EUR/MWh"}, "day": {"time": UNIX, "price": VALUES}},
    "units in metadata": {
        "meta": {"units": {"price": "EUR/MWh"}},
        "rows": [{"at": t, "price": v} for t, v in PAIRS],
    },
    "named cells": {"columns": ["time", PRICE], "data": PAIRS},
    "tags": {"result": [{"metric": {"__name__": PRICE}, "values": PAIRS}]},
    "keyed by time": {PRICE: dict(PAIRS)},
    "value first": [{"target": PRICE, "datapoints": list(zip(VALUES, UNIX, strict=True))}],
    "beside a summary": {"rows": RECORDS, "peaks": [{"start": TIMES[5], PRICE: 130}]},
    "with lists in its records": [record | {"tags": [{"id": 1}, {"id": 2}]} for record in RECORDS],
    "nord pool": nord_pool(PAIRS, "SE3"),
    "nord pool for two days": [nord_pool(PAIRS[:6], "NL"), nord_pool(PAIRS[6:], "NL")],
    "tibber": tibber("energy", "total"),
    "tibber with totals only": tibber("total"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_series(layout):
    assert read(LAYOUTS[layout]).by_time(PRICE) == dict(zip(UNIX, VALUES, strict=True))


def test_of_several_areas_one_is_chosen():
    reply = nord_pool(PAIRS, "NO1", "DK2")
    assert "'NO1', 'DK2' could each be" in refusal(json.dumps(reply))
    assert read(reply, columns={PRICE: "DK2"}).values(PRICE)[0] == 92.5


@pytest.mark.parametrize(
    "reply", [nord_pool(PAIRS, "NO1", currency="NOK"), tibber("energy", currency="NOK")]
)
def test_other_currencies_are_refused(reply):
    assert "is in NOK" in refusal(json.dumps(reply), units={PRICE: "EUR/kWh"})


def test_feeds_stay_apart_even_where_one_follows_the_other():
    feeds = [
        {"feedid": 11, "data": [[1000 * time, 500] for time in UNIX[:6]]},
        {"feedid": 12, "data": [[1000 * time, 20.5] for time in UNIX[6:]]},
    ]
    feeds[0]["data"][2][1] = None
    reading = read(feeds, columns={"power_w": "11", "indoor_c": "12"}, units={"power_w": "W"})
    assert (reading.kept("power_w"), reading.kept("indoor_c")) == ([500] * 5, [20.5] * 6)


def test_series_under_their_names_stay_apart_even_where_one_follows_the_other():
    reading = read(
        {"indoor_c": [[t, 20] for t in UNIX[:6]], "outdoor_c": [[t, 4] for t in UNIX[6:]]}
    )
    assert (reading.values("indoor_c"), reading.values("outdoor_c")) == ([20] * 6, [4] * 6)


def test_a_bare_list_of_pairs():
    assert read(PAIRS, columns={PRICE: "value"}, units={PRICE: "EUR/MWh"}).values(PRICE) == VALUES


def test_lists_of_mere_times_are_refused():
    rows = [{"time": time, "level": "low"} for time in TIMES]
    assert "no values" in refusal(json.dumps({"a": rows, "b": rows}))


def test_parallel_lists_are_chosen_by_their_key():
    reply = {"net": RECORDS, "gross": [record | {PRICE: 1} for record in RECORDS]}
    assert "could each be" in refusal(json.dumps(reply))
    assert read(reply, columns={PRICE: "net"}).values(PRICE) == VALUES


@pytest.mark.parametrize(
    "tree", [{"data": None}, {"today": []}, [[]], [{}], [[1, 2], 3], {"a": [{"b": []}, 1]}]
)
def test_json_without_a_series_is_refused(tree):
    assert refusal(json.dumps(tree))


@pytest.mark.parametrize("tomorrow", [0, 24])
@pytest.mark.parametrize("is_listed", [False, True])
def test_values_answer_to_their_own_key(tomorrow, is_listed):
    times = moments("2024-01-15T00:00", 24 + tomorrow)
    rows = [{"start": time.isoformat(), "value": 50 + time.hour} for time in times]
    attributes = {"raw_today": rows[:24], "raw_tomorrow": rows[24:]}
    state = {"entity_id": "sensor.nordpool", "state": "50", "attributes": attributes}
    hints = {"columns": {"price_eur_mwh": "value"}, "units": {"price_eur_mwh": "EUR/MWh"}}
    reading = Reading(json.dumps([state] if is_listed else state), **hints)
    assert reading.values("price_eur_mwh") == [row["value"] for row in rows]
