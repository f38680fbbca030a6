"""A live lab's report: its bill, who ruled when, and what it saved."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from plotly.graph_objects import Figure, Scatter

from heatlab.scenarios.live.savings import (
    HOMES,
    LEAST_COVERAGE,
    LEAST_PAIRS,
    Proof,
    Saving,
    estimate,
    estimate_home,
    for_a_trial,
    judged_twin,
    plausible_rooms,
    prove,
)
from heatlab.scenarios.live.status import Saved
from heatlab.scenarios.report.charts import GREY, INK, panels, wall_clock_texts
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.report.result import KELVIN_HOURS, comfort
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.run.scores import (
    CONFIDENCE,
    Interval,
    in_control,
    own_scores,
    paid_kwh,
    saving_percent,
    started,
)
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.whatif.home_twin import HomeTwin
from heatlab.scenarios.words import count, date, duration, euros, listed, number
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY
from heatlab.twin.estimation.coordinates import ROOMS
from heatlab.twin.estimation.twin_file import Verdict
from heatlab.twin.home.tariff import energy_kwh
from heatlab.twin.records import quality
from heatlab.twin.records.quality import BASELINE, SHADOW, has

_RULERS = {
    quality.SHADOW: "Shadow",
    quality.BASELINE: "Trial: thermostat",
    quality.FALLBACK: "Fallback",
    quality.MANUAL: "Changed by hand",
    quality.STOP: "Stopped",
}
_METERS = {"power_w": "heat pump", "load_w": "household", "pv_w": "PV", "battery_w": "battery"}
_LEAST_DAYS = 2  # of rows, to calibrate on
_ROOM_REPLAY = (
    f"The thermostat, which is the backup rule alone, is replayed under the recorded weather and "
    f"prices in {ROOMS} rooms drawn from a calibration on this lab's rows. "
    f"The room's own thermostat may keep another band."
)
_HOME_REPLAY = (
    f"The thermostat is a well-set unit at the setpoints that were found. It is replayed under the "
    f"recorded weather, prices, load and PV in {HOMES} homes drawn from a calibration on this "
    f"lab's rows. The percentage is of the whole bill."
)


def lab_answer(run: RunView) -> Section:
    """Return the result in words, and the scores under each ruler."""
    ((name, steps),) = run.steps.items()
    scores, table = run.scores[name], _table(name, steps, run.scenario)
    headline = (
        f"Over {duration(len(steps))}, the lab ran up a bill of {euros(scores['cost_eur'])} "
        f"for {number(paid_kwh(scores), 1, ' kWh')}."
    )
    notes = [KELVIN_HOURS]
    if len(table) > 1:
        notes.insert(0, "Each row had its own weather and prices, so the bills prove no saving.")
    if steps["indoor_c"].isna().all():
        notes.append("Temperatures are the sensor's. A step without a reading adds no discomfort.")
    lacks = _lacks(steps, run.folder.steps(name) if run.scenario.home else None)
    paragraphs = [headline, comfort(run, name), lacks, " ".join(run.conditions)]
    return Section("Result", list(filter(None, paragraphs)), table=table, notes=notes)


def _lacks(steps: pd.DataFrame, recorded: pd.DataFrame | None) -> str:
    """A home's `recorded` rows still have the gaps that its bill counts as 0."""
    spanned = int((steps["time"].iloc[-1] - steps["time"].iloc[0]).total_seconds()) // STEP_S + 1
    counts = {
        "no row, and so no bill, for": spanned - len(steps),
        "no temperature for": steps["measured_c"].isna().sum(),
        "an estimated price for": quality.has(steps["quality"], quality.PRICE).sum(),
    }
    if recorded is not None:
        for column, name in _METERS.items():
            counts[f"no reading of the {name}'s power for"] = recorded[column].isna().sum()
    parts = [f"{what} {duration(int(rows))}" for what, rows in counts.items() if rows > 0]
    return f"The record has {listed(parts)}." if parts else ""


