"""The report's sections on the five experiments: the verdicts, then each with its figures."""

from collections import Counter

import pandas as pd
from threadpoolctl import threadpool_limits

from heatlab.scenarios.paper import cost, forecasts, profiles, shaping, virtual_tuples
from heatlab.scenarios.paper.claims import REPRODUCED, Finding, LacksDataError, Outcome
from heatlab.scenarios.paper.evidence import TEST_DAYS, Evidence
from heatlab.scenarios.report.run import RunView
from heatlab.scenarios.report.section import Section
from heatlab.scenarios.report.words import UNDEFINED, listed
from heatlab.twin.errors import InputError

Row = tuple[str, str, str, str]
NO_DATA = "No data"
_EXPERIMENTS = {
    "Cost": cost,
    "Forecasts": forecasts,
    "Shaping": shaping,
    "Virtual tuples": virtual_tuples,
    "Profiles": profiles,
}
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


def sections(run: RunView) -> list[Section]:
    """Return the verdicts, and a section for each experiment that the run has data for."""
    rows, parts, lacking = _redone(Evidence(run))
    table = pd.DataFrame(rows, columns=["Experiment", "Published claim", "Here", "Verdict"])
    paragraphs = [_tally(table["Verdict"].tolist(), lacking), _SOURCE]
    return [Section("The paper's claims", paragraphs, table=table, notes=[_RULE]), *parts]


def verdicts(run: RunView) -> list[Row]:
    """Return each claim's experiment, its words, what the run shows, and the verdict."""
    return _redone(Evidence(run))[0]


def _redone(evidence: Evidence) -> tuple[list[Row], list[Section], list[str]]:
    rows, parts, lacking = [], [], []
    for number, (name, experiment) in enumerate(_EXPERIMENTS.items(), 1):
        try:
            with threadpool_limits(1):  # as in the run, so that its plans come out the same
                outcome: Outcome = experiment.outcome(evidence)
        except (LacksDataError, InputError) as lack:
            findings = [Finding(UNDEFINED, f"{NO_DATA}: {lack}")] * len(experiment.CLAIMS)
            lacking.append(name)
        else:
            findings = list(outcome.findings)
            answers = [
                f"Published: {claim} Here: {finding.here} {finding.verdict}."
                for claim, finding in zip(experiment.CLAIMS, findings, strict=True)
            ]
            title = f"Experiment {number}: {name.lower()}"
            parts.append(Section(title, answers, outcome.figures, notes=outcome.notes))
        rows += [
            (name, claim, finding.here, finding.verdict)
            for claim, finding in zip(experiment.CLAIMS, findings, strict=True)
        ]
    return rows, parts, lacking


def _tally(verdicts: list[str], lacking: list[str]) -> str:
    tested = Counter(v.startswith(REPRODUCED) for v in verdicts if not v.startswith(NO_DATA))
    tally = f"This run tests {tested.total()} of the {len(verdicts)} published claims"
    tally += f", and reproduces {tested[True]}." if tested else "."
    return tally + (f" It lacks the data for {listed(lacking)}." if lacking else "")
