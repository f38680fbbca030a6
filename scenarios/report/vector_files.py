"""Charts as PDF and SVG, at the width of a journal's column.

plotly's own export needs a browser, so matplotlib redraws what `charts.chart` made.
"""

import io
import re
import warnings
from collections.abc import Sequence
from html import unescape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from plotly.graph_objects import Bar, Scatter
from plotly.graph_objects import Figure as Chart

from heatlab.scenarios.report.charts import GREY, PRICE
from heatlab.twin.core.files import write_atomically

_COLUMN_IN = 3.5
_STYLE: Any = {
    "font.size": 8,
    "text.parse_math": False,  # a user's $ is a dollar
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#eceff4",
    "lines.linewidth": 1.2,
    "lines.markersize": 3,
}
_FORMATS = {"lines": "-", "lines+markers": "o-", "markers": "o"}


def write_figures(charts: Sequence[Chart], folder: Path, label: str) -> None:
    """Write each chart in both formats. `label` goes in a corner of each."""
    folder.mkdir(exist_ok=True)
    with rc_context(_STYLE), warnings.catch_warnings(action="ignore"):  # of missing glyphs
        for chart in charts:
            figure = _figure(chart, label)
            name = re.sub(r"[^\w.]+", "-", chart.layout.meta["name"])[:100]
            for suffix in ("pdf", "svg"):
                figure.savefig(content := io.BytesIO(), format=suffix)
                write_atomically(folder / f"{name}.{suffix}", content.getvalue())


def _figure(chart: Chart, label: str) -> Figure:
    x_axis, y_axis = chart.layout.xaxis, chart.layout.yaxis
    sideways = y_axis.type == "category"
    names = (y_axis if sideways else x_axis).categoryarray or ()
    size_in = (1.5 * _COLUMN_IN, 0.9 + 0.2 * len(names)) if sideways else (_COLUMN_IN, 2.8)
    figure = Figure(size_in, layout="constrained")
    axes = figure.add_subplot()
    places = {name: place for place, name in enumerate(names)}
    for number, trace in enumerate(chart.data):
        if isinstance(trace, Bar):
            width = 0.8 / len(chart.data)
            x = [places[name] - 0.4 + width * (number + 0.5) for name in trace.x]
            axes.bar(x, trace.y, width, color=trace.marker.color, label=unescape(trace.name))
        else:
            _draw(axes, trace, places)
    for axis, given in ((axes.xaxis, x_axis), (axes.yaxis, y_axis)):
        axis.set_label_text(unescape(given.title.text))
        if given.ticktext:
            slant: Any = {"rotation": -given.tickangle, "ha": "right"} if given.tickangle else {}
            axis.set_ticks(range(len(names)), map(unescape, given.ticktext), **slant)
    if sideways:
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.axvline(0, color=GREY, linewidth=0.8)
    if y_axis.range:
        axes.set_ylim(y_axis.range)
    if longest := max(len(unescape(trace.name or "")) for trace in chart.data):
        columns = 50 // (longest + 6) or 1
        figure.legend(loc="outside upper center", ncols=columns, frameon=False, columnspacing=1)
    axes.set_title(label, loc="right", fontsize=6.5, color=PRICE)
    return figure


def _draw(axes: Axes, trace: Scatter, places: dict[str, int]) -> None:
    x, y = (np.array([places.get(v, v) for v in values], float) for values in (trace.x, trace.y))
    if trace.fill:
        axes.fill(x, y, color=trace.fillcolor, alpha=trace.opacity, linewidth=0)
        return
    form, colour = ":" if trace.line.dash else _FORMATS[trace.mode], trace.line.color
    axes.plot(x, y, form, color=colour, label=unescape(trace.name))
    for bars, lines, at, to in (
        (trace.error_x, axes.hlines, y, x),
        (trace.error_y, axes.vlines, x, y),
    ):
        if bars.array is not None:
            lines(at, to - bars.arrayminus, to + bars.array, color=colour, linewidth=0.8)