def _table(name: str, steps: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    ruled = {title: quality.has(steps["quality"], word) for word, title in _RULERS.items()}
    ruled = {name: ~quality.has(steps["quality"], *_RULERS)} | ruled
    tenths = partial(number, decimals=1)
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "steps": ("Time", duration),
        "cost_eur": ("Bill", euros),
        "energy_kwh": ("Heat pump\nkWh" if scenario.home else "Energy\nkWh", tenths),
        "mean_indoor_c": ("Mean indoor\n°C", partial(number, decimals=2)),
        "too_cold_kh": ("Too cold\nK·h", tenths),
        "too_warm_kh": ("Too warm\nK·h", tenths),
        "starts_per_day": ("Starts\na day", tenths),
    }
    starts = started(steps)
    scores = {
        title: own_scores(steps[rows], scenario)
        | {"steps": int(rows.sum()), "starts_per_day": starts[rows].mean() * STEPS_PER_DAY}
        for title, rows in ruled.items()
        if rows.any()
    }
    return pd.DataFrame(
        {"In charge": list(scores)}
        | {
            heading: [spell(each[key]) for each in scores.values()]
            for key, (heading, spell) in columns.items()
        }
    )


# What a live lab saved: as its twin estimates it, and as a trial measures it.


def headlines(run: RunView) -> Saved:
    """Return the first paragraph of each section here, and the estimate."""
    if run.times.empty:
        return Saved(["Nothing yet: no step is complete."])
    sections = [part(run) for part in (trial_result, estimated_saving, shadow_wishes)]
    sentences = [section.paragraphs[0] for section in sections if section]
    return Saved(sentences or ["Nothing yet."], sections[1].saving_eur if sections[1] else None)


def estimated_saving(run: RunView) -> Section | None:
    """Return the twin's estimate for the steps in control."""
    title, steps, s = "Estimated saving", _longest_stretch(run.first_steps), run.scenario
    control = in_control(steps)
    if not control.any():
        return None
    if len(steps) < _LEAST_DAYS * STEPS_PER_DAY:
        return Section(title, [f"No estimate yet: the twin needs {_LEAST_DAYS} days of rows."])
    try:
        verdict, estimated = _estimator(steps, control, run)
    except InputError as error:
        return Section(title, [f"No estimate, since no twin can be calibrated: {error}"])
    if not verdict.fit_for_whatifs:
        return Section(
            title, [" ".join(["No estimate, since the twin fails its tests.", *verdict.reasons])]
        )
    found = estimated()
    if not found.steps:
        return Section(title, ["No estimate: no step in control has sound readings."])
    saving, scores, felt = found.saving_eur, own_scores(steps[control], s), run.words.felt
    place = run.words.place
    turns = ", the thermostat's blocks included" if has(steps["quality"], BASELINE).any() else ""
    return Section(
        title,
        [
            f"An estimate from the twin, not a measurement: over {duration(found.steps)} in "
            f"control{turns}, the lab "
            f"{_saved(saving, found.bill_eur + saving.middle, paid_kwh(scores))}. "
            f"The {run.words.place} was at {_celsius(scores['mean_indoor_c'])} on average, and "
            f"{number(scores[f'too_{felt}_kh'], 1)} kelvin-hours too {felt}."
        ],
        [_so_far_figure(found.so_far_eur, run)],
        saving_eur=saving,
        notes=[
            _HOME_REPLAY if s.home else _ROOM_REPLAY,
            f"The interval is the spread over those {place}s. It misses what no such {place} can "
            f"do, and the heat that is left in the {place} at the end is not counted. "
            f"For a result that can be defended, run a trial.",
        ],
    )


def _estimator(
    steps: pd.DataFrame, control: pd.Series, run: RunView
) -> tuple[Verdict, Callable[[], Saving]]:
    """Calibrate a twin. Return its verdict, and what makes the estimate with it."""
    s = run.scenario
    if s.home:  # its twin must see which columns are empty
        rows = run.folder.steps(next(iter(run.steps)))
        home = HomeTwin.of(rows[rows["time"].isin(steps["time"])], s)
        return home.fit.verdict, lambda: estimate_home(steps, control, home)
    twin, verdict = judged_twin(steps, s.room, s.comfort.cooling)
    rooms = partial(plausible_rooms, twin, s.room, s.seed)
    return verdict, lambda: estimate(steps, control, s.comfort, rooms())


