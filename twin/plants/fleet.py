"""The `[fleet]` table, and its homes: drawn around the scenario's, or read from a table."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy.special import ndtr, ndtri

from heatlab.twin.core.arrays import Floats, stacked_ranges
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import MOST_HOMES
from heatlab.twin.core.randomness import uniforms
from heatlab.twin.core.settings import DataPath, Settings, SettingsT
from heatlab.twin.feeds.feeder import FeederTable
from heatlab.twin.home.battery import ratings_of
from heatlab.twin.home.guard import Comfort, Guard
from heatlab.twin.home.guard_stages import guard_of
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.home.zones import Building, Zone
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room

MOST_SERIES_DAYS = 100_000  # of one home each; some 2 GB for each controller
_USUAL_SPREAD = 0.2
_FURTHEST = 2  # standard deviations
# Each factor's spread, as a share of the fleet's. A house's size and insulation multiply.
_SPREADS = {
    "size": 0.7,
    "loss": 0.7,
    "mass": 1,
    "sun": 1,
    "emitter": 0.4,
    "margin": 0.25,
    "cop": 0.25,
    "people": 1,
    "appliances": 1,
    "pv": 1,
    "battery": 1,
}
_START_K, _TURN_DEG, _TURN_STEP_DEG = 5, 225, 15  # either way, for a spread of 1


def _kept(series: Any) -> Any:
    numbers = series if isinstance(series, list) else [series]
    if series != "all" and not all(type(each) is int and each >= 0 for each in numbers):
        raise ValueError('should be a count of homes, a list of their numbers from 0, or "all"')
    return series


class FleetTable(FeederTable):
    """Many of the scenario's `[home]` or `[room]`, on one feeder."""

    homes: int | None = Field(default=None, ge=1)
    """How many, up to 20,000. With a file, the default is all its rows."""
    spread: float | None = Field(default=None, ge=0, le=0.5)
    """The relative standard deviation of drawn homes around the scenario's. The default is 0.2."""
    file: DataPath | None = None
    """A table with a row for each home, in place of drawn ones. Its columns are keys of `[home]`
    or `[room]`, such as `pv.peak_w`."""
    sheet: str | None = None
    """The sheet, if that file is an Excel workbook with several."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark of that file, for numbers such as 1,234."""
    series: Annotated[int | list[int] | Literal["all"], BeforeValidator(_kept)] = 3
    """The homes whose own series are kept: the first so many, a list of numbers, or "all"."""

    @model_validator(mode="after")
    def _has_its_homes(self) -> Self:
        if self.file is None and self.homes is None:
            raise ValueError("needs homes, which says how many, or a file with a row for each")
        if self.file is not None and self.spread is not None:
            raise ValueError("give either spread or file, not both")
        if (self.homes or 0) > MOST_HOMES:
            raise ValueError(
                f"homes: a fleet has at most {MOST_HOMES:,}, not {self.homes:,}; "
                f"run more as several feeders, in a study"
            )
        return self

    @property
    def size(self) -> int:
        """The number of its homes, which a loaded scenario has settled."""
        assert self.homes is not None
        return self.homes

    def kept(self) -> list[int]:
        """Return the numbers of the homes whose series are kept."""
        if isinstance(self.series, list):
            return sorted(set(self.series))
        return list(range(self.size if self.series == "all" else min(self.series, self.size)))

    def check_series(self, days: float) -> None:
        """Raise an InputError if the series that it names cannot be kept."""
        kept = self.kept()
        if kept and kept[-1] >= self.size:
            raise InputError(
                f"fleet.series: there is no home {kept[-1]}; they are numbered 0 to {self.size - 1}"
            )
        if len(kept) * days > MOST_SERIES_DAYS:
            raise InputError(
                f"fleet.series: at most {MOST_SERIES_DAYS:,} days of series are kept, which over "
                f"{days:g} days is {int(MOST_SERIES_DAYS / days):,} homes, not {len(kept):,}"
            )


