"""Synthetic logs of a room under a plain thermostat, as a user's logger would write them."""

from functools import partial

import numpy as np
import pandas as pd

from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, Span, step_times
from heatlab.twin.estimation.room_log import RoomLog
from heatlab.twin.feeds.series import generate
from heatlab.twin.plants.native import EtpRoom
from heatlab.twin.plants.room import Room

START_S = 1_738_368_000  # 1 February 2025
KEYS = (
    *("air_conductance_w_k", "mass_conductance_w_k", "envelope_conductance_w_k"),
    *("air_capacity_j_k", "mass_capacity_j_k", "solar_aperture_m2", "internal_gain_w"),
)


def thermostat_table(room=None, days=14, seed=1, band=(20, 23), cooling=False, weather=None):
    """Return `time`, `indoor_c`, `outdoor_c`, `ghi_w_m2` and `heat_w`, a row every 5 minutes.

    The `band` may have a row for each.
    """
    room, times_s = room or Room(), step_times(START_S, days * STEPS_PER_DAY)
    weather = generate(times_s) if weather is None else weather
    outdoor_c, ghi_w_m2 = np.array(weather["outdoor_c"]) + 25 * cooling, weather["ghi_w_m2"]
    plant, on, rows = EtpRoom(room, Span(seed=seed)), False, []
    bands = np.broadcast_to(band, (len(times_s), 2)).tolist()
    for time_s, (low_c, high_c), *outside in zip(
        times_s.tolist(), bands, outdoor_c, ghi_w_m2, strict=True
    ):
        measured_c = plant.measured_c(time_s)
        low, high = measured_c <= low_c, measured_c > high_c
        on = (high or (on and not low)) if cooling else (low or (on and not high))
        rows.append((measured_c, *outside, float(on * room.heat_w)))
        plant.advance(time_s, *outside, -rows[-1][-1] if cooling else rows[-1][-1])
    table = pd.DataFrame(rows, columns=["indoor_c", "outdoor_c", "ghi_w_m2", "heat_w"])
    table.insert(0, "time", pd.to_datetime(times_s, unit="s", utc=True))
    return table


def log_of(table):
    """Return such a table as a fit takes it."""
    columns = {name: table[name].to_numpy(copy=True) for name in table.columns[1:]}
    return RoomLog(start_s=START_S, step_s=STEP_S, measured_c=columns.pop("indoor_c"), **columns)


def coarser(table, minutes):
    """Return the table as a slower logger writes it: temperatures at instants, and mean powers."""
    how = {"indoor_c": "first", "outdoor_c": "first", "ghi_w_m2": "mean", "heat_w": "mean"}
    return table.resample(f"{minutes}min", on="time").agg(how).reset_index()


def with_gaps(table, seed=0):
    """Return the table without a twentieth of its rows, and without a night and a day."""
    kept = np.random.default_rng(seed).random(len(table)) > 0.05
    kept[400:500] = kept[len(table) // 2 : len(table) // 2 + STEPS_PER_DAY] = False
    return table[kept]


def late(table, columns, hours):
    """Return the table with some columns written this much too late."""
    rows = round(pd.Timedelta(hours=hours) / table["time"].diff().median())
    return table.assign(**{name: table[name].shift(rows) for name in columns}).dropna()


_SHIFTS = {"1 hour late": 1, "2 hours late": 2, "1 hour early": -1, "2 hours early": -2}
SLIPS = {
    f"{what} {words}": partial(late, columns=columns, hours=hours)
    for what, columns in {"heater": ["heat_w"], "weather": ["outdoor_c", "ghi_w_m2"]}.items()
    for words, hours in _SHIFTS.items()
} | {
    "heater inverted": lambda t: t.assign(heat_w=t["heat_w"].max() - t["heat_w"]),
    "indoor and outdoor swapped": lambda t: t.assign(indoor_c=t.outdoor_c, outdoor_c=t.indoor_c),
    "outdoor in Fahrenheit": lambda t: t.assign(outdoor_c=t["outdoor_c"] * 1.8 + 32),
    "heat in kW": lambda t: t.assign(heat_w=t["heat_w"] / 1000),
}


def errors(found, room):
    """Return how far off each key is that the true room has, as a part of its value."""
    keys = [key for key in KEYS if getattr(room, key)]
    if not room.mass_conductance_w_k:
        keys.remove("mass_capacity_j_k")
    return {key: abs(found[key] / getattr(room, key) - 1) for key in keys}
