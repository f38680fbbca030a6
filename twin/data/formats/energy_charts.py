"""Replies of the Energy-Charts price service."""

from dataclasses import replace

from heatlab.twin.core.errors import InputError
from heatlab.twin.data.contents import Contents
from heatlab.twin.data.document import Document
from heatlab.twin.data.quantities import squashed
from heatlab.twin.data.tables.channels import channels_of
from heatlab.twin.data.tables.records import table_of_json, table_of_lists

CREDIT = "Energy-Charts.info (Fraunhofer ISE)"


def read(document: Document) -> Contents | None:
    if not isinstance(document.json, dict):
        return None
    reply = {squashed(key): value for key, value in document.json.items()}
    if "unixseconds" in reply and "price" in reply:
        if not all(isinstance(reply[key], list) for key in ("unixseconds", "price")):
            raise InputError("this reply of Energy-Charts holds no prices")
        table = table_of_lists({"unix_seconds": reply["unixseconds"], "price": reply["price"]})
    elif "license" in reply and "day_ahead_price" in document.text and "data" in reply:
        table = table_of_json(reply["data"])
    else:
        return None
    if reply.get("deprecated") is True:
        document.context.note("Energy-Charts marks this kind of reply as deprecated")
    unit = str(reply.get("unit") or "EUR/MWh")
    channels = [replace(channel, unit=unit) for channel in channels_of(table, document.context)]
    licence = str(reply.get("licenseinfo") or reply.get("license") or "")
    credit = f"{CREDIT}; {''.join(filter(str.isprintable, licence))[:300]}" if licence else CREDIT
    return Contents("Energy-Charts prices", channels, credit)
