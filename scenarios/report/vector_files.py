"""Charts as matplotlib figures, to restyle, or to save as PDF and SVG at a journal's widths.

plotly's own export needs a browser, so matplotlib redraws what the chart layer made.
"""

import io
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from html import unescape
from itertools import chain, count
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator, MultipleLocator, StrMethodFormatter
from plotly.graph_objects import Figure as Chart

from heatlab.scenarios.report.charts import GREY, INK, PRICE
from heatlab.scenarios.report.page import Section
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.time import DAY_S

_COLUMN_IN, _PX_PER_IN = 3.5, 125
_LETTERS_PER_IN = 14.5
_STYLE: Any = {
    "font.size": 8,
    "text.parse_math": False,  # a user's $ is a dollar
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 8,
    "grid.color": "#eceff4",
    "lines.markersize": 3,
}
# For ticks of years, months, days, hours, minutes and seconds.
_DATES: Any = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"],
    "zero_formats": ["%Y", "%b", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%Y", "%d %b %Y", "%d %b %Y"],
}
_DASHES = {"dot": ":", "dash": "--", "dashdot": "-."}


@contextmanager
def _styled() -> Iterator[None]:
    with rc_context(_STYLE), warnings.catch_warnings(action="ignore"):  # of missing glyphs
        yield


class Figure(matplotlib.figure.Figure):
    """A figure that keeps its fonts when it is saved later, and that a notebook shows."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with _styled():
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png", dpi=130)
        return content.getvalue()


def figures_of(sections: Sequence[Section], synthetic: str) -> dict[str, Figure]:
    """Return each chart by its name, or else by its section's. `synthetic` labels all of them."""
    return dict(_each_figure(sections, synthetic))


def write_figures(sections: Sequence[Section], folder: Path, synthetic: str) -> None:
    """Write each chart in both formats."""
    folder.mkdir(exist_ok=True)
    for name, figure in _each_figure(sections, synthetic):
        for suffix in ("pdf", "svg"):
            figure.savefig(content := io.BytesIO(), format=suffix)
            write_atomically(folder / f"{name}.{suffix}", content.getvalue())


def _each_figure(sections: Sequence[Section], synthetic: str) -> Iterator[tuple[str, Figure]]:
    taken = set()
    for section in sections:
        for chart in section.figures:
            title = (chart.layout.meta or {}).get("name") or section.title.lower().replace("'", "")
            stem = re.sub(r"[^\w.]+", "-", title)[:100]
            names = chain([stem], (f"{stem}-{number}" for number in count(2)))
            taken.add(name := next(name for name in names if name not in taken))
            with _styled():
                figure = _Drawing(chart).labelled(synthetic and f"Synthetic {synthetic}")
            yield name, figure


def _text(markup: str | None) -> str:
    return unescape(re.sub("</?b>", "", markup or ""))


def _colour(given: str | None, default: str = INK) -> Any:
    if not (given or "").startswith("rgba"):
        return given or default
    *rgb, alpha = map(float, re.findall(r"[\d.]+", str(given)))
    return (*(part / 255 for part in rgb), alpha)


def _line(line: Any, default: str = INK) -> dict[str, Any]:
    return {
        "color": _colour(line.color, default),
        "linewidth": 0.65 * (1.8 if line.width is None else line.width),
        "linestyle": _DASHES.get(line.dash, "-"),
    }


