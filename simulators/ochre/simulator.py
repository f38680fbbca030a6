"""OCHRE's example home as a mosaik simulator. It runs in OCHRE's environment, without heatlab.

    python simulator.py HOST:PORT

A step at time t goes through the 5 minutes that end at t. So the first one only gives the start.
"""

import datetime as dt
import os
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import MagicMock, patch

import mosaik_api_v3
import numpy as np
import pandas as pd
import pvlib

# With numba, psychrolib compiles for seconds at each start. OCHRE imports the others for its
# dialogs and downloads, and not every Python has tkinter.
sys.modules["numba"] = None  # type: ignore[assignment]
import psychrolib  # noqa: E402

sys.modules |= {name: MagicMock() for name in ("numba", "ochre.gui", "boto3")}
from ochre import Dwelling  # noqa: E402
from ochre.utils import default_input_path  # noqa: E402
from ochre.utils.schedule import import_weather, resample_and_reindex  # noqa: E402

_STEP = dt.timedelta(minutes=5)
_HOUSE, _HABITS = "bldg0112631-up11.xml", "bldg0112631_schedule.csv"
_YEAR = 2018  # OCHRE takes no leap year, and repeats one year's inputs
_HOURS = pd.date_range(f"{_YEAR}-01-01", periods=8760, freq="h", name="Time")
# What a scenario's weather lacks is as in a winter by the North Sea; the sky as in ISO 13790.
_HUMIDITY, _PRESSURE_KPA, _WIND_M_S, _SKY_BELOW_K = 0.85, 101.3, 4.0, 11.0
_SWING_K, _COLDEST_DAY = 7.5, 20  # of the climate, from which ground and mains water follow
_NEVER_COOLS_C = 60.0
_LEAST_SOC, _MOST_SOC = 0.15, 0.95  # OCHRE's own
_INPUTS = ("outdoor_c", "setpoint_c", "tank_setpoint_c", "battery_w", "other_w", "most_power_w")
_PARAMS = ("start_s", "steps", "seed", "place", "weather", "initial_c", "tank", "pv", "battery")


def _weather(outdoor_c: Any, ghi_w_m2: Any, place: dict[str, float]) -> pd.DataFrame:
    """Return a year of OCHRE's weather columns, from hourly means in local standard time."""
    utc = (_HOURS + pd.Timedelta(hours=0.5 - place["timezone"])).tz_localize("UTC")
    zenith = pvlib.solarposition.ephemeris(utc, place["latitude"], place["longitude"])["zenith"]
    light = pvlib.irradiance.erbs(ghi_w_m2, zenith.to_numpy(), utc.day_of_year, max_zenith=85)
    columns = {"temp_air": outdoor_c, "sky_temperature": outdoor_c - _SKY_BELOW_K}
    columns |= {"ghi": ghi_w_m2, "dni": light["dni"], "dhi": light["dhi"]}
    columns |= {"relative_humidity": _HUMIDITY, "pressure": _PRESSURE_KPA, "wind_speed": _WIND_M_S}
    return pd.DataFrame(columns, _HOURS)


def _by_value(function: Any) -> Any:
    """Return one of psychrolib's functions for arrays, worked out once for each distinct row."""

    def for_arrays(*columns: Any) -> Any:
        if not np.ndim(columns[0]):
            return function(*columns)
        rows, at = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        return np.array([function(*row) for row in rows.tolist()])[at]

    return for_arrays


def _on_the_steps(table: Any, time_res: Any, start_time: Any, duration: Any, **keys: Any) -> Any:
    """Leave alone what is on the steps already, which OCHRE would refuse across a new year."""
    if len(table) == duration // time_res and table.index[0] == start_time:
        return table
    return resample_and_reindex(table.tz_localize(None), time_res, start_time, duration, **keys)


