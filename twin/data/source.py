"""Where data comes from, the hints that settle what a file leaves open, and notes on it."""

import json
import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from heatlab.twin.core.settings import DataPath, Settings
from heatlab.twin.core.time import DAY_S, HOUR_S

_UTC_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-]) ?(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)

ColumnName = Literal[
    "time", "price_eur_mwh", "outdoor_c", "ghi_w_m2", "indoor_c", "power_w", "heat_w", "heater_on",
    "load_w", "pv_w", "draw_w", "supply_c", "tank_c", "setpoint_c", "tank_power_w", "tank_heat_w",
    "backup_w", "grid_w", "export_w", "battery_w", "discharge_w", "hot_water", "defrost",
    "limit_w",
]  # fmt: skip

_FLAGS = {"columns": "column", "units": "unit"}


def zone_named(name: str) -> tzinfo | None:
    """Return the zone of a name such as "Europe/Brussels", "UTC" or "UTC+1", if it is one."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := _UTC_OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset) if int(match[2]) <= 14 else None
    for key in (name, name.title()):
        try:
            return ZoneInfo(key)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            continue
    return None


def _moment(value: object) -> object:
    if not isinstance(value, str):
        return value
    try:
        return datetime.fromisoformat(value)
    except ValueError:
        raise ValueError(f"{value!r} is no time; write one like 2024-01-15T00:00:00Z") from None


def _known_zone(name: str) -> str:
    if zone_named(name) is None:
        raise ValueError(f"{name!r} is no time zone; write one like 'Europe/Brussels' or 'UTC+1'")
    return name


Moment = Annotated[datetime, BeforeValidator(_moment)]


class Hints(Settings):
    """How to read a file that leaves something open. Each key is a flag of `heatlab inspect`."""

    timezone: Annotated[str, AfterValidator(_known_zone)] | None = None
    """The zone of times that are written without one, such as "Europe/Brussels" or "UTC+1"."""
    date_order: Literal["day-first", "month-first", "year-first"] | None = None
    """How to read a date such as 01/02/2024."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, for numbers such as 1,234."""
    sheet: str | None = None
    """The sheet of an Excel workbook."""
    columns: dict[ColumnName, str] | None = None
    """The column, entity or series that holds each quantity: `{ indoor_c = "living room" }`."""
    units: dict[ColumnName, str] | None = None
    """The unit in which the file gives each quantity: `{ price_eur_mwh = "ct/kWh" }`."""
    label: Literal["start", "end"] | None = None
    """Whether a row's time is the start or the end of the interval that its values cover."""
    elapsed_from: Moment | None = None
    """The moment at which a log that counts elapsed time began."""
    max_gap_minutes: Annotated[float, Field(ge=0, le=527_040)] = 180
    """Gaps up to this long are filled with the last value. Longer ones are refused."""
    keep_suspect: bool | None = None
    """Keeps stretches that look like a lost or frozen sensor, or like prices not yet known."""


class DataSource(Hints):
    """A file or a service."""

    file: DataPath | None = None
    """A data file, as its publisher or a spreadsheet wrote it."""
    source: str | None = None
    synthetic: bool = False
    """Labels the data as generated, not measured."""

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if self.file is not None and self.source is not None:
            raise ValueError("give either file or source, not both")
        return self

    def place(self) -> dict[str, Any]:
        """Return the keys that tell a service which market or which site is meant."""
        return {}

    def from_clean(self, file: Path, synthetic: bool, **changes: Any) -> Self:
        """Return this table with its data in a clean file, which needs no hints and no place."""
        clean = dict(DataSource(file=file, synthetic=synthetic)) | dict.fromkeys(self.place())
        return self.model_copy(update=clean | changes)


class PriceSource(DataSource):
    """A file or a service with prices."""

    source: Literal["elia-imbalance", "energy-charts", "entsoe"] | None = None
    """A service to download from, in place of a file."""
    bidding_zone: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{2,24}$")] | None = None
    """The market of day-ahead prices from a service, such as "BE", "NL" or "DE-LU"."""

    @model_validator(mode="after")
    def _has_its_market(self) -> Self:
        if self.source in ("energy-charts", "entsoe") and self.bidding_zone is None:
            raise ValueError(f"source {self.source!r} needs bidding_zone, such as 'BE'")
        if self.source == "elia-imbalance" and (self.bidding_zone or "BE").upper() != "BE":
            raise ValueError(f"source 'elia-imbalance' has only 'BE', not {self.bidding_zone!r}")
        return self

    def place(self) -> dict[str, Any]:
        return {"bidding_zone": self.bidding_zone}


class WeatherSource(DataSource):
    """A file or a service with weather."""

    source: Literal["open-meteo"] | None = None
    """The service to download from, in place of a file: "open-meteo"."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """The place of weather from the service, in degrees north."""
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """The same in degrees east."""

    @model_validator(mode="after")
    def _has_its_site(self) -> Self:
        if self.source is not None and None in self.place().values():
            raise ValueError(f"source {self.source!r} needs latitude and longitude")
        return self

    def place(self) -> dict[str, Any]:
        return {"latitude": self.latitude, "longitude": self.longitude}


# What every stage of reading shares: the user's hints, and the way to talk back.


@dataclass(frozen=True)
class Context:
    """Hints from the scenario table named `table`, or from flags if that is None."""

    hints: Hints
    table: str | None = None
    notes: list[str] = field(default_factory=list)

    def setting(self, key: str, value: str | int) -> str:
        """Spell a hint such as `timezone` or `units.power_w` as this user has to write it."""
        if self.table is not None:
            return f"{self.table}.{key} = {json.dumps(value, ensure_ascii=False)}"
        if value is True:
            return f"--{key.replace('_', '-')}"
        group, _, quantity = key.partition(".")
        argument = shlex.quote(f"{quantity}={value}" if quantity else str(value))
        return f"--{_FLAGS.get(group, group).replace('_', '-')} {argument}"

    def note(self, text: str) -> None:
        """Tell the user, once, of something that was assumed, changed or left out."""
        if text not in self.notes:
            self.notes.append(text)

    def with_hints(self, **changes: object) -> Self:
        """Return the context of a format that settles these hints itself."""
        return replace(self, hints=self.hints.model_copy(update=changes))

    def quiet(self) -> Self:
        """Return a context for a trial, whose notes do not reach the user."""
        return replace(self, notes=[])

    def column(self, quantity: str) -> str | None:
        """Return the column that the user named for a quantity."""
        return next((v for k, v in (self.hints.columns or {}).items() if k == quantity), None)

    def unit(self, quantity: str) -> str | None:
        """Return the unit that the user gave for a quantity."""
        return next((v for k, v in (self.hints.units or {}).items() if k == quantity), None)

    @property
    def max_gap_s(self) -> float:
        return self.hints.max_gap_minutes * 60


def shown(text: str) -> str:
    """Quote a file's own text, so that it is short and cannot steer a terminal."""
    return repr(text if len(text) <= 70 else text[:67] + "...")


def listed(texts: Iterable[str], most: int = 12) -> str:
    """Quote several of a file's names."""
    names = [shown(text) for text in texts]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def duration(seconds: float) -> str:
    """Spell a length of time in the unit that suits it."""
    if seconds > 2 * DAY_S:
        return f"{seconds / DAY_S:.1f} days"
    if seconds > 2 * HOUR_S:
        return f"{seconds / HOUR_S:.3g} h"
    return f"{seconds / 60:.3g} min" if seconds >= 60 else f"{seconds:.3g} s"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
