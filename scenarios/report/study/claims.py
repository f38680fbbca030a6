"""The paper's claims, over the cases of a study."""

import pandas as pd

from heatlab.scenarios.paper.claims import is_reproduced, is_tested
from heatlab.scenarios.report.charts import Section
from heatlab.scenarios.report.study.chart import Part
from heatlab.scenarios.report.study.conditions import caveats
from heatlab.scenarios.study.folder import claims_of
from heatlab.scenarios.study.results import Results
from heatlab.scenarios.words import count, listed

_NOTE = (
    "The five experiments of Costanzo et al., redone in each case. A verdict rests on that case's "
    "days alone, and a case that cannot decide a claim does not count for it. claims.csv has each "
    "case's figures, and a case's own report draws the experiments."
)


def papers_claims(results: Results) -> list[Part]:
    """Return how often each claim is reproduced, and the verdicts of the other cases."""
    claims = claims_of(results.folder, results.manifest)
    if claims.empty:
        return []
    counts, rows = tallies(claims), []
    for claim, verdicts in claims.groupby("claim", sort=False)["verdict"]:
        reproduced, tested = counts.loc[str(claim)]
        others = verdicts[verdicts != "Reproduced"].value_counts().items()
        lines = [claim, *(f"{verdict} ({count(times, 'case')})" for verdict, times in others)]
        tally = f"Reproduced in {reproduced} of {tested}" if tested else "Not tested"
        rows.append([tally, "\n".join(map(str, lines))])
    table = pd.DataFrame(rows, columns=["Verdict", "Published claim"])
    paragraphs = [_headline(counts, claims["case"].nunique()), " ".join(caveats(results))]
    return [Part(Section("The paper's claims", paragraphs, table=table, notes=[_NOTE]))]


def tallies(claims: pd.DataFrame) -> pd.DataFrame:
    """Return for each claim of `claims.csv` in how many cases it is reproduced, and tested."""
    verdicts = claims["verdict"]
    each = pd.DataFrame(
        {"reproduced": verdicts.map(is_reproduced), "tested": verdicts.map(is_tested)}
    )
    return each.groupby(claims["claim"], sort=False).sum()


def _headline(counts: pd.DataFrame, cases: int) -> str:
    tested = counts[counts["tested"] > 0]
    words = f"This study tests {len(tested)} of the {len(counts)} published claims"
    words += f", in {count(cases, 'case')}."
    if tested.empty:
        return words
    always, never = (
        (tested["reproduced"] == tested["tested"]).sum(),
        (tested["reproduced"] == 0).sum(),
    )
    how_often = {"every time": always, "at times": len(tested) - always - never, "never": never}
    found = listed([f"{claims} {when}" for when, claims in how_often.items() if claims])
    return f"{words} It reproduces {found}."
