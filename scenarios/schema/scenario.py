"""The keys of a scenario, and how its list of controllers refers to their tables."""

import copy
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, Field, model_serializer, model_validator

from heatlab.controllers.base import Briefing, FleetBriefing
from heatlab.controllers.registry import (
    FLEET_KINDS,
    FORESEEING,
    HOME_KINDS,
    KINDS,
    Checked,
    full_settings,
    kinds_in,
)
from heatlab.scenarios.schema.live import Live
from heatlab.simulators.extra.table import (
    EXPORT,
    MOST_SIMULATORS,
    SimulatorTable,
    check_wiring,
    coupled_layout,
    feed_a_meter,
    given_by,
    ranges_of,
)
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import Layout
from heatlab.twin.core.settings import FilePath, Settings, known_format, suggestion
from heatlab.twin.core.time import STEPS_PER_DAY, Span
from heatlab.twin.core.user_code import beside, check_plain, file_and_class, is_custom
from heatlab.twin.data.source import DataSource
from heatlab.twin.feeds.faults import Fault
from heatlab.twin.feeds.feeder import Feeder
from heatlab.twin.feeds.prices import ObjectiveTable, Prices
from heatlab.twin.feeds.series import is_named
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.grid.network import GridTable
from heatlab.twin.home.guard import Backup, Band, Comfort, Guard
from heatlab.twin.home.tariff import Tariff, TariffTable
from heatlab.twin.live.home_supervisor import check_for_home
from heatlab.twin.live.safety import Safety
from heatlab.twin.plants.base import InstrumentedPlant, State
from heatlab.twin.plants.declaration import OwnPlant
from heatlab.twin.plants.fleet import FleetTable, Homes
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.native import EtpCopies, NativeHome
from heatlab.twin.plants.own import KEEPS_PAST, OwnHome
from heatlab.twin.plants.room import Room, plant_of
from heatlab.twin.plants.roster import homes_of
from heatlab.twin.records.influx_settings import InfluxDB
from heatlab.twin.records.totals import OtherBills, Tally

MOST_CONTROLLERS = 32
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
FORMAT = 1
LONGEST_TITLE = 200


class ControllerTable(Settings):
    """A controller. Any other key is a setting of its type."""

    model_config = ConfigDict(extra="allow")

    type: str = ""
    """A built-in controller, or `file.py:Class`. The default is the table's name."""
    state: FilePath | None = None
    """Start from what it learned before: its folder in an earlier run, or one checkpoint."""
    process: bool = False
    """Run it in a process of its own."""

    @property
    def settings(self) -> dict[str, Any]:
        """The settings of its type."""
        return copy.deepcopy(self.model_extra or {})


class Following(Settings):
    """A twin that follows the plant during a run."""

    follow: bool = False
    """Record its estimate and prediction error, recalibrate it, and flag drift."""


class Report(Settings):
    """What the report shows beyond the usual."""

    paper: bool = False
    """Adds the five experiments of the paper. They need the controllers of the `paper` scenario."""


