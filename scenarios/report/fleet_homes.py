"""A fleet's single homes: how savings and comfort are spread over them, and a look into one."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from plotly.graph_objects import Figure

from heatlab.scenarios.report.charts import (
    Series,
    band_lines,
    chart,
    colours_of,
    panels,
    sorted_curve,
    time_lines,
    y_axis,
)
from heatlab.scenarios.report.feeder import featured, has_limit, opened_on_the_last_week, with_room
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.words import FELT_KH_A_DAY, UNDEFINED, count, euros, listed, number
from heatlab.twin.core.time import QUARTER_S
from heatlab.twin.records.series import kept_homes, read_series
from heatlab.twin.records.totals import feeder_w

_HALF_A_CENT_EUR = 0.005
_MOST_LISTED = 5


def _tables(run: RunView) -> dict[str, pd.DataFrame]:
    """Return each controller's scores by home, or none if the run has not written them all yet."""
    if not all(run.folder.homes_path(name).is_file() for name in run.steps):
        return {}
    tables = {name: run.folder.homes(name) for name in run.steps}
    if run.thermostat is None or not run.gives_savings or len(tables) == 1:
        return tables
    usual_eur = tables[run.thermostat]["cost_eur"]
    return {name: t.assign(saving_eur=usual_eur - t["cost_eur"]) for name, t in tables.items()}


def _felt(run: RunView) -> str:
    return f"too_{run.words.felt}_kh"


def _called(run: RunView, table: pd.DataFrame, home: Any) -> str:
    name = str(table.loc[home, "name"])
    return f"{run.words.place} {home}" + f" ({name[:40]})" * bool(name)


def comfort(run: RunView) -> str:
    """Say how comfortable the mean home and the worst one were, beside the thermostat's."""
    tables, place, felt = _tables(run), run.words.place, _felt(run)

    def figure(unit: str, of: Any) -> str:
        own, *other = (number(of(name), 1) for name in reversed(run.compared))
        return own + unit + "".join(f" (thermostat: {each})" for each in other)

    words = f"The mean {place} was too {run.words.felt} for "
    words += figure(" kelvin-hours", lambda name: run.scores[name][felt])
    if tables:
        words += f", and the worst for {figure('', lambda name: tables[name][felt].max())}"
    sentences = [f"{words}."]
    if any(round(run.scores[name].get("worst_hot_water_short_kwh", 0), 1) for name in run.compared):
        short = figure(" kWh", lambda name: run.scores[name]["worst_hot_water_short_kwh"])
        sentences.append(f"No home lacked more hot water than {short}.")
    if tables and "saving_eur" in (own := tables[run.subject]) and run.subject != run.thermostat:
        low, high = (euros(each) for each in own["saving_eur"].agg(["min", "max"]))
        sentences.append(f"A {place} saved between {low} and {high}.")
    return " ".join(sentences)


def caveats(run: RunView) -> Iterator[str]:
    """Say what a fleet's headline must: that it passed the limit, or that one home paid for it."""
    scores, felt = run.scores[run.subject], _felt(run)
    if not run.keeps_the_limit(run.subject):
        yield f"It took {number(scores['over_limit_kwh'], 1, ' kWh')} over the feeder's limit."
    elif has_limit(run):
        yield f"It {'all but ' * bool(scores['over_limit_h'])}kept the feeder's limit."
    if (tables := _tables(run)) and run.thermostat:
        more_kh = (tables[run.subject][felt] - tables[run.thermostat][felt]).max()
        if more_kh > FELT_KH_A_DAY * run.days:
            one = f"One {run.words.place} was too {run.words.felt}"
            yield f"{one} by {number(more_kh, 1)} kelvin-hours more."


