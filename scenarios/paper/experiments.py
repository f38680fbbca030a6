"""The five experiments on a run: the verdicts, and then each experiment with its figures."""

from dataclasses import dataclass

import pandas as pd
from threadpoolctl import threadpool_limits

from heatlab.scenarios.paper import cost, forecasts, profiles, shaping, virtual_tuples
from heatlab.scenarios.paper.claims import NO_DATA, Claim, LacksDataError, Outcome, headline, tally
from heatlab.scenarios.paper.evidence import TEST_DAYS, Evidence
from heatlab.scenarios.report.charts import Section
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.words import UNDEFINED
from heatlab.twin.core.errors import InputError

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


@dataclass(frozen=True)
class Redone:
    """What a run says of the claims, and a section for each experiment that it has data for."""

    run: RunView
    claims: list[Claim]
    experiments: list[Section]

    @property
    def verdicts(self) -> Section:
        """The section that opens the report."""
        table = pd.DataFrame(
            [
                (each.verdict, each.claim + f"\nHere: {each.here}" * (each.here != UNDEFINED))
                for each in self.claims
            ],
            columns=["Verdict", "Published claim"],
        )
        paragraphs = [headline(tally(self.claims)), " ".join(self.run.conditions)]
        return Section("The paper's claims", paragraphs, table=table, notes=[_SOURCE, _RULE])

    def record(self) -> None:
        """Put the verdicts at the top of the summary, once the run has stopped writing it."""
        summary = self.run.summary
        if summary["status"] != "running" and "paper" not in summary:
            self.run.folder.write_summary({"paper": tally(self.claims)} | summary)


def redo(run: RunView) -> Redone:
    """Do the experiments. That takes some hundred plans, so do it once for a run."""
    evidence, claims, sections = Evidence(run), [], []
    for number, (name, experiment) in enumerate(_EXPERIMENTS.items(), 1):
        try:
            with threadpool_limits(1):  # as in the run, so that its plans come out the same
                outcome: Outcome = experiment.outcome(evidence)
        except (LacksDataError, InputError) as lack:
            claims += [Claim(name, c, UNDEFINED, f"{NO_DATA}: {lack}") for c in experiment.CLAIMS]
            continue
        found = [
            Claim(name, claim, finding.here, finding.verdict)
            for claim, finding in zip(experiment.CLAIMS, outcome.findings, strict=True)
        ]
        answers = [f"Published: {each.claim} Here: {each.here} {each.verdict}." for each in found]
        title = f"Experiment {number}: {name.lower()}"
        sections.append(Section(title, answers, outcome.figures, notes=outcome.notes))
        claims += found
    return Redone(run, claims, sections)
