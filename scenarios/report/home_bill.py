"""A home's money: where the saving came from, what the bill is made of, and each month's peak."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from plotly.graph_objects import Bar, Figure

from heatlab.scenarios.report.charts import (
    GREY,
    Series,
    chart,
    colours_of,
    panels,
    plain,
    wall_clock,
)
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.run.breakdown import Account, Breakdown
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.run.scores import bill_of
from heatlab.scenarios.words import UNDEFINED, count, date, euros, listed, number
from heatlab.twin.core.time import QUARTER_S

_SOURCES = {
    "prices_eur": "Prices",
    "cop_eur": "Efficiency (COP)",
    "heat_eur": "Amount of heat",
    "energy_eur": "Amount of electricity",
    "household_eur": "Other load",
    "pv_eur": "PV",
    "peak_eur": "Peak",
    "battery_eur": "Battery",
}
# How each source is named where it gained, and where it lost.
_IN_A_SENTENCE = {
    "prices_eur": ("heating in cheaper hours", "heating in dearer hours"),
    "cop_eur": ("a more efficient heat pump", "a less efficient heat pump"),
    "heat_eur": ("making less heat", "making more heat"),
    "energy_eur": ("using less electricity", "using more electricity"),
    "household_eur": ("cheaper other load", "dearer other load"),
    "pv_eur": ("better use of PV", "less use of PV"),
    "peak_eur": ("a lower peak", "a higher peak"),
    "battery_eur": ("a battery that earned more", "a battery that earned less"),
}
_COP_NOTE = (
    "The COP is the heat that each kWh of electricity gives. It is higher with cooler water, "
    "and in warmer hours."
)
_CONTENDERS_SHOWN = 3
_SHORTEST_MONTH_DAYS = 28


def shown(run: RunView) -> list[str]:
    """Return the controllers that figures have room for: the baselines and the best others."""
    chosen = {run.thermostat, run.optimum, *run.ranking[:_CONTENDERS_SHOWN]}
    return [name for name in run.steps if name in chosen]


def _cents(amounts_eur: Sequence[float], total_eur: float) -> list[float]:
    """Round to cents that add up to the rounded total. The largest remainders give way."""
    exact = 100 * np.array(amounts_eur)
    cents = exact.round()
    lacking = round(100 * round(total_eur, 2) - cents.sum())
    cents[np.argsort(np.sign(lacking) * (cents - exact))[: abs(lacking)]] += np.sign(lacking)
    return (cents / 100).tolist()


# Where the saving came from.


def sources(run: RunView) -> Section | None:
    """Return the parts of each saving, and for the headline's controller what lies behind them."""
    if run.thermostat in (None, run.subject) or run.scenario.fleet:
        return None
    accounts = {name: Account.of(run.steps[name], run.scenario) for name in shown(run)}
    unit = accounts.pop(str(run.thermostat))
    causes = _causes(unit, accounts[run.subject], run)
    parts = {}
    for name, account in accounts.items():
        exact = [getattr(Breakdown.of(unit, account), key) for key in causes]
        parts[name] = dict(zip(causes, _cents(exact, run.scores[name]["saving_eur"]), strict=True))
    own, colours = parts[run.subject], colours_of(run.types)
    rows = [(_SOURCES[key], euros(own[key]), cause) for key, cause in causes.items()]
    rows.append(("Together", euros(sum(own.values())), ""))
    labels = [_SOURCES[key] for key in causes]
    bars = [
        Series(name=name, colour=colours[name], style="bars", x=labels, y=list(each.values()))
        for name, each in parts.items()
    ]
    notes = [
        "A negative part cost money. Storing heat for later takes more of it, as some leaks away."
    ]
    if "cop_eur" in causes:
        notes.insert(0, _COP_NOTE)
    if "battery_eur" in causes:
        notes.append(
            "The other parts are those of the home without its battery. The battery's part is "
            f"what it earned beyond its gain under {run.thermostat}."
        )
    return Section(
        "Where the saving came from",
        [_in_a_sentence(run.subject, own)],
        [chart("sources", "", "Saved against the thermostat, EUR", bars, sideways=True)],
        pd.DataFrame(rows, columns=["Source", "Saved", f"{run.subject} against the thermostat"]),
        notes,
    )


def _causes(unit: Account, this: Account, run: RunView) -> dict[str, str]:
    """Return the figure behind each part that this home can have."""

    def against(key: str, decimals: int, unit_name: str = "", factor: float = 1) -> str:
        values = (getattr(each, key) for each in (this, unit))
        one, other = (number(value and value * factor, decimals) for value in values)
        return f"{one}{unit_name} " + ("either way" if one == other else f"instead of {other}")

    def in_euros(key: str) -> str:
        return f"{euros(getattr(this, key))} instead of {euros(getattr(unit, key))}"

    home = run.scenario.home
    assert home is not None
    causes = {
        "prices_eur": f"The heat pump ran at {against('price_eur_kwh', 1, ' cents a kWh', 100)}.",
        "cop_eur": f"Its COP was {against('cop', 2)}.",
        "heat_eur": f"It made {against('heat_kwh', 0, ' kWh of heat')}.",
        "household_eur": any(table.changes_the_bill for table in run.scenario.simulator.values())
        and f"With that of the extra simulators, it cost {in_euros('household_eur')}.",
        "pv_eur": run.scenario.has_pv
        and f"The home used {against('pv_used_kwh', 0, ' kWh of its own PV')}.",
        "peak_eur": run.scenario.tariff.peak_eur_kw_month
        and f"The peak charge{', without the battery,' * bool(home.battery)} was "
        f"{in_euros('peak_eur')}.",
        "battery_eur": home.battery and f"It took {in_euros('battery_eur')} off the bill.",
    }
    if run.scores[run.subject]["heat_kwh"] is None:  # a user's plant may have no heat meter
        causes["energy_eur"] = f"It used {against('energy_kwh', 0, ' kWh')}."
        causes["cop_eur"] = causes["heat_eur"] = ""
    return {key: str(causes[key]) for key in _SOURCES if causes.get(key)}


