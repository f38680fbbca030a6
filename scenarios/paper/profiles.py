"""Experiment 5: two days of MABRL at work, and whether it starts as cheap periods begin."""

import pandas as pd
from plotly.graph_objects import Figure

from heatlab.controllers.base import PolicyMap
from heatlab.controllers.mabrl import Learner
from heatlab.scenarios.paper.claims import (
    UNDECIDED,
    Effect,
    Finding,
    LacksDataError,
    Outcome,
    percent,
)
from heatlab.scenarios.paper.evidence import Day, Evidence, joined
from heatlab.scenarios.report.charts import GREY, INK, PRICE, colours_of, panels, time_lines, y_axis
from heatlab.scenarios.report.steps import policy_figure
from heatlab.scenarios.run.scores import started
from heatlab.twin.core.arrays import Bools
from heatlab.twin.core.time import (
    STEPS_BETWEEN_REPLANS,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    is_replan_time,
)
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files

CLAIMS = ("Heating starts as cheap periods begin.",)
_AFTER_DAYS = (12, 16)
_CHEAPEST_SHARE = 1 / 3


def outcome(evidence: Evidence) -> Outcome:
    """Draw the days after the twelfth and the sixteenth, and count the starts of all from then."""
    evidence.need_days(_AFTER_DAYS[-1] + 2)
    method = (
        "MABRL's own days, from 05:00 on, with the plans that were in force: in orange they start "
        "a heater that is off. Other starts are the backup controller's or a coin's. A price is "
        "cheap if it is in the lowest third of the 24 hours around it."
    )
    figures = [_figure(evidence, days) for days in _AFTER_DAYS]
    return Outcome([starts_when_cheap(evidence.learner.steps, _AFTER_DAYS[0])], [method], figures)


def cheap_beginnings(price_eur_mwh: pd.Series) -> Bools:
    """Tell which steps are in the first hour of a cheap period."""
    around = price_eur_mwh.rolling(STEPS_PER_DAY, center=True, min_periods=1)
    cheap = (price_eur_mwh <= around.quantile(_CHEAPEST_SHARE)) & (price_eur_mwh < around.max())
    all_the_hour_before = cheap.rolling(STEPS_PER_HOUR + 1).sum() > STEPS_PER_HOUR
    return (cheap & ~all_the_hour_before).to_numpy()


def starts_when_cheap(steps: pd.DataFrame, after_days: int) -> Finding:
    """Judge by each day's starts in those first hours, against as many starts at random times."""
    days = len(steps) // STEPS_PER_DAY
    starts, beginnings = (
        each[: days * STEPS_PER_DAY].reshape(days, -1)[after_days:]
        for each in (started(steps).to_numpy(), cheap_beginnings(steps["price_eur_mwh"]))
    )
    if not starts.any():
        raise LacksDataError(f"the heater never started after day {after_days}")
    if not beginnings.any():
        here = f"After day {after_days}, no cheap period begins."
        return Finding(here, f"{UNDECIDED}: the price does not vary")
    hits, by_chance = (starts & beginnings).sum(axis=1), starts.sum(1) * beginnings.mean(axis=1)
    excess = Effect.of(((hits - by_chance) / starts.sum(axis=1).mean()).tolist())
    return Finding(
        f"After day {after_days}, {percent(hits.sum() / starts.sum())} of the {starts.sum()} "
        f"starts come in the first hour of a cheap period, and by chance "
        f"{percent(by_chance.sum() / starts.sum())} would: more by {excess.spelled()}.",
        excess.verdict(),
    )


def plans_in_force(evidence: Evidence, day: Day) -> PolicyMap:
    """Return the plans of a day, by letting the learner live it again from a checkpoint."""
    past = evidence.learner
    saved = None
    for file in checkpoint_files(evidence.run.folder.checkpoints(past.name)):
        if (checkpoint := Checkpoint.read(file)).time_s > day[0]:
            break
        saved = checkpoint
    if saved is None or saved.controller is None:
        raise LacksDataError(f"it needs the checkpoints of {past.name}")
    learner, maps = Learner(past.briefing, past.settings), []
    learner.load_state(saved.controller)
    for seen in past.observations(evidence.step_of(saved.time_s), evidence.step_of(day[-1]) + 1):
        learner.act(seen)
        if is_replan_time(seen.time_s, evidence.run.timezone):
            learner.replan(past.outlook(seen.time_s))
            maps.append(learner.policy_map())
    return joined(maps[-len(day) :])


def _figure(evidence: Evidence, after_days: int) -> Figure:
    day, zone = evidence.day_after(after_days), evidence.run.timezone
    rows = evidence.learner.steps[
        evidence.step_of(day[0]) : evidence.step_of(day[-1]) + STEPS_BETWEEN_REPLANS
    ]
    lines = {
        f"After {after_days} days: outdoor temperature, °C": ("outdoor", rows["outdoor_c"], GREY),
        "Price, EUR/MWh": ("price", rows["price_eur_mwh"], PRICE),
        "Power, kW": (
            "power",
            rows["power_w"] / 1e3,
            colours_of(evidence.run.types)[evidence.learner.name],
        ),
        "Policy and indoor temperature, °C": ("indoor", rows["measured_c"], INK),
    }
    figure = panels(list(lines), [60, 70, 50, 150])
    policy = policy_figure("", vars(plans_in_force(evidence, day)), rows, zone).data[0]
    figure.add_trace(policy.update(yaxis=y_axis(len(lines) - 1)))
    for panel, (name, values, colour) in enumerate(lines.values()):
        shape = "linear" if name == "indoor" else "hv"
        line = {"color": colour, "width": 1.4, "shape": shape}
        figure.add_traces(
            time_lines(rows["time"], values, zone, name=name, yaxis=y_axis(panel), line=line)
        )
    return figure.update_layout(showlegend=False).update_yaxes(nticks=4, hoverformat=".1f")
