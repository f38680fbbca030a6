"""What the figures share: colours, stacked panels, and lines on a local time axis."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure, Scatter

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import STEP_S

INK = "#1d2433"
GREY = "#7b8494"
PRICE = "#8a5a00"
BAND = "rgba(90, 120, 160, 0.11)"
# A policy map's cells, where the plan waits and where it starts the unit.
HEATING_MAP, COOLING_MAP = ("#eef3f9", "#f6b98c"), ("#f6f7f9", "#8cc4f0")
# The first six are Okabe and Ito's, which stay apart for colour-blind readers.
_PALETTE = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#6f42c1", "#8c564b", "#9a9a00", "#e0245e", "#00727a", "#332288"),
)
# Figures are made in the light theme, and the page swaps these colours. Others suit both themes.
ON_DARK = {
    INK: "#e6e9ef",
    GREY: "#8f99aa",
    PRICE: "#e3b765",
    BAND: "rgba(140, 170, 215, 0.16)",
    **dict(zip(HEATING_MAP, ("#212937", "#9a5320"), strict=True)),
    **dict(zip(COOLING_MAP, ("#23262d", "#27649a"), strict=True)),
    "#0072b2": "#3592e0",
    "#56b4e9": "#9adcf5",
    "#6f42c1": "#a583ec",
    "#8c564b": "#bd8779",
    "#00727a": "#27b5bd",
    "#332288": "#7b7fe0",
}
_WIDEST_SHARES = (-3.0, 2.0)
_LONGEST_GAP = pd.Timedelta(days=7)  # that is spelled out step by step; a longer one ends a piece
_MARGIN = {"l": 56, "r": 12, "t": 28, "b": 56}
_TIME_AXIS = {
    "type": "date",
    "hoverformat": "%a %-d %b %Y, %H:%M",
    "tickformatstops": [
        {"dtickrange": [None, 86_399_999], "value": "%H:%M\n%-d %b"},
        {"dtickrange": [86_400_000, None], "value": "%-d %b\n%Y"},
    ],
}


def plain(text: str) -> str:
    """Keep text from being read as plotly's markup."""
    return html.escape(text, quote=False).replace("%{", "%&#123;")


def colours_of(types: Mapping[str, str]) -> dict[str, str]:
    """Return a colour for each controller, given its type. The two baselines are grey and black."""
    baselines, others = {"thermostat": GREY, "optimum": INK}, cycle(_PALETTE)
    return {name: baselines.pop(kind, "") or next(others) for name, kind in types.items()}


def panels(titles: Sequence[str], heights_px: Sequence[int], gap_px: int = 30) -> Figure:
    """Return panels above each other on one time axis. Their y axes are `y`, `y2` and so on."""
    gaps_px = [gap_px if title else 4 for title in titles]
    total_px = sum(heights_px) + sum(gaps_px[1:])
    layout: dict[str, Any] = {
        "template": "none",
        "height": total_px + _MARGIN["t"] + _MARGIN["b"],
        "margin": _MARGIN,
        "hovermode": "x unified",
        "xaxis": _TIME_AXIS | {"anchor": y_axis(len(titles) - 1)},
        "annotations": [],
    }
    top_px = total_px + gaps_px[0]
    for index, (title, height_px) in enumerate(zip(titles, heights_px, strict=True)):
        top_px -= gaps_px[index]
        domain = [(top_px - height_px) / total_px, top_px / total_px]
        layout[y_axis(index).replace("y", "yaxis")] = {"domain": domain, "fixedrange": True}
        if title:
            layout["annotations"].append(
                {"text": f"<b>{plain(title)}</b>", "name": "title", "showarrow": False}
                | {"xref": "paper", "x": 0, "xanchor": "left", "align": "left"}
                | {"yref": f"{y_axis(index)} domain", "y": 1, "yanchor": "bottom"}
            )
        top_px -= height_px
    return Figure(layout=layout)


def y_axis(panel: int) -> str:
    """Return what a trace calls the y axis of a panel, counted from 0 at the top."""
    return f"y{panel + 1}" if panel else "y"


def wall_clock(times: pd.Series, timezone: str) -> pd.Series:
    """Return UTC timestamps as the zone's clocks show them: plotly knows no time zones."""
    return times.dt.tz_convert(timezone).dt.tz_localize(None)


def wall_clock_texts(times: pd.Series, timezone: str) -> list[str]:
    """Spell UTC timestamps to the minute, as the x values of a trace on a local time axis."""
    return wall_clock(times, timezone).dt.strftime("%Y-%m-%d %H:%M").tolist()


def share_range(curves: Floats) -> tuple[float, float]:
    """Return an axis for savings shares, a curve to a row, that their wild first days may leave.

    It holds both baselines and the end of every curve.
    """
    shares, ends = np.append(curves, [0, 1]), np.append(curves[:, -1], _WIDEST_SHARES)
    low, high = max(np.nanmin(shares), np.nanmin(ends)), min(np.nanmax(shares), np.nanmax(ends))
    margin = (high - low) / 10
    return low - margin, high + margin


def time_lines(
    times: pd.Series, values: Any, timezone: str, *, name: str, mean: bool = False, **style: Any
) -> list[Scatter]:
    """Return a value a step as a line on a local time axis, in pieces where the clocks change.

    Zoomed out, the page draws the extremes of each stretch of steps, or with `mean` their mean.
    """
    given = pd.Series(np.asarray(values, np.float32), pd.DatetimeIndex(times))
    stretches = given.groupby(given.index.to_series().diff().gt(_LONGEST_GAP).cumsum())
    series = pd.concat([part.asfreq(f"{STEP_S}s") for _, part in stretches] or [given])
    wall = wall_clock(series.index.to_series(), timezone)
    piece = wall.diff().ne(pd.Timedelta(seconds=STEP_S)).cumsum()
    style = {"mode": "lines", "legendgroup": plain(name), **style}
    return [
        Scatter(
            x0=wall[part.index[0]].isoformat(),
            dx=STEP_S * 1000,
            y=part.to_numpy(),
            name=plain(name),
            meta={"thin": "mean" if mean else "extremes"},
            **(style if number == 1 else style | {"showlegend": False}),
        )
        for number, part in series.groupby(piece)
    ]


@dataclass(frozen=True)
class Section:
    """A heading, then paragraphs, a table, figures, and notes in small print.

    All text is plain, and the page escapes it; inside a figure, `charts.plain` does. The page also
    styles each figure and labels it if the data is synthetic. The table's cells are shown as they
    are, so spell numbers first. Its first column names the rows, and its index is left out.
    """

    title: str
    paragraphs: Sequence[str] = ()
    figures: Sequence[Figure] = ()
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()