def _in_a_sentence(name: str, parts: dict[str, float]) -> str:
    by_size = sorted(parts.items(), key=lambda part: -abs(part[1]))
    gains = [f"{euros(eur)} by {_IN_A_SENTENCE[key][0]}" for key, eur in by_size if eur > 0]
    losses = [f"{euros(-eur)} by {_IN_A_SENTENCE[key][1]}" for key, eur in by_size if eur < 0]
    if not gains and not losses:
        return f"{name} gained and lost nothing against the thermostat."
    verbs = {"gained": gains, "lost": losses}
    return f"{name} " + ". It ".join(f"{v} {listed(by)}" for v, by in verbs.items() if by) + "."


# What the bill is made of.


def bill(run: RunView) -> Section:
    """Return each controller's bill by its lines, with the energy behind them."""
    home, has_peak = run.scenario.home, bool(run.scenario.tariff.peak_eur_kw_month)
    assert home is not None
    exports, rows = any(scores["export_kwh"] for scores in run.scores.values()), []
    for name, scores in run.scores.items():
        lines = bill_of(run.steps[name]["grid_w"], run.steps[name], run.scenario)
        exact = [lines.import_eur.sum(), -lines.export_eur.sum(), scores["peak_eur"]]
        bought, sold, peak = map(euros, _cents(exact, scores["cost_eur"]))
        cells = {
            "Controller": name,
            "Bought": bought,
            "Sold": exports and sold,
            "Peak charge": has_peak and peak,
            "Bill": euros(scores["cost_eur"]),
            "Heat pump's\npart": euros(scores["heating_cost_eur"]),
            "Battery's\ngain": home.battery and euros(scores["battery_gain_eur"]),
            "Bought\nkWh": number(scores["import_kwh"], 0),
            "Sold\nkWh": exports and number(scores["export_kwh"], 0),
            "Heat pump\nkWh": number(scores["energy_kwh"], 0),
            "Of it, backup\nkWh": home.heat_pump.backup_w
            and run.steps[name]["backup_w"].notna().any()
            and number(scores["backup_kwh"], 1),
            "COP": number(scores["cop"], 2),
        }
        rows.append({heading: cell for heading, cell in cells.items() if cell})
    paragraphs = []
    if home.battery:
        gains = [f"{euros(run.scores[n]['battery_gain_eur'])} under {n}" for n in shown(run)]
        paragraphs.append(f"The battery by itself took {listed(gains)} off the bill.")
    note = (
        "The heat pump's part is the bill, less what the same home would pay without a heat pump. "
        "Fixed yearly charges are in no bill here."
    )
    return Section("The bill", paragraphs, table=pd.DataFrame(rows), notes=[note])


# The peak of each month.


def peaks(run: RunView) -> Section | None:
    """Return each month's and each day's highest quarter-hour of import, if that is charged."""
    tariff = run.scenario.tariff
    if not tariff.peak_eur_kw_month:
        return None
    quarters = run.times.dt.floor(f"{QUARTER_S}s")
    imports = {name: run.steps[name]["grid_w"].clip(lower=0) / 1e3 for name in shown(run)}
    kw = pd.DataFrame(imports).groupby(quarters).mean()
    kw.index = pd.DatetimeIndex(wall_clock(kw.index.to_series(), run.timezone))
    rows = [
        [f"{month:%b %Y}", *(_highest(part[name]) for name in part)]
        for month, part in kw.resample("MS")
    ]
    floor_kw = (tariff.peak_floor_w or 0) / 1e3
    words = (
        f"Each month costs {euros(tariff.peak_eur_kw_month)} for each kW of its highest "
        "quarter-hour of import"
    )
    if floor_kw:
        words += f", and at least {floor_kw:g} kW is charged"
    part_of_a_month = (
        "A part of a month pays that part of the charge, on its own peak. A whole month would "
        f"mostly have a higher one. This run has {count(run.days, 'day')}."
    )
    daily = kw[run.compared].resample("D").max()
    return Section(
        "The month's peak",
        [f"{words}. So one busy quarter-hour sets the charge for the whole month."],
        [_daily_peaks(run, daily, floor_kw)] if len(daily) > 1 else [],
        pd.DataFrame(rows, columns=["Month", *imports]),
        [part_of_a_month] if run.days < _SHORTEST_MONTH_DAYS else [],
    )


def _highest(kw: pd.Series) -> str:
    if not kw.max() > 0:
        return UNDEFINED
    moment = kw.index[int(kw.argmax())]
    return f"{number(kw.max(), 2)} kW, {date(moment).rpartition(' ')[0]} {moment:%H:%M}"


def _daily_peaks(run: RunView, daily_kw: pd.DataFrame, floor_kw: float) -> Figure:
    title = "Each day's highest quarter-hour, kW" + " (dotted: the least charged)" * bool(floor_kw)
    figure, days = panels([title], [190]), [f"{day:%Y-%m-%d}" for day in daily_kw.index]
    for name, kw in daily_kw.items():
        colour = colours_of(run.types)[str(name)]
        figure.add_trace(Bar(x=days, y=kw.round(2), name=plain(str(name)), marker_color=colour))
    if floor_kw:
        figure.add_hline(floor_kw, line={"dash": "dot", "width": 1.2, "color": GREY})
    return figure.update_layout(showlegend=True, xaxis={"hoverformat": "%a %-d %b %Y"})
