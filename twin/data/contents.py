"""What a format finds in a file, before columns are chosen and units converted."""

from collections.abc import Callable
from dataclasses import dataclass, field

from heatlab.twin.core.arrays import Bools, Floats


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
    parts: tuple["Channel", ...] = ()
    """The registers of which this is the sum."""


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
