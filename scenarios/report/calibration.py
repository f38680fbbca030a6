"""A calibration, for the terminal and the report."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Bar, Figure, Scatter
from scipy.signal import correlate

from heatlab.scenarios.calibrate.findings import Findings
from heatlab.scenarios.calibrate.home_logs import HomeMeasurements
from heatlab.scenarios.report.charts import BAND, GREY, INK, PRICE, colours_of, panels, time_lines
from heatlab.scenarios.report.page import Section, write_page
from heatlab.scenarios.words import count, date, listed, number
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import HOUR_S, STEP_S, wall_times
from heatlab.twin.estimation.calibration import HORIZONS_H, Assessment
from heatlab.twin.estimation.figures import Estimated
from heatlab.twin.estimation.home_log import HomeLog
from heatlab.twin.estimation.room_log import RoomLog
from heatlab.twin.estimation.twin_file import HOURS_AHEAD, Verdict
from heatlab.twin.plants.home import HomeTable

_MODELS = {"twin": "twin", "arx": "ARX", "persistence": "persistence"}
_STRUCTURES = {
    "one-node": "a single heat capacity",
    "etp": "air that loses heat to outdoors, and a mass inside",
    "envelope": "air inside an envelope that stores heat",
    "two-losses": "air and a mass that both lose heat to outdoors",
}
# Each key's name, the unit in which it is shown, and that unit's size.
_NAMES = {
    "heat_loss_w_k": ("Heat-loss coefficient", " W/K", 1),
    "slow_time_constant_h": ("Slow time constant", " h", 1),
    "fast_time_constant_h": ("Fast time constant", " h", 1),
    "air_conductance_w_k": ("Air to outdoors", " W/K", 1),
    "mass_conductance_w_k": ("Air to mass", " W/K", 1),
    "envelope_conductance_w_k": ("Mass to outdoors", " W/K", 1),
    "air_capacity_j_k": ("Capacity of the air", " MJ/K", 1e6),
    "mass_capacity_j_k": ("Capacity of the mass", " MJ/K", 1e6),
    "solar_aperture_m2": ("Solar aperture", " m²", 1),
    "solar_to_air": ("Sun's share to the air", "", 1),
    "internal_gain_w": ("Internal gains", " W", 1),
    "heat_w": ("Heater's output", " W", 1),
    "cop": ("COP", "", 1),
    "seasonal_cop": ("Seasonal COP of heating", "", 1),
    "carnot_share": ("Share of Carnot's COP", "", 1),
    "emitter_capacity_j_k": ("Capacity of the emitter", " MJ/K", 1e6),
    "emitter_conductance_w_k": ("Emitter to air", " W/K", 1),
    "water_conductance_w_k": ("Supply to emitter", " W/K", 1),
}
_COLOURS = colours_of({"twin": "", "arx": "", "persistence": "thermostat"})
_LONGEST_LINE_S = 3 * HOUR_S
_LAG_HOURS = 30


def _spelt(key: str, value: float) -> str:
    """Spell a key's value with its unit, to three or four digits."""
    _, unit, size = _NAMES[key]
    shown = value / size
    return number(shown, 0 if shown >= 1000 else 1 if shown >= 10 else 2 if shown >= 1 else 3, unit)


def _spelt_interval(key: str, figure: Estimated) -> str:
    """Spell a figure's interval, without the unit that stands beside it."""
    return " to ".join(_spelt(key, end).split()[0] for end in (figure.low, figure.high))


def _verdict_in_words(verdict: Verdict) -> list[str]:
    """Return the verdict, why, what to do next and what is assumed, as a paragraph each."""
    steps = verdict.next_steps or ["Nothing more needs to be logged."]
    parts = {"Why": verdict.reasons, "Next": steps, "Guessed": list(verdict.assumed.values())}
    return [
        verdict.headline,
        *(f"{word}: {' '.join(said)}" for word, said in parts.items() if said),
    ]


