"""The twin that followed the run: how well it predicted, and the drift that it flagged."""

from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure

from heatlab.scenarios.report.charts import panels, time_lines, wall_clock, y_axis
from heatlab.scenarios.report.run import RunView
from heatlab.scenarios.report.section import Section
from heatlab.scenarios.report.words import count, date, duration, number
from heatlab.twin.clock import STEP_S
from heatlab.twin.records.estimates import DRIFT, read_estimates
from heatlab.twin.records.events import read_events

_TITLE = "The twin that followed"
_MOST_DRIFTS = 20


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
        return Section(_TITLE, [f"The twin has not been calibrated yet: {cause}."])
    drifts = sorted(
        (pd.Timestamp(event["time"]).tz_convert(run.timezone), name, event["message"])
        for name in estimates
        for event in read_events(run.folder.events_path(name))
        if event["kind"] == DRIFT
    )
    is_cut = len(drifts) > _MOST_DRIFTS
    opening = f"It flagged {count(len(drifts), 'drift')}" if drifts else "It flagged no drift"
    return Section(
        _TITLE,
        [
            f"{opening}{f'; these are the last {_MOST_DRIFTS}' if is_cut else ''}.",
            *(f"{date(t)}, {t:%H:%M}, {name}: {said}" for t, name, said in drifts[-_MOST_DRIFTS:]),
        ],
        [_figure(run, estimates)],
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


def _figure(run: RunView, estimates: dict[str, pd.DataFrame]) -> Figure:
    titles = {
        "error_k": "Prediction error at one hour, K",
        "unexplained_percent": "Unexplained heat over two hours, % of the heater's",
    }
    figure, shapes = panels(list(titles.values()), [130, 130]), []
    for name, rows in estimates.items():
        colour = run.colours[name]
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
