"""The formats that are read. A new one is a function, and a line in the list below."""

from contextlib import suppress

from heatlab.twin.data.document import Document, NoSuchViewError
from heatlab.twin.data.formats import loggers, prices, tables, weather
from heatlab.twin.data.quantities import Contents

# Each returns None for a document that is not its own. Those that need no table come first,
# which spares their files the search for one.
FORMATS = (
    prices.entsoe_xml,
    weather.epw,
    weather.modelica,
    weather.solar_year,
    weather.pvgis,
    prices.price_reply,
    prices.energy_charts,
    weather.open_meteo,
    loggers.influxdb,
    loggers.home_assistant,
    prices.elia,
    prices.entsoe_csv,
    weather.knmi,
    weather.dwd,
    tables.daily_rows,
    weather.open_meteo_table,
)


def recognise(document: Document) -> Contents:
    """Return the contents by the first format that knows the document, or as a plain table."""
    for read in FORMATS:
        with suppress(NoSuchViewError):
            if contents := read(document):
                return contents
    return tables.any_table(document)
