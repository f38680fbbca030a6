"""Policy maps: at which times and temperatures a plan starts the heater."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure, Heatmap

from heatlab.scenarios.report.charts import (
    COOLING_MAP,
    GREY,
    HEATING_MAP,
    INK,
    PRICE,
    panels,
    time_lines,
    wall_clock,
)
from heatlab.scenarios.report.run import RunView
from heatlab.scenarios.report.section import Section
from heatlab.scenarios.report.words import date
from heatlab.twin.clock import STEP_S
from heatlab.twin.errors import InputError


def policy_maps(run: RunView) -> Section | None:
    """Return the first, middle and last map of each controller that has any."""
    figures, cooling = [], run.scenario.comfort.cooling
    for name, rows in run.steps.items():
        path = run.folder.replans_path(name)
        try:
            replans = run.folder.replans(name) if path.exists() else []
            maps = [replan["policy_map"] for replan in replans if replan.get("policy_map")]
            for policy_map in _telling(maps, rows["time"].iloc[-1].timestamp()):
                made = pd.Timestamp(policy_map["time_s"][0], unit="s", tz=run.timezone)
                title = f"{name}, {date(made)}"
                figures.append(policy_figure(title, policy_map, rows, run.timezone, cooling))
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"{path}: not the replans as heatlab wrote them ({error})") from None
    if not figures:
        return None
    colour, unit = "blue" if cooling else "orange", run.words.unit
    return Section(
        "Policy maps",
        [
            f"Each map is one plan: at the times and temperatures in {colour}, it would start the "
            f"{unit} if that is off. A plan that follows prices is {colour} where they are low."
        ],
        figures,
        notes=[
            "The lines are the temperature that was then measured and the price that was paid. "
            f"The {unit} also starts outside the {colour}: when the controller explores, when the "
            "backup rule steps in, and once a later plan has taken over."
        ],
    )


def _telling(maps: list[dict[str, Any]], last_s: float) -> list[dict[str, Any]]:
    """Pick up to three, if possible among those whose hours the run has covered."""
    begun = [each for each in maps if each["time_s"] and each["time_s"][0] <= last_s]
    maps = [each for each in begun if each["time_s"][-1] <= last_s] or begun
    return [maps[i] for i in sorted({0, len(maps) // 2, len(maps) - 1})] if maps else []


def policy_figure(
    title: str,
    policy_map: Mapping[str, Any],
    steps: pd.DataFrame,
    timezone: str,
    cooling: bool = False,
) -> Figure:
    """Draw a map of `replans.jsonl`, with the temperature and the prices that followed."""
    times = pd.Series(pd.to_datetime(policy_map["time_s"], unit="s", utc=True))
    indoor_c = policy_map["indoor_c"]
    on = np.array([[int(cell) for cell in row] for row in policy_map["on"]], np.uint8)
    wall = wall_clock(times, timezone)
    # A heatmap's axis cannot run backwards, so an hour that the clocks repeat is shown once.
    once = ~wall.duplicated()
    spacing = times.diff().min() if len(times) > 1 else pd.Timedelta(seconds=STEP_S)
    edges = [*wall[once], wall.max() + spacing]
    figure = panels([title, "Price, EUR/MWh"], [170, 56])
    figure.add_trace(
        Heatmap(
            x=[edge.isoformat() for edge in edges],
            y=indoor_c,
            z=on[once.to_numpy()].T,
            zmin=0,
            zmax=1,
            colorscale=COOLING_MAP if cooling else HEATING_MAP,
            showscale=False,
            hoverinfo="skip",
        )
    )
    if not on.any():  # or the empty map would look like a fault
        low_middle = {"xref": "paper", "x": 0.5, "yref": "y domain", "y": 0.08}
        figure.add_annotation(
            text="this plan only waits", showarrow=False, font={"color": GREY}, **low_middle
        )
    rows = steps[steps["time"].between(times.iloc[0], times.iloc[-1] + spacing, "left")]
    figure.add_traces(
        time_lines(
            rows["time"],
            rows["measured_c"],
            timezone,
            name="measured",
            line={"color": INK, "width": 1.2},
            yhoverformat=".2f",
        )
        + time_lines(
            rows["time"],
            rows["price_eur_mwh"],
            timezone,
            name="price",
            line={"color": PRICE, "width": 1.4, "shape": "hv"},
            yaxis="y2",
            yhoverformat=".1f",
        )
    )
    return figure.update_layout(
        meta={"tile": True},
        showlegend=False,
        xaxis={"range": [edges[0].isoformat(), edges[-1].isoformat()], "nticks": 4, "ticks": ""},
        yaxis={"ticksuffix": " °C", "ticks": ""},
        yaxis2={"nticks": 4},
    )
