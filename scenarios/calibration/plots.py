"""The figures of a calibration's report."""

from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure, Scatter
from scipy.signal import correlate

from heatlab.scenarios.calibration.wording import MODELS
from heatlab.scenarios.report.charts import BAND, GREY, INK, PRICE, colours, panels, time_lines
from heatlab.twin.arrays import Floats
from heatlab.twin.calibration.assessing import Assessment
from heatlab.twin.calibration.room_log import RoomLog
from heatlab.twin.calibration.verdict import HOURS_AHEAD
from heatlab.twin.clock import HOUR_S, STEP_S

_COLOURS = colours({"twin": "", "arx": "", "persistence": "thermostat"})
_LONGEST_LINE_S = 3 * HOUR_S
_LAG_HOURS = 30


def predictions(assessment: Assessment) -> Figure:
    """Draw the held-out readings, and what each model made of them hours before."""
    log = assessment.log.rows(assessment.tested)
    figure = panels([f"Indoors, °C: measured, and predicted {HOURS_AHEAD} hours before"], [300])
    _draw(figure, log, log.measured_c, "measured", INK)
    for model, values_c in reversed(assessment.predictions_c[HOURS_AHEAD].items()):
        hidden = {"visible": "legendonly"} if model == "persistence" else {}
        _draw(figure, log, values_c, MODELS[model], _COLOURS[model], **hidden)
    return figure


def residuals(assessment: Assessment) -> Figure:
    """Draw the whole log above the residuals."""
    log, prepared = assessment.log, assessment.prepared
    titles = ["Indoors, °C", "Residual, K", "Heat, kW", "Outdoors, °C", "Irradiance, W/m²"]
    shown = len(titles) if log.drivers[:, 1].any() else len(titles) - 1
    figure = panels(titles[:shown], [170, 130, 70, 70, 70][:shown])
    _draw(figure, log, log.measured_c, "measured", INK)
    if assessment.fit.structure != "one-node":
        mass_c = assessment.fit.filter(prepared).states_c[:, 1]
        _draw(figure, prepared, mass_c, "mass, estimated", _COLOURS["twin"])
    below = [
        (prepared, _residuals_k(assessment), "residual", _COLOURS["twin"]),
        (log, log.heat_w / 1e3, "heat", _COLOURS["arx"]),
        (log, log.outdoor_c, "outdoors", GREY),
        (log, log.ghi_w_m2, "irradiance", PRICE),
    ]
    for panel, line in enumerate(below[: shown - 1], 2):
        _draw(figure, *line, yaxis=f"y{panel}", showlegend=False)
    return figure


def correlations(assessment: Assessment) -> Figure:
    """Draw the residuals' autocorrelation, and the band that holds 95% of white noise's."""
    log, residuals_k = assessment.prepared, _residuals_k(assessment)
    known = np.isfinite(residuals_k)
    centred_k = np.nan_to_num(residuals_k - np.nanmean(residuals_k))
    lags = np.arange(1, min(log.steps_in(_LAG_HOURS), len(log) // 2) + 1)
    pairs = correlate(known * 1.0, known * 1.0)[len(log) - 1 + lags].round()
    lags, pairs = lags[pairs >= 10], pairs[pairs >= 10]
    products = correlate(centred_k, centred_k)[len(log) - 1 + lags] / pairs
    hours, reach = lags * log.step_s / HOUR_S, 1.96 / np.sqrt(pairs)
    figure = panels(["Autocorrelation of the residuals"], [170])
    figure.layout.xaxis = {"title": {"text": "hours apart"}, "dtick": 6, "rangemode": "tozero"}
    band = {"fill": "toself", "fillcolor": BAND, "mode": "none", "hoverinfo": "skip"}
    figure.add_trace(Scatter(x=np.r_[hours, hours[::-1]], y=np.r_[reach, -reach[::-1]], **band))
    line = {"color": _COLOURS["twin"], "width": 1.3}
    values = products / max(np.mean(centred_k[known] ** 2), 1e-18)
    figure.add_trace(Scatter(x=hours, y=values, name="correlation", mode="lines", line=line))
    return figure.update_layout(showlegend=False)


def _residuals_k(assessment: Assessment) -> Floats:
    log = assessment.prepared
    return np.where(log.scored, assessment.fit.filter(log).surprises_k, np.nan)


def _draw(
    figure: Figure, log: RoomLog, values: Floats, name: str, colour: str, **style: Any
) -> None:
    """Add a line. The page draws 5-minute steps, so values further apart are joined up."""
    known = np.isfinite(values)
    if not known.any():
        return
    known_s, times_s = log.times_s[known], np.arange(log.start_s, log.times_s[-1] + 1, STEP_S)
    joined = np.interp(times_s, known_s, values[known], left=np.nan, right=np.nan)
    apart_s = np.diff(known_s, prepend=0, append=0)[np.searchsorted(known_s, times_s)]
    joined[(apart_s > _LONGEST_LINE_S) & ~np.isin(times_s, known_s)] = np.nan
    times = pd.Series(pd.to_datetime(times_s, unit="s", utc=True))
    style |= {"line": {"color": colour, "width": 1.3}, "hovertemplate": "%{y:.2f}"}
    figure.add_traces(time_lines(times, joined, "UTC", name=name, **style))
