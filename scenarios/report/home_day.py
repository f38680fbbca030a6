"""A home's day: its power flows, its temperatures and charge, and the plan that led to them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure, Scatter

from heatlab.scenarios.report.charts import (
    FLOWS,
    GREY,
    INK,
    PRICE,
    band_lines,
    colours_of,
    panels,
    time_lines,
    wall_clock,
    wall_clock_texts,
    y_axis,
)
from heatlab.scenarios.report.home_bill import shown
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.words import date, date_and_time
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, QUARTER_S, STEP_S, STEPS_PER_HOUR

_DAY = pd.Timedelta(seconds=DAY_S)
_LEAST_DAYS = 3  # for one of them to be called typical
_LEAST_DAY_STEPS = 23 * STEPS_PER_HOUR  # when the clocks go forward
_SUPPLIES = ("PV", "battery gives")
_PLANNED = {
    "tank_c": "Top of the tank, °C",
    "tank_middle_c": "Middle of the tank, °C",
    "power_w": "Heat pump, kW",
    "battery_kwh": "Battery, kWh",
    "pv_w": "PV, kW",
    "load_w": "Household, kW",
    "grid_w": "Meter, kW",
}


def typical_day(run: RunView) -> pd.Timestamp:
    """Return the local midnight of the day whose saving, or else bill, is nearest to the mean.

    It lies in the run's later half, when a learner has learned. Without a whole day, it is the
    start of the run.
    """
    wall, eur = wall_clock(run.times, run.timezone), run.steps[run.subject]["cost_eur"]
    if run.thermostat not in (None, run.subject):
        eur = eur - run.steps[str(run.thermostat)]["cost_eur"]
    days = eur.groupby(wall.dt.normalize())
    whole = days.sum()[days.size() >= _LEAST_DAY_STEPS]
    later = (whole - whole.mean()).abs().iloc[len(whole) // 2 :]
    return pd.Timestamp(later.idxmin()) if len(later) else wall.iloc[0]


def _lines(run: RunView, values: Any, name: str, panel: int, **style: Any) -> list[Scatter]:
    """Draw quarter-hour means, as the meter takes them. They keep a long run's page small."""
    style = {"showlegend": False, "yhoverformat": ".2f", "yaxis": y_axis(panel), **style}
    return time_lines(run.times, values, run.timezone, name=name, every_s=QUARTER_S, **style)


def _on_the_day(figure: Figure, run: RunView) -> Figure:
    start, last = typical_day(run), wall_clock(run.times, run.timezone).max()
    view = start, min(start + _DAY, last + pd.Timedelta(seconds=STEP_S))
    return figure.update_layout(
        showlegend=True,
        meta={"zoom_buttons": True},
        xaxis={"range": [moment.isoformat() for moment in view]},
    )


def _zone_title(run: RunView, zone: str) -> str:
    assert run.scenario.home is not None
    return f"Indoors{f', {zone}' * (len(run.scenario.home.zones) > 1)}, °C"


def power_flows(run: RunView) -> Section:
    """Return what took and gave power, under the thermostat and the headline's controller."""
    names = run.compared
    flows = {name: _flows_w(run.steps[name]) for name in names}
    present = [flow for flow in FLOWS if any(each[flow].any() for each in flows.values())]
    titles = ["Price, cents a kWh", *(f"Power under {name}, kW" for name in names)]
    figure, first = panels(titles, [80] + [210] * len(names)), run.first_steps
    prices = {"price": "price_eur_mwh"}
    if any(run.scores[name]["export_kwh"] for name in names):
        prices["export price"] = "export_eur_mwh"
    traces = []
    for (label, column), dash in zip(prices.items(), ("solid", "dot"), strict=False):
        line = {"color": PRICE, "width": 1.4, "shape": "hv", "dash": dash}
        traces += _lines(run, first[column] / 10, label, 0, line=line, showlegend=True)
    for panel, name in enumerate(names, start=1):
        style: dict[str, Any] = {"mean": True, "showlegend": panel == 1}
        for flow in present:
            line = {"color": FLOWS[flow], "width": 0, "shape": "hv"}
            kw = flows[name][flow] / 1e3
            pieces = _lines(run, kw, flow, panel, line=line, fillcolor=FLOWS[flow], **style)
            traces += [
                piece.update(stackgroup=f"{flow in _SUPPLIES} {n}", y=np.nan_to_num(piece.y))
                for n, piece in enumerate(pieces)
            ]
        line = {"color": INK, "width": 1.2, "shape": "hv"}
        traces += _lines(run, run.steps[name]["grid_w"] / 1e3, "meter", panel, line=line, **style)
    if len(names) > 1:
        figure.layout.yaxis3.matches = "y2"
    measure = "saving" if len(names) > 1 else "bill"
    day = ""
    if run.days >= _LEAST_DAYS:
        day = f"This is {date(typical_day(run))}, a day with about the mean {measure}. "
    return Section(
        "A day's power",
        [
            f"{day}What takes power is stacked above zero, and what gives it below. "
            "The line is the meter: above zero the home buys, and below it sells."
        ],
        [_on_the_day(figure.add_traces(traces), run)],
        notes=[
            f"These are means of quarter-hours, in {run.timezone}. The buttons go to other days; "
            "drag across a figure to zoom in."
        ],
    )


def _flows_w(rows: pd.DataFrame) -> dict[str, pd.Series]:
    compressor_w, for_tank = rows["power_w"] - rows["backup_w"], rows["tank_heat_w"] > 0
    return {
        "household": rows["load_w"],
        "heating": compressor_w * ~for_tank,
        "hot water": compressor_w * for_tank,
        "backup element": rows["backup_w"],
        "battery takes": rows["battery_w"].clip(lower=0),
        "PV": -rows["pv_w"],
        "battery gives": rows["battery_w"].clip(upper=0),
    }


