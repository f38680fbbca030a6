"""The German weather service's open data, every 10 minutes or every hour."""

from dataclasses import replace
from datetime import UTC
from functools import cache, partial

import numpy as np

from heatlab.twin.core.time import HOUR_S
from heatlab.twin.data.contents import Channel, Contents, Times
from heatlab.twin.data.document import Document
from heatlab.twin.data.tables.channels import channels_of
from heatlab.twin.data.tables.times import TimeColumns

CREDIT = "Deutscher Wetterdienst (DWD)"
_AIR = ("TT_10", "TT_TU", "TT")
_SUN_SPANS_S = {"GS_10": 600, "FG_LBERG": HOUR_S}  # sums over the time before each label


def read(document: Document) -> Contents | None:
    table = document.table
    time = table.find("MESS_DATUM")
    if time is None or table.find(*_AIR, *_SUN_SPANS_S) is None:
        return None
    # Some older series are in CET, so their zone is asked for.
    zone = UTC if min(table.samples[time]) >= "2000" else None
    channels = channels_of(table, document.context, TimeColumns(time), zone=zone)
    return Contents("DWD weather", list(map(_known, channels)), CREDIT, guess_by_name=False)


def _known(channel: Channel) -> Channel:
    name = channel.name.upper().replace(" ", "_")
    if name in _SUN_SPANS_S:
        times = cache(partial(_spanning, channel, _SUN_SPANS_S[name]))
        return replace(channel, times=times, unit="J/cm²", quantity="ghi_w_m2", ends=True)
    return replace(channel, unit="°C", quantity="outdoor_c") if name in _AIR else channel


def _spanning(channel: Channel, span_s: float) -> Times:
    times = channel.times()
    return replace(times, span_s=np.full(len(times.utc_s), float(span_s)))