class Scenario(Span):
    """One room or home or a fleet of them, its inputs, and the controllers to compare in it."""

    format: Annotated[int, known_format(FORMAT)] = FORMAT
    """The version of this file's format."""
    title: str = Field(default="", max_length=LONGEST_TITLE)
    """The heading of the report. The default is the file's name."""
    controllers: list[str] = Field(
        default=["thermostat", "mabrl", "optimum"], min_length=1, max_length=MOST_CONTROLLERS
    )
    """Types of controller, names of `[controller.NAME]` tables, or `file.py:Class`.
    If this key is left out, every such table runs too."""
    room: Room = Field(default_factory=Room)
    home: HomeTable | None = None
    fleet: FleetTable | None = None
    grid: GridTable | None = None
    comfort: Comfort = Field(default_factory=Comfort)
    weather: Weather = Field(default_factory=Weather)
    prices: Prices = Field(default_factory=Prices)
    tariff: TariffTable = Field(default_factory=TariffTable)
    objective: ObjectiveTable = Field(default_factory=ObjectiveTable)
    twin: Following = Field(default_factory=Following)
    safety: Safety | None = None
    faults: list[Fault] = Field(default=[], max_length=1000)
    """What goes wrong on purpose. With any, the run is under the safety logic of a lab."""
    live: Live | None = None
    influxdb: InfluxDB | None = None
    report: Report = Field(default_factory=Report)
    controller: dict[str, ControllerTable] = Field(default={}, max_length=MOST_CONTROLLERS)
    simulator: dict[str, SimulatorTable] = Field(default={}, max_length=MOST_SIMULATORS)

    _home_number: int = 0
    _drawn_by: int | None = None  # the seed of a fleet's buildings, if that is another

    @model_validator(mode="after")
    def _asks_only_what_a_fleet_has(self) -> Self:
        if self.fleet is None and self.grid is not None:
            raise ValueError("grid: a [grid] carries a [fleet]; add one, as with fleet.homes = 20")
        if self.fleet is None:
            return self
        plant = "home.plant" if self.home else "room.plant"
        asked = {
            f"{plant}: a [fleet] runs only in heatlab's own model": self.foreign_plant,
            "live: a [fleet] is simulated, with heatlab run; a lab controls one home": self.live,
            "faults: a [fleet] has none; try them in a single home": self.faults,
            "safety: a [fleet] does not run under a lab's safety logic": self.safety,
            "simulator: a [fleet] takes no extra simulators, and no world's inputs": self.simulator,
            "twin.follow: a twin follows one room, and no [fleet]": self.twin.follow,
            "report.paper: the paper's experiments take no [fleet]": self.report.paper,
        }
        if faults := [fault for fault, is_asked in asked.items() if is_asked]:
            raise ValueError("\n".join(faults))
        self.fleet.requests_in(self.timezone)
        return self

    @model_validator(mode="after")
    def _simulators_can_be_wired(self) -> Self:
        if self.simulator and self.live is not None:
            raise ValueError("simulator: a live lab takes no extra simulators; use heatlab run")
        if self.simulator and self.report.paper:
            raise ValueError(
                "report.paper: the paper's experiments take no extra simulators; set it to false"
            )
        if self.simulator:
            plant = "" if self.foreign_plant == "fmu" else self.foreign_plant
            check_wiring(self.simulator, self._plant_layout(), plant)
        return self

    @model_validator(mode="after")
    def _band_is_within_the_hard_limits(self) -> Self:
        if self.safety is not None:
            self.safety.check_against(self.comfort)
        return self

    @model_validator(mode="before")
    @classmethod
    def _is_a_room_or_a_home(cls, values: Any) -> Any:
        if not isinstance(values, dict) or values.get("home") is None:
            return values
        if "room" in values:
            raise ValueError(
                "room: a scenario has a [room] or a [home], not both; "
                "a home's building is in [home.zones.NAME]"
            )
        comfort = values.get("comfort", {})
        if isinstance(comfort, dict):
            return values | {"comfort": {"latch": False} | comfort}
        return values

    @model_validator(mode="after")
    def _asks_only_what_its_kind_has(self) -> Self:
        home = self.home
        sells = self.has_pv and EXPORT not in given_by(self.simulator)  # at the tariff's price
        self.tariff.check_for(is_home=home is not None, has_meter=self.has_meter, has_pv=sells)
        check_for_home(home, self.faults, self.safety)
        if home is None:
            return self
        asked = {
            "comfort.mode: a [home] does not cool yet": self.comfort.cooling,
            "comfort.latch: a [home] has no latch, as its heat pump modulates": self.comfort.latch,
            "twin.follow: a twin can follow only a [room] yet": self.twin.follow,
            "report.paper: the paper's experiments need a [room]": self.report.paper,
        }
        if faults := [fault for fault, is_asked in asked.items() if is_asked]:
            raise ValueError("\n".join(faults))
        home.check_against(self.comfort)
        if self.safety is not None:
            for zone in home.zones.values():
                self.safety.check_against(zone.comfort(self.comfort))
        return self

    @model_serializer(mode="wrap")
    def _without_unused_tables(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        values = dump(self)
        if self.home is not None:
            values.pop("room", None)
        if not self.simulator:
            values.pop("simulator", None)
        return values

    @property
    def home_number(self) -> int:
        return self._home_number

    def homes(self) -> Homes:
        """Return its fleet's homes or rooms."""
        assert self.fleet is not None
        seed = self.seed if self._drawn_by is None else self._drawn_by
        return homes_of(self.home or self.room, self.fleet, seed, self.comfort, self.tariff)

    def part(self, start_s: int, steps: int) -> Self:
        """Return it over some of its steps."""
        start = datetime.fromtimestamp(start_s, UTC)
        return self.model_copy(update={"start": start, "days": steps / STEPS_PER_DAY})

    def with_other_luck(self, seed: int) -> Self:
        """Return it with another seed, and with the same buildings in its fleet."""
        other = self.model_copy(update={"seed": seed})
        other._drawn_by = self.seed if self._drawn_by is None else self._drawn_by
        return other

    def alone(self, number: int) -> Self:
        """Return one of its fleet's homes without the others. An `Episode` gives the same rows."""
        kind = "home" if self.home else "room"
        alone = self.model_copy(
            update={"fleet": None, "grid": None, kind: self.homes().tables[number]}
        )
        alone._home_number = number
        return alone

    @property
    def is_supervised(self) -> bool:
        """Whether it runs under the safety logic of a lab."""
        return bool(self.faults) or self.safety is not None

    @property
    def own_plant(self) -> OwnPlant | None:
        """Its plant, if that is a `heatlab.Plant`."""
        return (self.home or self.room).own_plant

    @property
    def foreign_plant(self) -> str:
        """The name of its plant if heatlab lacks the equations, or else nothing."""
        if own := self.own_plant:
            return own.title
        return "" if self.room.plant == "etp" else self.room.plant

    @property
    def has_meter(self) -> bool:
        """Whether it can export: a home, or a room with an extra simulator's load or PV."""
        return self.home is not None or feed_a_meter(self.simulator)

    @property
    def has_pv(self) -> bool:
        """Whether it has PV, be that an extra simulator's."""
        return bool(self.home and self.home.pv) or "pv_w" in given_by(self.simulator)

    def unforeseen_by(self, kind: str) -> str:
        """Return what a type of controller would need to know and cannot, or else nothing."""
        if kind not in FORESEEING:
            return ""
        if kind == "optimum" and self.foreign_plant:
            return "the equations of heatlab's own plant"
        names = (name for name, table in self.simulator.items() if table.changes_the_bill)
        return next((f"the future of simulator.{name}" for name in names), "")

    def placed_at(self, latitude: float | None, longitude: float | None) -> Self:
        """Return it with a home's PV at the weather's place, unless that has one already."""
        if self.home is None or self.home.pv is None:
            return self
        home = self.home.model_copy(update={"pv": self.home.pv.placed_at(latitude, longitude)})
        return self.model_copy(update={"home": home})

    def as_met_by(self, name: str) -> Self:
        """Return it as one controller meets it. A home's yardsticks command power if they can."""
        if self.home is None or self.controller[name].type not in FORESEEING:
            return self
        if self.home.plant_signals and self.home.plant_signals.takes != "power":
            return self
        heat_pump = self.home.heat_pump.model_copy(update={"steering": "power"})
        home = self.home.model_copy(update={"heat_pump": heat_pump})
        return self.model_copy(update={"home": home})

    def layout(self) -> Layout:
        """Return its signals."""
        layout = self._plant_layout()
        if self.fleet:
            return layout.for_fleet(self.fleet.size)
        return coupled_layout(layout, self.simulator) if self.simulator else layout

    def _plant_layout(self) -> Layout:
        return self.home.layout(self.tariff) if self.home else self.room.layout()

    def bands(self) -> dict[str, Band]:
        """Return the band of each of a home's zones."""
        return self.home.bands(self.comfort) if self.home else {}

    def briefing(self) -> Briefing:
        """Return what each of its controllers is told once."""
        if self.fleet:
            fleet = FleetBriefing(
                homes=self.fleet.size,
                nameplates=self.homes().plates,
                has_limit=self.fleet.has_limit,
            )
            first = next(iter(fleet.nameplates), None)
            return Briefing.of(self, self.comfort, self.objective.rates(), first, fleet)
        nameplate = self.home.nameplate(self.comfort, self.tariff) if self.home else None
        if nameplate and (ranges := ranges_of(self.simulator)):
            nameplate = nameplate.model_copy(update={"actions": nameplate.actions | ranges})
        return Briefing.of(self, self.comfort, self.objective.rates(), nameplate)

    def new_controller(self, name: str) -> Checked:
        """Return one of its controllers, which knows nothing yet."""
        table = self.controller[name]
        return Checked(name, table.type, self.as_met_by(name).briefing(), table.settings)

    def new_plant(self, state: State | None = None) -> InstrumentedPlant:
        """Return its plant with any extra simulators, at the start or in a saved state."""
        return self.coupled(self.bare_plant(state), state)

    def coupled(self, plant: InstrumentedPlant, state: State | None = None) -> InstrumentedPlant:
        """Return a plant with the extra simulators around it, which start at its first step."""
        if not self.simulator:
            return plant
        from heatlab.simulators.extra.coupling import Coupled, Surroundings

        bands = self.bands().values() or [self.comfort.band()]
        around = Surroundings(
            span=self,
            layout=self._plant_layout(),
            bands=dict(zip(self.home.prefixes if self.home else [""], bands, strict=True)),
            tariff=self.tariff,
            new_tariff=self.new_tariff,
        )
        return Coupled(plant, self.simulator, around, state)

    def bare_plant(self, state: State | None = None) -> InstrumentedPlant:
        """Return its plant alone."""
        if state == KEEPS_PAST and not self.own_plant:
            state = None
        if self.fleet:
            return self._many(self.homes().tables, state)
        if self.home and self.own_plant:
            return OwnHome(self.home, self, self.comfort, self.tariff, self.weather, state)
        if self.home:
            return NativeHome(self.home, self, self.comfort, self.tariff, state)
        return plant_of(self.room)(self.room, self, self.weather, state, self.comfort.cooling)

    def copies(self, homes: int, state: State | None = None) -> InstrumentedPlant:
        """Return so many of heatlab's own rooms or homes as one plant, whose signals are arrays."""
        return self._many([self.home or self.room] * homes, state)

    def _many(self, each: Sequence[Any], state: State | None) -> InstrumentedPlant:
        if self.home:
            numbers = np.arange(len(each))
            return NativeHome(self.home, self, self.comfort, self.tariff, state, numbers, each)
        return EtpCopies.of_many(each, self, state, self.comfort.cooling)

    def new_guard(self, state: State | None = None, homes: int | None = None) -> Guard:
        """Return its guard, at the start or in a saved state. With `homes`, that of `copies`."""
        if self.home and self.fleet:
            return self.homes().guard(self.home, state)
        if self.home:
            return self.home.guard(self.comfort, self.tariff, state, homes)
        return Guard(Backup(self.comfort, state))

    def new_tariff(self, state: State | None = None) -> Tariff:
        """Return what bills its steps, at the start or in a saved state."""
        battery = self.home and self.home.battery
        battery = battery and (self.homes().batteries if self.fleet else battery)
        return Tariff(
            self.objective,
            state,
            table=self.tariff,
            timezone=self.timezone,
            wear_eur_kwh=battery.wear_eur_kwh if battery else 0.0,
            further_zones=list(self.home.zones)[1:] if self.home else (),
        )

    def new_tally(self, feeder: Feeder, last: State | None = None) -> Tally:
        """Return what adds up its fleet's steps, at the start or after a checkpoint's `heater`."""
        homes, last, bills = self.homes(), last or {}, None
        if self.home:
            bills = OtherBills(self.new_tariff, homes.batteries, self.tariff.connection_w, last)
        limit_w = feeder.limit_w(self.start_s, self.steps)
        return Tally(self.layout(), self.start_s, limit_w, homes.labels(), bills, last)

    def is_synthetic(self, source: DataSource) -> bool:
        """Tell whether the data of one of its tables is generated."""
        unused = source is self.prices and self.tariff.fixed_eur_mwh is not None
        return source.synthetic or not (is_named(source) or unused)


def resolve(
    listed: list[str],
    tables: dict[str, ControllerTable],
    folder: Path,
    home: HomeTable | None = None,
    fleet: FleetTable | None = None,
) -> dict[str, ControllerTable]:
    """Return a table for each listed controller, in order, with its type and every default."""
    tables = dict(tables)
    for entry in filter(is_custom, listed):  # a table named after the class gives it settings
        table = tables.get(name_of(entry), ControllerTable())
        tables[name_of(entry)] = table.model_copy(update={"type": entry})
    # A table that is not listed is checked too: its name may be a slip.
    full = {name: _filled(name, table, folder, home, fleet) for name, table in tables.items()}
    chosen: dict[str, ControllerTable] = {}
    for entry in listed:
        name = name_of(entry)
        if name.lower() in map(str.lower, chosen):  # some file systems ignore case
            raise InputError(
                f"controllers: {name} is listed twice; "
                f"to run a type twice, give each its own [controller.NAME] table"
            )
        if name in full:
            chosen[name] = full[name]
        elif entry in KINDS or entry in HOME_KINDS or entry in FLEET_KINDS:
            chosen[name] = _filled(name, ControllerTable(type=entry), folder, home, fleet)
        else:
            hint = suggestion(entry, list(dict.fromkeys([*kinds_in(home, fleet), *tables])))
            raise InputError(f"controllers: {entry!r} is no controller; {hint}")
    return chosen


def name_of(entry: str) -> str:
    """Return the name of a listed controller: of a `file.py:Class`, the class's."""
    return (file_and_class(entry)[1] or Path(entry).stem) if is_custom(entry) else entry


def _filled(
    name: str,
    table: ControllerTable,
    folder: Path,
    home: HomeTable | None,
    fleet: FleetTable | None,
) -> ControllerTable:
    key = f"controller.{name}"
    if not _NAME.fullmatch(name) or name.lower() == "inputs":
        raise InputError(
            f"{key}: the name becomes a folder, so it takes up to 64 letters, digits, - and _, "
            f"starts with a letter or digit, and is not 'inputs'"
        )
    kind = table.type or name
    if is_custom(kind):
        kind = beside(folder, kind)
    if kind in FORESEEING and table.state is not None:
        raise InputError(f"{key}.state: {kind} learns nothing, so it takes no state")
    settings = full_settings(kind, table.model_extra or {}, key, home, fleet)
    check_plain(settings, key)
    return table.model_copy(update={"type": kind, **settings})