def temperatures(run: RunView) -> Section:
    """Return the zones in their bands, the tank, the supply water and the battery's charge."""
    home, first = run.scenario.home, run.first_steps
    assert home is not None
    zones = dict(zip(home.prefixes, home.zones, strict=True))
    titles = {f"{prefix}indoor_c": _zone_title(run, zone) for prefix, zone in zones.items()}
    bands: dict[str, tuple[Any, Any]] = {
        f"{p}indoor_c": (first[f"{p}low_c"], first[f"{p}high_c"]) for p in zones
    }
    if tank := home.tank:
        titles["tank_c"] = _PLANNED["tank_c"]
        bands["tank_c"] = np.full(len(first), tank.low_c), np.full(len(first), tank.high_c)
    if first["supply_c"].notna().any():
        titles["supply_c"] = "Supply water, °C"
    if home.battery:
        titles["battery_kwh"] = _PLANNED["battery_kwh"]
    heights_px = [150 if column.endswith("indoor_c") else 100 for column in titles]
    figure, traces = panels([*titles.values(), "Outdoors, °C"], [*heights_px, 60]), []
    colours = colours_of(run.types)
    for panel, column in enumerate(titles):
        if column in bands:
            traces += band_lines(run.times, *bands[column], run.timezone, panel, QUARTER_S)
        for name in shown(run):
            style: dict[str, Any] = {"line": {"color": colours[name], "width": 1.5}}
            style["visible"] = name in run.compared or "legendonly"
            traces += _lines(
                run, run.steps[name][column], name, panel, showlegend=not panel, **style
            )
    line = {"color": GREY, "width": 1.4}
    traces += _lines(run, first["outdoor_c"], "outdoors", len(titles), line=line)
    note = "The tank's weekly legionella cycle reaches 60 °C, whatever its band."
    return Section(
        "Temperatures" + " and battery" * bool(home.battery),
        [
            "The same day. The shaded bands are the temperatures that are allowed. "
            "Click a name in the legend to hide or show it."
        ],
        [_on_the_day(figure.add_traces(traces), run)],
        notes=[note] * bool(tank and not home.own_plant),
    )


def plan(run: RunView) -> Section | None:
    """Return a plan of the best controller that keeps any, beside what then happened."""
    day = typical_day(run).tz_localize(run.timezone, True, "shift_forward")
    day_s, last_s = day.timestamp(), run.times.iloc[-1].timestamp()
    for name in filter(None, [*run.ranking, run.optimum]):
        path = run.folder.replans_path(name)
        try:
            replans = run.folder.replans(name) if path.exists() else []
            plans = [each["plan"] for each in replans if each.get("plan")]
            if begun := [p for p in plans if len(p["time_s"]) > 1 and p["time_s"][0] < last_s]:
                nearest = min(begun, key=lambda each: abs(each["time_s"][0] - day_s))
                if section := _plan_section(run, name, nearest):
                    return section
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"{path}: not the replans as heatlab wrote them ({error})") from None
    return None


def _plan_section(run: RunView, name: str, planned: Mapping[str, Any]) -> Section | None:
    home, rows = run.scenario.home, run.steps[name]
    assert home is not None
    titles = {
        f"{prefix}{reading}_c": _zone_title(run, zone)
        for prefix, zone in zip(home.prefixes, home.zones, strict=True)
        for reading in ("indoor", "measured")
    }
    titles = {
        column: title
        for column, title in (titles | _PLANNED).items()
        if column in planned and column in rows and rows[column].fillna(0).any()
    }
    if not titles:
        return None
    starts_s = [*planned["time_s"], 2 * planned["time_s"][-1] - planned["time_s"][-2]]
    edges = pd.Series(pd.to_datetime(starts_s, unit="s", utc=True))
    rows = rows[rows["time"].between(edges.iloc[0], edges.iloc[-1], "left")]
    interval = edges.searchsorted(rows["time"], "right")
    x, colour = wall_clock_texts(edges, run.timezone), colours_of(run.types)[name]
    figure = panels(list(titles.values()), [90] * len(titles))
    for panel, column in enumerate(titles):
        expected, happened, shape = np.array(planned[column], float), rows[column], "linear"
        if column.endswith("_w"):  # a plan knows only the mean of each interval
            expected, shape = np.append(expected, expected[-1]) / 1e3, "hv"
            happened = happened.groupby(interval).transform("mean") / 1e3
        style: dict[str, Any] = {"yaxis": y_axis(panel), "yhoverformat": ".2f"}
        style["showlegend"], line = not panel, {"width": 1.5, "shape": shape}
        dotted = line | {"color": INK, "dash": "dot"}
        figure.add_trace(
            Scatter(x=x, y=expected, mode="lines", line=dotted, name="planned", **style)
        ).update_traces(legendgroup="planned", selector={"name": "planned"})
        style["line"] = line | {"color": colour}
        figure.add_traces(
            time_lines(rows["time"], happened, run.timezone, name="happened", **style)
        )
    made = date_and_time(edges.iloc[0].tz_convert(run.timezone))
    return Section(
        "The plan, and what happened",
        [
            f"The dotted lines are what {name} expected on {made}. Things went otherwise where the "
            "weather or the household surprised it, and where a later plan took over."
        ],
        [figure.update_layout(showlegend=True, xaxis={"range": [x[0], x[-1]]})],
    )
