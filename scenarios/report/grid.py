"""The grid under a fleet: its loading, voltages and losses, and where it is strained."""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, Self

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure, Scatter

from heatlab.scenarios.report.charts import (
    ALARM,
    GREY,
    STRAIN,
    colours_of,
    drawing,
    panels,
    plain,
    time_lines,
    y_axis,
)
from heatlab.scenarios.report.feeder import featured, opened_on_the_last_week, with_room
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.words import UNDEFINED, hours, listed, number
from heatlab.twin.core.time import QUARTER_S
from heatlab.twin.records.grid import VOLTAGE_BAND_PU, label, read_elements, read_flows

_LOADINGS = {"≤50%": 50, "≤80%": 80, "≤100%": 100, "over": np.inf}
_DEVIATIONS = {"≤4%": 4, "≤7%": 7, "≤10%": 10, "over": np.inf}
_MOST_BUSES = 2000  # in a drawing; of a larger network it has the most strained parts
_STUB = 0.32  # of the way to the next row
COLUMNS = {
    "transformer_peak_percent": ("Transformer\npeak, %", 0, 1),
    "line_peak_percent": ("Line\npeak, %", 0, 1),
    "overload_h": ("Overloaded\nhours", 1, 1),
    "lowest_voltage_pu": ("Voltage\nlowest, %", 1, 100),
    "highest_voltage_pu": ("Voltage\nhighest, %", 1, 100),
    "voltage_outside_h": ("Beyond ±10%\nhours", 1, 1),
    "losses_kwh": ("Losses\nkWh", 1, 1),
}
_Point = tuple[float, float]


def table(run: RunView) -> pd.DataFrame | None:
    """Return each controller's scores of the grid, if the run has any."""
    if not all("losses_kwh" in scores for scores in run.scores.values()):
        return None
    columns = {"Controller": list(run.scores)}
    for key, (heading, decimals, scale) in COLUMNS.items():
        values = (scores[key] for scores in run.scores.values())
        columns[heading] = [number(value and value * scale, decimals) for value in values]
    return pd.DataFrame({k: cells for k, cells in columns.items() if set(cells) != {UNDEFINED}})


def strain(run: RunView) -> Section | None:
    """Return what the fleet did to its network."""
    if (scores := table(run)) is None:
        return None
    names = dict.fromkeys([run.subject, *reversed(featured(run))])
    return Section(
        "The grid",
        [" ".join(_finding(name, run.scores[name]) for name in names)],
        [_over_time(run)],
        scores,
        [
            "Loading is the current in percent of the rated one. A transformer stands some hours "
            "above 100% in cold weather, but ages faster. Voltages are in percent of the rated "
            "one, and should stay within ±10% (EN 50160).",
            "The homes are taken to load the three phases evenly, so one phase may fare worse. "
            "The table goes by steps of 5 minutes, and the curves by quarter-hours.",
        ],
    )


def loadings(run: RunView) -> Section | None:
    """Return the network, coloured by each branch's highest loading."""
    words = "Each line, and each square transformer, has the colour of its highest loading."
    return _drawings(run, "Where the grid is loaded", words, _loading_drawing)


def voltages(run: RunView) -> Section | None:
    """Return the network, coloured by each bus's worst voltage."""
    words = "Each point is a bus, coloured by the furthest that its voltage was from the rated one."
    return _drawings(run, "Where the voltage strays", words, _voltage_drawing)


def _drawings(
    run: RunView, title: str, words: str, draw: "Callable[[str, _Plan, pd.DataFrame], Figure]"
) -> Section | None:
    elements = {name: read_elements(run.folder.path / name) for name in featured(run)}
    if any(each.empty for each in elements.values()):
        return None
    plan = _Plan.of(list(elements.values()))
    figures = [draw(name, plan, each) for name, each in elements.items()]
    return Section(title, [f"{words} Point at one to name it."], figures, notes=plan.notes)