class _Drawing:
    """One chart: a single pair of axes, or panels above each other on one x axis."""

    def __init__(self, chart: Chart) -> None:
        layout = self._layout = chart.layout
        self._traces = [trace for trace in chart.data if trace.visible != "legendonly"]
        self._sideways = layout.yaxis.type == "category"
        names = (layout.yaxis if self._sideways else layout.xaxis).categoryarray or ()
        self._places = {name: place for place, name in enumerate(names)}
        keys = sorted((key for key in layout if key.startswith("yaxis")), key=lambda k: (len(k), k))
        self._y_axes = {key.replace("axis", ""): layout[key] for key in keys}
        shares = [float(np.ptp(axis.domain or (0, 1))) for axis in self._y_axes.values()]
        self._figure = Figure(self._size_in(), layout="constrained")
        column = self._figure.subplots(len(keys), sharex=True, squeeze=False, height_ratios=shares)
        self._panels: dict[str, Axes] = dict(zip(self._y_axes, column[:, 0], strict=True))
        self._stacks: dict[tuple[Axes, str], Floats] = {}
        self._last_y: dict[Axes, Floats] = {}
        self._legend: dict[str, Any] = {}

    def labelled(self, label: str) -> Figure:
        """Draw it, with a label in its corner."""
        figure, letters = self._figure, int(_LETTERS_PER_IN * self._figure.get_figwidth())
        draw = {"scatter": self._scatter, "bar": self._bars, "heatmap": self._heatmap}
        for trace in self._traces:
            handle = draw[trace.type](self._panels[trace.yaxis or "y"], trace)
            if trace.name and trace.showlegend is not False and handle:
                self._legend.setdefault(_text(trace.name), handle)
        for shape in self._layout.shapes:
            self._shape(shape)
        for note in self._layout.annotations:
            self._note(note, letters)
        self._frame()
        if self._legend and self._layout.showlegend is not False:
            columns = letters // (max(map(len, self._legend)) + 6) or 1
            style: Any = {"ncols": columns, "frameon": False, "columnspacing": 1}
            figure.legend(self._legend.values(), self._legend, loc="outside upper center", **style)
        if label:
            label = textwrap.fill(label, letters)
            figure.supxlabel(label, x=0.99, ha="right", fontsize=6.5, color=PRICE)
        return figure

    def _size_in(self) -> tuple[float, float]:
        if self._sideways:
            bars = sum(trace.type == "bar" for trace in self._traces)
            return 1.5 * _COLUMN_IN, 1.1 + max(0.2, 0.1 * bars) * len(self._places)
        if self._layout.yaxis.domain is None:
            return _COLUMN_IN, 2.9
        columns = 1 if (self._layout.meta or {}).get("tile") else 2
        return columns * _COLUMN_IN, 0.4 + self._layout.height / _PX_PER_IN

    def _x(self, values: Any) -> Floats:
        """Return names, local times or numbers as places along an axis."""
        if self._layout.xaxis.type == "date":
            return dates.date2num(pd.to_datetime(list(values), format="ISO8601"))
        return np.array([self._places.get(value, value) for value in values], float)

    def _scatter(self, axes: Axes, trace: Any) -> Any:
        y = self._x(trace.y) if self._sideways else np.array(trace.y, float)
        if trace.x is None:
            x = self._x([trace.x0]) + np.arange(len(y)) * trace.dx / (1000 * DAY_S)
        else:
            x = self._x(trace.x)[: len(y)]  # plotly also ignores a last edge without a value
        if trace.connectgaps:
            x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        shade: Any = {"facecolor": _colour(trace.fillcolor), "alpha": trace.opacity, "linewidth": 0}
        if trace.fill == "toself":
            return axes.fill(x, y, **shade)[0]
        below, handle, is_held = np.zeros(len(y)), None, trace.line.shape == "hv"
        if trace.stackgroup:
            below = self._stacks.get((axes, trace.stackgroup), below)
            y = self._stacks[axes, trace.stackgroup] = below + y
        if trace.stackgroup or trace.fill:
            below = self._last_y[axes] if trace.fill == "tonexty" else below
            handle = axes.fill_between(x, below, y, step="post" if is_held else None, **shade)
        self._last_y[axes] = y
        if trace.line.width == 0:
            return handle
        mode = trace.mode or "lines"
        style = _line(trace.line, trace.marker.color or INK) | {"alpha": trace.opacity}
        style |= {"marker": "o" * ("markers" in mode), "label": _text(trace.name)}
        style |= {} if "lines" in mode else {"linestyle": "", "alpha": trace.marker.opacity}
        style |= {"marker": "s", "markersize": 6} if trace.marker.symbol == "square" else {}
        for bars, lines, at, to in (
            (trace.error_x, axes.hlines, y, x),
            (trace.error_y, axes.vlines, x, y),
        ):
            if bars.array is not None:
                lines(at, to - bars.arrayminus, to + bars.array, color=style["color"], lw=0.8)
        return axes.plot(x, y, drawstyle="steps-post" if is_held else "default", **style)[0]

    def _bars(self, axes: Axes, trace: Any) -> Any:
        group = [id(each) for each in self._traces if each.type == "bar"]
        places, sizes = (trace.y, trace.x) if self._sideways else (trace.x, trace.y)
        width = 0.8 / len(group)
        at = self._x(places) - 0.4 + width * (group.index(id(trace)) + 0.5)
        draw: Any = axes.barh if self._sideways else axes.bar
        return draw(at, sizes, width, color=trace.marker.color, label=_text(trace.name))

    def _heatmap(self, axes: Axes, trace: Any) -> None:
        """Its x values are the cells' edges, and its y values their middles."""
        y = np.array(trace.y, float)
        edges = np.interp(np.arange(len(y) + 1) - 0.5, np.arange(len(y)), y)
        colours = ListedColormap([colour for _, colour in trace.colorscale])
        style: Any = {"cmap": colours, "vmin": trace.zmin, "vmax": trace.zmax}
        # As an image within the file, since viewers show seams between vector cells.
        axes.pcolorfast(self._x(trace.x), edges, np.array(trace.z), **style)
        axes.grid(False)

    def _shape(self, shape: Any) -> None:
        """Draw a line or a box, which may span a panel's width, or the height of all."""
        is_wide = shape.xref in ("paper", "x domain")
        x = [shape.x0, shape.x1] if is_wide else self._x([shape.x0, shape.x1])
        is_tall = shape.yref == "paper"
        for axes in self._panels.values() if is_tall else [self._panels[shape.yref or "y"]]:
            if shape.type == "line" and is_wide:
                axes.axhline(shape.y0, **_line(shape.line, GREY))
                continue
            shade: Any = {"color": _colour(shape.fillcolor), "alpha": shape.opacity, "lw": 0}
            if is_wide:
                axes.axhspan(shape.y0, shape.y1, **shade)
            else:
                axes.axvspan(*x, **shade)

    def _note(self, note: Any, letters: int) -> None:
        axes, text = self._panels[note.yref.split()[0]], _text(note.text)
        if note.name == "title":
            axes.set_title(textwrap.fill(text, letters - 8), loc="left", fontweight="bold", pad=3)
            return
        style: Any = {"ha": note.xanchor or "center", "va": note.yanchor or "center"}
        style |= {"color": _colour(note.font.color), "fontsize": 7, "transform": axes.transAxes}
        axes.text(max(note.x, 0.005), note.y, text, **style)

    def _frame(self) -> None:
        """Give the axes their titles, ticks and ranges."""
        x_axis, lowest = self._layout.xaxis, list(self._panels.values())[-1]
        self._ticks(lowest.xaxis, x_axis)
        if x_axis.type == "date":
            locator = dates.AutoDateLocator(
                minticks=3, maxticks=2 + int(self._figure.get_figwidth())
            )
            lowest.xaxis.set_major_locator(locator)
            lowest.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, **_DATES))
        if x_axis.range:
            lowest.set_xlim(*self._x(x_axis.range))
        for name, axes in self._panels.items():
            y_axis = self._y_axes[name]
            self._ticks(axes.yaxis, y_axis)
            if y_axis.range:
                axes.set_ylim(*y_axis.range)
            if y_axis.visible is False:
                axes.set_axis_off()
            if y_axis.scaleanchor:
                axes.set_aspect("equal", "datalim")
            if y_axis.matches:
                axes.sharey(self._panels[y_axis.matches])
        if self._sideways:
            lowest.set_ylim(len(self._places) - 0.5, -0.5)
            lowest.axvline(0, color=GREY, linewidth=0.8)

    def _ticks(self, axis: Any, given: Any) -> None:
        axis.set_label_text(_text(given.title.text))
        if given.ticktext:
            slant: Any = {"rotation": -given.tickangle, "ha": "right"} if given.tickangle else {}
            axis.set_ticks(range(len(given.ticktext)), map(_text, given.ticktext), **slant)
        elif given.tickvals:
            axis.set_ticks(given.tickvals, [f"{value:.2g}" for value in given.tickvals])
        elif isinstance(given.dtick, int | float):
            axis.set_major_locator(MultipleLocator(given.dtick))
        elif given.domain:
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        if given.ticksuffix:
            axis.set_major_formatter(StrMethodFormatter("{x:g}" + given.ticksuffix))
