"""Running one case, and keeping only its figures."""

from pathlib import Path
from typing import Any

import pandas as pd

from heatlab.scenarios.runs.inputs import Inputs
from heatlab.scenarios.runs.knowledge import what_was_known
from heatlab.scenarios.runs.layout import new_run
from heatlab.scenarios.runs.scores import amounts, own_scores, room_c
from heatlab.scenarios.runs.start import Start
from heatlab.scenarios.runs.stepping import step_through
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.clock import STEPS_PER_DAY
from heatlab.twin.records.folder import RunFolder


def measure(
    scenario: Scenario, keys: dict[str, str], claims_key: str | None, out: Path
) -> dict[str, dict[str, Any]]:
    """Run the controllers in `keys`, and return each one's result under its key."""
    tables = {name: scenario.controller[name] for name in keys}
    inputs = Inputs.load(scenario.model_copy(update={"controllers": [*keys], "controller": tables}))
    folder, kept = new_run(out, out.name, inputs, inputs.provenance())
    step_through(kept, Start.afresh(inputs), folder.path, lambda done: None)
    summary, outcomes = folder.summary(), dict[str, dict[str, Any]]()
    for name, key in keys.items():
        steps = folder.steps(name)
        outcomes[key] = {"scores": own_scores(steps), "days": _days(steps)}
        outcomes[key] |= {"inputs": summary["inputs"], "versions": summary["versions"]}
        outcomes[key] |= {"known": what_was_known(kept, summary)}
    return outcomes | ({claims_key: _claims(folder)} if claims_key else {})


def _days(steps: pd.DataFrame) -> dict[str, list[float]]:
    """Return the figures of each 24 hours."""
    day = steps.index // STEPS_PER_DAY
    days = amounts(steps).groupby(day).sum().assign(mean_indoor_c=room_c(steps).groupby(day).mean())
    return {str(column): values.tolist() for column, values in days.round(9).items()}


def _claims(folder: RunFolder) -> dict[str, Any]:
    from heatlab.scenarios.paper.experiments import redo
    from heatlab.scenarios.report.run import RunView

    return {"claims": redo(RunView.read(folder)).claims}
