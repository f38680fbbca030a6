"""A fleet's feeder: its load against its limit, and what each request for less power achieved."""

from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure

from heatlab.scenarios.report.charts import (
    ALARM,
    BAND,
    PRICE,
    Series,
    chart,
    colours_of,
    panels,
    sorted_curve,
    time_lines,
    wall_clock,
    y_axis,
)
from heatlab.scenarios.report.home_bill import shown
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.run.flexibility import requests_of, scored_requests, without
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.run.scores import quarter_means
from heatlab.scenarios.words import date_and_time, hours, listed, number
from heatlab.twin.core.time import QUARTER_S, STEP_S, STEPS_PER_HOUR
from heatlab.twin.records.totals import feeder_w

_FIRST_VIEW = pd.Timedelta(days=7)
_MOST_DRAWN = 6  # of the requests' figures
_MOST_TOLD = 3
_MOST_ROWS = 60
_SPACE = "\N{NO-BREAK SPACE}"
_SHADE = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "layer": "below"}


def has_limit(run: RunView) -> bool:
    """Tell whether a fleet's feeder had a limit in any step."""
    return bool(run.first_steps["limit_w"].notna().any())


def kilowatts(run: RunView, power_w: float | None, unit: str = "") -> str:
    """Spell a power of the feeder, with a decimal only if the fleet is small."""
    is_small = max(scores["quarter_peak_w"] for scores in run.scores.values()) < 5e4
    return number(None if power_w is None else power_w / 1e3, int(is_small), unit)


def _kw(run: RunView, power_w: float) -> str:
    return kilowatts(run, power_w, f"{_SPACE}kW")


def verdict(run: RunView) -> str:
    """Say how the headline's controller loaded the feeder, and who did worst."""

    def load(name: str) -> str:
        scores = run.scores[name]
        words = f"peaked at {_kw(run, scores['quarter_peak_w'])}"
        if scores["over_limit_h"]:
            excess = number(scores["over_limit_kwh"], 1, f"{_SPACE}kWh")
            return (
                f"{words}, and was over its limit for {hours(scores['over_limit_h'])}, by {excess}"
            )
        return words + ", within its limit" * has_limit(run)

    limits_w = run.first_steps["limit_w"]
    sentences = [f"Under {run.subject} the feeder {load(run.subject)}."]
    if limits_w.nunique(dropna=False) == 1 and has_limit(run):
        sentences.insert(0, f"The feeder's limit is {_kw(run, limits_w.iloc[0])}.")
    others = dict.fromkeys(filter(None, [heaviest(run), run.thermostat]))
    sentences += [f"Under {name} it {load(name)}." for name in others if name != run.subject]
    return " ".join(sentences)


def heaviest(run: RunView) -> str:
    """Return the controller that was furthest over the limit, or else had the highest peak."""
    keys = "over_limit_kwh", "quarter_peak_w"
    return max(run.scores, key=lambda name: [run.scores[name][key] for key in keys])


def featured(run: RunView) -> list[str]:
    """Return the three that figures open on: thermostat, heaviest and headline's, or the next."""
    wanted = dict.fromkeys(filter(None, [run.subject, run.thermostat, heaviest(run), *run.ranking]))
    return [name for name in run.steps if name in list(wanted)[:3]]


def with_room(run: RunView) -> list[str]:
    """Return all the controllers that figures have room for."""
    chosen = {*shown(run), *featured(run)}
    return [name for name in run.steps if name in chosen]


def opened_on_the_last_week(figure: Figure, run: RunView) -> Figure:
    """Give a figure of the whole run its first view, and the buttons for others."""
    wall = wall_clock(run.times, run.timezone)
    end = wall.max() + pd.Timedelta(seconds=STEP_S)
    view = [moment.isoformat() for moment in (max(wall.min(), end - _FIRST_VIEW), end)]
    return figure.update_layout(showlegend=True, meta={"zoom_buttons": True}, xaxis={"range": view})


def load_on_the_feeder(run: RunView) -> Section:
    """Return the load over time and as a duration curve, against the limit."""
    limit = " The dashed line is its limit." * has_limit(run)
    return Section(
        "The feeder",
        [
            "The feeder is the connection that all homes share, so its load is the sum of their "
            f"meters.{limit} Homes that each follow the price start together when it is low.",
            "The duration curve below sorts the same quarter-hours from the highest load to the "
            "lowest. It shows for how many hours each load was passed.",
        ],
        [_over_time(run), _duration_curve(run)],
        notes=[
            f"These are means of quarter-hours, in {run.timezone}; the limit holds for those. "
            "Drag across a figure to zoom in, and click a name to hide or show it."
        ],
    )


def _over_time(run: RunView) -> Figure:
    def lines(values: Any, name: str, panel: int, **style: Any) -> list[Any]:
        style = {"yaxis": y_axis(panel), "yhoverformat": ".1f", "every_s": QUARTER_S, **style}
        return time_lines(run.times, values, run.timezone, name=name, **style)

    colours, first, traces = colours_of(run.types), run.first_steps, []
    for name in with_room(run):
        line = {"color": colours[name], "width": 1.3, "shape": "hv"}
        visible = name in featured(run) or "legendonly"
        traces += lines(feeder_w(run.steps[name]) / 1e3, name, 0, line=line, visible=visible)
    if has_limit(run):
        line = {"color": ALARM, "width": 1.6, "shape": "hv", "dash": "dash"}
        traces += lines(first["limit_w"] / 1e3, "limit", 0, line=line)
    line = {"color": PRICE, "width": 1.4, "shape": "hv"}
    traces += lines(first["price_eur_mwh"] / 10, "price", 1, line=line, showlegend=False)
    figure = panels(["Load on the feeder, kW", "Price, cents a kWh"], [280, 80])
    figure.layout.yaxis.rangemode = "tozero"
    return opened_on_the_last_week(figure.add_traces(traces), run)


