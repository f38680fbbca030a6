"""The weather files of solar engineering: PVGIS, and through pvlib TMY2, TMY3 and the NSRDB."""

import io
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import HOUR_S
from heatlab.twin.data import typical_year
from heatlab.twin.data.contents import Channel, Contents, Numbers, Times
from heatlab.twin.data.document import Document, decoded
from heatlab.twin.data.formats import general

_PVGIS = {"T2m": ("°C", "outdoor_c"), "G(h)": ("W/m²", "ghi_w_m2")}
_PVGIS_OFFSET = re.compile(r'(?i)irradiance.time.offset(?: \(h\)|"): *(0\.\d+)')
_STARTS = {
    "TMY3": re.compile(r".*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),"),
    "TMY2": re.compile(r" \d{5} .{22} \w\w +-?\d+ [NS] .*\n \d{8}"),
    "NSRDB": re.compile(r"Source,Location ID,.*\n.*\nYear,Month,Day,Hour,Minute,"),
}


def read(document: Document) -> Contents | None:
    start = decoded(document.content[:4000])
    if name := next((name for name, pattern in _STARTS.items() if pattern.match(start)), None):
        try:
            return _with_pvlib(name, document.text)
        except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
            raise InputError(f"this {name} file is damaged: {str(error)[:200]!r}") from None
    # pvlib's reader of PVGIS takes exactly 8,760 rows, so it fails on a cut or re-saved file.
    if not {"time(UTC)", "T2m"} <= set(document.table.names):
        return None
    channels = [
        replace(channel, unit=known[0], quantity=known[1])
        if (known := _PVGIS.get(channel.name))
        else channel
        for channel in general.read(document).channels
    ]
    if offset := _PVGIS_OFFSET.search(start):
        late_h = float(offset[1])
        channels = [_on_the_hour(c, late_h) if c.name == "G(h)" else c for c in channels]
    credit = "PVGIS, European Commission Joint Research Centre"
    return Contents("PVGIS typical year", channels, credit, guess_by_name=False, typical_offset_s=0)


def _on_the_hour(channel: Channel, late_h: float) -> Channel:
    """Share out values that stand for the hour around a moment `late_h` after their time."""

    def numbers() -> Numbers:
        own = channel.numbers()
        hours = np.arange(len(own.values))
        shared = np.interp(hours + 0.5 - late_h, hours, own.values)
        return replace(own, values=np.where(np.isnan(shared), own.values, shared))

    return replace(channel, numbers=numbers)


def _with_pvlib(name: str, text: str) -> Contents:
    from pvlib import iotools  # It takes a second to import.

    if name == "TMY3":
        frame = iotools.read_tmy3(io.StringIO(text))[0]
        return _contents(name, frame, frame["temp_air"], frame["ghi"], 0, -HOUR_S)
    if name == "NSRDB":  # Its values are of the moment, so each stands for the step around it.
        frame = iotools.read_nsrdb_psm4(io.StringIO(text))[0]
        step_s = (frame.index[1] - frame.index[0]).total_seconds()
        return _contents(name, frame, frame["temp_air"], frame["ghi"], 0, -step_s / 2)
    with tempfile.TemporaryDirectory() as folder:  # This reader takes only a path.
        (path := Path(folder, "year.tm2")).write_text(text, encoding="ascii", errors="replace")
        frame = iotools.read_tmy2(path)[0]
    return _contents(name, frame, frame["DryBulb"] / 10, frame["GHI"], HOUR_S, 0)


def _contents(
    name: str, frame: Any, air_c: Any, ghi_w_m2: Any, air_s: float, sun_s: float
) -> Contents:
    """`air_s` and `sun_s` lead from pvlib's label to the reading, and to the interval's start."""
    offset_s = round(frame.index[0].utcoffset().total_seconds())
    utc_s = frame.index.as_unit("s").asi8.astype(float)
    joined_s = typical_year.joined(utc_s, offset_s, is_known=True)
    is_typical = name != "NSRDB" or joined_s is not None
    utc_s = utc_s if joined_s is None else joined_s
    zone = f"UTC{offset_s / HOUR_S:+g} all year (stated in the file)"

    def channel(column: Any, shift_s: float, unit: str, quantity: str) -> Channel:
        times, numbers = Times(utc_s + shift_s, zone), Numbers(np.asarray(column, dtype=float))
        return Channel(str(column.name), lambda: times, lambda: numbers, unit, quantity)

    channels = [
        channel(air_c, air_s, "°C", "outdoor_c"),
        channel(ghi_w_m2, sun_s, "W/m²", "ghi_w_m2"),
    ]
    credit = "National Solar Radiation Database (NREL)"
    typical_offset_s = offset_s if is_typical else None
    return Contents(f"{name} weather", channels, credit, typical_offset_s=typical_offset_s)
