"""The outlook that the feeders of a run give at a replan, worked out without running it."""

from heatlab.controllers.protocol import Outlook
from heatlab.scenarios.runs.inputs import Inputs
from heatlab.twin.feeds.weather import coming_weather


def outlook_at(inputs: Inputs, time_s: int) -> Outlook:
    """Return what every controller of a scenario is told at a moment."""
    scenario, truth = inputs.scenario, coming_weather(inputs.weather, time_s)
    forecast = scenario.weather.forecast(truth, inputs.archive, scenario.seed, time_s)
    feeds = forecast | inputs.prices.outlook(time_s)
    return Outlook.of(time_s, scenario.timezone, scenario.comfort.band(), **feeds)
