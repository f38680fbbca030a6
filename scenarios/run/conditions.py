"""What a run's figures rest on, in the sentences that stand beside them."""

from collections.abc import Mapping, Sequence
from typing import Any

from heatlab.scenarios.run.inputs import twin_verdict
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.words import euros, listed
from heatlab.simulators.extra.table import FORECAST, MARKET, PRICE, given_by
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.records.folder import RecorderFolder, RunFolder

WHOLESALE = (
    "The tariff adds no fees, so bills are at wholesale prices unless the price data includes "
    "fees. With fees, a saving is a much smaller part of the bill."
)
_RECORDED = (
    "A recorder wrote these rows in a mosaik world of your own. They do not tell what the "
    "controllers knew, or whether prices and weather are measured or synthetic."
)
_PRICES = {
    "day-ahead": "knew each day's prices from 13:00 the day before",
    "always": "knew all prices from the start, which no market allows",
    "afterwards": "knew each price only afterwards, planned on {estimate}",
}


def what_was_known(scenario: Scenario, summary: Mapping[str, Any] | None = None) -> str:
    """Say what prices and weather the controllers saw coming.

    `scenario` is a stored one, or `Inputs.settled()`. A lab also needs its summary.
    """
    summary = summary or {}
    market = summary.get("inputs", {}).get("prices", {})
    prices = _PRICES[scenario.prices.known_if(market.get("imbalance", False))].format(
        estimate="day-ahead prices" if scenario.prices.estimate else "the last two weeks' means"
    )
    if scenario.tariff.fixed_eur_mwh is not None:
        prices = "knew the fixed tariff"
    prices = _made(scenario, "prices", (MARKET, PRICE)) or prices
    weather = _made(scenario, "weather", WEATHER) or _weather(scenario, summary.get("live"))
    return f"Controllers {prices}, and {weather}." + "".join(
        f" But {name} knew the future: it is a yardstick, which no real home could run."
        for name, table in scenario.controller.items()
        if table.type == "informed"
    )


def _made(scenario: Scenario, what: str, signals: Sequence[str]) -> str | None:
    """Say what was known of prices or weather that an extra simulator makes or forecasts."""
    for prefix, words in (
        (FORECAST, "had forecasts of the {} from {}"),
        ("", "expected the {} from {} to repeat each day"),
    ):
        for name, table in scenario.simulator.items():
            if any(prefix + signal in table.outputs for signal in signals):
                return words.format(what, table.title if table.world else f"the simulator {name}")
    return None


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


def is_wholesale(scenario: Scenario) -> bool:
    """Tell whether the market price is all that is paid. VAT alone changes no percentage."""
    tariff = scenario.tariff
    added = [tariff.markup_eur_mwh, tariff.fee_eur_mwh, *(p.fee_eur_mwh for p in tariff.schedule)]
    is_given = tariff.fixed_eur_mwh is not None or PRICE in given_by(scenario.simulator)
    return not is_given and not any(added)


def conditions(folder: RunFolder) -> list[str]:
    """Say whether the twin is fit, what the controllers knew, and which prices were paid."""
    if isinstance(folder, RecorderFolder):
        return [_RECORDED]
    summary, scenario = folder.summary(), stored_scenario(folder)
    verdict = twin_verdict(summary, folder)
    return [
        *(verdict.beside_results() if verdict else []),
        *_twin_intervals(summary),
        what_was_known(scenario, summary),
        *([WHOLESALE] if is_wholesale(scenario) else []),
    ]


def _twin_intervals(summary: Mapping[str, Any]) -> list[str]:
    """Say how far the bills and savings may be off, for what the twin's log left open."""
    parts = [
        f"{name} {'saves' if key == 'saving_eur' else 'pays'} {euros(low)} to {euros(high)}"
        for name, intervals in summary.get("twin_intervals", {}).items()
        for key, (low, high) in list(intervals.items())[-1:]
    ]
    return [f"Within the twin's 90% interval, {listed(parts)}."] if parts else []


def gives_savings(summary: Mapping[str, Any], folder: RunFolder) -> bool:
    """Tell whether differences between its bills mean anything, as on an unfit twin they do not."""
    verdict = twin_verdict(summary, folder)
    return verdict is None or verdict.fit_for_whatifs
