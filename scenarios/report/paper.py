"""The paper's claims at the top of a run's report, and its experiments at the end."""

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure

from heatlab.scenarios.paper.claims import headline, tally
from heatlab.scenarios.paper.evidence import TEST_DAYS, Evidence
from heatlab.scenarios.paper.experiments import Bills, Map, Profile, Redone
from heatlab.scenarios.report.charts import GREY, INK, PRICE, colours_of, panels, time_lines, y_axis
from heatlab.scenarios.report.costs import curves_figure
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.report.steps import policy_figure
from heatlab.scenarios.words import UNDEFINED
from heatlab.twin.core.time import STEPS_PER_DAY

_SOURCE = (
    "The claims are those of Costanzo, Iacovella, Ruelens, Leurs and Claessens, “Experimental "
    "analysis of data-driven control for a building heating system”. Only their first experiment "
    "was simulated. The others used measurements from their lab, which are not public; here the "
    "simulated room under MABRL stands in for it."
)
_RULE = (
    "Brackets hold a 95% interval over days, and a difference counts as reproduced only if all of "
    f"it is on the claim's side. Maps are made for the prices and forecasts of {TEST_DAYS} test "
    "days, spread over the run. The intervals do not cover other rooms, seasons or runs."
)


def verdicts(paper: Redone) -> Section:
    """Return the section that opens the report."""
    table = pd.DataFrame(
        [
            (each.verdict, each.claim + f"\nHere: {each.here}" * (each.here != UNDEFINED))
            for each in paper.claims
        ],
        columns=["Verdict", "Published claim"],
    )
    paragraphs = [headline(tally(paper.claims)), " ".join(paper.evidence.run.conditions)]
    return Section("The paper's claims", paragraphs, table=table, notes=[_SOURCE, _RULE])


def experiments(paper: Redone) -> list[Section]:
    """Return a section for each experiment that the run has data for."""
    return [
        Section(
            f"Experiment {number}: {name.lower()}",
            [
                f"Published: {each.claim} Here: {each.here} {each.verdict}."
                for each in paper.claims
                if each.experiment == name
            ],
            [_figure(paper.evidence, shown) for shown in outcome.shown],
            notes=outcome.notes,
        )
        for (number, name), outcome in paper.outcomes.items()
    ]


def _figure(evidence: Evidence, shown: Bills | Map | Profile) -> Figure:
    if isinstance(shown, Bills):
        return _bills_figure(evidence, shown.daily_eur)
    if isinstance(shown, Profile):
        return _profile_figure(evidence, shown)
    prices = evidence.learner.steps.assign(measured_c=np.nan)  # no room followed this map
    return policy_figure(shown.title, vars(shown.policy), prices, evidence.run.timezone)


def _bills_figure(evidence: Evidence, daily_eur: pd.DataFrame) -> Figure:
    curves = {
        title: {name: costs_eur[name].to_numpy() for name in costs_eur.columns}
        for title, costs_eur in (
            ("Cumulative cost, EUR", daily_eur.cumsum()),
            ("Daily cost, EUR", daily_eur),
        )
    }
    day_ends = STEPS_PER_DAY * np.arange(1, len(daily_eur) + 1, dtype=np.int64)
    return curves_figure(evidence.run, day_ends, curves, mode="lines", yhoverformat=",.2f")


def _profile_figure(evidence: Evidence, profile: Profile) -> Figure:
    (after_days, rows, plans), zone = profile, evidence.run.timezone
    colour = colours_of(evidence.run.types)[evidence.learner.name]
    lines = {
        f"After {after_days} days: outdoor temperature, °C": ("outdoor", rows["outdoor_c"], GREY),
        "Price, EUR/MWh": ("price", rows["price_eur_mwh"], PRICE),
        "Power, kW": ("power", rows["power_w"] / 1e3, colour),
        "Policy and indoor temperature, °C": ("indoor", rows["measured_c"], INK),
    }
    figure = panels(list(lines), [60, 70, 50, 150])
    heatmap = policy_figure("", vars(plans), rows, zone).data[0]
    figure.add_trace(heatmap.update(yaxis=y_axis(len(lines) - 1)))
    for panel, (name, values, colour) in enumerate(lines.values()):
        shape = "linear" if name == "indoor" else "hv"
        line = {"color": colour, "width": 1.4, "shape": shape}
        figure.add_traces(
            time_lines(rows["time"], values, zone, name=name, yaxis=y_axis(panel), line=line)
        )
    return figure.update_layout(showlegend=False).update_yaxes(nticks=4, hoverformat=".1f")
