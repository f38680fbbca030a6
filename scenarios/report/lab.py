"""The opening of a live lab's report: its bill, who ruled when, and what the record lacks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from heatlab.scenarios.report.answer import KELVIN_HOURS, comfort
from heatlab.scenarios.report.run import RunView
from heatlab.scenarios.report.section import Section
from heatlab.scenarios.report.words import duration, euros, listed, number
from heatlab.scenarios.runs.scores import own_scores, started
from heatlab.twin.clock import STEP_S, STEPS_PER_DAY
from heatlab.twin.records import quality

_RULERS = {
    quality.SHADOW: "Shadow",
    quality.BASELINE: "Trial: thermostat",
    quality.FALLBACK: "Fallback",
    quality.MANUAL: "Changed by hand",
    quality.STOP: "Stopped",
}


def lab_answer(run: RunView) -> Section:
    """Return the result in words, and the scores under each ruler."""
    ((name, steps),) = run.steps.items()
    scores, table = run.scores[name], _table(name, steps)
    headline = (
        f"Over {duration(len(steps))}, the lab ran up a bill of {euros(scores['cost_eur'])} "
        f"for {number(scores['energy_kwh'], 1, ' kWh')}."
    )
    notes = [KELVIN_HOURS]
    if len(table) > 1:
        notes.insert(0, "Each row had its own weather and prices, so the bills prove no saving.")
    if steps["indoor_c"].isna().all():
        notes.append("Temperatures are the sensor's. A step without a reading adds no discomfort.")
    paragraphs = [headline, comfort(run, name), _lacks(steps), " ".join(run.conditions)]
    return Section("Result", list(filter(None, paragraphs)), table=table, notes=notes)


def _lacks(steps: pd.DataFrame) -> str:
    spanned = int((steps["time"].iloc[-1] - steps["time"].iloc[0]).total_seconds()) // STEP_S + 1
    counts = {
        "no row, and so no bill, for": spanned - len(steps),
        "no temperature for": steps["measured_c"].isna().sum(),
        "an estimated price for": quality.has(steps["quality"], quality.PRICE).sum(),
    }
    parts = [f"{what} {duration(int(rows))}" for what, rows in counts.items() if rows > 0]
    return f"The record has {listed(parts)}." if parts else ""


def _table(name: str, steps: pd.DataFrame) -> pd.DataFrame:
    ruled = {title: quality.has(steps["quality"], word) for word, title in _RULERS.items()}
    ruled = {name: ~quality.has(steps["quality"], *_RULERS)} | ruled
    tenths = partial(number, decimals=1)
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "steps": ("Time", duration),
        "cost_eur": ("Bill", euros),
        "energy_kwh": ("Energy\nkWh", tenths),
        "mean_indoor_c": ("Mean indoor\n°C", partial(number, decimals=2)),
        "too_cold_kh": ("Too cold\nK·h", tenths),
        "too_warm_kh": ("Too warm\nK·h", tenths),
        "starts_per_day": ("Starts\na day", tenths),
    }
    starts = started(steps)
    scores = {
        title: own_scores(steps[rows])
        | {"steps": int(rows.sum()), "starts_per_day": starts[rows].mean() * STEPS_PER_DAY}
        for title, rows in ruled.items()
        if rows.any()
    }
    return pd.DataFrame(
        {"In charge": list(scores)}
        | {
            heading: [spell(each[key]) for each in scores.values()]
            for key, (heading, spell) in columns.items()
        }
    )
