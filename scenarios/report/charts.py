"""The chart layer: colours, panels on a local time axis, and series with their ranges.

Every chart is a plotly figure, on a page and in a vector file alike.
"""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, Literal

import numpy as np
import pandas as pd
from plotly.graph_objects import Bar, Figure, Scatter

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import STEP_S

INK = "#1d2433"
GREY = "#7b8494"
PRICE = "#8a5a00"
ALARM = "#c2352b"
STRAIN = "#8fb4d9", "#e8c33a", "#e8833a", ALARM  # from easy to beyond a rating
BAND = "rgba(90, 120, 160, 0.11)"
# A policy map's cells, where the plan waits and where it starts the unit.
HEATING_MAP, COOLING_MAP = ("#eef3f9", "#f6b98c"), ("#f6f7f9", "#8cc4f0")
FLOWS = {
    "household": "#b4bcc9",
    "heating": "#e8833a",
    "hot water": "#3f9fd8",
    "backup element": ALARM,
    "battery takes": "#2e9c7a",
    "PV": "#f2cf4a",
    "battery gives": "#8fd6bd",
}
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
    FLOWS["household"]: "#566074",
    FLOWS["PV"]: "#a88a1c",
    FLOWS["battery gives"]: "#27614e",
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
_BAND_OPACITY = 0.16
_MODES = {"joined": "lines+markers", "points": "markers"}
_DASHES = {"dotted": "dot", "dashed": "dash"}
_MOST_SORTED = 800
_ROW_PX, _BAR_PX, _LEGEND_ROW_PX = 26, 10, 19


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


def sorted_curve(values: Floats) -> tuple[Ints, Floats]:
    """Return places from 0, and the values there once sorted. Many are thinned, but at the ends."""
    shares = (1 - np.cos(np.linspace(0, np.pi, _MOST_SORTED))) / 2
    places = np.unique((shares * (len(values) - 1)).round().astype(np.int64))
    return places, np.sort(values)[places]


def time_lines(
    times: pd.Series,
    values: Any,
    timezone: str,
    *,
    name: str,
    mean: bool = False,
    every_s: int = STEP_S,
    **style: Any,
) -> list[Scatter]:
    """Return a value a step as a line on a local time axis, in pieces where the clocks change.

    Zoomed out, the page draws the extremes of each stretch of steps, or with `mean` their mean.
    With a longer `every_s`, the line holds only the means of such stretches, to two decimals.
    """
    given = pd.Series(np.asarray(values, np.float32), pd.DatetimeIndex(times))
    if every_s != STEP_S:
        means = given.groupby(pd.DatetimeIndex(times).floor(f"{every_s}s")).mean()
        given = means.round(2).astype(np.float32)  # the page reads no other type
    stretches = given.groupby(given.index.to_series().diff().gt(_LONGEST_GAP).cumsum())
    series = pd.concat([part.asfreq(f"{every_s}s") for _, part in stretches] or [given])
    wall = wall_clock(series.index.to_series(), timezone)
    piece = wall.diff().ne(pd.Timedelta(seconds=every_s)).cumsum()
    style = {"mode": "lines", "legendgroup": plain(name), **style}
    return [
        Scatter(
            x0=wall[part.index[0]].isoformat(),
            dx=every_s * 1000,
            y=part.to_numpy(),
            name=plain(name),
            meta={"thin": "mean" if mean else "extremes"},
            **(style if number == 1 else style | {"showlegend": False}),
        )
        for number, part in series.groupby(piece)
    ]


def band_lines(
    times: pd.Series, low: Any, high: Any, timezone: str, panel: int, every_s: int = STEP_S
) -> list[Scatter]:
    """Return a comfort band, shaded, for a panel."""
    edge: dict[str, Any] = {
        "name": "comfort band",
        "every_s": every_s,
        "yaxis": y_axis(panel),
        "line": {"width": 0, "shape": "hv"},
        "hoverinfo": "skip",
        "legendgroup": "band",
        "showlegend": False,
        "connectgaps": True,  # plotly cannot fill between lines that have gaps
    }
    lows = time_lines(times, np.round(low, 2), timezone, **edge)
    highs = time_lines(times, np.round(high, 2), timezone, fill="tonexty", fillcolor=BAND, **edge)
    return [trace for pair in zip(lows, highs, strict=True) for trace in pair]


@dataclass(frozen=True, kw_only=True)
class Series:
    """Values, with a range for each: a band around a `line`, or else error bars.

    `x` holds numbers or names.
    """

    name: str
    colour: str
    style: Literal["line", "dotted", "dashed", "joined", "points", "bars"]
    x: Sequence[Any]
    y: Sequence[float]
    low: Sequence[float] = ()
    high: Sequence[float] = ()
    labels: Sequence[str] = ()  # shown when pointed at