def summary(findings: Findings) -> list[str]:
    """Return the lines for a terminal."""
    assessment, doubted = findings.assessment, {doubt.key for doubt in findings.doubts}
    structure = assessment.fit.structure
    lines = [
        *_verdict_in_words(findings.verdict),
        "",
        f"{findings.measured.origin}, {count(assessment.log.days, 'day')}: "
        f"{_STRUCTURES[structure]} ({structure})",
        *_devices(findings),
        *_columns_in_words(findings),
        "",
        f"{'':24}{'estimate':>14}   90% interval",
    ]
    for key, figure in findings.figures.items():
        value, interval = _spelt(key, figure.value), _spelt_interval(key, figure)
        mark = "   not identified" if key in doubted else ""
        lines.append(f"{_NAMES[key][0]:24}{value:>14}   {interval}{mark}")
    errors_k = assessment.errors_k(HOURS_AHEAD)
    errors = ", ".join(f"{name} {number(errors_k[key], 2, ' K')}" for key, name in _MODELS.items())
    lines += ["", f"Held-out error {HOURS_AHEAD} hours ahead: {errors}"]
    if (daily := findings.daily_kwh) and daily.logged.any():
        lines.append(f"Held-out error of a day's electricity for heating: {daily.error:.0%}")
    if findings.doubts:
        lines.append(f"not identified: {', '.join(doubt.key for doubt in findings.doubts)}")
    lines += [f"note: {note}" for note in findings.notes]
    lines += [f"credit: {credit}" for credit in findings.measured.credits]
    if findings.measured.synthetic:
        lines.append("SYNTHETIC DATA (log): generated, not measured.")
    return lines


def _taken(findings: Findings) -> dict[str, str]:
    return findings.measured.taken if isinstance(findings.measured, HomeMeasurements) else {}


def _columns_in_words(findings: Findings) -> list[str]:
    if not (taken := _taken(findings)):
        return []
    heading = "It is read as a home's log. --kind, --column and --unit change that."
    return ["", heading, *(f"  {quantity:15}{column}" for quantity, column in taken.items())]


def _devices(findings: Findings) -> list[str]:
    """Say what a home has, if this is one."""
    if not isinstance(home := findings.building, HomeTable):
        return []
    emitter = next(iter(home.zones.values())).emitter
    parts = [
        {"floor": "a heated floor", "radiators": "radiators", "air": "fan coils"}[emitter],
        f"a heat pump of {number(home.heat_pump.heat_w / 1e3, 1, ' kW')}",
        home.tank and f"a tank that gives {number(home.tank.draw_kwh_day, 1, ' kWh')} a day",
        home.pv and f"PV of {number(home.pv.peak_w / 1e3, 1, ' kW')}",
        home.battery and f"a battery of {number(home.battery.capacity_kwh, 1, ' kWh')}",
        home.load and f"a household that uses {number(home.load.kwh_year, 0, ' kWh')} a year",
    ]
    return [f"It has {listed([part for part in parts if part])}."]


# The report's figures.


def _predictions_figure(assessment: Assessment) -> Figure:
    """Draw the held-out readings, and what each model made of them hours before."""
    log = assessment.log.rows(assessment.tested)
    figure = panels([f"Indoors, °C: measured, and predicted {HOURS_AHEAD} hours before"], [300])
    _draw(figure, log, log.measured_c, "measured", INK)
    for model, values_c in reversed(assessment.predictions_c[HOURS_AHEAD].items()):
        hidden = {"visible": "legendonly"} if model == "persistence" else {}
        _draw(figure, log, values_c, _MODELS[model], _COLOURS[model], **hidden)
    return figure


def _residuals_figure(assessment: Assessment) -> Figure:
    """Draw the whole log above the residuals."""
    log, prepared = assessment.log, assessment.prepared
    titles = ["Indoors, °C", "Residual, K", "Heat, kW", "Outdoors, °C", "Irradiance, W/m²"]
    shown = len(titles) if log.has_sun else len(titles) - 1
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


def _correlations_figure(assessment: Assessment) -> Figure:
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


def _duties_figure(log: HomeLog) -> Figure:
    """Draw where each day's electricity went, as far as the log tells."""
    share = 0 if log.hot_water is None else log.hot_water
    powers_w = {"space heating": log.power_w * (1 - share), "hot water": log.power_w * share}
    powers_w |= {} if log.load_w is None else {"household": log.load_w}
    times = pd.to_datetime(wall_times(log.times_s, log.timezone or "UTC"), unit="s")
    days = pd.DataFrame(powers_w, times).resample("D").mean() * 24 / 1e3
    colours = _COLOURS["twin"], _COLOURS["arx"], GREY
    bars = [(str(name), days[name], colour) for name, colour in zip(days, colours, strict=False)]
    return _daily_bars("Electricity as logged, kWh a day", bars).update_layout(barmode="stack")


