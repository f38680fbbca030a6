"""Times EMHASS on the problems in a JSON file. It runs in EMHASS's own Python, without heatlab.

The first solve makes an `Optimization`, which builds its problem. Later ones keep that object and
only change its parameters, as EMHASS does when its cache hits.
"""

import asyncio
import json
import logging
import sys
import time
from importlib.metadata import version
from pathlib import Path

import emhass
import numpy as np
import pandas as pd
from emhass import utils
from emhass.optimization import Optimization

ROOT, LOGGER = Path(emhass.__file__).parent, logging.getLogger("emhass")
PATHS = {"root_path": ROOT, "associations_path": ROOT / "data" / "associations.csv"}


def settings(home: dict, minutes: int, steps: int) -> tuple[dict, dict, dict]:
    """Return EMHASS's defaults, with a battery, and a heat pump for a building and a tank."""
    config = json.loads((ROOT / "data" / "config_defaults.json").read_text())
    config |= {
        "optimization_time_step": minutes,
        "num_threads": 1,
        "set_use_pv": True,
        "set_use_battery": True,
        "battery_nominal_energy_capacity": 1e3 * home["battery_kwh"],
        "battery_charge_power_max": home["battery_w"],
        "battery_discharge_power_max": home["battery_w"],
        "battery_minimum_state_of_charge": 0.0,
        "battery_maximum_state_of_charge": 1.0,
        "capacity_cost_per_kw": home["peak_eur_kw"],
        "nominal_power_of_deferrable_loads": [2500.0, 2500.0],
        "operating_hours_of_each_deferrable_load": [0, 0],
        "treat_deferrable_load_as_semi_cont": [False, False],  # they modulate
    }
    params = asyncio.run(utils.build_params(PATHS, {"time_zone": "UTC"}, config, LOGGER))
    hass, optim, plant = utils.get_yaml_parse(json.dumps(params, default=str), LOGGER)

    def store(j_k: float, low_c: float, high_c: float, supply_c: float) -> dict:
        return {
            "volume": j_k / 4186e3,
            "density": 1000,
            "heat_capacity": 4.186,
            "start_temperature": (low_c + high_c) / 2,
            "min_temperatures": [low_c] * steps,
            "max_temperatures": [high_c] * steps,
            "supply_temperature": supply_c,
        }

    building = store(home["building_j_k"], 20, 22, 35) | {
        "u_value": 1.0,
        "envelope_area": home["loss_w_k"],
        "ventilation_rate": 0.0,
        "heated_volume": 300.0,
    }
    draws = {"draw_off_demand": [home["draw_kwh_day"] * minutes / 1440] * steps}
    tank = store(home["tank_j_k"], 45, 58, 55) | draws
    optim["def_load_config"] = [{"thermal_battery": building}, {"thermal_battery": tank}]
    return hass, optim, plant


def solve(optimization: Optimization, table: pd.DataFrame) -> None:
    """Plan, and fail unless there is a plan that heats."""
    plan = optimization.perform_naive_mpc_optim(
        table, table["pv_w"], table["load_w"], len(table), 0.5, 0.5, current_period_peak=2500.0
    )
    if optimization.optim_status != "Optimal" or not plan["P_deferrable0"].sum() > 0:
        sys.exit(f"EMHASS found no plan: {optimization.optim_status}")


def seconds(home: dict, problems: list[dict], minutes: int) -> dict[str, float]:
    """Return the median processor time of a first and of a repeated solve."""
    tables = [
        pd.DataFrame(each, pd.to_datetime(each["time_s"], unit="s", utc=True))
        .resample(f"{minutes}min")
        .mean()
        for each in problems
    ]
    first, repeated = [], []
    for table, later in zip(tables[::2], tables[1::2], strict=False):
        confs = settings(home, minutes, len(table))
        began = time.process_time()
        optimization = Optimization(
            *confs, "price", "export", "profit", PATHS, LOGGER, num_timesteps=len(table)
        )
        solve(optimization, table)
        first.append(time.process_time() - began)
        began = time.process_time()
        solve(optimization, later)
        repeated.append(time.process_time() - began)
    return {"steps": len(tables[0]), "first": np.median(first), "repeated": np.median(repeated)}


if __name__ == "__main__":
    told = json.loads(Path(sys.argv[1]).read_text())
    found = {each: seconds(told["home"], told["problems"], each) for each in told["minutes"]}
    print(json.dumps({"version": version("emhass"), "seconds": found}))