def chart(
    name: str,
    x_title: str,
    y_title: str,
    series: Sequence[Series],
    *,
    tile: bool = False,
    sideways: bool = False,
    y_range: tuple[float, float] | None = None,
) -> Figure:
    """Return one pair of axes, which `vector_files` draws under this `name`.

    A `tile` takes a third of the page's width. If `sideways`, x runs down the side.
    """
    names = [each.name for each in series if each.name]
    categories = list(dict.fromkeys(x for each in series for x in each.x if isinstance(x, str)))
    in_a_row = (270 if tile else 950) // (50 + 7 * max(map(len, names), default=0)) or 1
    legend_px = _LEGEND_ROW_PX * -(-len(names) // in_a_row)
    x_axis: dict[str, Any] = {"title": {"text": plain(x_title), "standoff": 6}}
    y_axis: dict[str, Any] = {
        "title": {"text": plain(y_title), "standoff": 6},
        "range": y_range,
    }
    if sideways:  # differences are read against zero
        y_axis["rangemode"] = "tozero"
    if categories:
        most = 60 if sideways else 22  # a longer name, such as a path, keeps its end
        ticks = [each if len(each) <= most else f"…{each[1 - most :]}" for each in categories]
        slant = 35 if len(ticks) * max(map(len, ticks)) > 42 else 0
        x_axis |= {"type": "category", "categoryarray": list(map(plain, categories))}
        x_axis |= {"tickvals": x_axis["categoryarray"], "ticktext": list(map(plain, ticks))}
        x_axis |= {"autorange": "reversed"} if sideways else {"tickangle": -slant}
    else:
        x_axis["zeroline"] = False
    row_px = max(_ROW_PX, _BAR_PX * (1 + sum(each.style == "bars" for each in series)))
    plot_px = row_px * len(categories) + 20 if sideways else 280 - 60 * tile
    layout = {
        "template": "none",
        "height": plot_px + legend_px + 84,
        "margin": {"l": 56, "r": 12, "t": legend_px + 14, "b": 70},
        "showlegend": bool(names),
        "hovermode": "closest",
        "meta": {"tile": tile, "name": name},
        "xaxis": y_axis if sideways else x_axis,
        "yaxis": x_axis if sideways else y_axis,
    }
    return Figure([t for each in series for t in _traces(each, sideways)], layout)


def drawing(
    name: str, title: str, traces: Sequence[Scatter], height_px: int, *, to_scale: bool
) -> Figure:
    """Return a tile without axes, such as a network's. `to_scale` keeps its proportions."""
    hidden = {"visible": False, "type": "linear", "fixedrange": False}
    return (
        panels([title], [height_px])
        .add_traces(traces)
        .update_layout(
            xaxis=hidden,
            yaxis=hidden | ({"scaleanchor": "x"} if to_scale else {}),
            height=height_px + _MARGIN["t"] + 8,
            margin={"l": 8, "b": 8},
            showlegend=True,
            hovermode="closest",
            meta={"tile": True, "name": name},
        )
    )


def _traces(series: Series, sideways: bool) -> list[Scatter | Bar]:
    x = [plain(each) if isinstance(each, str) else each for each in series.x]
    y, low, high = (np.array(each, float) for each in (series.y, series.low, series.high))
    across, up = ("y", "x") if sideways else ("x", "y")
    shared = {across: x, up: y, f"{up}hoverformat": ".4g", "showlegend": bool(series.name)}
    shared |= dict.fromkeys(("name", "legendgroup"), plain(series.name))
    if series.style == "bars":
        return [Bar(shared, orientation="h" if sideways else "v", marker_color=series.colour)]
    trace = Scatter(
        shared,
        mode=_MODES.get(series.style, "lines"),
        line={"color": series.colour, "width": 1.8},
        marker={"size": 6},
        hovertext=[plain(label) for label in series.labels] or None,
    )
    if series.style in _DASHES:
        trace.update(line={"dash": _DASHES[series.style], "width": 1.2}, hoverinfo="skip")
    known = np.isfinite(low + high)
    if not known.any():
        return [trace]
    if series.style != "line":
        bars = {"array": high - y, "arrayminus": y - low, "thickness": 1.1, "width": 3}
        return [trace.update({f"error_{up}": bars})]
    edge = np.array(x)[known]
    band = Scatter(
        x=np.append(edge, edge[::-1]),
        y=np.append(low[known], high[known][::-1]),
        mode="none",
        fill="toself",
        fillcolor=series.colour,
        opacity=_BAND_OPACITY,
        legendgroup=plain(series.name),
        showlegend=False,
        hoverinfo="skip",
    )
    return [band, trace]
