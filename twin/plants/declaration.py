"""A scenario's own plant: finding its class, and the signals that this declares.

A scenario holds a copy of the declaration, so that reading a run never runs the plant's file.
"""

import inspect
import pkgutil
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, ValidationInfo

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.layout import ROOM, Layout, Signal
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.settings import Settings, parse
from heatlab.twin.core.user_code import (
    beside,
    check_saving,
    check_settings,
    check_storable,
    class_in,
    code_and_data,
    describe,
    file_and_class,
    is_custom,
    keywords_of,
    named_files,
    names_a_file,
)
from heatlab.twin.home.heat_pump import Steering
from heatlab.twin.plants.base import HOME_PLANTS, Plant

_MOST_SIGNALS = 200
_Units = Annotated[dict[str, Annotated[str, Field(max_length=30)]], Field(max_length=_MOST_SIGNALS)]

# The signals that mean something to heatlab, and so have one unit and one timing.
_EVERY = {"measures": {"indoor_c": "°C"}, "meters": {"power_w": "W"}}
_POWERS = ("heat", "tank_heat", "backup", "draw", "hot_water_short", "load", "pv", "battery")
_OF_A_HOME = {
    "measures": {"tank_c": "°C", "tank_middle_c": "°C", "legionella_due_h": "h"}
    | {"battery_kwh": "kWh", "stored_heat_kwh": "kWh"},
    "meters": {f"{name}_w": "W" for name in _POWERS} | {"supply_c": "°C", "on": ""},
}
HEATLABS = re.compile(
    "|".join(ROOM.names)
    + "|time|time_s|wall_s|on|was_on|valid|bundle|replans|late_news|room_state|grid_w|dimmed_w"
    + r"|meter_w|curtailed_w|(export|extra)_eur_mwh|(requested|applied)_.*|.*_(measured|indoor)_c"
)


def _with_paths(settings: Mapping[str, Any], files: Sequence[str], folder: Path) -> dict[str, Any]:
    return {
        name: (folder / Path(value).expanduser()).absolute()
        if name in files and isinstance(value, str | Path) and "\0" not in str(value)
        else value
        for name, value in settings.items()
    }


