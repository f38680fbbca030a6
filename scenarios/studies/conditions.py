"""What a case's figures are of: its room, band, objective and prices, read from its scenario."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from heatlab.scenarios.report.words import objective_extras
from heatlab.scenarios.runs.conditions import is_wholesale
from heatlab.scenarios.runs.knowledge import what_was_known
from heatlab.scenarios.runs.room_files import room_verdict
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.studies.folder import StudyFolder
from heatlab.scenarios.studies.manifest import Case
from heatlab.twin.calibration.coordinates import heat_loss_w_k
from heatlab.twin.calibration.verdict import Verdict
from heatlab.twin.errors import InputError
from heatlab.twin.settings import parse
from heatlab.twin.toml_file import read_values

_TABLES = ("room", "comfort", "objective", "tariff", "prices", "weather")


@dataclass(frozen=True, kw_only=True, slots=True)
class Conditions:
    """One case's setting, in words."""

    room: str
    band: str
    objective: str
    prices: str
    extras: str  # what the objective counts beside the bill
    wholesale: bool
    known: str
    twin: Verdict | None

    @property
    def gives_savings(self) -> bool:
        return self.twin is None or self.twin.fit_for_whatifs


def conditions_of(folder: StudyFolder, case: Case, outcomes: Mapping[str, Any]) -> Conditions:
    """Return the conditions of a finished case, given its controllers' results."""
    path, outcome = folder.scenario_path(case.number), next(iter(outcomes.values()))
    try:
        values = read_values(path)
        tables = json.dumps({key: values[key] for key in _TABLES if key in values}, default=str)
        scenario, twin = _parsed(tables, path.parent.absolute())
    except InputError as error:
        cause = str(error).removeprefix(f"{path}: ")
        raise InputError(f"{path}: {cause}\nStart the study again to restore this file") from None
    extras = objective_extras(scenario.objective, priced=True)
    return Conditions(
        room=_room(scenario),
        band=_band(scenario),
        objective=f"the bill plus {extras}" if extras else "the bill alone",
        prices=_prices(scenario),
        extras=objective_extras(scenario.objective),
        wholesale=is_wholesale(scenario),
        # Only a run settles `prices.known`. In older results it follows from their inputs.
        known=outcome.get("known") or what_was_known(scenario, outcome),
        twin=twin,
    )


@lru_cache(maxsize=64)  # many cases differ only in their date, seed or controllers
def _parsed(tables: str, folder: Path) -> tuple[Scenario, Verdict | None]:
    scenario = parse(Scenario, json.loads(tables), folder=folder)
    return scenario, room_verdict(scenario.room)


def _room(scenario: Scenario) -> str:
    room = scenario.room
    if room.plant == "etp":
        loss_w_k, has_mass = heat_loss_w_k(dict(room)), room.mass_conductance_w_k > 0
        capacity_mj_k = (room.air_capacity_j_k + room.mass_capacity_j_k * has_mass) / 1e6
        model = f"the twin in {room.file.name}" if room.file else "a model"
        model += f" that loses {loss_w_k:,.0f} W/K and stores {capacity_mj_k:,.1f} MJ/K"
    else:
        table = getattr(room, room.plant, None)
        model = f"the {room.plant} plant" + (
            f" in {table.file.name}" if table and table.file else ""
        )
    work = "cooling" if scenario.comfort.cooling else "heat"
    return f"{model}, with {room.heat_w / 1e3:.4g} kW of {work} at a COP of {room.cop:.3g}"


def _band(scenario: Scenario) -> str:
    comfort = scenario.comfort
    schedule = ", and other bands on a weekly schedule" * bool(comfort.schedule)
    return f"{comfort.low_c:.4g} to {comfort.high_c:.4g} °C{schedule}"


def _prices(scenario: Scenario) -> str:
    tariff = scenario.tariff
    fixed_eur_mwh, added_eur_mwh = tariff.fixed_eur_mwh, tariff.markup_eur_mwh + tariff.fee_eur_mwh
    words = "the market's" if fixed_eur_mwh is None else f"a fixed {fixed_eur_mwh:.4g} EUR/MWh"
    words += f", plus {added_eur_mwh:.4g} EUR/MWh of markup and fees" * bool(added_eur_mwh)
    words += f", plus {tariff.vat_percent:.4g}% VAT" * bool(tariff.vat_percent)
    return words + ", and other rates on a weekly schedule" * bool(tariff.schedule)
