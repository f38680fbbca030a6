"""The opening of a fork's report: what the changes did."""

import pandas as pd
from plotly.graph_objects import Figure

from heatlab.scenarios.report.charts import Section, colours_of, panels, time_lines, y_axis
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.whatif import comparison as wording
from heatlab.scenarios.whatif.comparison import Pair, concluded, paired_steps
from heatlab.scenarios.words import date, listed
from heatlab.twin.core.time import STEPS_PER_DAY

_NAMED_AT_MOST = 4
_DAILY_MEANS_FROM_DAYS = 3


def side_by_side(run: RunView) -> Section | None:
    """Return the comparison with the unchanged run, if this is a fork."""
    fork = run.summary.get("fork")
    pairs = paired_steps(run.folder, run.steps) if fork else {}
    if not fork or not pairs:
        return None
    if run.summary["steps"] != len(run.times) or "headline" not in fork:
        fork = fork | concluded(run.folder, run.steps)
    comparison = fork["comparison"]
    moment = run.times.iloc[0].tz_convert(run.timezone)
    changes = listed(wording.changes_in_words(fork))
    opening = f"The run {fork['of']} was forked on {date(moment)} at {moment:%H:%M}"
    opening += f", changing {changes}." if changes else ", with no change."
    headings = [f"{word.capitalize()}\n{unit}" for word, unit, _ in wording.COLUMNS.values()]
    cells = [
        [name, label, *(figure.replace("-", "−") for figure in figures)]
        for name, label, *figures in wording.table_rows(comparison)
    ]
    return Section(
        "What if",
        [*fork["headline"][:_NAMED_AT_MOST], opening, " ".join(fork["conditions"])],
        [_figure(run, pairs)] if all(e["difference"] for e in comparison.values()) else [],
        pd.DataFrame(cells, columns=["Controller", "", *headings]),
        [*wording.notes(fork), "The sections below show the changed branch alone."],
    )


def _figure(run: RunView, pairs: dict[str, Pair]) -> Figure:
    is_long = run.days >= _DAILY_MEANS_FROM_DAYS
    indoor = "Indoor temperature" + ", mean of the last 24 hours" * is_long
    figure = panels(
        ["Change in the bill so far, EUR", f"{indoor}, °C (dotted: unchanged)"],
        [170, 170],
    )
    for name, (unchanged, changed) in pairs.items():
        before_c, after_c = (
            rows["indoor_c"].rolling(STEPS_PER_DAY if is_long else 1).mean()
            for rows in (unchanged, changed)
        )
        more_eur = (changed["cost_eur"] - unchanged["cost_eur"]).cumsum()
        for values, panel, dash in (
            (more_eur, 0, "solid"),
            (before_c, 1, "dot"),
            (after_c, 1, "solid"),
        ):
            figure.add_traces(
                time_lines(
                    changed["time"],
                    values.round(4),
                    run.timezone,
                    name=name,
                    yaxis=y_axis(panel),
                    yhoverformat=".2f",
                    showlegend=panel == 0,
                    line={"color": colours_of(run.types)[name], "width": 1.4, "dash": dash},
                )
            )
    return figure.update_layout(showlegend=True)
