"""Temperature, power, price and weather, step by step."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure, Scatter

from heatlab.scenarios.report.charts import (
    BAND,
    GREY,
    PRICE,
    panels,
    plain,
    time_lines,
    wall_clock,
    y_axis,
)
from heatlab.scenarios.report.run import RunView
from heatlab.scenarios.report.section import Section
from heatlab.scenarios.runs.scores import room_c
from heatlab.twin.clock import STEP_S

_FIRST_VIEW_DAYS = 2
_CONTENDERS_SHOWN = 3  # more temperatures than these and the baselines are a tangle
_LANE_PX = 34


def step_by_step(run: RunView) -> Section:
    """Return the section with every step of the run."""
    hidden = run.ranking[_CONTENDERS_SHOWN:]
    offsets = wall_clock(run.times, run.timezone) - wall_clock(run.times, "UTC")
    change = "; where its clocks change, an hour is skipped or drawn twice"
    return Section(
        "Step by step",
        [
            "Drag across the figure to zoom in, double-click to see the whole run, "
            "and click a name in the legend to hide or show its temperature; a double click "
            "shows it alone. The comfort band is shaded."
        ],
        [signals_figure(run.steps, run.colours, run.timezone, hidden)],
        notes=[
            f"Times are in {run.timezone}{change if offsets.nunique() > 1 else ''}. "
            "Zoomed out, temperatures and prices keep their extremes, and power is averaged."
        ],
    )


def signals_figure(
    steps: Mapping[str, pd.DataFrame],
    colours: Mapping[str, str],
    timezone: str,
    hidden: Container[str] = (),
) -> Figure:
    """Draw some rows of each controller, at least one. The view opens on the last days."""
    first = next(iter(steps.values()))

    def lines(values: pd.Series, name: str, panel: int, **style: Any) -> list[Scatter]:
        style = {"showlegend": False, "yhoverformat": ".2f", "yaxis": y_axis(panel), **style}
        return time_lines(first["time"], values.round(2), timezone, name=name, **style)

    lanes = len(steps)
    figure = panels(
        [
            "Indoor temperature, °C",
            "Price, EUR/MWh",
            "Electric power, kW",
            *[""] * (lanes - 1),
            "Outdoor temperature, °C",
        ],
        [240, 100, *[_LANE_PX] * lanes, 70],
    )
    edge: dict[str, Any] = {
        "line": {"width": 0, "shape": "hv"},
        "hoverinfo": "skip",
        "legendgroup": "band",
    }
    edge["connectgaps"] = True  # plotly cannot fill between lines that have gaps
    lows = lines(first["low_c"], "comfort band", 0, **edge)
    highs = lines(first["high_c"], "comfort band", 0, fill="tonexty", fillcolor=BAND, **edge)
    traces = [trace for pair in zip(lows, highs, strict=True) for trace in pair]
    peak_kw = max(rows["power_w"].max() for rows in steps.values()) / 1e3
    for lane, (name, rows) in enumerate(steps.items(), start=2):
        colour = colours[name]
        traces += lines(
            room_c(rows),
            name,
            0,
            line={"color": colour, "width": 1.3},
            showlegend=True,
            visible="legendonly" if name in hidden else True,
        )
        lane_traces = lines(
            rows["power_w"] / 1e3,
            name,
            lane,
            mean=True,
            legendgroup="",
            line={"color": colour, "width": 0, "shape": "hv"},
            fill="tozeroy",
            fillcolor=colour,
        )
        # A fill would run straight across a gap, as if the heater had.
        traces += [trace.update(y=np.nan_to_num(trace.y)) for trace in lane_traces]
        _label_lane(figure, lane, name, peak_kw if peak_kw > 0 else 1)
    price_line = {"color": PRICE, "width": 1.4, "shape": "hv"}
    traces += lines(first["price_eur_mwh"], "price", 1, line=price_line)
    traces += lines(first["outdoor_c"], "outdoors", lanes + 2, line={"color": GREY, "width": 1.4})
    wall = wall_clock(first["time"], timezone)
    start, end = wall.min(), wall.max() + pd.Timedelta(seconds=STEP_S)
    view = max(start, end - pd.Timedelta(days=_FIRST_VIEW_DAYS)), end
    return figure.add_traces(traces).update_layout(
        showlegend=True,
        meta={"zoom_buttons": True},
        xaxis={"range": [moment.isoformat() for moment in view]},
    )


def _label_lane(figure: Figure, lane: int, name: str, peak_kw: float) -> None:
    axis = y_axis(lane)
    figure.layout[axis.replace("y", "yaxis")].update(
        range=[0, peak_kw * 1.9], tickvals=[peak_kw], tickformat=".2~r", showgrid=False
    )
    figure.add_annotation(
        text=plain(name),
        showarrow=False,
        font={"size": 11},
        borderpad=0,
        xref="paper",
        x=0,
        xanchor="left",
        yref=f"{axis} domain",
        y=1,
        yanchor="top",
    )
