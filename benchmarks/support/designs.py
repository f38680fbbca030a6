"""Which runs the learning tables rest on."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from support import foreign_room
from support.experiments import Experiment
from support.real_data import IMBALANCE_FILE, MONTHS, REPORTED_WINTERS, TUNING_WINTERS, winter_file

Tables = dict[str, dict[str, Any]]

EVERY_DATE = [(winter, month) for winter in REPORTED_WINTERS for month in MONTHS]
ONE_A_WINTER = [(winter, MONTHS[i % 3]) for i, winter in enumerate(REPORTED_WINTERS)]
TUNING_DATES = list(zip(TUNING_WINTERS, MONTHS, strict=True))
CORE: Tables = {name: {} for name in ("thermostat", "optimum", "mpc", "mabrl")}
START_COST = {"objective.start_cost_eur": 0.01}

RULES: Tables = {
    f"rule-{minutes}-{window}": {
        "type": "price-rule",
        "cheapest_hours": minutes / 60,
        "window_hours": window,
    }
    for minutes in (30, 60, 120, 180, 240)
    for window in (8, 11, 16, 24)
}
BANDS: Tables = {
    f"band-{tenths}": {"type": f"{Path(__file__).with_name('band.py')}:Band", "high_c": tenths / 10}
    for tenths in (202, 205, 210, 215, 220, 225, 230)
}
RUNNING_MEAN = {"memory": "running-mean", "support": "linear+elm"}
ABLATIONS: Tables = {
    "no virtual tuples": {"virtual_tuples": 0},
    "virtual tuples alone": {"virtual_weight": 1e9},
    "no shaping": {"shaping": False},
    "no exploration": {"exploration": 0},
    "the paper's exploration": {"exploration": 0.4, "exploration_risk": 1},
    "the paper's 8-hour horizon": {"horizon_hours": 8},
    "the newest forecast alone": {"forecast_memory": 0},
    "support model: grey box alone": {"support": "grey-box"},
    "support model: ELMs alone": {"support": "elm"},
    "no grey box: running mean, line and ELMs": RUNNING_MEAN,
    "no past in the state": {"memory": "none", "support": "elm"},
}
ON_TREES = {"type": "mabrl-paper", "horizon_hours": 24, "exploration": 0}
RELUCTANCES = (0.5, 2, 8, 30)
HABITS = [
    {"start": "06:30", "end": "08:30", "internal_gain_w": 500},
    {"start": "17:00", "end": "23:00", "internal_gain_w": 700},
]
ROOMS: Tables = {
    "half the mass": {"room.mass_capacity_j_k": 6e6},
    "double the mass": {"room.mass_capacity_j_k": 2.4e7},
    "double losses and heater": {"room.air_conductance_w_k": 220, "room.heat_w": 12_000},
    "no latch": {"comfort.latch": False},
    "night setback to 17 °C": {
        "comfort.schedule": [{"start": "23:00", "end": "06:00", "low_c": 17}]
    },
    "0.1 K sensor resolution": {"room.sensor_resolution_k": 0.1},
    "unmeasured gains of 150 to 700 W": {"room.internal_gain_w": 150, "room.schedule": HABITS},
    "COP that falls 0.08 a kelvin": {"room.cop_slope_per_k": 0.08},
}


def mabrl_variants(prefix: str, settings: Iterable[dict[str, Any]]) -> Tables:
    """Return a numbered controller for each table of settings."""
    return {f"{prefix}-{i}": {"type": "mabrl", **each} for i, each in enumerate(settings)}


def bands(dates: list[tuple[str, int]], names: Iterable[str]) -> Experiment:
    """Return thermostats with narrower bands."""
    return Experiment(dates, {name: BANDS[name] for name in names}, {"comfort.latch": False})


def rules(dates: list[tuple[str, int]], names: Iterable[str]) -> Experiment:
    """Return price rules."""
    return Experiment(dates, {name: RULES[name] for name in names})


FREE_STARTS = Experiment(EVERY_DATE, CORE)
PRICED_STARTS = Experiment(EVERY_DATE, CORE, START_COST)
RETAIL = Experiment(ONE_A_WINTER, CORE, {"tariff.fee_eur_mwh": 150})
PAPER = Experiment(ONE_A_WINTER, {"brl-paper": {}, "mabrl-paper": {}})
VARIANTS = Experiment(
    ONE_A_WINTER,
    mabrl_variants("without", ABLATIONS.values())
    | mabrl_variants("reluctant", ({"start_reluctance": each} for each in RELUCTANCES)),
)
TREES = Experiment(ONE_A_WINTER, {"trees": ON_TREES})
UNLIKE = {words: Experiment(ONE_A_WINTER, CORE, keys) for words, keys in ROOMS.items()}
CERTAIN = Experiment(
    ONE_A_WINTER,
    {name: {} for name in ("thermostat", "optimum", "mpc")},
    START_COST | {"room.sensor_noise_k": 0, "weather.forecast_error": "none"},
)
FOREIGN = Experiment(
    ONE_A_WINTER,
    {name: {} for name in ("thermostat", "price-rule", "mpc", "mabrl")}
    | mabrl_variants("support", [{"support": "grey-box"}, RUNNING_MEAN]),
    {"room.plant": foreign_room.PLANT},
)
_IMBALANCE = {"prices.file": str(IMBALANCE_FILE)}
_DAY_AHEAD = {"prices.estimate.file": str(winter_file("2024-25"))}
IMBALANCE = {
    words: Experiment([("2024-25", 11), ("2024-25", 2)], CORE, _IMBALANCE | keys)
    for words, keys in {"the last 14 days' profile": {}, "day-ahead prices": _DAY_AHEAD}.items()
}
