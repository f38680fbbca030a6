"""A home whose heating side is a `heatlab.Plant`."""

import math

from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.time import Span, slot_of
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home import unit
from heatlab.twin.home.control import Control, CurveControl
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.nameplate import SG_NORMAL
from heatlab.twin.home.tank import COLD_C, TAP_C
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.house import ACTIONS, House
from heatlab.twin.plants.native import State
from heatlab.twin.plants.own import CheckedPlant, clock_and_weather

_RUNNING_SHARE = 0.5  # of the compressor's least power; pumps and standby take less


class OwnHome(House):
    """It gets heatlab's load, PV, battery and control, as far as it has none of its own."""

    def __init__(
        self,
        home: HomeTable,
        span: Span,
        comfort: Comfort,
        tariff: TariffTable,
        weather: Weather,
        state: State | None = None,
    ) -> None:
        """Start at the span's first step, or go on from what `state` once returned."""
        assert home.own_plant and home.plant_signals
        kept = state or {}
        super().__init__(home, span, comfort, tariff, kept.get("electric"))
        self._home, self._takes, pump = home, home.plant_signals.takes, self._plate.heat_pump
        keys = home.control or Control()
        self._offset_k = keys.offset_k
        self._running_w = _RUNNING_SHARE * pump.min_share * keys.rated_w(pump)
        self._control = None
        if self._takes == "power":
            self._control = CurveControl(keys, pump, home.tank, kept.get("control"))
        needed = [f"{prefix}indoor_c" for prefix in home.prefixes] + ["tank_c"] * bool(home.tank)
        self._plant = CheckedPlant(
            home.own_plant, span, weather, state, pump.heat_w, self._plate, tuple(needed)
        )
        # As in heatlab's own homes, what a home lacks is 0, and what it does not meter is unknown.
        lacking = ["backup_w"] + ["tank_heat_w"] * (not home.tank)
        self._unknown = dict.fromkeys(("heat_w", "tank_heat_w", "supply_c"), math.nan)
        self._unknown |= dict.fromkeys(lacking, 0.0)
        self._true: Signals = {}

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        self._true = true = self._plant.measure(time_s)
        measured = {"tank_c": math.nan, "stored_heat_kwh": math.nan} | self._electric.measure()
        if self._draws:
            true.setdefault("tank_middle_c", true["tank_c"])
            measured["legionella_due_h"] = math.nan
        return measured | true | self._zone_readings(time_s)

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        inputs = self._inputs(time_s, wall_s, signals)
        flows = self._unknown | self._plant.step(inputs)
        if self._control and not inputs["to_tank"] and not math.isnan(flows["supply_c"]):
            self._control.note_supply(flows["supply_c"])
        has_run = inputs["heat_pump_w"] > 0 if self._control else flows["power_w"] > self._running_w
        flows["on"] = bool(flows.get("on", has_run))
        if self._draws:
            wanted_w: float = (inputs | flows)["draw_w"]
            lack = min(max((TAP_C - self._true["tank_c"]) / (TAP_C - COLD_C), 0.0), 1.0)
            short_w = flows.setdefault("hot_water_short_w", lack * wanted_w)
            flows.setdefault("draw_w", max(wanted_w - short_w, 0.0))
        own_w = {name: flows[name] for name in ("load_w", "pv_w") if name in flows}
        stored_w = flows.get("battery_w", 0.0)
        metered = signals | {"power_w": flows["power_w"] + stored_w}
        flows |= self._electric.step(time_s, wall_s, metered, **own_w)
        flows["battery_w"] += stored_w
        if not self._has_pv:
            del flows["curtailed_w"]
        return flows

    def state(self) -> State | None:
        if (own := self._plant.state()) is None:
            return None
        control = self._control and self._control.state()
        return own | {"electric": self._electric.state(), "control": control}

    def close(self) -> None:
        self._plant.close()

    def _indoor_c(self, zone: int) -> float:
        return self._true[f"{self._zones[zone][0]}indoor_c"]

    def _inputs(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        inputs = clock_and_weather(time_s, wall_s, signals["outdoor_c"], signals["ghi_w_m2"])
        inputs["most_power_w"] = float(self._electric.most_power_w(time_s, wall_s, signals))
        asked = {n: signals.get(a, math.nan) for n, a in zip(unit.ASKED, ACTIONS, strict=True)}
        zones, read = [], self._zone_readings(time_s)
        for (prefix, _), week in zip(self._zones, self._weeks, strict=True):
            asked_c = signals.get(f"{APPLIED}{prefix}setpoint_c", math.nan)
            given = asked_c, *week[slot_of(wall_s)][1:], read[prefix + "measured_c"]
            zones.append(zone := dict(zip(unit.ZONE_ASKED, given, strict=True)))
            # A plant that takes SG Ready raises its own setpoints.
            raised = asked if self._control else {"sg_ready": SG_NORMAL}
            inputs[f"{prefix}setpoint_c"] = unit.room_setpoint_c(raised, zone) + self._offset_k
        if (tank := self._home.tank) and self._draws:
            inputs["tank_setpoint_c"] = _or(asked["tank_setpoint_c"], tank.own_setpoint_c)
            inputs["draw_w"] = float(self._draws.at(time_s, wall_s))
        if self._control:
            power = self._control.step(inputs | self._true | asked, zones)
            inputs["heat_pump_w"], inputs["to_tank"] = power
        elif self._takes == "sg-ready":
            inputs["sg_ready"] = int(_or(asked["sg_ready"], SG_NORMAL))
        if self._home.gives("battery_w"):
            inputs["battery_w"] = float(signals.get(f"{APPLIED}battery_w", math.nan))
            around_w = self._electric.given_w(time_s, wall_s, signals)
            for name, power_w in zip(("load_w", "pv_w"), around_w, strict=True):
                extra_w = signals.get(f"extra_{name}", 0.0)
                inputs[name] = extra_w if self._home.gives(name) else float(power_w)
        return inputs


def _or(asked: float, own: float) -> float:
    return own if math.isnan(asked) else float(asked)