def _dwelling(
    start_s: int,
    steps: int,
    seed: int,
    place: dict[str, float],
    weather: dict[str, list[float]],
    initial_c: float,
    tank: dict[str, float],
    pv: dict[str, float] | None,
    battery: dict[str, float] | None,
) -> Any:
    local = dt.datetime.fromtimestamp(start_s + 3600 * place["timezone"], dt.UTC)
    local = local.replace(tzinfo=None)
    start = local.replace(year=_YEAR, day=min(local.day, 28) if local.month == 2 else local.day)
    first = (start - _HOURS[0]) // _STEP
    hours = (first + np.arange(steps)) // 12 % len(_HOURS)
    season = np.cos(2 * np.pi * (_HOURS.day_of_year.to_numpy() - _COLDEST_DAY) / 365)
    climate_c = (place["mean_c"] - _SWING_K * np.sign(place["latitude"]) * season).round(1)
    means = pd.DataFrame(weather).groupby(hours).mean().reindex(range(len(_HOURS)))
    ghi_w_m2 = means["ghi_w_m2"].fillna(0).clip(lower=0).to_numpy()
    outdoor_c = means["outdoor_c"].fillna(0).to_numpy()

    equipment: dict[str, Any] = {
        "Water Heating": {
            "use_ideal_capacity": False,  # so that its real thermostat works, with its hysteresis
            "Setpoint Temperature (C)": tank["setpoint_c"],
            "Deadband Temperature (C)": tank["hysteresis_k"],
        }
    }
    if pv:
        azimuth = pv["azimuth_deg"] - 180
        equipment["PV"] = {"capacity": pv["peak_w"] / 1e3, "tilt": pv["tilt_deg"]}
        equipment["PV"]["azimuth"] = azimuth
    if battery:
        usable = _MOST_SOC - _LEAST_SOC
        equipment["Battery"] = {
            "capacity_kwh": battery["capacity_kwh"] / usable,
            "capacity": battery["power_w"] / 1e3,
            "soc_init": _LEAST_SOC + usable * battery["initial_share"],
            "self_consumption_mode": True,
            "enable_degradation": False,  # its nameplate would no longer hold
        }

    def with_true_air(**keys: Any) -> Any:
        table, location = import_weather(**keys)
        return table.assign(**{"Ambient Dry Bulb (C)": outdoor_c}), location

    functions = ("GetHumRatioFromRelHum", "GetTWetBulbFromHumRatio")
    for_arrays = {name: _by_value(getattr(psychrolib, name)) for name in functions}
    files = Path(default_input_path, "Input Files")
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.multiple(psychrolib, **for_arrays),
        patch("ochre.utils.schedule.import_weather", with_true_air),
        patch("ochre.utils.schedule.resample_and_reindex", _on_the_steps),
    ):
        # The file has the climate, so that ground and mains do not depend on the run's length.
        year = _weather(climate_c, ghi_w_m2, place)
        year.to_csv(path := Path(folder, "weather.csv"))
        return Dwelling(
            start_time=start,
            time_res=_STEP,
            duration=max(steps, 12) * _STEP,
            hpxml_file=str(files / _HOUSE),
            hpxml_schedule_file=str(files / _HABITS),
            weather_file=str(path),
            weather_metadata=dict(place, altitude=0),
            initial_temp_setpoint=initial_c,
            Equipment=equipment,
            seed=seed % 2**32,
            verbosity=0,
            save_results=False,
        )