def _duration_curve(run: RunView) -> Figure:
    colours, series, run_h = colours_of(run.types), [], len(run.times) / STEPS_PER_HOUR
    for name in with_room(run):
        load_kw = quarter_means(run.steps[name])["feeder_w"].to_numpy() / 1e3
        places, negated_kw = sorted_curve(-load_kw)
        x, y = places * run_h / len(load_kw), -negated_kw
        series.append(Series(name=name, colour=colours[name], style="line", x=[*x], y=[*y]))
    limits_kw = run.first_steps["limit_w"] / 1e3
    if has_limit(run) and limits_kw.nunique(dropna=False) == 1:
        y_kw = [limits_kw.iloc[0]] * 2
        series.append(Series(name="limit", colour=ALARM, style="dashed", x=[0, run_h], y=y_kw))
    return chart("duration-curve", "Hours above this load", "Load on the feeder, kW", series)


# Requests for less power.


def flexibility(run: RunView) -> Section | None:
    """Return what was asked, promised and delivered in each request, and the rebound."""
    if not scored_requests(run.scenario):
        return None
    tables = {n: requests_of(run.folder, n, run.scenario, run.steps[n]) for n in run.ranking}
    if any(table["delivered_w"].isna().all() for table in tables.values()):
        return Section("Flexibility", ["What each request achieved is measured when the run ends."])
    effects = ["delivered_w", "before_kwh", "rebound_kwh"]
    heeding = [
        name
        for name, table in tables.items()
        if table["promised_w"].notna().any() or table[effects].abs().gt(1e-3).any(axis=None)
    ]
    answers = sorted(
        ((row, name) for name in heeding for _, row in tables[name].iterrows()),
        key=lambda answer: answer[0]["request"],
    )
    deaf = [name for name in run.steps if name not in heeding and name != run.optimum]
    ignored = f"Requests change nothing under {listed(deaf)}." * bool(deaf)
    if not answers:
        return Section("Flexibility", [f"{ignored} Only a coordinator, as fleet-mpc, hears them."])
    unasked = {name: without(run.folder, name) for name in heeding}
    best = answers[0][1]
    told = [_answer(run, row, name) for row, name in answers if name == best][:_MOST_TOLD]
    notes = [
        "Delivered is the mean cut over the request's hours, against the same run without the "
        "request. Rebound is the energy that the fleet then took on top in the hours after; "
        "“before” is what it took on top between the announcement and the start.",
        ignored,
        f"The table has the first {_MOST_ROWS} of {len(answers):,}." * (len(answers) > _MOST_ROWS),
    ]
    return Section(
        "Flexibility",
        told,
        [_request_figure(run, *each, unasked[each[1]]) for each in answers[:_MOST_DRAWN]],
        pd.DataFrame([_request_cells(run, *each) for each in answers[:_MOST_ROWS]]),
        list(filter(None, notes)),
    )


def _window(run: RunView, row: pd.Series) -> str:
    start, end = (row[key].tz_convert(run.timezone) for key in ("start", "end"))
    until = f"{end:%H:%M}" if start.date() == end.date() else date_and_time(end)
    return f"{date_and_time(start)} to {until}"


def _answer(run: RunView, row: pd.Series, name: str) -> str:
    promise = "" if pd.isna(row["promised_w"]) else f"promised {_kw(run, row['promised_w'])} and "
    words = (
        f"Asked for {_kw(run, row['asked_w'])} less from {_window(run, row)}, "
        f"{name} {promise}delivered {_kw(run, row['delivered_w'])}."
    )
    if pd.isna(rebound_kwh := row["rebound_kwh"]):
        return words
    energy = number(abs(rebound_kwh), 1, f"{_SPACE}kWh")
    return f"{words} Afterwards the fleet took {energy} {'less' if rebound_kwh < 0 else 'more'}."


def _request_cells(run: RunView, row: pd.Series, name: str) -> dict[str, str]:
    powers = {"Asked": "asked_w", "Promised": "promised_w", "Delivered": "delivered_w"}
    return {
        "Controller": name,
        "Request": _window(run, row),
        **{f"{word}\nkW": kilowatts(run, row[key]) for word, key in powers.items()},
        "Before\nkWh": number(row["before_kwh"], 1),
        "Rebound\nkWh": number(row["rebound_kwh"], 1),
        "Rebound at\nmost, kW": kilowatts(run, row["rebound_peak_w"]),
    }


def _request_figure(run: RunView, row: pd.Series, name: str, unasked: pd.DataFrame) -> Figure:
    other = unasked[unasked["request"] == row["request"]]
    own = run.steps[name][run.times.isin(other["time"])]
    colour, traces = colours_of(run.types)[name], []
    for label, times, load_w, dash in (
        ("without the request", other["time"], other["feeder_w"], "dot"),
        ("with it", own["time"], feeder_w(own), "solid"),
    ):
        line = {"color": colour, "width": 1.5, "shape": "hv", "dash": dash}
        style: dict[str, Any] = {"line": line, "every_s": QUARTER_S, "yhoverformat": ".1f"}
        traces += time_lines(times, np.asarray(load_w) / 1e3, run.timezone, name=label, **style)
    start, end = wall_clock(pd.Series([row["start"], row["end"]]), run.timezone)
    shade = {"x0": start.isoformat(), "x1": end.isoformat(), "fillcolor": BAND}
    title = f"Load under {name}, kW; {_kw(run, row['asked_w'])} less is asked in the shaded hours"
    return (
        panels([title], [170])
        .add_traces(traces)
        .update_layout(showlegend=True, shapes=[_SHADE | shade | {"line": {"width": 0}}])
    )
