"""The report of a calibration."""

from pathlib import Path

import pandas as pd

from heatlab.scenarios.calibration import plots
from heatlab.scenarios.calibration.findings import Findings
from heatlab.scenarios.calibration.wording import (
    MODELS,
    NAMES,
    STRUCTURES,
    spelt,
    spelt_interval,
    verdict_in_words,
)
from heatlab.scenarios.report.page import write_page
from heatlab.scenarios.report.section import Section
from heatlab.scenarios.report.words import count, date, number
from heatlab.twin.calibration.assessing import HORIZONS_H
from heatlab.twin.calibration.verdict import HOURS_AHEAD


def write_report(path: Path, findings: Findings, advice: list[str]) -> None:
    """Write the page. `advice` says how to use the twin."""
    parts = (_verdict, _room, _doubts, _predictions, _residuals, _structures)
    write_page(
        path,
        [*(part(findings) for part in parts), Section("Using the twin", advice), _source(findings)],
        title=f"Twin of {findings.measured.origin}",
        period=_period(findings),
        synthetic="log" if findings.measured.synthetic else "",
    )


def _period(findings: Findings) -> str:
    log = findings.assessment.log
    if log.timezone is None:
        return f"{count(log.days, 'day')} without dates, drawn from 1 January 1970"
    first, last = pd.to_datetime(log.times_s[[0, -1]], unit="s")
    return f"{date(first)} to {date(last)} (UTC)"


def _verdict(findings: Findings) -> Section:
    return Section("Verdict", verdict_in_words(findings.verdict))


def _room(findings: Findings) -> Section:
    found, room = findings.assessment.fit, findings.room
    doubted = {doubt.key for doubt in findings.doubts}
    # Few columns, so that a phone shows the estimates beside their names.
    rows = [
        (
            NAMES[key][0],
            spelt(key, figure.value),
            f"{spelt_interval(key, figure)}{', not identified' * (key in doubted)}",
        )
        for key, figure in findings.figures.items()
    ]
    headings = ["", "estimate", "90% interval"]
    loss, low, high = (spelt("heat_loss_w_k", x) for x in findings.figures["heat_loss_w_k"])
    is_fit = findings.verdict.fit_for_whatifs
    return Section(
        "The room",
        [
            f"The room loses {loss} (90% interval: {low} to {high})."
            if is_fit
            else "These figures are the best fit to the log as it is. Do not rely on them.",
            f"It is modelled as {STRUCTURES[found.structure]}, and its heater gives "
            f"{number(room.heat_w, 0)} W at a COP of {number(room.cop, 1)}"
            f"{'' if room.cop_slope_per_k else ', in any weather'}.",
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
    periods = sorted(findings.room.schedule, key=lambda period: period.internal_gain_w)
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
    rows = [(NAMES[doubt.key][0], doubt.cause, doubt.experiment) for doubt in findings.doubts]
    return Section(title, table=pd.DataFrame(rows, columns=["", "why", "what would tell"]))


def _predictions(findings: Findings) -> Section:
    assessment = findings.assessment
    errors_k = {hours: assessment.errors_k(hours) for hours in HORIZONS_H}
    table = {"": list(MODELS.values())} | {
        f"{count(hours, 'hour')} ahead": [number(errors[model], 2, " K") for model in MODELS]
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
        [plots.predictions(assessment)],
        pd.DataFrame(table),
        [
            "The held-out period is the last quarter of the log in which the heater ran.",
            "Persistence says that the temperature stays as it is. ARX is a linear regression on "
            f"past temperatures, weather and heat; its order, {assessment.arx_order}, was chosen "
            "as the twin's structure was. The twin file is fitted to the whole log afterwards.",
        ],
    )


def _residuals(findings: Findings) -> Section:
    return Section(
        "The log and the residuals",
        [
            "A residual is a reading less the twin's prediction from the readings before it. If "
            "the twin explains the log, residuals are noise, and their correlations stay near the "
            "shaded band. A peak at 24 hours points to people or sun; a slow decay, to a time "
            "constant that two nodes cannot hold."
        ],
        [plots.residuals(findings.assessment), plots.correlations(findings.assessment)],
    )


def _structures(findings: Findings) -> Section:
    assessment = findings.assessment
    rows = [
        (
            one.fit.structure,
            one.fit.gains,
            f"{one.fit.spacing_h:g} h apart" if one.fit.spacing_h else "all",
            spelt("heat_loss_w_k", one.fit.heat_loss_w_k),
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
        notes=[f"{name}: {meaning}." for name, meaning in STRUCTURES.items()],
    )


def _source(findings: Findings) -> Section:
    measured, log = findings.measured, findings.assessment.log
    rows = {
        "Log": measured.origin,
        "SHA-256": measured.sha256,
        "Rows": f"{len(log):,}, of {count(log.step_s / 60, 'minute')}",
        "Notes": "\n".join(findings.notes),
        "Credit": "\n".join(measured.credits),
    }
    table = pd.DataFrame([row for row in rows.items() if row[1]], columns=["", ""])
    return Section("Source", table=table)
