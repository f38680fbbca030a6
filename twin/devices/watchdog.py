"""The automation by which Home Assistant hands a relay or a setting back once heatlab falls silent.

Each has a timer, which every sign of life restarts, and a text, which is "off" unless the watchdog
is armed. A relay's text is then the mode that the room's thermostat gets back. A control's is JSON,
with the value that each of its points gets back, and `within` how much a number must show that.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from string import Template
from typing import Any

from heatlab.twin.devices.driver import WATCHDOG_S, FailSafeError, SetUpError
from heatlab.twin.devices.home_assistant_api import SETTERS, Api, domain

HEADING = "# The watchdog of a heatlab lab, as a package for Home Assistant."
INSTALLING = """\
To install it:
1. Copy it to the folder packages, beside Home Assistant's configuration.yaml.
2. Let configuration.yaml load that folder, if it does not yet:
     homeassistant:
       packages: !include_dir_named packages
3. Restart Home Assistant, and see that heatlab live finds it with --check."""
_DISARMED, _ANY_MODE = "off", "on"
_UNARMED = (_DISARMED, "", "unknown", "unavailable")
_FORMAT = 1  # part of each name, so that an automation of another format is not taken for this one

_AUTOMATION = """\
  - id: $name
    alias: $name
    description: Hands $relay back when heatlab falls silent.
    mode: queued
    triggers:
      - trigger: state
        entity_id: timer.$name
        to: idle
      - trigger: homeassistant
        event: start
      - trigger: time_pattern  # another try, for a device that was out of reach
        minutes: /1
    conditions:
      - &${name}_is_due
        condition: template
        value_template: >-
          {{ is_state('timer.$name', 'idle')
             and states('input_text.$name') not in $unarmed }}
    actions:
      - *${name}_is_due
      - action: homeassistant.turn_$position
        target: {entity_id: $relay}
        continue_on_error: true
      - *${name}_is_due
$thermostat_on\
      - condition: template
        value_template: "{{ $is_done }}"
      - *${name}_is_due
      - action: input_text.set_value
        target: {entity_id: input_text.$name}
        data: {value: "off"}
      - action: homeassistant.save_persistent_states
"""
_THERMOSTAT_ON = """\
      - if: "{{ is_state('input_text.$name', 'on') }}"
        then:
          - action: homeassistant.turn_on
            target: {entity_id: $thermostat}
"""
_IN_ITS_MODE = """\
        else:
          - action: climate.set_hvac_mode
            target: {entity_id: $thermostat}
            data: {hvac_mode: "{{ states('input_text.$name') }}"}
"""
_OF_A_CONTROL = """\
  - id: $name
    alias: $name
    description: Puts $entity back when heatlab falls silent.
    mode: queued
    triggers:
      - trigger: state
        entity_id: timer.$name
        to: idle
      - trigger: homeassistant
        event: start
      - trigger: state  # a device is back, or has done its part
        entity_id: [$entities]
        to: null
      - trigger: time_pattern  # another try
        minutes: /$minutes
    conditions:
      - &${name}_is_due
        condition: template
        value_template: >-
          {{ is_state('timer.$name', 'idle')
             and states('input_text.$name') not in $unarmed }}
    actions:
      - *${name}_is_due
      - variables:
          rest: "{{ states('input_text.$name') | from_json }}"
$steps\
      - *${name}_is_due
      - action: input_text.set_value
        target: {entity_id: input_text.$name}
        data: {value: "off"}
      - action: homeassistant.save_persistent_states
"""
# Each waits for the one before, so that SG Ready's first contact is never left closed alone.
_PUT_BACK = """\
      - *${name}_is_due
      - if: "{{ '$role' in rest and not ($is_there) }}"
        then:
          - action: "$action"
            target: {entity_id: $entity}
            data: {$data}
      - condition: template
        value_template: "{{ '$role' not in rest or ($is_there) }}"
