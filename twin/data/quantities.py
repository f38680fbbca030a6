"""The quantities that a file can hold: as a format finds them, and as series over time."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import Literal, NamedTuple, Self

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.time import STEP_S, step_times

Kind = Literal["price", "temperature", "irradiance", "power", "share"]
WEATHER = ("outdoor_c", "ghi_w_m2")

_SIGNS = str.maketrans(
    {"€": " eur ", "¤": " eur ", "¢": " ct ", "$": " usd ", "£": " gbp ", "%": " percent "}
    | {"°": " deg ", "º": " deg ", "˚": " deg ", "℃": " deg c ", "℉": " deg f ", "ß": "ss"}
)
# UTF-8 that a spreadsheet took for Windows-1252, and saved again.
_GARBLED = {"Â°": "°", "Â²": "²", "â‚¬": "€", "ï»¿": ""}


@dataclass(frozen=True)
class Quantity:
    """A quantity, and the limits beyond which a value is a fault or a code for "missing"."""

    kind: Kind
    unit: str
    low: float
    high: float

    @property
    def is_instant(self) -> bool:
        """Whether a value is a reading at a moment. If not, it is the mean of an interval."""
        return self.kind == "temperature"


QUANTITIES = {
    "price_eur_mwh": Quantity("price", "EUR/MWh", -99_998, 99_998),
    "outdoor_c": Quantity("temperature", "°C", -80, 60),
    "ghi_w_m2": Quantity("irradiance", "W/m²", -50, 2000),
    "indoor_c": Quantity("temperature", "°C", -30, 70),
    "power_w": Quantity("power", "W", -1e8, 1e8),
    "heat_w": Quantity("power", "W", -1e8, 1e8),
    "heater_on": Quantity("share", "share", 0, 1),
}
UNASKED = tuple(QUANTITIES)
"""What any file is searched for. A home's series are only read when they are asked for."""
HOME_SERIES = ("load_w", "pv_w", "draw_w", "limit_w")
QUANTITIES |= dict.fromkeys(HOME_SERIES, QUANTITIES["power_w"])
# What only the log of a home is searched for.
QUANTITIES |= {
    "supply_c": Quantity("temperature", "°C", 0, 84),
    "tank_c": Quantity("temperature", "°C", 1, 84),
    "setpoint_c": Quantity("temperature", "°C", 0, 35),
    **dict.fromkeys(("tank_power_w", "tank_heat_w", "backup_w"), QUANTITIES["power_w"]),
    **dict.fromkeys(("grid_w", "export_w", "battery_w", "discharge_w"), QUANTITIES["power_w"]),
    **dict.fromkeys(("hot_water", "defrost"), QUANTITIES["heater_on"]),
}


# One quantity over time: values that each hold for an interval.


class Gap(NamedTuple):
    start_s: float
    end_s: float

    @property
    def length_s(self) -> float:
        return self.end_s - self.start_s


