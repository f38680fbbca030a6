"""What a run's figures rest on, in the sentences that stand beside its headline."""

from collections.abc import Mapping
from typing import Any

from heatlab.scenarios.runs.knowledge import what_was_known
from heatlab.scenarios.runs.room_files import twin_verdict
from heatlab.scenarios.schema.loading import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.records.folder import RunFolder

WHOLESALE = (
    "The tariff adds no fees, so bills are at wholesale prices unless the price data includes "
    "fees. With fees, a saving is a much smaller part of the bill."
)


def is_wholesale(scenario: Scenario) -> bool:
    """Tell whether the market price is all that is paid. VAT alone changes no percentage."""
    tariff = scenario.tariff
    added = [tariff.markup_eur_mwh, tariff.fee_eur_mwh, *(p.fee_eur_mwh for p in tariff.schedule)]
    return tariff.fixed_eur_mwh is None and not any(added)


def conditions(folder: RunFolder) -> list[str]:
    """Say whether the twin is fit, what the controllers knew, and which prices were paid."""
    summary, scenario = folder.summary(), stored_scenario(folder)
    verdict = twin_verdict(summary, folder)
    return [
        *(verdict.beside_results() if verdict else []),
        what_was_known(scenario, summary),
        *([WHOLESALE] if is_wholesale(scenario) else []),
    ]


def gives_savings(summary: Mapping[str, Any], folder: RunFolder) -> bool:
    """Tell whether differences between its bills mean anything, as on an unfit twin they do not."""
    verdict = twin_verdict(summary, folder)
    return verdict is None or verdict.fit_for_whatifs