def spread(run: RunView) -> Section | None:
    """Return each controller's mean home beside its worst one, and all of them in curves."""
    if not (tables := _tables(run)):
        return None
    place, felt, home = run.words.place, _felt(run), run.scenario.home
    has_savings, outside = "saving_eur" in tables[run.subject], f"Too {run.words.felt}"

    def worst(values: pd.Series, decimals: int) -> str:
        spelled = number(abs(values.max()), decimals)
        return spelled + f" (no. {values.idxmax()})" * (spelled != number(0, decimals))

    def cells(name: str, table: pd.DataFrame) -> dict[str, str]:
        row = {"Controller": name}
        if has_savings:
            saved_eur, is_base = table["saving_eur"], name == run.thermostat
            least = f"{euros(saved_eur.min())} (no. {saved_eur.idxmin()})"
            row["Saved,\nmean"] = UNDEFINED if is_base else euros(saved_eur.mean())
            row["Saved,\nleast"] = UNDEFINED if is_base else least
            row[f"{place.capitalize()}s that\npaid more"] = (
                UNDEFINED if is_base else f"{(saved_eur < -_HALF_A_CENT_EUR).sum():,}"
            )
        row[f"{outside},\nmean, K·h"] = number(table[felt].mean(), 1)
        row[f"{outside},\nworst, K·h"] = worst(table[felt], 1)
        if home and home.tank:
            row["Hot water short,\nmean, kWh"] = number(table["hot_water_short_kwh"].mean(), 1)
            row["Hot water short,\nworst, kWh"] = worst(table["hot_water_short_kwh"], 1)
        return row

    money = {"saving_eur": "Saved, EUR"} if has_savings else {"cost_eur": "Bill, EUR"}
    titles = money | {felt: f"{outside}, K·h", "mean_indoor_c": "Mean temperature, °C"}
    notes = [f"“no.” is the {place}'s number, from 0. NAME/homes.csv has a row for each one."]
    if run.summary["status"] == "running":
        notes.append("While the run goes on, these are the figures of its last checkpoint.")
    return Section(
        f"{place.capitalize()} by {place}",
        [
            f"A mean can hide a {place} that paid for the others. Each curve sorts all {place}s by "
            "one figure, so that its ends are the best and the worst."
        ],
        [_spread_chart(run, tables, column, title) for column, title in titles.items()],
        pd.DataFrame([cells(name, table) for name, table in tables.items()]),
        notes,
    )


def _spread_chart(run: RunView, tables: dict[str, pd.DataFrame], column: str, title: str) -> Figure:
    colours, series = colours_of(run.types), []
    for name in with_room(run):
        if column == "saving_eur" and name == run.thermostat:
            continue
        places, values = sorted_curve(tables[name][column].to_numpy())
        style: Any = "line" if len(values) > 30 else "joined"
        x, y = (places + 1).tolist(), values.tolist()
        series.append(Series(name=name, colour=colours[name], style=style, x=x, y=y))
    x_title = f"{run.words.place.capitalize()}s, from low to high"
    return chart(f"spread-{column}", x_title, title, series, tile=True)


def one_home(run: RunView) -> Section | None:
    """Return the least comfortable home that has series, and how to open any other."""
    if not (tables := _tables(run)):
        return None
    place, table = run.words.place, tables[run.subject]
    kept, felt = kept_homes(run.folder, run.subject), table[_felt(run)]
    paragraphs, figures, worst = [], [], felt.idxmax()
    if kept:
        home = kept[felt.loc[kept].to_numpy().argmax()]
        which = listed(list(map(str, kept))) if len(kept) <= _MOST_LISTED else ""
        paragraphs = [
            f"This is {_called(run, table, home)}. The run kept the steps of "
            f"{count(len(kept), place)}{f': {which}' * (len(kept) > 1 and bool(which))}. "
            f"Each has a whole report of its own: heatlab report DIR --home {home}"
        ]
        figures = [_home_figure(run, home)]
    if worst not in kept and (felt.max() > 0 or not kept):
        paragraphs.append(
            f"Under {run.subject}, {_called(run, table, worst)} was too {run.words.felt} the most. "
            f"To see its steps, run again with: --set 'fleet.series=[{worst}]'"
        )
    return Section(f"One {place}", paragraphs, figures)


def _home_figure(run: RunView, home: int) -> Figure:
    colours, traces = colours_of(run.types), list[Any]()
    titles = ["Indoors, °C", "Meter, kW" if run.scenario.home else "Electric power, kW"]
    for name in featured(run):
        rows = read_series(run.folder, name, [home])
        rows = rows[rows["time"].isin(run.times)]
        if not traces:
            band = rows["low_c"], rows["high_c"]
            traces += band_lines(rows["time"], *band, run.timezone, 0, QUARTER_S)
        for panel, values in enumerate((rows["indoor_c"], feeder_w(rows) / 1e3)):
            line = {"color": colours[name], "width": 1.3, "shape": "hv" if panel else "linear"}
            style: dict[str, Any] = {"yaxis": y_axis(panel), "showlegend": not panel, "line": line}
            style |= {"every_s": QUARTER_S, "yhoverformat": ".2f"}
            traces += time_lines(rows["time"], values, run.timezone, name=name, **style)
    return opened_on_the_last_week(panels(titles, [150, 150]).add_traces(traces), run)
