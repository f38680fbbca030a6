"""A run over time: signals, policies, the twin and events."""

from collections import Counter
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure, Heatmap, Scatter

from heatlab.scenarios.report.charts import (
    COOLING_MAP,
    GREY,
    HEATING_MAP,
    INK,
    PRICE,
    band_lines,
    colours_of,
    panels,
    plain,
    time_lines,
    wall_clock,
    y_axis,
)
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.run.scores import room_c
from heatlab.scenarios.words import count, date, date_and_time, duration, number
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import REQUESTED, ROOM
from heatlab.twin.core.time import STEP_S
from heatlab.twin.home.tariff import energy_kwh
from heatlab.twin.records.estimates import DRIFT, read_estimates
from heatlab.twin.records.folder import read_events

_FIRST_VIEW_DAYS = 2
_CONTENDERS_SHOWN = 3  # more temperatures than these and the baselines are a tangle
_LANE_PX = 34
_TWIN_TITLE = "The twin that followed"
_MOST_DRIFTS = 20
_MOST_EVENTS = 50
_MOST_FURTHER = 12


# Temperature, power, price and weather, step by step.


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
        [signals_figure(run.steps, colours_of(run.types), run.timezone, hidden)],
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
    traces = band_lines(first["time"], first["low_c"], first["high_c"], timezone, 0)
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


