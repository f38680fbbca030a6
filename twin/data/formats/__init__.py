"""The formats that are read. A new one is a module with a `read` function, listed below."""

from contextlib import suppress
from importlib import import_module

from heatlab.twin.data.contents import Contents
from heatlab.twin.data.document import Document, NoSuchViewError
from heatlab.twin.data.formats import general

# Each returns None for a document that is not its own. Those that need no table come first,
# which spares their files the search for one.
FORMATS = (
    "entsoe_xml",
    "epw",
    "modelica",
    "solar_years",
    "price_replies",
    "energy_charts",
    "open_meteo",
    "influxdb",
    "home_assistant",
    "elia",
    "entsoe_csv",
    "knmi",
    "dwd",
    "daily_rows",
)


def recognise(document: Document) -> Contents:
    """Return the contents by the first format that knows the document, or as a plain table."""
    for name in FORMATS:
        with suppress(NoSuchViewError):
            if contents := import_module(f"{__name__}.{name}").read(document):
                return contents
    return general.read(document)
