"""The report's figures as PDF and SVG, at the width of a journal's column."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from heatlab.scenarios.report.charts import PRICE
from heatlab.scenarios.report.study.chart import BAND_OPACITY, Chart, Series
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
_FORMATS = {"line": "-", "dotted": ":", "joined": "o-", "points": "o"}


def write_figures(charts: Sequence[Chart], folder: Path, label: str) -> None:
    """Write each chart in both formats. `label` goes in a corner of each."""
    folder.mkdir(exist_ok=True)
    with rc_context(_STYLE), warnings.catch_warnings(action="ignore"):  # of missing glyphs
        for chart in charts:
            figure, name = _figure(chart, label), re.sub(r"[^\w.]+", "-", chart.name)[:100]
            for suffix in ("pdf", "svg"):
                figure.savefig(content := io.BytesIO(), format=suffix)
                write_atomically(folder / f"{name}.{suffix}", content.getvalue())


def _figure(chart: Chart, label: str) -> Figure:
    names = chart.categories
    height_in = 0.9 + 0.2 * len(names) if chart.sideways else 2.8
    figure = Figure((_COLUMN_IN * (1.5 if chart.sideways else 1), height_in), layout="constrained")
    axes = figure.add_subplot()
    for series in chart.series:
        _draw(
            axes, series, [names.index(x) for x in series.x] if names else series.x, chart.sideways
        )
    across, up = (axes.yaxis, axes.xaxis) if chart.sideways else (axes.xaxis, axes.yaxis)
    across.set_label_text(chart.x_title)
    up.set_label_text(chart.y_title)
    if names:
        slant: Any = {"rotation": chart.slant, "ha": "right"} if chart.slant else {}
        across.set_ticks(range(len(names)), chart.ticks, **slant)
    if chart.sideways:
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.axvline(0, color="#7b8494", linewidth=0.8)
    if chart.y_range:
        axes.set_ylim(chart.y_range)
    if longest := max(len(series.name) for series in chart.series):
        columns = 50 // (longest + 6) or 1
        figure.legend(loc="outside upper center", ncols=columns, frameon=False, columnspacing=1)
    axes.set_title(label, loc="right", fontsize=6.5, color=PRICE)
    return figure


def _draw(axes: Axes, series: Series, x: Sequence[float], sideways: bool) -> None:
    y, low, high = (np.array(each, float) for each in (series.y, series.low, series.high))
    points: Any = (y, x) if sideways else (x, y)
    axes.plot(*points, _FORMATS[series.style], color=series.colour, label=series.name)
    if len(low) and series.style == "line":
        axes.fill_between(x, low, high, color=series.colour, alpha=BAND_OPACITY, linewidth=0)
    elif len(low):
        (axes.hlines if sideways else axes.vlines)(x, low, high, color=series.colour, linewidth=0.8)
