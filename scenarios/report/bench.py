"""The benchmark's table in the terminal, as a page, as Markdown and as CSV."""

import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from heatlab.scenarios.bench.suite import BASELINE, SYNTHETIC
from heatlab.scenarios.bench.table import Scores
from heatlab.scenarios.report.charts import Series, chart, colours_of
from heatlab.scenarios.report.page import Section, write_page
from heatlab.scenarios.study.folder import FAILED, FINISHED, write_table
from heatlab.scenarios.study.results import FEWEST, Uncertain
from heatlab.scenarios.words import count, in_columns, listed, number
from heatlab.twin.core.files import write_atomically
from heatlab.twin.data.benchmark_data import TUNING_WINTERS

_WORSE = {"too_cold_kh": "colder", "too_warm_kh": "too warm", "hot_water_short_kwh": "water"}
_SYNTHETIC = "SYNTHETIC DATA (prices, weather): generated, not measured. This only tries it out."


def write_bench_report(scores: Scores) -> Path:
    """Write the tables and the page into the benchmark's folder, and return the page's path."""
    folder, table = scores.folder, scores.table
    write_table(folder.results_path, table)
    write_table(folder.path / "cases.csv", scores.cases)
    write_atomically(folder.path / "results.md", _markdown(scores))
    sections, synthetic = charted(scores)
    return write_page(
        folder.report_path,
        sections,
        title=_title(scores),
        period=_period(scores),
        notice=None if table["status"].eq(FINISHED).all() else "Some cases failed or did not run.",
        synthetic=synthetic,
    )


def charted(scores: Scores) -> tuple[list[Section], str]:
    """Return the page's sections, and what in them is synthetic."""
    shown, table = _shown(scores), scores.table
    colours = colours_of({name: name for name in table["controller"]})
    saved = table[table["counts"].eq(True)].dropna(subset="saving_percent")
    points = [
        Series(
            name="",
            colour=colours[row["controller"]],
            style="points",
            x=[f"{row['plant']}: {row['controller']}"],
            y=[row["saving_percent"]],
            low=[row["saving_percent"] - row["saving_margin_percent"]],
            high=[row["saving_percent"] + row["saving_margin_percent"]],
        )
        for row in saved.to_dict("records")
    ]
    figure = chart("savings", "", "Saved, % of the heat pump's bill", points, sideways=True)
    shown.columns = pd.Index(["\n".join(heading).strip() for heading in shown.columns])
    sections = [Section("Scores", [_method(scores)], table=shown, notes=list(_notes(scores)))]
    sections += [Section("The savings that count", figures=[figure])] * bool(points)
    return sections, "prices and weather" * bool(table["synthetic"].any())


def outcome(scores: Scores) -> str:
    """Return the table and its notes for a terminal."""
    shown = _shown(scores)
    headings = [list(line) for line in zip(*shown.columns, strict=True)]
    lines = in_columns([*headings, *shown.to_numpy().tolist()], names=2)
    blocks = [f"{_title(scores)}: {_period(scores)}", _method(scores)]
    return "\n\n".join([*blocks, "\n".join(map(str.rstrip, lines)), "\n".join(_notes(scores))])


def _markdown(scores: Scores) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_|<>\[\]&])", r"\\\1", " ".join(text.split()))

    shown = _shown(scores)
    rows = [[" ".join(heading) for heading in shown.columns], *shown.to_numpy().tolist()]
    header, *lines = (f"| {' | '.join(map(escaped, row))} |" for row in rows)
    rule = "|---|---|" + "--:|" * (len(shown.columns) - 2)
    blocks = [
        f"{_title(scores)}: {_period(scores)}. {_method(scores)}",
        "\n".join([header, rule, *lines]),
        "\n".join(f"- {escaped(note)}" for note in _notes(scores)),
    ]
    return "\n\n".join(blocks) + "\n"


def _title(scores: Scores) -> str:
    return "heatlab {heatlab}, suite {suite}".format(**scores.manifest.bench)


def _period(scores: Scores) -> str:
    winters = list(scores.periods["winter"].unique())
    if SYNTHETIC in winters:
        return "quick form, on synthetic data"
    return f"winter{'s' * (len(winters) > 1)} {listed(winters)}"


