"""Handing back or stopping heaters that no running lab attends to.

The lab's state describes its heaters, so they are reached after a kill, a failed start or a change
of scenario.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.core.toml import read_values
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.settings import Devices
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.live.claims import claimed, identities
from heatlab.twin.live.clocks import Clock
from heatlab.twin.live.commander import Stop, insist
from heatlab.twin.live.home_controls import Controls
from heatlab.twin.live.operator import Stops, last_mode
from heatlab.twin.live.safety import Safety
from heatlab.twin.live.state import PRIVATE, StateFile


@dataclass
class Heaters:
    """All that is needed to reach a lab's heaters, as JSON values. None of it is secret."""

    tables: dict[str, Any]
    cooling: bool
    safety: dict[str, Any]
    hardware: dict[str, Any] = field(default_factory=dict)
    home: str | None = None  # a home's nameplate; its "heaters" are its controls
    settings: dict[str, Any] = field(default_factory=dict)  # what was found in those

    @classmethod
    def of(cls, devices: Devices, cooling: bool, safety: Safety, home: Nameplate | None) -> Self:
        """Describe those of a scenario."""
        tables = devices.model_dump(mode="json", exclude_none=True, include={*Devices.model_fields})
        limits = safety.model_dump(mode="json", exclude_none=True)
        return cls(tables, cooling, limits, home=home.model_dump_json() if home else None)

    @classmethod
    def stored(cls, folder: Path, saved: Mapping[str, Any]) -> Self | None:
        """Describe those of a lab's last start; None if they were emulated, or are lost."""
        if "heaters" in saved:
            latest = {"hardware": saved["hardware"], "settings": saved.get("settings", {})}
            return saved["heaters"] and cls(**saved["heaters"] | latest)
        path = folder / "scenario.toml"
        try:
            values = read_values(path)
            live, cooling = values["live"], values["comfort"]["mode"] == "cooling"
            tables = {key: live.get(key, {}) for key in Devices.model_fields}
        except (LookupError, TypeError, AttributeError):
            raise InputError(f"{path}: not the scenario as the lab wrote it") from None
        if "emulator" in live or _is_a_real_home(folder):
            return None
        return cls(tables, cooling, values.get("safety", {}))

    def devices(self, folder: Path) -> Devices:
        """Return their tables, checked."""
        return parse(Devices, self.tables, table="live", folder=folder)

    def stops(self, folder: Path) -> Stops:
        """Return the record of their stops."""
        return Stops(identities(self.devices(folder)).values())

    def only(self, names: list[str]) -> Self:
        """Return some of them."""
        some = {name: self.tables[self._key][name] for name in names}
        return replace(self, tables=self.tables | {self._key: some})

    @property
    def _key(self) -> str:
        return "controls" if self.home else "heaters"

    def let_go(self, folder: Path, is_stopped: bool, patience_s: float) -> dict[str, str]:
        """Hand them back, or stop them. Return why each is not, in words that follow its name."""
        try:
            with self._reached(folder) as (devices, hardware):
                if self.home:
                    return self._give_back(devices, hardware, patience_s)
                if is_stopped or self.stops(folder).marks():
                    stop = Stop(devices, hardware, parse(Safety, self.safety))
                    return insist(stop.attempt, patience_s)

                def hand_back() -> dict[str, str]:
                    hardware.allow_commands()
                    return hardware.hand_back()

                problems = insist(hand_back, patience_s)
        except HeatlabError as error:
            problems = dict.fromkeys(self.tables[self._key], str(error))
        done = "stopped" if is_stopped and not self.home else "handed back"
        return {name: f"could not be {done} ({why})" for name, why in problems.items()}

    def _give_back(self, devices: Devices, hardware: Hardware, patience_s: float) -> dict[str, str]:
        """Put back what was found in a home. The lab's next start dates these writes."""
        most = Nameplate.model_validate_json(self.home or "").setpoint_changes_day
        told = devices.controls, hardware, most
        controls = Controls(*told, lambda: math.inf, lambda: "", self.settings)

        def attempt() -> dict[str, str]:
            controls.take(hardware.read().controls)
            for name in devices.controls:
                controls.release(name)
            controls.take(hardware.read().controls)
            self.settings = self.settings | controls.state()
            return controls.unreturned()

        return insist(attempt, patience_s)

    @contextmanager
    def _reached(self, folder: Path) -> Iterator[tuple[Devices, Hardware]]:
        devices, now_s = self.devices(folder), Clock().steady_s
        home = Nameplate.model_validate_json(self.home) if self.home else None
        told: dict[str, Any] = {"state": self.hardware, "home": home}
        with claimed(devices), Hardware(devices, self.cooling, now_s, **told) as found:
            try:
                yield devices, found
            finally:
                self.hardware = found.save_state()


def _is_a_real_home(folder: Path) -> bool:
    values = read_values(folder / "scenario.toml")
    return "home" in values and "emulator" not in values["live"]


def let_go_of_former(
    folder: Path, former: list[Heaters], is_stopped: bool, patience_s: float
) -> tuple[list[Heaters], dict[str, str]]:
    """Let go of heaters that the scenario no longer names. Return those that remain, and why."""
    remaining, whys = [], dict[str, str]()
    for heaters in former:
        if problems := heaters.let_go(folder, is_stopped, patience_s):
            remaining.append(heaters.only(list(problems)))
            kind = "control" if heaters.home else "heater"
            whys |= {f"the former {kind} {name}": why for name, why in problems.items()}
    return remaining, whys


def former_in(saved: Mapping[str, Any]) -> list[Heaters]:
    """Return the heaters of earlier scenarios that could not be let go of."""
    return [Heaters(**each) for each in saved.get("former", [])]


def let_go_of_lab(folder: Path, patience_s: float) -> dict[str, str] | None:
    """Do what the exit of a lab does, for one that is not running. The caller holds its lock.

    Return why each heater is not stopped or handed back; None if there was nothing to do.
    """
    file = StateFile(folder / PRIVATE)
    saved, mode = file.found, last_mode(folder, file.found)
    heaters, is_stopped, changes = Heaters.stored(folder, saved), mode == "stop", dict[str, Any]()
    problems = None
    if "heaters" not in saved and _is_a_real_home(folder):
        problems = {
            "what was found": "is lost with the lab's state, so only a fail-safe restores it"
        }
    if heaters and heaters.home and saved.get("holding", True):
        problems = heaters.let_go(folder, is_stopped, patience_s)
        changes = {"holding": bool(problems), "hardware": heaters.hardware}
        changes["settings"] = heaters.settings
    elif heaters and not heaters.home and (is_stopped or saved.get("holding", True)):
        problems = heaters.let_go(folder, is_stopped, patience_s)
        is_held = is_stopped or bool(problems or heaters.stops(folder).marks())
        changes = {"holding": is_held, "hardware": heaters.hardware}
    if former := former_in(saved):
        former, whys = let_go_of_former(folder, former, is_stopped, patience_s)
        problems, changes["former"] = (problems or {}) | whys, [*map(asdict, former)]
    with suppress(OSError):
        if saved:
            file.save(saved | changes | {"mode": mode})
    return problems
