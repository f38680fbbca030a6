"""The services that data is downloaded from."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.core.time import iso
from heatlab.twin.data.forecasts import Issues
from heatlab.twin.data.quantities import Dataset, Series
from heatlab.twin.data.services import prices, weather
from heatlab.twin.data.services.client import Pages, Question, Session
from heatlab.twin.data.source import Context, DataSource

SERVICES: dict[str, Callable[[Question, Session], Pages]] = {
    "elia-imbalance": prices.elia,
    "energy-charts": prices.energy_charts,
    "entsoe": prices.entsoe,
    "knmi": weather.knmi,
    "open-meteo": weather.open_meteo,
    "open-meteo-forecast": weather.open_meteo_forecast,
}


def fetch(service: str, question: Question, session: Session) -> Dataset:
    """Return what a service has for the question's dates."""
    pages = [page for page in SERVICES[service](question, session) if page is not None]
    names = pages[0].series if pages else []
    series = {name: _joined([page.series[name] for page in pages], question) for name in names}
    if not series or not all(len(one.values) for one in series.values()):
        # No bad input: in an outage, services say the same of dates and places that they cover.
        dates = f"from {iso(question.start_s)} to {iso(question.end_s)}"
        raise HeatlabError(f"{service} has no data {dates}; if it should have, try again later")
    return replace(pages[0], series=series, unused=[])


def download(source: DataSource, start_s: int, end_s: int, context: Context) -> Dataset:
    """Return the data of the service that a scenario names."""
    return fetch(str(source.source), Question(start_s, end_s, **source.place()), Session(context))


def download_past_forecasts(
    source: DataSource, start_s: int, end_s: int, context: Context
) -> Issues:
    return weather.past_forecasts(Question(start_s, end_s, **source.place()), Session(context))


def _joined(parts: list[Series], question: Question) -> Series:
    """Join pages, trimmed to the dates. Of values for one time, the earlier page's is kept."""
    time_s, until_s, values = np.concatenate([[p.time_s, p.until_s, p.values] for p in parts], 1)
    whole = replace(parts[0], time_s=time_s, until_s=until_s, values=values)
    whole = whole.rows(np.unique(time_s, return_index=True)[1])
    whole = replace(whole, until_s=np.minimum(whole.until_s, np.r_[whole.time_s[1:], np.inf]))
    return whole.rows((whole.until_s > question.start_s) & (whole.time_s < question.end_s))