def _finding(name: str, scores: dict[str, Any]) -> str:
    faults = []
    if scores["overload_h"]:
        kind = max(("transformer", "line"), key=lambda kind: scores[f"{kind}_peak_percent"] or 0)
        worst, peak = scores[f"worst_{kind}"] or f"a {kind}", scores[f"{kind}_peak_percent"]
        overload = f"the grid was overloaded for {hours(scores['overload_h'])}"
        faults.append(f"{overload}, and {worst} reached {number(peak, 0, '%')}")
    if scores["voltage_outside_h"]:
        faults.append(f"a voltage was beyond ±10% for {hours(scores['voltage_outside_h'])}")
    return f"Under {name} {'; '.join(faults) or 'the grid stayed within its ratings'}."


def _over_time(run: RunView) -> Figure:
    flows = {name: read_flows(run.folder.path / name) for name in with_room(run)}
    has_transformer = flows[run.subject]["transformer_percent"].notna().any()
    kind = "transformer" if has_transformer else "line"
    shown = {
        f"{kind}_percent": (f"Loading of the most loaded {kind}, %", 1, 100),
        "lowest_voltage_pu": ("Lowest voltage, % of the rated one", 100, 100 * VOLTAGE_BAND_PU[0]),
    }
    figure, colours = (
        panels([title for title, *_ in shown.values()], [150, 130]),
        colours_of(run.types),
    )
    for panel, (column, (_, scale, bound)) in enumerate(shown.items()):
        for name, rows in flows.items():
            rows = rows[rows["time"].isin(run.times)]
            style: dict[str, Any] = {"yaxis": y_axis(panel), "showlegend": not panel}
            style |= {"every_s": QUARTER_S, "yhoverformat": ".1f", "name": name}
            style |= {"visible": name in featured(run) or "legendonly"}
            line = {"color": colours[name], "width": 1.2}
            figure.add_traces(
                time_lines(rows["time"], scale * rows[column], run.timezone, line=line, **style)
            )
        figure.add_shape(
            {"type": "line", "line": {"color": ALARM, "width": 1.4, "dash": "dash"}}
            | {"xref": "paper", "x0": 0, "x1": 1, "yref": y_axis(panel), "y0": bound, "y1": bound}
        )
    return opened_on_the_last_week(figure, run)


# The drawing.


class _Tree:
    """The buses that a source feeds, each under the one through which it is nearest to a source."""

    def __init__(self, elements: pd.DataFrame) -> None:
        closed = elements[elements["closed"] == 1]
        neighbours: dict[int, list[tuple[int, str]]] = defaultdict(list)
        for start, end, kind in closed[["from_bus", "to_bus", "kind"]].itertuples(index=False):
            neighbours[int(start)].append((int(end), kind))
            neighbours[int(end)].append((int(start), kind))
        self.roots: list[int] = elements["number"][elements["source"] == 1].tolist()
        self.children: dict[int, list[int]] = {root: [] for root in self.roots}  # parents first
        self.part = {root: root for root in self.roots}  # the bus behind the last transformer
        waiting = deque(self.roots)
        while waiting:
            for other, kind in neighbours[bus := waiting.popleft()]:
                if other not in self.children:
                    self.children[bus].append(other)
                    self.children[other] = []
                    self.part[other] = other if kind == "transformer" else self.part[bus]
                    waiting.append(other)

    def keep(self, parts: set[int]) -> None:
        """Drop each bus that is in none of these parts, and leads to none."""
        kept: dict[int, list[int]] = {}
        for bus in reversed(self.children):
            children = [child for child in self.children[bus] if child in kept]
            if children or self.part[bus] in parts:
                kept[bus] = children
        self.children = dict(reversed(kept.items()))
        self.roots = [root for root in self.roots if root in kept]

    def schematic(self) -> dict[int, _Point]:
        """Lay it out from left to right. A branch gets a row, and a house a stub beside it."""
        sizes: dict[int, int] = {}
        for bus in reversed(self.children):
            sizes[bus] = 1 + sum(sizes[child] for child in self.children[bus])
        places: dict[int, _Point] = {}
        rows = count(0, -1)
        waiting: list[tuple[int, int, int | None]] = [(root, 0, None) for root in self.roots[::-1]]
        while waiting:
            bus, depth, row = waiting.pop()
            row = next(rows) if row is None else row
            places[bus], children = (depth, row), self.children[bus]
            ends = [child for child in children if sizes[child] == 1]
            stubs = ends if len(children) > 1 and len(ends) <= 2 else []
            places |= {
                end: (depth, row + side) for end, side in zip(stubs, (_STUB, -_STUB), strict=False)
            }
            rest = sorted((c for c in children if c not in stubs), key=lambda child: -sizes[child])
            waiting += [(c, depth + 1, None if n else row) for n, c in enumerate(rest)][::-1]
        return places

    def on_a_map(self, known: dict[int, _Point]) -> dict[int, _Point]:
        """Give each bus without a place of its own that of a neighbour."""
        places = {bus: known[bus] for bus in self.children if bus in known}
        for bus in reversed(self.children):
            for child in (child for child in self.children[bus] if child in places):
                places.setdefault(bus, places[child])
        for bus in (bus for bus in self.children if bus in places):
            for child in self.children[bus]:
                places.setdefault(child, places[bus])
        return places


