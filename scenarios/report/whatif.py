"""What a fork's changes did, for the report and the terminal."""

from functools import partial
from typing import Any

import pandas as pd
from plotly.graph_objects import Figure

from heatlab.scenarios.report.charts import colours_of, panels, time_lines, y_axis
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.whatif.comparison import Pair, concluded, paired_steps
from heatlab.scenarios.words import date, in_columns, listed, value_in_words
from heatlab.twin.core.time import QUARTER_S, STEP_S, STEPS_PER_DAY
from heatlab.twin.records.totals import feeder_w

_NAMED_AT_MOST = 4
_DEVICES = {"home.battery.capacity_kwh": "kWh", "home.pv.peak_w": "W"}
_DAILY_MEANS_FROM_DAYS = 3
_COLUMNS = {
    "cost_eur": ("bill", "EUR", 2),
    "energy_kwh": ("energy", "kWh", 1),
    "import_kwh": ("bought", "kWh", 1),
    "export_kwh": ("sold", "kWh", 1),
    "peak_eur": ("peak", "EUR", 2),
    "mean_indoor_c": ("mean", "°C", 2),
    "too_cold_kh": ("cold", "K·h", 1),
    "too_warm_kh": ("warm", "K·h", 1),
    "hot_water_short_kwh": ("water short", "kWh", 1),
    "starts_per_day": ("starts", "a day", 1),
}
_OF_A_FLEET = {
    **{key: _COLUMNS[key] for key in ("cost_eur", "energy_kwh")},
    "feeder_peak_kw": ("peak", "kW", 1),
    "over_limit_kwh": ("over limit", "kWh", 1),
    **{key: _COLUMNS[key] for key in ("mean_indoor_c", "too_cold_kh")},
    "worst_too_cold_kh": ("worst cold", "K·h", 1),
    "hot_water_short_kwh": _COLUMNS["hot_water_short_kwh"],
    "transformer_peak_percent": ("transformer", "%", 0),
}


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
    changes = listed(_changes_in_words(fork))
    opening = f"The run {fork['of']} was forked on {date(moment)} at {moment:%H:%M}"
    opening += f", changing {changes}." if changes else ", with no change."
    headings = [f"{word.capitalize()}\n{unit}" for word, unit, _ in _columns(comparison).values()]
    cells = [
        [name, label, *(figure.replace("-", "−") for figure in figures)]
        for name, label, *figures in _table_rows(comparison)
    ]
    return Section(
        "What if",
        [*fork["headline"][:_NAMED_AT_MOST], opening, " ".join(fork["conditions"])],
        [_figure(run, pairs)] if all(e["difference"] for e in comparison.values()) else [],
        pd.DataFrame(cells, columns=["Controller", "", *headings]),
        [*_notes(fork), "The sections below show the changed branch alone."],
    )


def _figure(run: RunView, pairs: dict[str, Pair]) -> Figure:
    is_long = run.days >= _DAILY_MEANS_FROM_DAYS
    indoor = "Indoor temperature" + ", mean of the last 24 hours" * is_long
    titles = ["Change in the bill so far, EUR", f"{indoor}, °C (dotted: unchanged)"]
    titles += ["Load on the feeder, kW (dotted: unchanged)"] * bool(run.scenario.fleet)
    figure = panels(titles, [170] * len(titles))
    for name, (unchanged, changed) in pairs.items():
        before_c, after_c = (
            rows["indoor_c"].rolling(STEPS_PER_DAY if is_long else 1).mean()
            for rows in (unchanged, changed)
        )
        more_eur = (changed["cost_eur"] - unchanged["cost_eur"]).cumsum()
        lines = [(more_eur, 0, "solid"), (before_c, 1, "dot"), (after_c, 1, "solid")]
        if run.scenario.fleet:
            lines += [(feeder_w(unchanged) / 1e3, 2, "dot"), (feeder_w(changed) / 1e3, 2, "solid")]
        for values, panel, dash in lines:
            figure.add_traces(
                time_lines(
                    changed["time"],
                    values.round(4),
                    run.timezone,
                    name=name,
                    every_s=QUARTER_S if panel == 2 else STEP_S,
                    yaxis=y_axis(panel),
                    yhoverformat=".2f",
                    showlegend=panel == 0,
                    line={"color": colours_of(run.types)[name], "width": 1.4, "dash": dash},
                )
            )
    return figure.update_layout(showlegend=True)