@dataclass(frozen=True, eq=False)
class Homes:
    """A fleet's homes or rooms, in the order of their numbers."""

    tables: tuple[Any, ...]  # each a HomeTable, or each a Room
    names: tuple[str, ...]  # empty texts, unless a table gives them
    buses: tuple[str, ...]  # likewise
    comfort: Comfort
    tariff: TariffTable

    def __len__(self) -> int:
        return len(self.tables)

    @cached_property
    def plates(self) -> tuple[Nameplate, ...]:
        """What each home's controller is told. Rooms have none."""
        homes = (table for table in self.tables if isinstance(table, HomeTable))
        return tuple(home.nameplate(self.comfort, self.tariff) for home in homes)

    @cached_property
    def _ranges(self) -> dict[str, tuple[Floats, Floats]]:
        return stacked_ranges([home.ranges(self.comfort) for home in self.tables])

    def guard(self, base: HomeTable, state: dict[str, Any] | None) -> Guard:
        """Return the guards of all homes as one. `base` has each device that any of them has."""
        plate, bands = base.nameplate(self.comfort, self.tariff), base.bands(self.comfort)
        ranges = {name: self._ranges.get(name, (0.0, 0.0)) for name in base.all_actions}
        return guard_of(plate, list(bands.values()), ranges, state, len(self), self.plates)

    @cached_property
    def batteries(self) -> Any:
        """The ratings of their batteries, or None if no home has one."""
        each = [getattr(home, "battery", None) for home in self.tables]
        return ratings_of(each) if any(each) else None

    def labels(self) -> dict[str, Any]:
        """Return the columns of `homes.csv` that say which home a row is of."""
        if isinstance(self.tables[0], Room):
            sizes = [(room.heat_loss_w_k, room.heat_w) for room in self.tables]
        else:
            sizes = [
                (sum(zone.heat_loss_w_k for zone in home.zones.values()), home.heat_pump.heat_w)
                for home in self.tables
            ]
        loss_w_k, heat_w = np.array(sizes, float).T
        return {"name": list(self.names), "heat_loss_w_k": loss_w_k, "rated_heat_w": heat_w}


def drawn(
    base: HomeTable | Room, fleet: FleetTable, seed: int, comfort: Comfort
) -> tuple[Any, ...]:
    """Return homes around one. Each follows from the seed and its number alone."""
    spread = _USUAL_SPREAD if fleet.spread is None else fleet.spread
    if not spread:
        return (base,) * fleet.size
    draws = _draws(seed, fleet.size, spread)
    if isinstance(base, Room):
        return tuple(_drawn_room(base, own, comfort) for own in draws)
    bands = [zone.comfort(comfort) for zone in base.zones.values()]
    return tuple(_drawn_home(base, own, bands) for own in draws)


def _draws(seed: int, homes: int, spread: float) -> Iterator[dict[str, float]]:
    """Yield each home's factors, which are log-normal without the tails, and its offsets."""

    def shares(name: str) -> Floats:
        return uniforms(seed, f"fleet {name}", 0, np.arange(homes), 1)[:, 0]

    tail, columns = ndtr(-_FURTHEST), {}
    width = math.sqrt(1 - 2 * _FURTHEST * _density(_FURTHEST) / (1 - 2 * tail))
    for name, share in _SPREADS.items():
        normal, sigma = ndtri(tail + (1 - 2 * tail) * shares(name)) / width, share * spread
        columns[name] = np.exp(sigma * normal - sigma**2 / 2)
    turns = np.round((2 * shares("roof") - 1) * _TURN_DEG * spread / _TURN_STEP_DEG)
    columns |= {"turn_deg": _TURN_STEP_DEG * turns, "start": shares("start")}
    columns["start_k"] = np.full(homes, _START_K * spread)
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield dict(zip(columns, row, strict=True))


def _density(normal: float) -> float:
    return math.exp(-(normal**2) / 2) / math.sqrt(2 * math.pi)