@dataclass(frozen=True)
class _Plan:
    """Where each bus is drawn."""

    places: dict[int, _Point]
    is_map: bool
    notes: list[str]

    @classmethod
    def of(cls, tables: Sequence[pd.DataFrame]) -> Self:
        """Lay out the network that all these tables are of."""
        tree, notes = _Tree(tables[0]), []
        if len(tree.children) > _MOST_BUSES:
            branches = pd.concat(tables).dropna(subset="to_bus")
            peaks = branches["peak_percent"].groupby(branches["to_bus"].map(tree.part)).max()
            order = peaks.sort_values(ascending=False, kind="stable").index
            sizes = pd.Series(tree.part).value_counts()[order]
            parts = order[: max(1, (sizes.cumsum() <= _MOST_BUSES).sum())]
            if len(parts) < len(order):
                tree.keep(set(map(int, parts)))
                notes.append("Of so large a network, only the most loaded substations are drawn.")
        buses = tables[0][tables[0]["kind"] == "bus"].dropna(subset=["x", "y"])
        known = {bus: (x, y) for bus, x, y in buses[["number", "x", "y"]].itertuples(index=False)}
        if len({known[bus] for bus in tree.children if bus in known}) > len(tree.children) / 2:
            return cls(tree.on_a_map(known), True, notes)
        schematic = (
            "This is a schematic, and not to scale. Power flows from the left along each row, "
            "and a short stub leads to a house."
        )
        return cls(tree.schematic(), False, [*notes, schematic])

    def route(self, start: int, end: int) -> list[_Point]:
        """Return the corners of a branch, whose last two hold its middle."""
        near, far = sorted((self.places[start], self.places[end]))
        is_straight = self.is_map or near[0] == far[0] or near[1] == far[1]
        return [near, far] if is_straight else [near, (near[0], far[1]), far]

    def branches(self, elements: pd.DataFrame) -> pd.DataFrame:
        """Return the closed branches that it has room for, each with its `route`."""
        ends = elements[["from_bus", "to_bus"]]
        rows = elements[(elements["closed"] == 1) & ends.isin(list(self.places)).all(axis=1)]
        pairs = rows[["from_bus", "to_bus"]].itertuples(index=False)
        return rows.assign(
            route=pd.Series([self.route(*pair) for pair in pairs], rows.index, object)
        )

    def figure(self, name: str, title: str, traces: list[Scatter]) -> Figure:
        rows = len({round(y) for _, y in self.places.values()})
        height_px = 280 if self.is_map else int(np.clip(56 * rows, 120, 480))
        return drawing(name, title, traces, height_px, to_scale=self.is_map)


