"""The paper's claims, over the cases of a study."""

import pandas as pd

from heatlab.scenarios.report.section import Section
from heatlab.scenarios.report.words import UNDEFINED
from heatlab.scenarios.studies.report.chart import Part
from heatlab.scenarios.studies.report.results import Results
from heatlab.scenarios.studies.table import claims_of

_MOST_SPELLED_OUT = 8


def papers_claims(results: Results) -> list[Part]:
    """Return how often each claim got each verdict, with each case's figures if they are few."""
    claims, rows = claims_of(results.folder, results.manifest), []
    if claims.empty:
        return []
    for (experiment, claim), found in claims.groupby(["experiment", "claim"], sort=False):
        verdicts = found["verdict"].value_counts().items()
        tally = "\n".join(f"{times} of {len(found)}: {verdict}" for verdict, times in verdicts)
        tested = found[found["here"] != UNDEFINED]
        here = "\n".join("Case " + tested["case"].astype(str) + ": " + tested["here"])
        rows.append([experiment, claim, here or UNDEFINED, tally])
    table = pd.DataFrame(rows, columns=["Experiment", "Published claim", "Here", "Verdicts"])
    if claims["case"].nunique() > _MOST_SPELLED_OUT:
        table = table.drop(columns="Here")
    words = (
        "The five experiments of Costanzo et al., redone in each case. A verdict and its brackets "
        "rest on that case's days alone. claims.csv holds them all, and a case's own report draws "
        "the experiments."
    )
    return [Part(Section("The paper's claims", [words], table=table))]
