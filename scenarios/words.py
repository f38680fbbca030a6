"""Spelling figures for people, in pages, in the terminal and in stored sentences."""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.feeds.prices import ObjectiveTable

UNDEFINED = "–"
MAY_BE_CHANCE = "That may be chance: the interval includes zero."
FELT_KH_A_DAY = 1  # this much more discomfort than the other's belongs in a headline
_LONGEST_VALUE = 60


class Words(NamedTuple):
    """What things are called in a room that is heated or cooled, and in a home."""

    unit: str
    stored: str
    felt: str  # the side of the band that people feel
    place: str = "room"


HEATING = Words("heater", "heat", "cold")
COOLING = Words("air conditioner", "cold", "warm")
HOME = Words("heat pump", "heat", "cold", "home")
# What may be generated in a run of real prices and weather.
MADE_UP = {"home.load": "household load", "home.tank.draws": "hot-water use"}
MADE_UP |= {"fleet": "fleet", "grid": "network"}
_INPUTS = MADE_UP | {"home.pv": "PV", "fleet.file": "fleet", "fleet.limit": "limit"}


def input_name(key: str) -> str:
    """Name an entry of a summary's `inputs`, as in "hot-water use"."""
    return _INPUTS.get(key, key)


def capitalised(text: str) -> str:
    """Begin a text with a capital, and leave its other letters alone."""
    return text[:1].upper() + text[1:]


def number(value: float | None, decimals: int, unit: str = "") -> str:
    """Spell a number with a true minus sign, which a rounded zero never has."""
    if value is None or math.isnan(value):
        return UNDEFINED
    return f"{value:z,.{decimals}f}".replace("-", "−") + unit


def euros(value: float | None, decimals: int = 2) -> str:
    """Spell an amount as €1.50 or −€1.50."""
    if value is None:
        return UNDEFINED
    return f"€{number(value, decimals)}".replace("€−", "−€")


def count(amount: float, noun: str) -> str:
    """Spell "1 day" or "2.5 days"."""
    figure = number(amount, 1).removesuffix(".0")
    return f"{figure} {noun}" if figure == "1" else f"{figure} {noun}s"


def duration(steps: int) -> str:
    """Spell the length of some steps in minutes, hours or days."""
    if steps < STEPS_PER_HOUR:
        return count(steps * STEP_S / 60, "minute")
    if steps < STEPS_PER_DAY:
        return count(steps / STEPS_PER_HOUR, "hour")
    return count(steps / STEPS_PER_DAY, "day")


def hours(length_h: float) -> str:
    """Spell a sum of hours, which need not follow each other."""
    return count(length_h, "hour") if length_h >= 1 else count(round(60 * length_h), "minute")


def date(moment: pd.Timestamp) -> str:
    """Spell a day as 1 Dec 2024."""
    return f"{moment.day} {moment:%b %Y}"


def date_and_time(moment: pd.Timestamp) -> str:
    """Spell a moment as 1 Dec 2024, 13:05."""
    return f"{date(moment)}, {moment:%H:%M}"


def listed(items: Sequence[str]) -> str:
    """Join items as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def value_in_words(value: Any) -> str:
    """Spell the value of a scenario's key, cut short if it is long."""
    text = json.dumps(value, ensure_ascii=False, default=str).replace('"', "")
    text = "none" if value is None else f"{value:.6g}" if isinstance(value, float) else text
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."


def objective_extras(objective: ObjectiveTable, priced: bool = False) -> str:
    """Name what an objective counts beside the bill, such as "starts and comfort"."""
    extras = []
    if start_eur := objective.start_cost_eur:
        extras.append(f"€{start_eur:g} for each start" if priced else "starts")
    if discomfort_eur := objective.discomfort_cost_eur_kh:
        extras.append(f"€{discomfort_eur:g} for each K·h outside the band" if priced else "comfort")
    if objective.extra:
        extras.append("the extra cost per MWh")
    return listed(extras)


def sums_and_means(place: str) -> str:
    """Say how to read the figures of a fleet of homes or rooms."""
    return (
        "Money, energy and power are the whole fleet's. "
        f"Temperatures, kelvin-hours and starts are those of the mean {place}."
    )


def in_columns(rows: Sequence[Sequence[str]], names: int = 1) -> list[str]:
    """Lay out cells for a terminal: the first `names` columns flush left, the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            [*map(str.ljust, row[:names], widths), *map(str.rjust, row[names:], widths[names:])]
        )
        for row in rows
    ]


def table_lines(table: pd.DataFrame) -> list[str]:
    """Lay out figures in columns, and a table of names and texts as a list."""
    rows = list(table.itertuples(index=False))
    if len(table.columns) == 2:
        width = max(len(name) for name, _ in rows) + 2
        indent = "\n" + " " * width
        return [f"{name}:".ljust(width) + text.replace("\n", indent) for name, text in rows]
    parts = (str(heading).replace(",", "").partition("\n") for heading in table)
    headings = [(name.lower(), unit) for name, _, unit in parts]
    return in_columns([*zip(*headings, strict=True), *rows])