def _wires(branches: pd.DataFrame, colour: str, width: float, **style: Any) -> Scatter:
    corners = [point for route in branches["route"] for point in (*route, (np.nan, np.nan))]
    x, y = np.array(corners or [(np.nan, np.nan)]).T
    line = {"color": colour, "width": width}
    return Scatter(x=x, y=y, mode="lines", line=line, hoverinfo="skip", **style)


def _points(places: Sequence[_Point], texts: Sequence[str], marker: Any, **style: Any) -> Scatter:
    x, y = np.array(places or [(np.nan, np.nan)]).T
    hover = {"hovertext": list(map(plain, texts)), "hoverinfo": "text"}
    return Scatter(x=x, y=y, mode="markers", marker=marker, **hover, **style)


def _classes(values: pd.Series, bounds: dict[str, float]) -> list[tuple[str, str, pd.Series]]:
    """Return each class's name and colour, and which values are in it."""
    classes = pd.cut(values, [-np.inf, *bounds.values()], labels=list(bounds))
    return [(name, colour, classes == name) for name, colour in zip(bounds, STRAIN, strict=True)]


def _labels(rows: pd.DataFrame) -> list[str]:
    return [label(*row) for row in rows[["kind", "number", "name"]].itertuples(index=False)]


def _loading_drawing(name: str, plan: _Plan, elements: pd.DataFrame) -> Figure:
    branches = plan.branches(elements)
    lines = [_wires(branches[branches["peak_percent"].isna()], GREY, 1, showlegend=False)]
    marks = []
    for level, (title, colour, chosen) in enumerate(_classes(branches["peak_percent"], _LOADINGS)):
        lines.append(_wires(branches[chosen], colour, 1.5 + level, name=title, legendgroup=title))
        for kind, marker in (
            ("line", {"size": 6, "opacity": 0}),  # there only to be pointed at
            ("transformer", {"size": 13, "symbol": "square"}),
        ):
            rows = branches[chosen & (branches["kind"] == kind)]
            middles = [tuple(np.mean(route[-2:], axis=0)) for route in rows["route"]]
            peaks = zip(_labels(rows), rows["peak_percent"], strict=True)
            texts = [f"{each}: {percent:.0f}%" for each, percent in peaks]
            style: dict[str, Any] = {"legendgroup": title, "showlegend": False}
            marks.append(_points(middles, texts, marker | {"color": colour}, **style))
    return plan.figure(f"grid-loading-{name}", f"Loading under {name}", lines + marks)


def _voltage_drawing(name: str, plan: _Plan, elements: pd.DataFrame) -> Figure:
    buses = elements[(elements["kind"] == "bus") & elements["number"].isin(list(plan.places))]
    ranges = 100 * buses[["lowest_voltage_pu", "highest_voltage_pu"]]
    traces = [_wires(plan.branches(elements), GREY, 0.7, showlegend=False)]
    for title, colour, chosen in _classes((ranges - 100).abs().max(axis=1), _DEVIATIONS):
        rows, extremes = buses[chosen], ranges[chosen].itertuples(index=False)
        texts = [
            f"{each}: {low:.1f} to {high:.1f}%{_housing(homes.split())}"
            for each, (low, high), homes in zip(_labels(rows), extremes, rows["homes"], strict=True)
        ]
        marker = {"color": colour, "size": 7 if len(buses) < 300 else 4}
        traces.append(
            _points([plan.places[bus] for bus in rows["number"]], texts, marker, name=title)
        )
    return plan.figure(f"grid-voltage-{name}", f"Voltage under {name}", traces)


def _housing(homes: list[str]) -> str:
    if len(homes) > 3:
        return f", {len(homes):,} homes"
    return f", home {listed(homes)}" * bool(homes)
