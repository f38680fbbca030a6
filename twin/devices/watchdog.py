"""The automation by which Home Assistant hands a relay back once heatlab falls silent.

Each relay has a timer, which every sign of life restarts, and a text. While the watchdog is armed
the text is the mode that the room's thermostat gets back, and otherwise it is "off".
"""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from string import Template
from typing import Any

from heatlab.twin.devices.driver import WATCHDOG_S, FailSafeError, SetUpError
from heatlab.twin.devices.home_assistant_api import Api

HEADING = "# The watchdog of a heatlab lab, as a package for Home Assistant."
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


@dataclass(frozen=True)
class Watchdog:
    """That of one relay. Its name changes with what it does, so an outdated one is noticed."""

    relay: str
    thermostat: str | None
    exit_on: bool

    @property
    def name(self) -> str:
        task = f"{_FORMAT} {self.relay} {self.thermostat} {self.exit_on}"
        label = self.relay.partition(".")[2][:40].strip("_")
        return f"heatlab_{label}_{hashlib.sha256(task.encode()).hexdigest()[:6]}"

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

    def arm(self, api: Api, mode: str | None) -> None:
        """Give a sign of life. The timer goes first: armed while that is idle, it would act."""
        api.call(self.timer, "start")
        if api.state(self.text)["state"] != (text := mode or _ANY_MODE):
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
            *(f"  {name}: {{name: {name}}}\n" for name in by_name),  # a package drops empty tables
            "automation:\n",
            *map(_automation, by_name.values()),
        ]
    )


def _automation(watchdog: Watchdog) -> str:
    relay, thermostat = watchdog.relay, watchdog.thermostat
    position = "on" if watchdog.exit_on else "off"
    words = {"name": watchdog.name, "relay": relay, "thermostat": thermostat, "position": position}
    steps, is_done = "", f"is_state('{relay}', '{position}')"
    if thermostat:
        steps = _THERMOSTAT_ON + _IN_ITS_MODE * thermostat.startswith("climate.")
        is_done = f"has_value('{relay}') and has_value('{thermostat}')"
        is_done += f" and not is_state('{thermostat}', 'off')"
    words["thermostat_on"] = Template(steps).substitute(words)
    return Template(_AUTOMATION).substitute(words, is_done=is_done, unarmed=_UNARMED)
