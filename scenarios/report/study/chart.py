"""A figure's content, apart from how it is drawn: on the page, or in a file for a paper."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from plotly.graph_objects import Figure, Scatter

from heatlab.scenarios.report.charts import Section, plain

BAND_OPACITY = 0.16
_MODES = {"line": "lines", "dotted": "lines", "joined": "lines+markers", "points": "markers"}
_ROW_PX, _LEGEND_ROW_PX = 26, 19


@dataclass(frozen=True, kw_only=True)
class Series:
    """Values, with a range for each: a band around a `line`, or else error bars."""

    name: str
    colour: str
    style: Literal["line", "dotted", "joined", "points"]
    x: Sequence[Any]
    y: Sequence[float]
    low: Sequence[float] = ()
    high: Sequence[float] = ()
    labels: Sequence[str] = ()  # shown when pointed at


@dataclass(frozen=True, kw_only=True)
class Chart:
    """One pair of axes. `x` holds numbers or names."""

    name: str  # of its file
    x_title: str
    y_title: str
    series: Sequence[Series]
    tile: bool = False  # a third of the page's width
    sideways: bool = False  # x runs down the side
    y_range: tuple[float, float] | None = None

    @property
    def categories(self) -> list[str]:
        return list(dict.fromkeys(x for s in self.series for x in s.x if isinstance(x, str)))

    @property
    def ticks(self) -> list[str]:
        """The categories. A long one, such as a path, keeps its end."""
        most = 60 if self.sideways else 22
        return [name if len(name) <= most else f"…{name[1 - most :]}" for name in self.categories]

    @property
    def slant(self) -> int:
        """The degrees by which the ticks must turn to stay apart."""
        crowded = len(self.ticks) * max(map(len, self.ticks), default=0) > 42
        return 35 if crowded and not self.sideways else 0


@dataclass(frozen=True)
class Part:
    """A section, whose figures are yet to be drawn."""

    section: Section
    charts: Sequence[Chart] = ()

    def drawn(self) -> Section:
        """Return the section as the page takes it."""
        return replace(self.section, figures=[_figure(chart) for chart in self.charts])


def _figure(chart: Chart) -> Figure:
    names = [series.name for series in chart.series if series.name]
    in_a_row = (270 if chart.tile else 950) // (50 + 7 * max(map(len, names), default=0)) or 1
    legend_px = _LEGEND_ROW_PX * -(-len(names) // in_a_row)
    x_axis: dict[str, Any] = {"title": {"text": plain(chart.x_title), "standoff": 6}}
    y_axis: dict[str, Any] = {
        "title": {"text": plain(chart.y_title), "standoff": 6},
        "range": chart.y_range,
    }
    if chart.sideways:  # differences are read against zero
        y_axis["rangemode"] = "tozero"
    if chart.categories:
        x_axis |= {"type": "category", "categoryarray": list(map(plain, chart.categories))}
        x_axis |= {"tickvals": x_axis["categoryarray"], "ticktext": list(map(plain, chart.ticks))}
        x_axis |= {"autorange": "reversed"} if chart.sideways else {"tickangle": -chart.slant}
    else:
        x_axis["zeroline"] = False
    plot_px = _ROW_PX * len(chart.categories) + 20 if chart.sideways else 280 - 60 * chart.tile
    layout = {
        "template": "none",
        "height": plot_px + legend_px + 84,
        "margin": {"l": 56, "r": 12, "t": legend_px + 14, "b": 70},
        "showlegend": bool(names),
        "hovermode": "closest",
        "meta": {"tile": chart.tile},
        "xaxis": y_axis if chart.sideways else x_axis,
        "yaxis": x_axis if chart.sideways else y_axis,
    }
    return Figure([t for series in chart.series for t in _traces(series, chart.sideways)], layout)


def _traces(series: Series, sideways: bool) -> list[Scatter]:
    x = [plain(each) if isinstance(each, str) else each for each in series.x]
    y, low, high = (np.array(each, float) for each in (series.y, series.low, series.high))
    across, up = ("y", "x") if sideways else ("x", "y")
    trace = Scatter(
        {across: x, up: y, f"{up}hoverformat": ".4g"},
        name=plain(series.name),
        legendgroup=plain(series.name),
        showlegend=bool(series.name),
        mode=_MODES[series.style],
        line={"color": series.colour, "width": 1.8},
        marker={"size": 6},
        hovertext=[plain(label) for label in series.labels] or None,
    )
    if series.style == "dotted":
        trace.update(line={"dash": "dot", "width": 1.2}, hoverinfo="skip")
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
        opacity=BAND_OPACITY,
        legendgroup=plain(series.name),
        showlegend=False,
        hoverinfo="skip",
    )
    return [band, trace]