def _with_declared_paths(settings: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
    declared = info.data.get("plant_signals")
    files = declared.files if declared else []
    plain = {name: str(v) if isinstance(v, Path) else v for name, v in settings.items()}
    return _with_paths(plain, files, (info.context or {}).get("folder", Path()))


PlantSettings = Annotated[
    dict[str, Any], Field(max_length=1000), AfterValidator(_with_declared_paths)
]


class Declaration(Settings):
    """Written by heatlab: what the class of your own plant declares."""

    takes: Steering = "power"
    """How it is steered, in a home."""
    measures: _Units = Field(default={})
    """The unit of each signal that it gives at a step's start, beyond the needed ones."""
    meters: _Units = Field(default={})
    """Likewise over a step."""
    files: list[str] = Field(default=[], max_length=20)
    """Which of its settings name a file."""

    def further(self, layout: Layout) -> Iterator[Signal]:
        """Yield the declared signals that a layout lacks."""
        for over_step, units in enumerate((self.measures, self.meters)):
            for name, unit in units.items():
                if name not in layout.names and name != "on":
                    yield Signal(name, unit, over_step=bool(over_step))

    def check(self, prefixes: Sequence[str] = ()) -> None:
        """Raise a ValueError for a signal that cannot be. A home has `prefixes` of its zones."""
        known = {side: _EVERY[side] | (_OF_A_HOME[side] if prefixes else {}) for side in _EVERY}
        known["measures"] |= {f"{prefix}indoor_c": "°C" for prefix in prefixes}
        bands = [prefix + edge for prefix in prefixes for edge in ("low_c", "high_c")]
        for side, other in (("measures", "meters"), ("meters", "measures")):
            for name, unit in getattr(self, side).items():
                if name in known[other]:
                    raise ValueError(f"it {side} {name}, which belongs in its `{other}`")
                if (usual := known[side].get(name)) is not None:
                    if unit.removeprefix("deg").lstrip("°") != usual.lstrip("°"):
                        raise ValueError(f"it {side} {name} in {unit!r}, but that is in {usual!r}")
                elif name in getattr(self, other) and name not in known[side]:
                    raise ValueError(f"it has {name} in both its `measures` and its `meters`")
                elif prefixes and name.endswith("_indoor_c"):
                    zone = name.removesuffix("_indoor_c")
                    raise ValueError(
                        f"it {side} {name}, so add [home.zones.{zone}] after the first zone"
                    )
                elif HEATLABS.fullmatch(name) or name in bands:
                    raise ValueError(f"it {side} {name}, but heatlab has a signal of that name")
                else:
                    Signal(name)


@dataclass(frozen=True)
class OwnPlant:
    """The plant that a scenario's `room` or `home` names, unless that is one of heatlab's."""

    table: str  # "room" or "home"
    kind: str
    settings: Mapping[str, Any]
    declared: Declaration | None = None
    timeout_s: float | None = None

    @property
    def key(self) -> str:
        return f"{self.table}.plant"

    @property
    def title(self) -> str:
        """Its name, without the folder."""
        return Path(self.kind).name

    def load(self) -> type[Plant]:
        """Run its file, and return the class if it is a plant that takes the settings."""
        plain = {name: value for name, value in self.settings.items() if name not in self.models()}
        check_storable(plain, f"{self.key}_settings")
        if is_custom(self.kind):
            found = class_in(self.kind, Plant, self.key, self.settings)
        else:
            found = pkgutil.resolve_name(HOME_PLANTS[self.kind])
        for method, call in (("measure", "measure(self)"), ("step", "step(self, inputs)")):
            if getattr(found, method) is getattr(Plant, method):
                raise InputError(f"{self.key}: {self.title} needs a method {call}")
        check_saving(found, Plant, f"{self.key}: {self.title}")
        check_settings(found, "site", keywords_of(self.settings), f"{self.key}_settings")
        return found

    def declaration_of(self, found: type[Plant]) -> Declaration:
        """Return what its class declares."""
        try:
            takes, measures, meters = found.signals(**keywords_of(self.settings))
        except HeatlabError as error:
            raise InputError(f"{self.key}: {scrubbed(str(error))}") from None
        except Exception as error:
            cause = describe(error, self.path())
            raise InputError(f"{self.key}: {self.title}: signals raised {cause}") from error
        if not isinstance(measures, Mapping) or not isinstance(meters, Mapping):
            raise InputError(
                f"{self.key}: {self.title}: `measures` and `meters` should be dicts of names and "
                f'units, such as {{"co2_ppm": "ppm"}}'
            )
        values = {"takes": takes, "measures": dict(measures), "meters": dict(meters)}
        values["files"] = [name for name in found.files if name in self.settings]
        return parse(Declaration, values, table=f"{self.key}: {found.__name__}")

    def models(self) -> dict[str, Path]:
        """Return the settings that its class declares as files."""
        return {name: path for name, path in self.settings.items() if isinstance(path, Path)}

    def path(self) -> Path:
        """Return the file of its class."""
        if is_custom(self.kind):
            return file_and_class(self.kind)[0]
        return Path(inspect.getfile(pkgutil.resolve_name(HOME_PLANTS[self.kind])))

    def files(self) -> list[Path]:
        """Return a user's file, the modules beside it that it imports, and its settings' files."""
        if not names_a_file(self.kind):
            return []
        path = self.path()
        modules = {file for file in code_and_data(path) if file.suffix == ".py"}
        return [path, *sorted({*modules, *named_files(dict(self.settings), path.parent)} - {path})]


def check_own_keys(own: OwnPlant | None, table: Settings, prefixes: Sequence[str]) -> None:
    """Raise a ValueError for keys of an own plant without one, or for signals that cannot be."""
    if own is None:
        for key in ("plant_settings", "plant_signals", "plant_timeout_s", "control"):
            if getattr(table, key, None) is not None:
                raise ValueError(f'{key} is for a plant of your own; add plant = "file.py:Class"')
    elif own.declared:
        try:
            own.declared.check(prefixes)
        except ValueError as error:
            raise ValueError(f"{own.title} cannot be its plant: {error}") from None


def with_declaration(values: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """Return a scenario's unchecked values, with what its own plant declares now."""
    table = "home" if "home" in values else "room"
    keys = values.get(table)
    if not isinstance(keys, dict):
        return values
    kind, settings = keys.get("plant"), keys.get("plant_settings", {})
    if not isinstance(kind, str) or "\0" in kind or not isinstance(settings, dict):
        return values  # its table tells what is wrong
    if not is_custom(kind) and (table == "room" or kind not in HOME_PLANTS):
        return values
    plant = OwnPlant(table, beside(folder, kind) if is_custom(kind) else kind, settings)
    found = plant.load()
    plant = replace(plant, settings=_with_paths(settings, found.files, folder))
    declared = plant.declaration_of(found).model_dump()
    return dict(values) | {table: keys | {"plant_signals": declared}}