def _daily_bars(title: str, bars: list[tuple[str, pd.Series, str]]) -> Figure:
    figure = panels([title], [220])
    figure.layout.xaxis = {"type": "date", "tickformat": "%-d %b"}
    for name, kwh, colour in (bar for bar in bars if bar[1].sum()):
        days = pd.DatetimeIndex(kwh.index).strftime("%Y-%m-%d").tolist()
        style = {"marker": {"color": colour}, "hovertemplate": "%{y:.1f}"}
        figure.add_trace(Bar(x=days, y=kwh.round(2).tolist(), name=name, **style))
    return figure


def _residuals_k(assessment: Assessment) -> Floats:
    log = assessment.prepared
    return np.where(log.scored, assessment.fit.filter(log).innovations_k, np.nan)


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


# The report's sections.


def write_report(path: Path, findings: Findings, advice: list[str]) -> None:
    """Write the page. `advice` says how to use the twin."""
    sections, synthetic = charted(findings)
    write_page(
        path,
        [*sections, Section("Using the twin", advice), _source(findings)],
        title=f"Twin of {findings.measured.origin}",
        period=_period(findings),
        synthetic=synthetic,
    )


def charted(findings: Findings) -> tuple[list[Section], str]:
    """Return the sections on what was found, and what in them is synthetic."""
    of_a_home = [_electricity] * (findings.kind == "home")
    parts = [_verdict, _building, _doubts, _predictions, *of_a_home, _residuals, _structures]
    return [part(findings) for part in parts], "log" if findings.measured.synthetic else ""


def _period(findings: Findings) -> str:
    log = findings.assessment.log
    if log.timezone is None:
        return f"{count(log.days, 'day')} without dates, drawn from 1 January 1970"
    first, last = pd.to_datetime(log.times_s[[0, -1]], unit="s")
    return f"{date(first)} to {date(last)} (UTC)"


def _verdict(findings: Findings) -> Section:
    return Section("Verdict", _verdict_in_words(findings.verdict))


def _building(findings: Findings) -> Section:
    found, room, kind = findings.assessment.fit, findings.building, findings.kind
    doubted = {doubt.key for doubt in findings.doubts}
    # Few columns, so that a phone shows the estimates beside their names.
    rows = [
        (
            _NAMES[key][0],
            _spelt(key, figure.value),
            f"{_spelt_interval(key, figure)}{', not identified' * (key in doubted)}",
        )
        for key, figure in findings.figures.items()
    ]
    headings = ["", "estimate", "90% interval"]
    loss, low, high = (_spelt("heat_loss_w_k", x) for x in findings.figures["heat_loss_w_k"])
    is_fit = findings.verdict.fit_for_whatifs
    heater = ""
    if not isinstance(room, HomeTable):
        heater = f", and its heater gives {number(room.heat_w, 0)} W at a COP of "
        heater += number(room.cop, 1) + ("" if room.cop_slope_per_k else ", in any weather")
    return Section(
        f"The {kind}",
        [
            f"The {kind} loses {loss} (90% interval: {low} to {high})."
            if is_fit
            else "These figures are the best fit to the log as it is. Do not rely on them.",
            f"It is modelled as {_STRUCTURES[found.structure]}{heater}.",
            *_devices(findings),
            *_routine(findings),
        ],
        table=pd.DataFrame(rows, columns=headings),
        notes=[
            "The intervals hold for this structure. They are widened as far as the residuals are "
            "correlated, and leave out errors in the heat and weather that were logged.",
            f"In the twin file these are, in order: {', '.join(findings.figures)}.",
        ],
    )


def _routine(findings: Findings) -> list[str]:
    own = findings.building
    place = next(iter(own.zones.values())) if isinstance(own, HomeTable) else own
    periods = sorted(place.schedule, key=lambda period: period.internal_gain_w)
    if not periods:
        return []
    least, most = (
        f"{number(period.internal_gain_w, 0, ' W')} from {period.start} to {period.end}"
        for period in (periods[0], periods[-1])
    )
    zone = findings.assessment.log.timezone
    return [f"Its internal gains follow the clock ({zone}), between {least} and {most}."]


