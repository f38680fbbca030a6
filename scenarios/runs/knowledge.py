"""What a run's controllers knew beforehand, in the words that stand beside its headline."""

from collections.abc import Mapping
from typing import Any

from heatlab.scenarios.schema.scenario import Scenario

_PRICES = {
    "day-ahead": "knew each day's prices from 13:00 the day before",
    "always": "knew all prices from the start, which no market allows",
    "afterwards": "knew each price only afterwards, planned on {estimate}",
}


def what_was_known(scenario: Scenario, summary: Mapping[str, Any] | None = None) -> str:
    """Return one sentence on the prices and the weather that the controllers saw coming.

    `scenario` is a stored one, or `Inputs.settled()`. A lab also needs its summary.
    """
    summary = summary or {}
    market = summary.get("inputs", {}).get("prices", {})
    prices = _PRICES[scenario.prices.known_if(market.get("imbalance", False))].format(
        estimate="day-ahead prices" if scenario.prices.estimate else "the last two weeks' means"
    )
    if scenario.tariff.fixed_eur_mwh is not None:
        prices = "knew the fixed tariff"
    return f"Controllers {prices}, and {_weather(scenario, summary.get('live'))}."


def _weather(scenario: Scenario, lab: Mapping[str, Any] | None) -> str:
    weather = scenario.weather
    if lab and not lab.get("emulated"):
        return f"had the weather forecasts of {weather.source or 'a file'}"
    if weather.archive is not None:
        kind = "synthetic" if weather.archive.synthetic else "real"
        return f"had {kind} weather forecasts as they were issued"
    if weather.forecast_error == "none":
        return "knew the coming weather exactly"
    return f"had weather forecasts with a simulated, {weather.forecast_error} error"