def _longest_stretch(steps: pd.DataFrame) -> pd.DataFrame:
    """Leave out rows that lie over a year from the others, as after a wrong jump of the clock."""
    stretch = steps["time"].diff().gt(pd.Timedelta(days=366)).cumsum()
    return steps[stretch == stretch.mode()[0]].reset_index(drop=True)


def shadow_wishes(run: RunView) -> Section | None:
    """Return when the controller would have run the heater, beside when that ran."""
    rows = run.first_steps[has(run.first_steps["quality"], SHADOW)]
    if rows.empty:
        return None
    asked, kwh = rows[rows["requested"] == 1], energy_kwh(rows["power_w"]).sum()
    wish = "never asked for it"
    if run.scenario.home:
        wish = (
            f"would have steered it for {duration(len(asked))}" if len(asked) else "left it alone"
        )
    elif len(asked):
        wish = (
            f"asked for it for {duration(len(asked))}, at {_price(asked['price_eur_mwh'].mean())}"
        )
    ran = "never ran"
    if rows["applied"].any() and kwh > 0:
        paid = _price(1e3 * for_a_trial(rows, run.scenario)["cost_eur"].sum() / kwh)
        ran = f"ran for {duration(int(rows['applied'].sum()))}, at {paid} on average"
    name = next(iter(run.steps))
    return Section(
        "In shadow",
        [f"Over {duration(len(rows))} in shadow, the {run.words.unit} {ran}; {name} {wish}."],
        notes=[
            f"These wishes give no saving, since the {run.words.place} never showed their effect: "
            "once followed, they would have been others. "
            "heatlab whatif runs the controller on the twin."
        ],
    )


def trial_result(run: RunView) -> Section | None:
    """Return what the blocks that are over show."""
    scenario, steps = run.scenario, run.first_steps
    if scenario.live is None or (trial := scenario.live.trial) is None:
        return None
    proof = prove(trial, scenario.seed, run.timezone, for_a_trial(steps, scenario))
    end_s = trial.blocks(scenario.seed, run.timezone)[-1].end_s
    last_day = pd.Timestamp(end_s - 1, unit="s", tz=run.timezone)
    name, under_way = next(iter(run.steps)), proof.pairs_over < trial.pairs
    paragraphs = [
        _verdict(proof, name, under_way, run.words.felt),
        f"From {date(pd.Timestamp(trial.start))} to {date(last_day)}, {name} and the thermostat "
        f"take turns in {count(trial.pairs, 'pair')} of blocks of "
        f"{count(trial.block_days, 'day')}, in random order. Pairs that are over: "
        f"{proof.pairs_over}, of which {proof.pairs} can be counted.",
    ]
    notes = [
        _counting(trial.washout_days),
        "The adjusted bill is what the day would have cost under the trial's mean weather and "
        "prices, had it left the room as warm as it found it. Power is the meter's or, in a lab "
        "without one, the rating times the time on.",
    ]
    if scenario.home:
        notes.append(
            "The bills are the heat pump's part: the home's, less that of its load, PV and battery "
            "left to themselves. They leave out the peak charge, since both sides share each month."
        )
    if not proof.pairs:
        return Section("Trial", paragraphs, notes=notes)
    return Section("Trial", paragraphs, [_pairs_figure(proof)], _sides(proof, name), notes)


def _counting(washout_days: int) -> str:
    days = f"A day counts if it has {LEAST_COVERAGE:.0%} of its steps as scheduled"
    if washout_days:
        days = (
            f"Each block begins with {count(washout_days, 'day')} of washout, left out since the "
            f"room still holds what the last block stored. {days}, and so has the washout before it"
        )
    return (
        f"{days}; a pair, if both of its blocks have such a day. "
        f"Fallbacks count against whoever's block it is."
    )