def _doubts(findings: Findings) -> Section:
    title = "What this log cannot tell"
    if not findings.doubts:
        return Section(title, ["It identifies every parameter of this structure."])
    alike = defaultdict(list)
    for doubt in findings.doubts:
        alike[doubt.cause, doubt.experiment].append(_NAMES[doubt.key][0])
    rows = [("; ".join(names), *told) for told, names in alike.items()]
    return Section(title, table=pd.DataFrame(rows, columns=["", "why", "what would tell"]))


def _predictions(findings: Findings) -> Section:
    assessment = findings.assessment
    errors_k = {hours: assessment.errors_k(hours) for hours in HORIZONS_H}
    table = {"": list(_MODELS.values())} | {
        f"{count(hours, 'hour')} ahead": [number(errors[model], 2, " K") for model in _MODELS]
        for hours, errors in errors_k.items()
    }
    tested = assessment.log.rows(assessment.tested)
    return Section(
        "Predictions on held-out data",
        [
            f"These {count(tested.days, 'day')} played no part in fitting or choosing these "
            "models. Each starts from the readings up to a moment, and is given the weather and "
            "heat that followed. The table shows the root mean square error."
        ],
        [_predictions_figure(assessment)],
        pd.DataFrame(table),
        [
            "The held-out period is the last quarter of the log in which the heater ran.",
            "Persistence says that the temperature stays as it is. ARX is a linear regression on "
            f"past temperatures, weather and heat; its order, {assessment.arx_order}, was chosen "
            "as the twin's structure was. The twin file is fitted to the whole log afterwards.",
        ],
    )


def _electricity(findings: Findings) -> Section:
    measured, daily = findings.measured, findings.daily_kwh
    assert isinstance(measured, HomeMeasurements) and daily is not None
    words = ["The building is fitted to space heating alone, so hot water is taken apart first."]
    figures = [_duties_figure(measured.log)]
    if daily.logged.any():
        days = pd.to_datetime(wall_times(daily.times_s, measured.log.timezone or "UTC"), unit="s")
        bars = [("logged", daily.logged, GREY), ("twin", daily.twin, _COLOURS["twin"])]
        title = "Space heating on held-out days, kWh"
        figures.append(_daily_bars(title, [(n, pd.Series(kwh, days), c) for n, kwh, c in bars]))
        words.append(
            "To keep the logged temperatures on a held-out day, the twin takes electricity that "
            f"is off by {daily.error:.0%} on average."
        )
    return Section("Electricity", [" ".join(words)], figures)


def _residuals(findings: Findings) -> Section:
    return Section(
        "The log and the residuals",
        [
            "A residual is a reading less the twin's prediction from the readings before it. If "
            "the twin explains the log, residuals are noise, and their correlations stay near the "
            "shaded band. A peak at 24 hours points to people or sun; a slow decay, to a time "
            "constant that two nodes cannot hold."
        ],
        [_residuals_figure(findings.assessment), _correlations_figure(findings.assessment)],
    )


def _structures(findings: Findings) -> Section:
    assessment = findings.assessment
    rows = [
        (
            one.fit.structure,
            one.fit.gains,
            f"{one.fit.spacing_h:g} h apart" if one.fit.spacing_h else "all",
            _spelt("heat_loss_w_k", one.fit.heat_loss_w_k),
            number(one.error_k, 3, " K"),
            "chosen" if one is assessment.chosen else "",
        )
        for one in assessment.tried
    ]
    headings = [
        "structure",
        "internal gains",
        "readings",
        "heat loss",
        f"{HOURS_AHEAD}-hour error",
        "",
    ]
    return Section(
        "Structures tried",
        [
            "Each third of what is not held out is predicted by a fit to the other two. "
            "Of errors within 5% or 0.01 K of the least, the likeliest fit wins, "
            "with a penalty for each parameter."
        ],
        table=pd.DataFrame(rows, columns=headings),
        notes=[f"{name}: {meaning}." for name, meaning in _STRUCTURES.items()],
    )


def _source(findings: Findings) -> Section:
    measured, log = findings.measured, findings.assessment.log
    rows = {
        "Log": measured.origin,
        "SHA-256": measured.sha256,
        "Rows": f"{len(log):,}, of {count(log.step_s / 60, 'minute')}",
        "Columns": "\n".join(f"{name} is {column}" for name, column in _taken(findings).items()),
        "Notes": "\n".join(findings.notes),
        "Credit": "\n".join(measured.credits),
    }
    table = pd.DataFrame([row for row in rows.items() if row[1]], columns=["", ""])
    return Section("Source", table=table)