def as_text(fork: dict[str, Any]) -> str:
    """Return a fork's comparison in plain columns."""
    columns = _columns(fork["comparison"]).values()
    rows = [
        ["", "", *(column[0] for column in columns)],
        ["controller", "", *(column[1] for column in columns)],
        *_table_rows(fork["comparison"]),
    ]
    table = in_columns(rows, names=2)
    changes = [f"Changed: {change}" for change in _changes_in_words(fork)] or ["Nothing changed."]
    lines = [*changes, "", *fork["headline"], " ".join(fork["conditions"]), "", *table, ""]
    return "\n".join([*lines, *_notes(fork)]).rstrip()


def _changes_in_words(fork: dict[str, Any]) -> list[str]:
    """Return a phrase for each change."""
    changes = dict(fork["changes"])
    for size_key, unit in _DEVICES.items():  # one that comes or goes is one change, not many
        if None in changes.get(size_key, ()):
            device, sizes = size_key.rpartition(".")[0], changes[size_key]
            changes = {key: each for key, each in changes.items() if not key.startswith(device)}
            changes[device] = [size and f"one of {size:g} {unit}" for size in sizes]
    spelled = {key: map(value_in_words, values) for key, values in changes.items()}
    return [f"{key} from {before} to {after}" for key, (before, after) in spelled.items()]


def _columns(comparison: dict[str, dict[str, Any]]) -> dict[str, tuple[str, str, int]]:
    """Return the columns that it has figures for. A home has more than a room."""
    scores = next(iter(comparison.values()))["fork"]
    known = _OF_A_FLEET if "over_limit_kwh" in scores else _COLUMNS
    shared = {key for entry in comparison.values() for key in _with_kw(entry["fork"])}
    columns = {key: column for key, column in known.items() if key in shared}
    return columns | ({"energy_kwh": ("heat pump", "kWh", 1)} if "import_kwh" in scores else {})


def _with_kw(scores: dict[str, Any]) -> dict[str, Any]:
    peak_w = scores.get("quarter_peak_w")
    return scores | ({} if peak_w is None else {"feeder_peak_kw": peak_w / 1e3})


def _table_rows(comparison: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Return a block of rows for each controller: its name, what the row is, and the `_columns`."""
    table, cells = [], partial(_cells, _columns(comparison))
    for name, entry in comparison.items():
        other = "" if entry["against"] == name else f" ({entry['against']})"
        rows = {
            f"unchanged{other}": cells(entry["unchanged"]),
            "what if": cells(entry["fork"]),
        }
        if entry["difference"]:
            rows["difference"] = cells(entry["difference"], "+")
        if interval := _shown_interval(entry):
            for end, label in enumerate(("90% from", "90% to")):
                rows[label] = cells({key: ends[end] for key, ends in interval.items()}, "+")
        table += [[name * (not i), label, *row] for i, (label, row) in enumerate(rows.items())]
    return table


def _notes(fork: dict[str, Any]) -> list[str]:
    """Return what a reader needs to judge the table."""
    found, comparison = [], fork["comparison"]
    if any(entry["margin_eur"] for entry in comparison.values()):
        found.append("± is the 95% interval of a difference, from its spread between days.")
    if fork["twin"]:
        found.append("Both branches run in a twin that was calibrated on the recorded steps.")
    checks = {entry["against"]: entry for entry in comparison.values() if "recorded" in entry}
    for name, entry in checks.items():
        if None not in entry["recorded"].values():
            real, modelled = (_in_brief(entry[key]) for key in ("recorded", "in_twin"))
            found.append(
                f"As recorded, {name} came to {real}; unchanged in the twin, to {modelled}."
            )
            if not entry["was_in_charge"]:
                found.append(
                    f"These two are no check of the twin: there {name} is always in charge, while "
                    "the lab was in shadow, stopped or on a trial's thermostat for some or all "
                    "of these steps."
                )
    if any(map(_shown_interval, comparison.values())):
        found.append(
            "The 90% interval of a difference covers the uncertainty of the twin's parameters, "
            "not what its equations leave out."
        )
    if any(
        key.startswith("comfort.") and key.endswith(("_c", "schedule")) for key in fork["changes"]
    ):
        found.append("Each branch is too cold or too warm by its own band.")
    return found


def _shown_interval(entry: dict[str, Any]) -> dict[str, list[float]] | None:
    return entry["interval"] if entry["interval"] and any(entry["difference"].values()) else None


def _cells(columns: dict[str, Any], scores: dict[str, float], sign: str = "") -> list[str]:
    known = {key: value for key, value in _with_kw(scores).items() if value is not None}
    return [f"{known[k]:{sign}z.{c[-1]}f}" if k in known else "" for k, c in columns.items()]


def _in_brief(scores: dict[str, float]) -> str:
    return (
        "{cost_eur:.2f} EUR, {energy_kwh:.1f} kWh, {mean_indoor_c:.1f} °C "
        "and {starts_per_day:.1f} starts a day"
    ).format(**scores)