def _method(scores: Scores) -> str:
    learning = scores.manifest.bench["learning_days"]
    firsts = (date.fromisoformat(first) for first in scores.periods["first"])
    days = listed(list(dict.fromkeys(f"{first.day} {first:%B}" for first in firsts)))
    return (
        f"Saved on the heat pump's part of a retail bill, against each plant's own control "
        f"({BASELINE}), over {count(scores.manifest.cases[0].days - learning, 'day')} from {days}, "
        f"after {count(learning, 'day')} of learning."
    )


def _shown(scores: Scores) -> pd.DataFrame:
    """Return the table's cells as text, under headings of two lines. None is left empty."""
    table = scores.table
    rival = next(iter(table["ahead_of"].dropna()), "")
    rows = []
    for row, is_first in zip(table.to_dict("records"), ~table["plant"].duplicated(), strict=True):
        saved = _spelled(row["saving_percent"], 1, row["saving_margin_percent"])
        share = _spelled(row["share"], 2, row["share_margin"])
        euros = _spelled(row["saving_eur"], 2, row["saving_margin_eur"])
        ahead = _spelled(row["ahead_percent"], 1, row["ahead_margin_percent"])
        worse = [_WORSE[key] for key in row["worse"].split()] if row["counts"] is False else []
        if worse:
            saved, share, euros, ahead = (c and f"({c})" for c in (saved, share, euros, ahead))
        rows.append(
            {
                ("", "plant"): (row["plant"] + " *" * row["tuned_on"]) * is_first,
                ("", "controller"): row["controller"],
                ("saved", "%"): saved if row["status"] == FINISHED else row["status"],
                ("saved, EUR", "in 30 days"): euros,
                ("", "share"): share,
                ("ahead of", f"{rival}, %"): ahead,
                ("cold, K·h", "a day"): _spelled(row["too_cold_kh_day"], 2),
                ("warm, K·h", "a day"): _spelled(row["too_warm_kh_day"], 1),
                ("warmer", "by K"): _spelled(row["warmer_k"], 2),
                ("water, kWh", "a day"): _spelled(row["hot_water_short_kwh_day"], 2),
                ("starts", "a day"): _spelled(row["starts_per_day"], 1),
                ("worse", "comfort"): ", ".join(worse),
            }
        )
    shown = pd.DataFrame(rows)
    return shown.loc[:, shown.ne("").any()]


def _spelled(value: Any, decimals: int, reach: float | None = None) -> str:
    if pd.isna(value):
        return ""
    return number(value, decimals) if reach is None else Uncertain(value, reach).spelled(decimals)


def _notes(scores: Scores) -> Iterator[str]:
    table, bench = scores.table, scores.manifest.bench
    winters = list(scores.periods["winter"].unique())
    spells = f"spells of {count(bench['spell_days'], 'day')}"
    if len(winters) >= FEWEST:
        yield f"± is a 95% interval that resamples winters, and {spells} within each."
    else:
        yield f"± is a 95% interval that resamples {spells}. It says nothing of other winters."
    if table["counts"].eq(False).any():
        yield "A figure in brackets does not count: comfort was worse than under the own control."
    yield (
        "Savings include the worth of the heat and charge that are left. “cold” and “warm” are "
        "outside the band, “warmer” is the mean against the own control's, and “water” is the heat "
        "that hot water lacked."
    )
    if yardsticks := [name for name in ("informed", "optimum") if name in set(table["controller"])]:
        knows = "know" if len(yardsticks) > 1 else "knows"
        yield (
            f"{listed(yardsticks)} {knows} the future. “share” is the part of that saving that a "
            f"controller made, where that saving is 1% or more and stands out from the noise."
        )
    if own := list(table["plant"][~table["outside"]].unique()):
        yield f"heatlab's controllers share the equations of {listed(own)}: expect less elsewhere."
    if table["tuned_on"].any():
        yield "* heatlab's controllers were tuned on this plant."
    if tuning := [winter for winter in winters if winter in TUNING_WINTERS]:
        yield f"Controllers and baselines were tuned on {listed(tuning)}."
    if settings := [f"{k} = {v}" for k, v in bench["settings"].items()]:
        yield f"Settings: {', '.join(settings)}."
    yield from bench["notes"]
    for row in table[table["status"] == FAILED].itertuples():
        yield f"{row.controller} failed on {row.plant}, in the window {row.error}"
    yield _SYNTHETIC if SYNTHETIC in winters else "Household load and hot-water use are synthetic."
