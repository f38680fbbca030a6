"""The types of controller that a scenario can name. Each is imported when it is first used."""

import pkgutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from heatlab.controllers.custom.loading import is_custom, load_class
from heatlab.controllers.mirror import Mirrored
from heatlab.controllers.protocol import Briefing, Controller
from heatlab.twin.errors import InputError
from heatlab.twin.settings import Settings, parse, suggestion


@dataclass(frozen=True)
class Kind:
    """Where a built-in controller and the table of its settings are defined."""

    controller: str
    settings: str | None = None
    reads_temperatures: bool = True  # as those of a heated room, so cooling needs a mirror

    def table(self) -> type[Settings]:
        """Return the model of its settings."""
        return Settings if self.settings is None else _resolve(self.settings)


KINDS = {
    "thermostat": Kind("baselines.thermostat:Thermostat", reads_temperatures=False),
    "price-rule": Kind(
        "baselines.price_rule:PriceRule",
        "baselines.price_rule:PriceRuleSettings",
        reads_temperatures=False,
    ),
    # A run works out the optimum's timetable beforehand.
    "optimum": Kind("baselines.timetable:Timetable", reads_temperatures=False),
    "brl-paper": Kind("learning.learner:Learner", "learning.presets:BrlPaper"),
    "mabrl-paper": Kind("learning.learner:Learner", "learning.settings:LearnerSettings"),
    "mabrl": Kind("learning.learner:Learner", "learning.presets:Mabrl"),
    "mpc": Kind("planning.mpc:Mpc", "planning.settings:PlanningSettings"),
}


def full_settings(kind: str, values: Mapping[str, Any], table: str) -> dict[str, Any]:
    """Return a controller's settings, checked and with every default. Errors name `table`."""
    if is_custom(kind):
        return dict(values)
    return parse(_built_in(kind, table).table(), values, table=table).model_dump()


def slips(kind: str, values: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the `Settings.slips` of a controller's checked settings."""
    if not is_custom(kind):
        yield from parse(KINDS[kind].table(), values).slips()


def build(kind: str, briefing: Briefing, values: Mapping[str, Any], table: str) -> Controller:
    """Return a new controller."""
    if is_custom(kind):
        return load_class(kind, values, table)(briefing, **values)
    found = _built_in(kind, table)
    settings = parse(found.table(), values, table=table)

    def new(told: Briefing) -> Controller:
        return _resolve(found.controller)(told, *([settings] if found.settings else []))

    mirrors = briefing.rule.cooling and found.reads_temperatures
    return Mirrored(briefing, new) if mirrors else new(briefing)


def _built_in(kind: str, table: str) -> Kind:
    if kind not in KINDS:
        raise InputError(
            f"{table}.type: {kind!r} is neither a type of controller nor a file.py:Class; "
            f"{suggestion(kind, list(KINDS))}"
        )
    return KINDS[kind]


def _resolve(name: str) -> Any:
    return pkgutil.resolve_name(f"heatlab.controllers.{name}")
