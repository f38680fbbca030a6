"""The `[home]` table, and what follows from it: its signals, its nameplate and its guard."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

from pydantic import Field, ValidationError, ValidationInfo, field_validator, model_validator

from heatlab.twin.core.layout import ROOM, Layout, Signal
from heatlab.twin.core.settings import FilePath, Settings, suggestion
from heatlab.twin.core.user_code import CodeName, is_custom
from heatlab.twin.feeds.household import Draws, Load, Pv
from heatlab.twin.home.battery import Battery
from heatlab.twin.home.curve_control import Control
from heatlab.twin.home.guard import Band, Comfort, Guard
from heatlab.twin.home.guard_stages import guard_of
from heatlab.twin.home.heat_pump import HeatPump, HeatPumpLabel, Steering
from heatlab.twin.home.nameplate import SG_BLOCKED, SG_ORDERED, Nameplate, prefixes_of
from heatlab.twin.home.network import Network
from heatlab.twin.home.pv import PvArray
from heatlab.twin.home.sizing import SurveyedZone, heat_pump_w
from heatlab.twin.home.tank import LEGIONELLA_C, TankLabel
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.home.zones import MOST_ZONES, Zone, network_of
from heatlab.twin.plants.base import HOME_PLANTS
from heatlab.twin.plants.declaration import (
    Declaration,
    OwnPlant,
    PlantSettings,
    check_own_keys,
)

_ZONE_NAME = re.compile(r"(?!tank$|(requested|applied)(_|$))[a-z][a-z0-9_]{0,31}")
_RUN_TIMES = ("min_on_minutes", "min_off_minutes")
_COIL_K = 5  # how far above the tank's water the supply must be able to go
_BELOW_BAND_K, _ABOVE_BAND_K, _BELOW_TANK_K = 5, 4, 10  # how far setpoints may go


class Tank(TankLabel):
    """A hot-water tank, and what the household draws from it."""

    draw_kwh_day: float = Field(default=5.8, ge=0, le=200)
    """The mean heat of synthetic draws, from 10 °C cold water. 5.8 kWh is 166 litres at 40 °C."""
    draws: Draws | None = None


class HomeTable(Settings):
    """A whole home, in place of `[room]`. A table that is left out is a device that it lacks."""

    file: FilePath | None = None
    """A twin file from `heatlab calibrate`. It gives the keys that these tables leave out."""
    zones: dict[str, SurveyedZone] = Field(min_length=1, max_length=MOST_ZONES)
    heat_pump: HeatPump
    tank: Tank | None = None
    pv: Pv | None = None
    battery: Battery | None = None
    load: Load | None = None
    plant: CodeName | None = None
    """A model in place of heatlab's zones, heat pump and tank: your own, as `file.py:Class`."""
    plant_signals: Declaration | None = None
    plant_settings: PlantSettings | None = None
    """The keywords that a plant of your own is built with."""
    plant_timeout_s: float | None = Field(default=None, gt=0, le=1e6)
    """How long a plant of your own may take for one call. Without this key, it has 60 s."""
    control: Control | None = None

    @model_validator(mode="before")
    @classmethod
    def _needs_little_for_an_own_plant(cls, keys: Any) -> Any:
        declared = keys.get("plant_signals") if isinstance(keys, dict) else None
        if not isinstance(declared, dict):
            return keys
        takes, pump = declared.get("takes", "power"), keys.get("heat_pump", {})
        if isinstance(pump, dict):
            pump = {"backup_w": 0, "steering": "setpoint" if takes == "power" else takes} | pump
        return {"zones": {"living": {}}} | keys | {"heat_pump": pump}

    @field_validator("pv", "battery", mode="before")
    @classmethod
    def _lacks_a_device_of_no_size(cls, keys: Any, info: ValidationInfo) -> Any:
        """So a study can sweep a size from 0."""
        size = "peak_w" if info.field_name == "pv" else "capacity_kwh"
        return None if isinstance(keys, dict) and keys.get(size) == 0 else keys

    @field_validator("plant")
    @classmethod
    def _is_known(cls, plant: str | None) -> str | None:
        if plant is not None and plant not in HOME_PLANTS and not is_custom(plant):
            hint = suggestion(plant, [*HOME_PLANTS, "file.py:Class"])
            raise ValueError(f"{plant[:60]!r} is no plant of a home; {hint}")
        return plant

    @model_validator(mode="after")
    def _suits_its_plant(self) -> Self:
        check_own_keys(self.own_plant, self, self.prefixes)
        if self.plant_signals and (fault := self._misfit(self.plant_signals.takes)):
            raise ValueError(f"its plant {fault}")
        return self

    def _misfit(self, takes: Steering) -> str | None:
        """Return the first thing that an own plant does, and that these tables do not allow."""
        curve = self.control.model_dump(exclude_defaults=True) if self.control else {}
        unused = ", ".join(f"control.{key}" for key in curve if key != "offset_k")
        if takes not in ("power", self.heat_pump.steering):
            return f'takes {takes}, so heat_pump.steering cannot be "{self.heat_pump.steering}"'
        if takes != "power" and unused:
            return f"has a control of its own, so leave out {unused}"
        if "design_supply_c" in curve and not self.gives("supply_c"):
            return "meters no supply_c, which control.design_supply_c needs"
        if self.gives("load_w") and self.load:
            return "reports its own load_w, so leave out [home.load]"
        if self.gives("pv_w") and not self.pv:
            return "reports pv_w, so describe the array in [home.pv]"
        if self.gives("battery_w") and not self.battery:
            return "reports battery_w, so describe it in [home.battery]"
        if self.gives("battery_w") != self.gives("battery_kwh"):
            return "needs both battery_w and battery_kwh, or neither"
        return None

    @field_validator("zones")
    @classmethod
    def _have_plain_names(cls, zones: dict[str, Zone]) -> dict[str, Zone]:
        for name in zones:
            if not _ZONE_NAME.fullmatch(name):
                raise ValueError(
                    f"{name[:60]!r} cannot name a zone, as the name goes into its signals: take up "
                    f"to 32 small letters, digits and _, but not tank, requested or applied"
                )
        return zones

    @field_validator("heat_pump", mode="before")
    @classmethod
    def _suits_a_surveyed_house(cls, keys: Any, info: ValidationInfo) -> Any:
        zones = info.data.get("zones", {}).values()
        is_open = isinstance(keys, dict) and not keys.keys() & {"heat_w", "product"}
        if is_open and any(zone.floor_m2 for zone in zones):
            return keys | {"heat_w": heat_pump_w(zones)}
        return keys

    @model_validator(mode="after")
    def _neighbours_exist(self) -> Self:
        for name, zone in self.zones.items():
            others = [other for other in self.zones if other != name]
            for other, w_k in zone.neighbours_w_k.items():
                key = f"zones.{name}.neighbours_w_k.{other[:60]}"
                if other not in others:
                    raise ValueError(
                        f"{key}: no other zone has this name; {suggestion(other, others)}"
                    )
                if (back_w_k := self.zones[other].neighbours_w_k.get(name, w_k)) != w_k:
                    raise ValueError(
                        f"{key} is {w_k:g}, but {other} says {back_w_k:g}; give it once"
                    )
        return self

    @model_validator(mode="after")
    def _tank_can_get_hot(self) -> Self:
        pump = self.heat_pump
        needed_c = max(self.tank.high_c, LEGIONELLA_C) + _COIL_K if self.tank else 0
        if not self.plant and not pump.backup_w and pump.max_supply_c < needed_c:
            raise ValueError(
                f"heat_pump.max_supply_c ({pump.max_supply_c:g}) must be at least {needed_c:g} for "
                f"tank.high_c and the legionella cycle, unless there is a backup_w"
            )
        return self

    def slips(self) -> Iterator[tuple[str, str]]:
        typed = {} if self.file else self.zones  # a twin's values are fitted
        tables: dict[str, Settings | None] = {f"zones.{n}": z for n, z in typed.items()}
        tables |= {key: table for key, table in self if isinstance(table, Settings)}
        for place, table in tables.items():
            for key, why in table.slips() if table else ():
                yield f"{place}.{key}", why

    def check_against(self, comfort: Comfort) -> None:
        """Raise a ValueError if a zone's own band, with the scenario's, is impossible."""
        for name, zone in self.zones.items():
            try:
                zone.comfort(comfort)
            except ValidationError as error:
                cause = str(error.errors()[0]["ctx"]["error"]).replace("schedule", "band_schedule")
                raise ValueError(f"home.zones.{name}: {cause}") from None

    @property
    def own_plant(self) -> OwnPlant | None:
        """The plant that takes the place of heatlab's heating side, if it names one."""
        if self.plant is None:
            return None
        settings = self.plant_settings or {}
        return OwnPlant("home", self.plant, settings, self.plant_signals, self.plant_timeout_s)

    def gives(self, signal: str) -> bool:
        """Tell whether it has an own plant that declares this signal."""
        declared = self.plant_signals
        return declared is not None and (signal in declared.meters or signal in declared.measures)

    @property
    def prefixes(self) -> list[str]:
        """What stands before the names of each zone's signals."""
        return prefixes_of(list(self.zones))

    def network(self) -> Network:
        """Return the thermal network of all zones and emitters."""
        return network_of(self.zones)

    def bands(self, comfort: Comfort) -> dict[str, Band]:
        """Return each zone's band over the week."""
        return {name: zone.comfort(comfort).band() for name, zone in self.zones.items()}

    def layout(self, tariff: TariffTable | None = None) -> Layout:
        """Return its signals. It has the actions of power too, which `optimum` takes."""
        terms = [Signal("export_eur_mwh", "EUR/MWh", role="disturbance")]
        if tariff and tariff.dimming:
            terms.append(Signal("dimmed_w", "W", role="disturbance"))
        layout = ROOM.with_signals(*self._at_start(), *self._over_step(), *terms)
        layout = layout.with_actions(*map(_action, self.all_actions))
        return layout.with_signals(*(self.plant_signals or Declaration()).further(layout))

    @property
    def all_actions(self) -> list[str]:
        """The actions in its layout: those of its steering, and those of power."""
        return [*dict.fromkeys([*self._actions(self.heat_pump.steering), *self._actions("power")])]

    def pump_under(self, comfort: Comfort) -> HeatPump:
        """Return its heat pump, with the minimum times of `[comfort]` where those are longer."""
        pump = self.heat_pump
        least = {key: max(getattr(each, key) for each in (pump, comfort)) for key in _RUN_TIMES}
        return pump.model_copy(update=least)

    def nameplate(self, comfort: Comfort, tariff: TariffTable | None = None) -> Nameplate:
        """Return what a controller is told."""
        tariff, ranges, pump = tariff or TariffTable(), self.ranges(comfort), self.heat_pump
        return Nameplate(
            zones=list(self.zones),
            steering=pump.steering,
            actions={name: ranges[name] for name in self._actions(pump.steering)},
            heat_pump=self.pump_under(comfort).narrowed(HeatPumpLabel),
            tank=self.tank.narrowed(TankLabel) if self.tank else None,
            pv=self.pv.narrowed(PvArray) if self.pv else None,
            battery=self.battery,
            peak_eur_kw_month=tariff.peak_eur_kw_month or 0,
            peak_floor_w=tariff.peak_floor_w or 0,
            connection_w=tariff.connection_w,
            setpoint_changes_day=pump.setpoint_changes_day,
            preheat_h=[zone.preheat_h() for zone in self.zones.values()],
        )

    def labels(self) -> dict[str, Any]:
        """Return the keys that an owner reads off the devices, for a calibration."""
        kinds: dict[str, type[Settings]] = {
            "heat_pump": HeatPumpLabel,
            "tank": TankLabel,
            "pv": PvArray,
            "battery": Battery,
        }
        return {
            key: table.model_dump(include={*kind.model_fields, "steering"}, exclude_none=True)
            for key, kind in kinds.items()
            if (table := getattr(self, key))
        }

    def guard(
        self,
        comfort: Comfort,
        tariff: TariffTable | None = None,
        state: dict[str, Any] | None = None,
        homes: int | None = None,
    ) -> Guard:
        """Return its guard, new or from an earlier one's state. With `homes`, it takes arrays."""
        plate, bands = self.nameplate(comfort, tariff), list(self.bands(comfort).values())
        return guard_of(plate, bands, self.ranges(comfort), state, homes)

    def ranges(self, comfort: Comfort) -> dict[str, list[float]]:
        """Return the least and the most of each action in its layout."""
        ranges: dict[str, Any] = {
            f"{prefix}setpoint_c": (b.low_c.min() - _BELOW_BAND_K, b.high_c.max() + _ABOVE_BAND_K)
            for prefix, b in zip(self.prefixes, self.bands(comfort).values(), strict=True)
        }
        ranges |= {"heat_pump_w": (0, self.heat_pump.heat_w), "to_tank": (0, 1)}
        ranges["sg_ready"] = SG_BLOCKED, SG_ORDERED
        if tank := self.tank:
            ranges["tank_setpoint_c"] = tank.low_c - _BELOW_TANK_K, max(tank.high_c, LEGIONELLA_C)
        if self.battery:
            ranges["battery_w"] = -self.battery.power_w, self.battery.power_w
        if self.pv:
            ranges["export_limit_w"] = 0, self.pv.peak_w
        return {name: [float(edge) for edge in ranges[name]] for name in self.all_actions}

    def _actions(self, steering: Steering) -> list[str]:
        valves = [f"{prefix}setpoint_c" for prefix in self.prefixes[1:]]
        heating = {
            "setpoint": ["setpoint_c", *valves] + ["tank_setpoint_c"] * bool(self.tank),
            "power": ["heat_pump_w", *valves] + ["to_tank"] * bool(self.tank),
            "sg-ready": ["sg_ready"],
        }
        electric = ["battery_w"] * bool(self.battery) + ["export_limit_w"] * bool(self.pv)
        return heating[steering] + electric

    def _at_start(self) -> Iterator[Signal]:
        yield Signal("tank_c", "°C", (0, 100))
        if self.tank:
            yield Signal("tank_middle_c", "°C", (0, 100))
            yield Signal("legionella_due_h", "h", (0, 168))
        yield Signal("battery_kwh", "kWh", (0, 1000))
        yield Signal("stored_heat_kwh", "kWh", hidden=True)
        for prefix in self.prefixes[1:]:
            for name in ("indoor_c", "measured_c", "low_c", "high_c"):
                yield replace(ROOM[name], name=prefix + name)

    def _over_step(self) -> Iterator[Signal]:
        yield Signal("supply_c", "°C", (0, 100), over_step=True)
        for name in ("heat_w", "tank_heat_w", "backup_w", "load_w", "pv_w", "battery_w", "grid_w"):
            yield Signal(name, "W", over_step=True)
        if self.tank:
            yield Signal("draw_w", "W", over_step=True, hidden=True)
            yield Signal("hot_water_short_w", "W", over_step=True, hidden=True)
        if self.pv:
            yield Signal("curtailed_w", "W", over_step=True, hidden=True)


def _action(name: str) -> Signal:
    if name.endswith("_w"):
        return Signal(name, "W")
    if name == "to_tank":
        return Signal(name, bounds=(0, 1), kind="switch")
    return Signal(name, "°C" if name.endswith("_c") else "", kind="setpoint")