def further_signals(run: RunView) -> Section | None:
    """Return a panel for each signal that extra simulators or an own plant add."""
    scenario, colours = run.scenario, colours_of(run.types)
    usual = scenario.home.model_copy(update={"plant_signals": None}) if scenario.home else None
    known = (usual.layout(scenario.tariff) if usual else ROOM).names
    added = [s for s in scenario.layout() if s.name not in known and s.name in run.first_steps]
    added = [s for s in added if not s.name.startswith(REQUESTED) and s.name != "heat_w"]
    if not added or run.is_live:
        return None
    shown = added[:_MOST_FURTHER]
    titles = [signal.name + f", {signal.unit}" * bool(signal.unit) for signal in shown]
    figure = panels(titles, [80] * len(shown))
    for panel, signal in enumerate(shown):
        for name, rows in run.steps.items():
            line = {"color": colours[name], "width": 1.3}
            style: dict[str, Any] = {"yaxis": y_axis(panel), "line": line, "showlegend": not panel}
            style |= {"name": name, "mean": signal.over_step, "yhoverformat": ".4~r"}
            figure.add_traces(time_lines(run.times, rows[signal.name], run.timezone, **style))
    figure.update_layout(showlegend=True, meta={"zoom_buttons": True})
    columns = {"Controller": list(run.steps)}
    for signal in (s for s in shown if s.unit == "W" and s.role == "measurement"):
        sums = (energy_kwh(rows[signal.name]).sum() for rows in run.steps.values())
        columns[f"{signal.name.removesuffix('_w')}\nkWh"] = [number(each, 1) for each in sums]
    notes = [f"steps.csv has {len(added) - len(shown)} more."] * (len(added) > len(shown))
    if "meter_w" in run.first_steps:
        notes.append("The bill is that of meter_w: heater and load, less PV. Below 0 it exports.")
    sources = ["the extra simulators"] * bool(scenario.simulator)
    sources += ["the plant"] * bool(scenario.own_plant)
    return Section(
        "Further signals",
        [f"These come from {' and '.join(sources)}."],
        [figure],
        pd.DataFrame(columns) if len(columns) > 1 else None,
        notes,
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


# Policy maps: at which times and temperatures a plan starts the heater.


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


# The twin that followed the run: how well it predicted, and the drift that it flagged.


def following_twin(run: RunView) -> Section | None:
    """Return the twin's errors and flags in each controller's room, if a twin followed."""
    found = {name: read_estimates(run.folder.path / name) for name in run.steps}
    estimates = {
        name: rows[rows["time"] <= run.times.iloc[-1]].drop_duplicates("time")
        for name, rows in found.items()
        if len(rows)
    }
    if not estimates:
        return None
    if all(rows["error_k"].isna().all() for rows in estimates.values()):
        cause = "it needs a day of readings, in which the heater is both on and off"
        return Section(_TWIN_TITLE, [f"The twin has not been calibrated yet: {cause}."])
    drifts = sorted(
        (pd.Timestamp(event["time"]).tz_convert(run.timezone), name, event["message"])
        for name in estimates
        for event in read_events(run.folder.events_path(name))
        if event["kind"] == DRIFT
    )
    is_cut = len(drifts) > _MOST_DRIFTS
    opening = f"It flagged {count(len(drifts), 'drift')}" if drifts else "It flagged no drift"
    return Section(
        _TWIN_TITLE,
        [
            f"{opening}{f'; these are the last {_MOST_DRIFTS}' if is_cut else ''}.",
            *(f"{date(t)}, {t:%H:%M}, {name}: {said}" for t, name, said in drifts[-_MOST_DRIFTS:]),
        ],
        [_twin_figure(run, estimates)],
        pd.DataFrame(
            [
                (
                    name,
                    _rms(rows["error_k"]),
                    number(rows["error_k"].abs().max(), 2),
                    _drifted(rows),
                )
                for name, rows in estimates.items()
            ],
            columns=["Room of", "Error at 1 h\nRMS, K", "Largest\nK", "In drift"],
        ),
        [
            "The error is a reading less what the twin predicted an hour before, given the weather "
            "and the switching that came; it includes the sensor's noise. Drifts are shaded. "
            "The twin flags none in its first three or four days."
        ],
    )


def _rms(errors_k: pd.Series) -> str:
    return number(np.sqrt((errors_k**2).mean()), 2)


def _drifted(rows: pd.DataFrame) -> str:
    return duration(int(rows["drifting"].sum())) if rows["drifting"].any() else "never"


def _twin_figure(run: RunView, estimates: dict[str, pd.DataFrame]) -> Figure:
    titles = {
        "error_k": "Prediction error at one hour, K",
        "unexplained_percent": "Unexplained heat over two hours, % of the heater's",
    }
    figure, shapes = panels(list(titles.values()), [130, 130]), []
    for name, rows in estimates.items():
        colour = colours_of(run.types)[name]
        for panel, column in enumerate(titles):
            style: dict[str, Any] = {
                "yaxis": y_axis(panel),
                "showlegend": not panel,
                "yhoverformat": ".2f",
            }
            line = {"color": colour, "width": 1}
            figure.add_traces(
                time_lines(rows["time"], rows[column], run.timezone, name=name, line=line, **style)
            )
        wall, drifting = wall_clock(rows["time"], run.timezone), rows["drifting"]
        for _, times in wall[drifting].groupby((~drifting).cumsum()):
            end = times.iloc[-1] + pd.Timedelta(seconds=STEP_S)
            shapes.append(
                {"type": "rect", "x0": times.iloc[0].isoformat(), "x1": end.isoformat()}
                | {"yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
                | {"fillcolor": colour, "opacity": 0.15 / len(estimates), "line": {"width": 0}}
            )
    return figure.update_layout(showlegend=True, shapes=shapes)


# What happened beside the steps: starts, switches, troubles and drift.


def events(run: RunView) -> Section | None:
    """Return how many events there were of each kind, and the latest of them."""
    found = []
    for name in run.steps:
        path = run.folder.events_path(name)
        try:
            found += [
                (pd.Timestamp(e["time"]).tz_convert(run.timezone), name, e["kind"], e["message"])
                for e in read_events(path)
            ]
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"{path}: not the events as heatlab wrote them ({error})") from None
    if not found:
        return None
    kinds = Counter(str(kind) for _, _, kind, _ in found).most_common()
    latest = sorted(found, key=lambda event: event[0])[-_MOST_EVENTS:]
    table = pd.DataFrame(
        [(date_and_time(time), *rest) for time, *rest in reversed(latest)],
        columns=["Time", "Controller", "Kind", "What happened"],
    )
    return Section(
        "Events",
        [f"{count(len(found), 'event')}: {', '.join(f'{kind} ({n:,})' for kind, n in kinds)}."],
        table=table if len(run.steps) > 1 else table.drop(columns="Controller"),
        notes=[f"These are the last {_MOST_EVENTS}; events.jsonl in the run folder holds them all."]
        if len(found) > _MOST_EVENTS
        else [],
    )
