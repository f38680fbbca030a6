"""The scenario of a fork, and how it differs from the unchanged one."""

import os
from collections.abc import Collection, Iterator, Mapping
from datetime import UTC, datetime
from functools import reduce
from pathlib import Path
from typing import Any

from heatlab.controllers.registry import FORESEEING
from heatlab.scenarios.schema.files import as_toml, load_scenario
from heatlab.scenarios.schema.scenario import LONGEST_TITLE, Report, Scenario
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, iso
from heatlab.twin.core.user_code import is_custom
from heatlab.twin.feeds.feeder import Feeder
from heatlab.twin.home.network import ROOM_KEYS
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room

_FIXED = {
    "start": "a fork starts at the moment that --at gives",
    "timezone": "a fork keeps the zone in which its controllers learned",
    "room.initial_c": "a fork starts from the room's state at that moment",
    "room.plant": "a fork runs in the ETP model, or else in the plant of your own that ran",
    "comfort.mode": "what a controller learned while heating does not hold for cooling",
    "live": "a fork is a simulation",
}
_MARK = " (what if)"


def going_on(scenario: Scenario, at_s: int) -> Scenario:
    """Return the rest of a scenario from a step on, without what only belongs to the whole."""
    tables = {n: t.model_copy(update={"state": None}) for n, t in scenario.controller.items()}
    return scenario.model_copy(
        update={
            "title": f"{scenario.title.removesuffix(_MARK)[: LONGEST_TITLE - len(_MARK)]}{_MARK}",
            "start": datetime.fromtimestamp(at_s, UTC),
            "days": (scenario.end_s - at_s) / DAY_S,
            "controller": tables,
            "influxdb": None,
            "report": Report(),
        }
    )


def with_changes(base: Scenario, changes: Mapping[str, Any], scratch: Path) -> Scenario:
    """Return a scenario with dotted keys set, or say why a fork cannot have them."""
    for key in changes:
        if key.partition(".")[0] == "live":
            raise InputError(f"{key}: {_FIXED['live']}")
        if key.partition(".")[0] == ("room" if base.home else "home"):
            kind = "home" if base.home else "room"
            raise InputError(f"{key}: this run is of a [{kind}], and so is any fork of it")
    path = scratch / "scenario.toml"
    path.write_text(as_toml(base, scratch), encoding="utf-8")
    try:
        scenario = load_scenario(path, _implied(base, changes) | dict(changes), is_stored=True)
    except InputError as error:
        raise without_scratch(error, scratch) from None
    for key in _FIXED.keys() - {"live"}:
        if len({reduce(getattr, key.split("."), each) for each in (base, scenario)}) > 1:
            raise InputError(f"{key}: {_FIXED[key]}")
    _check_fleet(base, scenario)
    if base.own_plant or scenario.own_plant:
        _check_own_plant(base, scenario, changes)
    if base.home:
        _check_carried_over(base.home, scenario.home)
    if scenario.end_s > base.end_s:
        raise InputError(
            f"days: the run's inputs end at {iso(base.end_s)}, "
            f"so this fork lasts at most {base.days:.4g} days"
        )
    if base.fleet and scenario.fleet:
        known = Feeder.of(base.fleet, base.timezone, None).known_before(base.start_s)
        return scenario.model_copy(update={"fleet": scenario.fleet.announced_within(base, known)})
    return scenario


def _check_fleet(old: Scenario, new: Scenario) -> None:
    """Raise an InputError unless both have as many homes."""
    if (old.fleet is None) != (new.fleet is None):
        kind = "a [fleet]" if old.fleet else "no [fleet]"
        raise InputError(f"fleet: this run has {kind}, and so has any fork of it; make a new run")
    if old.fleet and new.fleet and old.fleet.size != new.fleet.size:
        raise InputError(
            f"fleet.homes: a fork starts from the state of each of the {old.fleet.size:,} homes, "
            f"so it cannot have {new.fleet.size:,}; make a new run"
        )


def _check_own_plant(old: Scenario, new: Scenario, changes: Mapping[str, Any]) -> None:
    """Raise an InputError for another plant, and for keys that an own plant does not read."""
    if not (old.own_plant and new.own_plant and old.own_plant.kind == new.own_plant.kind):
        key = "home.plant" if old.home else "room.plant"
        raise InputError(f"{key}: a fork starts from the state of the run's plant, so keeps it")
    unused = {f"room.{key}" for key in Room().used_keys().keys() - new.room.used_keys().keys()}
    unused |= {
        f"home.zones.{z}.{k}" for z in (new.home.zones if new.home else ()) for k in ROOM_KEYS
    }
    for key in unused & changes.keys():
        raise InputError(f"{key}: {new.own_plant.title} does not use it; change its plant_settings")