def _drawn_room(room: Room, draw: dict[str, float], band: Comfort) -> Room:
    own = _drawn_building(room, draw, band)
    return _scaled(own, heat_w=draw["size"] * draw["loss"] * draw["margin"], cop=draw["cop"])


def _drawn_home(home: HomeTable, draw: dict[str, float], bands: Sequence[Comfort]) -> HomeTable:
    zones = {
        name: _drawn_zone(zone, draw, band)
        for (name, zone), band in zip(home.zones.items(), bands, strict=True)
    }
    need, people = draw["size"] * draw["loss"], draw["people"]
    pump = _scaled(
        home.heat_pump, heat_w=need * draw["margin"], backup_w=need, carnot_share=draw["cop"]
    )
    devices: dict[str, Any] = {"zones": zones, "heat_pump": pump}
    if home.tank and not home.tank.draws:
        devices["tank"] = _scaled(home.tank, litres=people, draw_kwh_day=people)
    if home.load and not home.load.file:
        devices["load"] = _scaled(home.load, kwh_year=math.sqrt(people * draw["appliances"]))
    if home.pv and not home.pv.file:
        turned = {"azimuth_deg": (home.pv.azimuth_deg + draw["turn_deg"]) % 360}
        devices["pv"] = _scaled(home.pv, turned, peak_w=draw["pv"])
    if home.battery:
        size = draw["battery"]
        devices["battery"] = _scaled(home.battery, capacity_kwh=size, power_w=size)
    return home.model_copy(update=devices)


def _drawn_zone(zone: Zone, draw: dict[str, float], band: Comfort) -> Zone:
    """An emitter is sized to its zone's loss, so that all homes need a like supply."""
    size = draw["size"] * draw["loss"] * draw["emitter"]
    keys = ("emitter_capacity_j_k", "emitter_conductance_w_k", "water_conductance_w_k")
    others: dict[str, Any] = dict(zip(keys, zone.sized_emitter(), strict=True))
    others["neighbours_w_k"] = {n: w_k * draw["size"] for n, w_k in zone.neighbours_w_k.items()}
    return _scaled(_drawn_building(zone, draw, band), others, **dict.fromkeys(keys, size))


def _drawn_building(building: Any, draw: dict[str, float], band: Comfort) -> Any:
    """It starts near the scenario's temperature, and no further outside the band than that."""
    assert isinstance(building, Building)
    size, usual_c = draw["size"], building.initial_c
    least_c = max(usual_c - draw["start_k"], min(band.low_c, usual_c))
    most_c = min(usual_c + draw["start_k"], max(band.high_c, usual_c))
    gain = math.sqrt(size * draw["people"])
    others = {
        "initial_c": least_c + draw["start"] * (most_c - least_c),
        "schedule": [_scaled(period, internal_gain_w=gain) for period in building.schedule],
    }
    return _scaled(
        building,
        others,
        air_conductance_w_k=size * draw["loss"],
        envelope_conductance_w_k=size * draw["loss"],
        mass_conductance_w_k=size,
        air_capacity_j_k=size,
        mass_capacity_j_k=size * draw["mass"],
        solar_aperture_m2=size * draw["sun"],
        internal_gain_w=gain,
    )


def _scaled(table: SettingsT, others: dict[str, Any] | None = None, **factors: float) -> SettingsT:
    """Return a table with other values, and with some multiplied as far as their limits allow."""
    values = dict(others or {})
    for key, factor in factors.items():
        least, most = _limits(type(table), key)
        values[key] = min(max(factor * values.get(key, getattr(table, key)), least), most)
    return table.model_copy(update=values)


@cache
def _limits(model: type[Settings], key: str) -> tuple[float, float]:
    rules = model.model_fields[key].metadata
    least = max((getattr(rule, "ge", -math.inf) for rule in rules), default=-math.inf)
    return least, min((getattr(rule, "le", math.inf) for rule in rules), default=math.inf)