class Home:
    """A dwelling, its thermostats and its meters, in heatlab's names and units."""

    def __init__(self, **params: Any) -> None:
        self._dwelling = dwelling = _dwelling(**params)
        uses = ("HVAC Heating", "HVAC Cooling", "Water Heating", "PV", "Battery")
        parts = map(dwelling.get_equipment_by_end_use, uses)
        self._heater, self._cooler, self._water, self._pv, self._battery = parts
        self._cooler.update_shr = lambda: 1.0  # it never runs, and this is a seventh of a step
        dwelling.start_sub_update = self._before
        self._zone = dwelling.envelope.indoor_zone

    def step(
        self,
        outdoor_c: float,
        setpoint_c: float,
        tank_setpoint_c: float,
        battery_w: float | None = None,
        other_w: float = 0.0,
        most_power_w: float = np.inf,
    ) -> None:
        """Go through 5 minutes. `other_w` is what else the meter sees."""
        heater, water = self._heater, self._water
        humidity = psychrolib.GetHumRatioFromRelHum(outdoor_c, _HUMIDITY, 1e3 * _PRESSURE_KPA)
        given = {"Ambient Dry Bulb (C)": outdoor_c, "Ambient Humidity Ratio (-)": humidity}
        given["Sky Temperature (C)"] = outdoor_c - _SKY_BELOW_K
        # On 5-minute steps OCHRE would meet any rise of the setpoint at once, with the element.
        # Its thermostat's rule for the element, which it keeps on shorter steps, is kept here too.
        is_behind = self._zone.temperature < setpoint_c - heater.er_setpoint_offset
        needs_element = is_behind and outdoor_c < heater.er_lockout_temp
        spare_w = max(most_power_w - water.hp_capacity / water.hp_cop - water.fan_power, 0.0)
        full_w = 1.15 * heater.capacity_list[-1] * heater.eir_max + heater.fan_power_max
        element_w = heater.er_capacity_rated * (needs_element or outdoor_c < heater.hp_lockout_temp)
        water.hp_only_mode = spare_w < full_w + water.capacity_rated
        spare_for_element_w = spare_w - full_w - water.capacity_rated * (not water.hp_only_mode)
        element_w = min(element_w, max(spare_for_element_w, 0.0))
        control = {
            heater.name: {
                "Setpoint": setpoint_c,
                "Max Capacity Fraction": min(spare_w / full_w, 1.0),
                "Max ER Capacity Fraction": element_w / heater.er_capacity_rated,
            },
            self._cooler.name: {"Setpoint": _NEVER_COOLS_C},
            water.name: {"Setpoint": min(tank_setpoint_c, water.max_temp)},
        }
        if not spare_w:
            control[water.name]["Load Fraction"] = 0
        if self._battery and battery_w is not None:
            control[self._battery.name] = {"P Setpoint": battery_w / 1e3}
        elif self._battery:
            limit_kw = other_w / 1e3
            control[self._battery.name] = {"Max Import Limit": -limit_kw}
            control[self._battery.name]["Max Export Limit"] = limit_kw
        self._most_kw = most_power_w / 1e3
        self._dwelling.update(control, given)

    def _before(self, part: Any, control: dict[str, Any]) -> Any:
        """Let the battery, which steps last, charge only with what the heating leaves of a cap."""
        signal = Dwelling.start_sub_update(self._dwelling, part, control)
        if part is self._battery and "P Setpoint" in signal:
            used_kw = sum(each.electric_kw for each in (self._heater, self._cooler, self._water))
            signal["P Setpoint"] = min(signal["P Setpoint"], max(self._most_kw - used_kw, 0.0))
        return signal

    def outputs(self) -> dict[str, float]:
        """Return the states now, and the means over the last step."""
        heater, water, battery, tank = self._heater, self._water, self._battery, self._water.model
        zones, layers_c = self._dwelling.envelope.zones, tank.states
        space_w, water_w = 1e3 * heater.electric_kw, 1e3 * water.electric_kw
        power_w = space_w + water_w + 1e3 * self._cooler.electric_kw  # with the crankcase heater
        pv_w = -1e3 * self._pv.electric_kw if self._pv else 0.0
        battery_w = 1e3 * battery.electric_kw if battery else 0.0
        has_element = water.mode in ("Upper On", "Lower On")
        outputs = {
            "indoor_c": self._zone.temperature,
            **{f"{name.lower()}_c": zones[name].temperature for name in ("Attic", "Garage")},
            "humidity_percent": 100 * self._zone.humidity.rh,
            "tank_c": layers_c[0],
            # What its thermostat reads.
            "tank_middle_c": 0.75 * layers_c[water.t_upper_idx]
            + 0.25 * layers_c[water.t_lower_idx],
            "battery_kwh": max(battery.soc - _LEAST_SOC, 0) * battery.capacity_kwh
            if battery
            else 0,
            "power_w": power_w,
            "space_heating_w": space_w,
            "water_heating_w": water_w,
            "fan_w": heater.fan_power,
            "backup_w": max(heater.er_capacity, 0) + water.capacity_rated * has_element,
            "on": "HP" in heater.mode,
            "heat_w": heater.delivered_heat * heater.duct_dse,
            "duct_loss_w": heater.delivered_heat * (1 - heater.duct_dse),
            "tank_heat_w": water.delivered_heat,
            "draw_w": tank.h_delivered,
            "hot_water_short_w": tank.h_unmet_load,
            "load_w": 1e3 * self._dwelling.total_p_kw - power_w + pv_w - battery_w,
            "pv_w": pv_w,
            "battery_w": battery_w,
        }
        return {name: float(value) + 0.0 for name, value in outputs.items()}


_OUTPUTS = (
    *("indoor_c", "attic_c", "garage_c", "humidity_percent", "tank_c", "tank_middle_c"),
    *("battery_kwh", "power_w", "space_heating_w", "water_heating_w", "fan_w", "backup_w", "on"),
    *("heat_w", "duct_loss_w", "tank_heat_w", "draw_w", "hot_water_short_w", "load_w", "pv_w"),
)


class Simulator(mosaik_api_v3.Simulator):
    """Steps homes every 300 s."""

    def __init__(self) -> None:
        model = {"public": True, "params": list(_PARAMS), "attrs": [*_INPUTS, *_OUTPUTS]}
        super().__init__({"type": "time-based", "models": {"Home": model}})
        self._homes: dict[str, Home] = {}

    def init(self, sid: str, time_resolution: float = 1.0) -> dict[str, Any]:
        self._ticks = round(_STEP.seconds / time_resolution)
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[dict[str, str]]:
        eids = [f"{model}-{len(self._homes) + number}" for number in range(num)]
        self._homes |= {eid: Home(**params) for eid in eids}
        return [{"eid": eid, "type": model} for eid in eids]

    def step(self, time: int, inputs: dict[str, Any], max_advance: int) -> int:
        for eid, home in self._homes.items() if time else ():
            home.step(**{name: sum(sent.values()) for name, sent in inputs[eid].items()})
        return time + self._ticks

    def get_data(self, outputs: dict[str, list[str]]) -> dict[str, Any]:
        return {eid: self._homes[eid].outputs() for eid in outputs}


if __name__ == "__main__":
    os._exit(mosaik_api_v3.start_simulation(Simulator(), configure_logging=False))