def _check_carried_over(old: HomeTable, new: HomeTable | None) -> None:
    """Raise an InputError unless the state of one home can be that of the other."""
    if new is None:
        raise InputError("home: this run is of a [home], and so is any fork of it")
    if list(new.zones) != list(old.zones):
        raise InputError(
            f"home.zones: a fork starts from each zone's temperatures, so it keeps the zones "
            f"{', '.join(old.zones)}; for others, make a new run"
        )
    if (new.tank is None) != (old.tank is None):
        raise InputError(
            "home.tank: without a tank, hot water is not on the bill, so the two bills would not "
            "compare; a fork can change the tank, but not add or remove it"
        )
    for name, zone in new.zones.items():
        if zone.initial_c != old.zones[name].initial_c:
            raise InputError(
                f"home.zones.{name}.initial_c: a fork starts from the zone's state at that moment"
            )
    if old.battery and new.battery and new.battery.initial_share != old.battery.initial_share:
        raise InputError("home.battery.initial_share: a fork starts from the charge at that moment")


def without_scratch(error: InputError, scratch: Path) -> InputError:
    """Return an error without the folder that the user never named."""
    message = str(error).replace(f"{scratch / 'scenario.toml'}: ", "")
    return InputError(message.replace(f"{scratch}{os.sep}", ""))


def _implied(base: Scenario, changes: Mapping[str, Any]) -> dict[str, Any]:
    """A new controller runs, and one of another type loses the settings of the old."""
    named = dict.fromkeys(key.split(".")[1] for key in changes if key.startswith("controller."))
    implied: dict[str, Any] = {"controllers": list(dict.fromkeys([*base.controllers, *named]))}
    for name, table in base.controller.items():
        if changes.get(f"controller.{name}.type", table.type) != table.type:
            implied[f"controller.{name}"] = {}
    return implied


def rooms_taken(scenario: Scenario, source: Scenario) -> dict[str, str]:
    """Return for each controller of a fork the one whose room it takes over.

    That is its namesake, else one of its type, else one that it replaces, else the first.
    """
    types = {name: table.type for name, table in source.controller.items()}
    ordinary = [name for name in types if types[name] not in FORESEEING]
    dropped = [name for name in ordinary if name not in scenario.controller]
    taken = {}
    for name, table in scenario.controller.items():
        alike = [other for other in types if types[other] == table.type]
        taken[name] = name if name in types else [*alike, *dropped, *ordinary, *types][0]
    return taken


def only(scenario: Scenario, names: Collection[str]) -> Scenario:
    """Return a scenario with some of its controllers."""
    tables = {name: table for name, table in scenario.controller.items() if name in names}
    return scenario.model_copy(update={"controllers": list(tables), "controller": tables})


def differences(base: Scenario, fork: Scenario) -> dict[str, list[Any]]:
    """Return the old and the new value of each key that bears on the rows, if they differ."""
    old, new = (dict(_keys(each.model_dump(exclude_none=True))) for each in (base, fork))
    alike = {n for n, t in fork.controller.items() if old.get(f"controller.{n}.type") == t.type}

    def counts(table: str, name: str = "", key: str = "", *rest: str) -> bool:
        if table == "controller":  # the settings of one type say nothing of another
            return name in alike or (
                key == "type" and name in base.controller.keys() & fork.controller.keys()
            )
        if table == "home":
            return "derived" not in rest[:1] and "synthetic" not in (key, *rest)[-1:]
        return table not in ("title", "days", "report", "influxdb") and name != "synthetic"

    return {
        key: [_shown(key, old.get(key)), _shown(key, new.get(key))]
        for key in old | new
        if old.get(key) != new.get(key) and counts(*key.split("."))
    }


def _keys(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _shown(key: str, value: Any) -> Any:
    """Return a JSON value. A report travels, so a user's folders stay out of it."""
    if isinstance(value, dict):
        return {name: _shown(name, item) for name, item in value.items()}
    if isinstance(value, list):
        return [_shown(key, item) for item in value]
    is_own_type = key.endswith((".type", ".python")) and isinstance(value, str) and is_custom(value)
    if key.endswith(".cmd") and isinstance(value, str):
        return " ".join(Path(word).name for word in value.split())
    if isinstance(value, Path) or is_own_type:
        return Path(value).name
    return value if value is None or isinstance(value, str | int | float) else str(value)