def _verdict(proof: Proof, name: str, under_way: bool, felt: str) -> str:
    saving = proof.daily_saving_eur
    if saving is None:
        return (
            f"The trial has too few blocks for a result: {count(proof.pairs, 'pair')} to count, "
            f"and it takes {LEAST_PAIRS}."
        )
    own, thermostat = proof.means(learner=True), proof.means(learner=False)
    verdict = (
        f"Measured in the trial, and adjusted for weather and prices: on a mean day, "
        f"{name} {_saved(saving, thermostat['adjusted_eur'], thermostat['energy_kwh'])}."
    )
    if saving.low <= 0 <= saving.high:
        verdict += " The interval includes zero, so the trial cannot tell the two apart."
    own_kh, thermostat_kh = (number(side[f"too_{felt}_kh"], 2) for side in (own, thermostat))
    verdict += (
        f" It kept the room at {_celsius(own['indoor_c'])} and {own_kh} kelvin-hours too {felt}; "
        f"the thermostat, at {_celsius(thermostat['indoor_c'])} and {thermostat_kh}."
    )
    if under_way:
        verdict += " It is not over: ending it because this looks good would bias the result."
    return verdict


def _saved(saving: Interval, thermostat_eur: float, energy_kwh: float | None) -> str:
    money = partial(euros, decimals=2 if max(map(abs, saving)) >= 1 else 3)
    percent = saving_percent(thermostat_eur, thermostat_eur - abs(saving.middle), energy_kwh)
    amount = money(abs(saving.middle)) + (
        "" if percent is None else f" ({number(percent, 1, '%')})"
    )
    outcome = f"saved {amount} against" if saving.middle >= 0 else f"paid {amount} more than"
    return (
        f"{outcome} the thermostat. The {CONFIDENCE:.0%} interval of the saving is "
        f"{money(saving.low)} to {money(saving.high)}"
    )


def _celsius(value_c: float | None) -> str:
    return number(value_c, 1, "\N{NO-BREAK SPACE}°C")


def _price(eur_mwh: float) -> str:
    return number(eur_mwh, 0, "\N{NO-BREAK SPACE}EUR/MWh")


def _sides(proof: Proof, name: str) -> pd.DataFrame:
    hundredths, tenths = partial(number, decimals=2), partial(number, decimals=1)
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "days": ("Days\ncounted", lambda days: number(days * proof.pairs, 0)),
        "cost_eur": ("Bill", partial(euros, decimals=3)),
        "adjusted_eur": ("Adjusted\nbill", partial(euros, decimals=3)),
        "energy_kwh": ("Energy\nkWh", tenths),
        "indoor_c": ("Mean indoor\n°C", hundredths),
        "too_cold_kh": ("Too cold\nK·h", hundredths),
        "too_warm_kh": ("Too warm\nK·h", hundredths),
        "starts": ("Starts", tenths),
    }
    sides = [proof.means(learner=True), proof.means(learner=False)]
    return pd.DataFrame(
        {"A mean day of": [name, "the thermostat"]}
        | {title: [spell(side[key]) for side in sides] for key, (title, spell) in columns.items()}
    )


def _pairs_figure(proof: Proof) -> Figure:
    differences, saving = proof.differences_eur, proof.daily_saving_eur
    figure = panels([f"Saved a day{', with mean and interval' if saving else ''}, EUR"], [180])
    if saving:
        figure.add_hrect(saving.low, saving.high, fillcolor=GREY, opacity=0.2, line_width=0)
        figure.add_hline(saving.middle, line={"color": INK, "width": 1})
    marker = {"color": INK, "size": 8}
    figure.add_scatter(x=differences.index + 1, y=differences, mode="markers", marker=marker)
    figure.layout.xaxis = {"title": "Pair of blocks", "dtick": 1 + proof.pairs_over // 15}
    return figure.update_layout(
        showlegend=False, hovermode="closest", yaxis={"rangemode": "tozero", "hoverformat": ".3f"}
    )


def _so_far_figure(so_far_eur: pd.DataFrame, run: RunView) -> Figure:
    moments = wall_clock_texts(so_far_eur["time"], run.timezone)
    line = partial(Scatter, x=moments, mode="lines", yhoverformat=",.2f")
    edge = {"line": {"width": 0}, "fillcolor": "rgba(0, 114, 178, 0.2)"}
    return (
        panels(["Estimated saving so far, with its interval, EUR"], [200])
        .add_trace(line(y=so_far_eur["low"], name="low", **edge))
        .add_trace(line(y=so_far_eur["high"], name="high", fill="tonexty", **edge))
        .add_trace(line(y=so_far_eur["middle"], name="estimate", line={"color": "#0072b2"}))
        .update_layout(showlegend=False)
    )