"""
_TRIES_MINUTES = {True: 30, False: 1}  # for a setting in flash, and for another


class Watchdog(ABC):
    """Its name changes with what it does, so an outdated one is noticed."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def yaml(self) -> str:
        """Return its automation."""

    @property
    def automation(self) -> str:
        return f"automation.{self.name}"

    @property
    def timer(self) -> str:
        return f"timer.{self.name}"

    @property
    def text(self) -> str:
        return f"input_text.{self.name}"

    def check(self, api: Api) -> None:
        """Raise FailSafeError unless it is installed and enabled."""
        automation, *helpers = (_found(api, e) for e in (self.automation, self.timer, self.text))
        if not (automation and all(helpers)):
            raise FailSafeError(
                f"Home Assistant lacks its watchdog, {self.automation}; to get it, "
                f"run heatlab live with --write-watchdog heatlab.yaml"
            )
        if automation["state"] != "on":
            raise FailSafeError(f"its watchdog is disabled; enable {self.automation}")

    def arm(self, api: Api, text: str | None) -> None:
        """Give a sign of life. The timer goes first: armed while that is idle, it would act."""
        api.call(self.timer, "start")
        if api.state(self.text)["state"] != (text := text or _ANY_MODE):
            api.call(self.text, "set_value", value=text)
            api.save_states()

    def disarm(self, api: Api) -> None:
        if _found(api, self.text):
            api.call(self.text, "set_value", value=_DISARMED)
            api.call(self.timer, "cancel")

    def mode(self, api: Api) -> str | None:
        """Return the mode that it would give the thermostat, if it is armed with one."""
        text = _found(api, self.text).get("state", "")
        return None if text in (*_UNARMED, _ANY_MODE) else text

    def is_armed(self, api: Api) -> bool:
        return _found(api, self.text).get("state", "") not in _UNARMED

    def last_changed(self, api: Api) -> str:
        """Return when its timer last began or ended, or Home Assistant started."""
        return _found(api, self.timer).get("last_changed", "")


@dataclass(frozen=True)
class RelayWatchdog(Watchdog):
    """That of a room's relay."""

    relay: str
    thermostat: str | None
    exit_on: bool

    @property
    def name(self) -> str:
        return _name(self.relay, f"{self.relay} {self.thermostat} {self.exit_on}")

    def yaml(self) -> str:
        relay, thermostat, position = self.relay, self.thermostat, "on" if self.exit_on else "off"
        words = {"name": self.name, "relay": relay, "thermostat": thermostat, "position": position}
        steps, is_done = "", f"is_state('{relay}', '{position}')"
        if thermostat:
            steps = _THERMOSTAT_ON + _IN_ITS_MODE * thermostat.startswith("climate.")
            is_done = f"has_value('{relay}') and has_value('{thermostat}')"
            is_done += f" and not is_state('{thermostat}', 'off')"
        words["thermostat_on"] = Template(steps).substitute(words)
        return Template(_AUTOMATION).substitute(words, is_done=is_done, unarmed=_UNARMED)


@dataclass(frozen=True)
class ControlWatchdog(Watchdog):
    """That of a home's control. `points` has the role and the entity of each of its points."""

    points: tuple[tuple[str, str], ...]
    flash: bool

    @property
    def name(self) -> str:
        return _name(self.points[0][1], f"{self.points} {self.flash}")

    def yaml(self) -> str:
        return Template(_OF_A_CONTROL).substitute(
            name=self.name,
            entity=self.points[0][1],
            entities=", ".join(entity for _, entity in self.points),
            minutes=_TRIES_MINUTES[self.flash],
            unarmed=_UNARMED,
            steps="".join(self._put_back(*point) for point in self.points),
        )

    def _put_back(self, role: str, entity: str) -> str:
        (service, key), wanted = SETTERS[domain(entity)], f"rest['{role}']"
        shown = (
            f"state_attr('{entity}', '{key}')" if key == "temperature" else f"states('{entity}')"
        )
        is_there = f"{shown} == {wanted}"
        if key in ("temperature", "value"):
            is_there = f"({shown} | float(1e9) - {wanted}) | abs <= rest['within']"
        return Template(_PUT_BACK).substitute(
            name=self.name,
            role=role,
            entity=entity,
            is_there=is_there,
            action=f"{domain(entity)}.{service}" + ("" if key else f"{{{{ {wanted} }}}}"),
            data=f'{key}: "{{{{ {wanted} }}}}"' if key else "",
        )


def _found(api: Api, entity: str) -> dict[str, Any]:
    """An entity that was removed is `unavailable` until someone deletes it for good."""
    with suppress(SetUpError):
        if (state := api.json(f"states/{entity}"))["state"] != "unavailable":
            return state
    return {}


def package(watchdogs: Iterable[Watchdog]) -> str:
    """Return the YAML of their automations and helpers."""
    by_name = {watchdog.name: watchdog for watchdog in watchdogs}
    return "".join(
        [
            f"{HEADING}\n# Do not edit it: heatlab live --write-watchdog writes it anew.\n",
            "timer:\n",
            *(f"  {name}: {{duration: {WATCHDOG_S}, restore: true}}\n" for name in by_name),
            "input_text:\n",
            *(f"  {name}: {{name: {name}, max: 255}}\n" for name in by_name),
            "automation:\n",
            *(watchdog.yaml() for watchdog in by_name.values()),
        ]
    )


def _name(entity: str, task: str) -> str:
    label = entity.partition(".")[2][:40].strip("_")
    return f"heatlab_{label}_{hashlib.sha256(f'{_FORMAT} {task}'.encode()).hexdigest()[:6]}"