@dataclass(frozen=True, eq=False)
class Series:
    """Finite values in the clean unit. Each holds from `time_s` to `until_s`, in rising order."""

    time_s: Floats
    until_s: Floats
    values: Floats
    column: str
    unit: str
    """The unit in which the file gave the values."""
    regular: bool

    def rows(self, index: Bools | Ints | slice) -> Self:
        time_s, until_s = self.time_s[index], self.until_s[index]
        return replace(self, time_s=time_s, until_s=until_s, values=self.values[index])

    def gaps(self) -> Iterator[Gap]:
        """Yield the stretches between the first and the last value for which there is none."""
        before = np.flatnonzero(self.until_s[:-1] < self.time_s[1:])
        return map(Gap, self.until_s[before].tolist(), self.time_s[before + 1].tolist())

    def bridged(self, max_gap_s: float) -> Self:
        """Let the last value hold through each gap of up to `max_gap_s`."""
        if np.array_equal(self.until_s[:-1], self.time_s[1:]):
            return self
        next_s = np.r_[self.time_s[1:], self.until_s[-1]]
        short = next_s - self.until_s <= max_gap_s
        return replace(self, until_s=np.where(short, next_s, self.until_s))

    def at(self, times_s: Floats) -> Floats:
        """Return the value that holds at each moment, or NaN."""
        row = np.searchsorted(self.time_s, times_s, side="right") - 1
        return np.where((row >= 0) & (times_s < self.until_s[row]), self.values[row], np.nan)

    def step_means(self, start_s: int, steps: int) -> Floats:
        """Return the mean over each step, with every value held until the next.

        A step that one value covers gets exactly that value.
        """
        edges_s = step_times(start_s, steps + 1).astype(float)
        row = int(np.searchsorted(self.time_s, start_s))
        own_s = self.time_s[row : row + steps + 1]
        if np.array_equal(own_s[:steps], edges_s[:-1]) and (own_s[steps:] >= edges_s[-1]).all():
            return self.values[row : row + steps].copy()
        first = np.maximum(np.searchsorted(self.time_s, edges_s[:-1], side="right") - 1, 0)
        last = np.searchsorted(self.time_s, edges_s[1:], side="left") - 1
        held = self.values[first]
        if not (last > first).any():
            return held
        cuts_s = np.union1d(edges_s, self.time_s[first[0] + 1 : last[-1] + 1])
        step = ((cuts_s[:-1] - start_s) // STEP_S).astype(np.int64)
        rows = np.maximum(np.searchsorted(self.time_s, cuts_s[:-1], side="right") - 1, 0)
        excess = np.bincount(step, (self.values[rows] - held[step]) * np.diff(cuts_s), steps)
        return np.where(excess == 0, held, held + excess / STEP_S)


Place = tuple[float, float]
"""Where weather is from, in degrees north and east."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """The quantities that were read from a file or a service."""

    format: str
    series: dict[str, Series]
    zone: str
    unused: list[str]
    """The names of the other columns."""
    credit: str | None = None
    imbalance: bool = False
    typical_offset_s: int | None = None
    """For a year that stands for any year: the offset from UTC at which its days begin."""
    place: Place | None = None


# A heading as plain words, whatever its case, accents and punctuation.


def unaccented(text: str) -> str:
    """Return the text without accents, and with wide and raised characters made plain."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """Split "OutdoorTemp [°C]" into outdoor, temp, deg and c."""
    text = text[:300]
    for garbled, sign in _GARBLED.items():
        text = text.replace(garbled, sign)
    text = unaccented(text.translate(_SIGNS))
    text = re.sub(r"(?i)\b(k) (wh?)\b", r"\1\2", text)
    text = re.sub(r"(?i:[km]wh)|k[WJ](?![a-z])", lambda unit: f" {unit[0].lower()} ", text)
    return tuple(re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))


def squashed(text: str) -> str:
    """Return the heading's words as one, so that "Imbalance price" is "imbalanceprice"."""
    return "".join(words(text))


def vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


# What a format finds in a file, before columns are chosen and units converted.


@dataclass(frozen=True, eq=False)
class Times:
    """The moment of each row, in the file's order."""

    utc_s: Floats
    zone: str
    """The zone in which the file gives them, and how that is known."""
    span_s: Floats | None = None
    """The length of each row's interval, where the file states it. Otherwise NaN."""
    ends: bool = False
    """The file says that these are the ends of intervals."""
    skipped: Bools | None = None
    """Rows in an hour that the clock skipped. They must be empty."""
    unsure: Bools | None = None
    """Rows in an hour that came twice, which may be an hour later than is given here."""


@dataclass(frozen=True, eq=False)
class Numbers:
    """The value of each row, or NaN."""

    values: Floats
    units: dict[str, Bools] = field(default_factory=dict)
    """Units that are written beside the values, with their rows."""


@dataclass(frozen=True, eq=False)
class Channel:
    """A column, entity or series. It is parsed only if it is used."""

    name: str
    times: Callable[[], Times]
    numbers: Callable[[], Numbers]
    unit: str = ""
    """The unit, if the file or its format states it apart from the name."""
    quantity: str | None = None
    """What the format says that this is."""
    usual_unit: str = ""
    """The unit that the format's maker gives unless asked for another."""
    ends: bool = False
    """The format labels this channel's intervals by their end."""
    is_text: bool = False
    is_switch: bool = False
    """Its values are words such as "on" and "off"."""
    on_change: bool = False
    """A value holds until the next, however long that takes."""
    divisor: float = 1
    """What the file says that the numbers are to be divided by."""
    currency: str = ""
    """The currency that the file states for all its values."""
    remarks: tuple[str, ...] = ()
    """The file's titles, comments and legend."""
    peers: tuple[str, ...] = ()
    """The names of the table's columns, which the remarks may be about."""
    key: str = ""
    """What the file calls the field, such as "value", if the channel is named otherwise."""
    parts: tuple["Channel", ...] = ()
    """The registers of which this is the sum."""
    texts: Callable[[], np.ndarray] | None = None
    """Gives the cells as they are written."""

    def holding(self, quantity: str, unit: str) -> Self:
        """Return the channel with what its format says that it holds."""
        return replace(self, quantity=quantity, unit=unit)

    def spanning(self, span_s: float) -> Self:
        """Return the channel with the length that its format gives every interval."""

        def times() -> Times:
            return replace(own := self.times(), span_s=np.full(len(own.utc_s), float(span_s)))

        return replace(self, times=cache(times))


@dataclass(frozen=True, eq=False)
class Contents:
    """The channels of a file, and what its format says about them."""

    format: str
    channels: list[Channel]
    credit: str | None = None
    guess_by_name: bool = True
    """Whether names may tell what a channel is. If not, only the format does."""
    imbalance: bool = False
    is_room_log: bool = False
    typical_offset_s: int | None = None
    """For a year that stands for any year: the offset from UTC at which its days begin."""
    place: Place | None = None
