"""What the status page says of a lab's condition and its plan, in plain words.

The condition is made from the answer to `/status`, and goes by what the devices report.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import count, groupby
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.time import DAY_S, STEP_S, is_replan_time, wall_s
from heatlab.twin.core.user_code import is_custom
from heatlab.twin.home.guard import Band

Now = dict[str, Any]
Heater = dict[str, Any]

_FRESH_S = 10  # an older reading of a meter may be from before a stop
_STATES = {True: "is on", False: "is off", None: "may be on or off"}
_RELEASED = "Its own thermostat rules until the indoor sensor is sound again."
# A broker takes a command for a device that is offline.
_RELEASED_UNSEEN = "It is left to its own thermostat, but heatlab cannot see if that took over."
_TROUBLES = {
    "sensor": "The indoor sensor cannot be trusted.",
    "thermostat": "The room's own thermostat seems to fail too.",
    "heater": "A heater does not obey, or its meter fails.",
    "hard-limit": "The room has passed a hard limit.",
    "controller": "The controller fails.",
    "limit": "The controller is set aside for too many starts, or too long outside the band.",
    "disk": "The record cannot be written.",
    "clock": "The clock is behind the last row.",
}
_CAUTIONS = {
    "manual": "A heater was changed by hand.",
    "replan": "The new plan is late or has failed.",
    "prices": "Prices are late, so plans use estimates.",
    "forecast": "There is no fresh weather forecast.",
    "weather": "The present weather is not known.",
}
_CAUTIONS_OF_A_HOME = {
    "manual": "A setting was changed by hand.",
    "meter": "A meter gives no reading.",
}
_EARLY_K = 0.5  # a start nearer to the band's edge is hardly one that the plan has chosen
_NAMED_SPELLS = 2


def condition(now: Now) -> dict[str, str]:
    """Return the headline and its level: `well`, `stopped`, `caution` or `alarm`."""
    alarms, cautions = _faults_of_a_home(now) if "home" in now else _faults(now)
    level, first = "well", []
    if stop := now["stop"]:
        level = "stopped" if stop["confirmed"] else "alarm"
        first = ["Stopped." if stop["confirmed"] else "The stop is NOT confirmed."]
    elif now["time"] is None:
        level, first = "caution", ["The lab is starting."]
    elif now["asked_mode"] != now["mode"]:
        begins = f"Control is asked for, and begins with the next step, at {now['next_step']}."
        level, first = "caution", [begins]
    if alarms and level != "stopped":  # a stop that holds must never look like one that fails
        level = "alarm"
    elif cautions and level == "well":
        level = "caution"
    return {"level": level, "headline": " ".join(first + alarms + cautions) or "All is well."}


def reason(now: Now) -> str:
    """Say what the heaters do, and who or what has them do it."""
    heaters = now["heaters"]
    if not heaters:
        return "heatlab has not read the heaters yet."
    accounts: dict[str, list[Heater]] = {}
    for heater in heaters:
        accounts.setdefault(_account(heater, now), []).append(heater)
    if len(heaters) == 1 or len(accounts) == 1:
        return f"{'The' if len(heaters) == 1 else 'Each'} heater {next(iter(accounts))}"
    return " ".join(f"{h['name']} {text}" for text, group in accounts.items() for h in group)


def _faults(now: Now) -> tuple[list[str], list[str]]:
    """Return the alarms and the cautions. Devices out of reach make one alarm together."""
    troubles = {trouble["kind"]: trouble["message"] for trouble in now["troubles"]}
    troubles.pop("unconfirmed", None)
    heaters, alarms = now["heaters"], []
    indoor: dict[str, Any] = next((s for s in now["sensors"] if s["name"] == "indoor"), {})
    if lost := [heater["name"] for heater in heaters if not heater["answers"]]:
        lost = ["the heater"] if len(heaters) == 1 else lost
        troubles.pop("heater", None)
        if indoor and indoor["value"] is None:
            lost, indoor = [*lost, "the indoor sensor"], {}
            troubles.pop("sensor", None)
        alarms.append(f"heatlab cannot reach {' or '.join(lost)}.")
    if now["stop"]:  # its own verdict is newer
        troubles.pop("heater", None)
    alarms += [
        _TROUBLES.get(kind, text) for kind, text in troubles.items() if kind not in _CAUTIONS
    ]
    cautions = [text for kind, text in _CAUTIONS.items() if kind in troubles]
    if indoor.get("problem") and "sensor" not in troubles:
        cautions.append("The last indoor reading is not believed.")
    if now["cause"] == "probe" and now["mode"] == "control":
        cautions.append("The indoor reading stands still, so heatlab tests whether it answers.")
    others = [s["name"] for s in now["sensors"] if s["problem"] and s["name"] != "indoor"]
    if others and not alarms:
        cautions.append(f"There is no sound reading of: {', '.join(others)}.")
    if now["twin"] and now["twin"]["drifting"] and not alarms:
        cautions.append("The room has drifted from its twin.")
    if not alarms and not now["stop"] and any(_lags(heater, now) for heater in heaters):
        cautions.append("A heater has not followed its last command yet.")
    return alarms, cautions


def _faults_of_a_home(now: Now) -> tuple[list[str], list[str]]:
    """Return the alarms and the cautions. A device's own error stays in its row."""
    alarms, cautions = [], []
    for trouble in now["troubles"]:
        kind, said = (
            trouble["kind"],
            re.split(r"[:(]|\.(?!\d)", trouble["message"])[0].strip() + ".",
        )
        if kind in _CAUTIONS or kind in _CAUTIONS_OF_A_HOME:
            cautions.append((_CAUTIONS | _CAUTIONS_OF_A_HOME)[kind])
        elif kind != "unconfirmed":
            alarms.append(said)
    if not now["stop"] and not alarms and any(each["problem"] for each in now["settings"]):
        cautions.append("A setting has not followed its last command yet.")
    return list(dict.fromkeys(alarms)), cautions


def _lags(heater: Heater, now: Now) -> bool:
    if now["mode"] == "shadow":
        return bool(heater["held"])
    is_commanded = heater["held"] and now["cause"] not in (None, "manual")
    return is_commanded and not heater["defrosting"] and heater["on"] != heater["told"]


def _account(heater: Heater, now: Now) -> str:
    """Return a sentence on one heater, from its verb on."""
    state = _STATES[heater["on"]]
    if now["stop"]:
        return _after_a_stop(heater, now["stop"]["confirmed"])
    if now["time"] is None or now["mode"] == "stop":
        return f"{state}."
    wish = f"{'on' if now['on'] else 'off'}: {now['why']}"
    if not heater["held"]:
        if now["mode"] == "control":
            return f"{state}. {_RELEASED if heater['answers'] else _RELEASED_UNSEEN}"
        is_moot = now["cause"] == "stop" or not heater["answers"]
        would = "" if is_moot else f" heatlab would have it {wish}."
        return f"{state}. The room's own thermostat rules.{would}"
    if not heater["answers"]:
        guards = " and ".join(heater["guards"])
        left = f"is left to its {guards}" if guards else "stays as it is"
        return f"{state}. Until heatlab reaches it again, it {left}."
    if now["mode"] == "shadow":
        return f"{state}, and is not handed back to the room's own thermostat yet."
    if now["cause"] == "manual":
        return f"{state}. heatlab sends no commands for now, because of the change by hand."
    if heater["defrosting"]:
        return f"is defrosting. heatlab wants it {wish}."
    if heater["on"] == now["on"]:
        return f"is {wish}."
    waits = " It must wait before it switches." * (heater["told"] != now["on"])
    return f"{state}, though heatlab wants it {wish}.{waits}"


def _after_a_stop(heater: Heater, is_confirmed: bool) -> str:
    state, power_w = _STATES[heater["on"]], heater["power_w"]
    if is_confirmed:
        return "is off, and is held off whatever the temperature."
    if not heater["unconfirmed"]:
        return f"{state}."
    if not heater["on"]:
        return f"{state}, and has not confirmed the stop. heatlab keeps trying."
    if power_w and heater["switched"] is False and (heater["power_age_s"] or 0) > _FRESH_S:
        return f"reports that it is off, but its meter's last reading is {power_w:.0f} W."
    draws = f", and draws {power_w:.0f} W" if power_w else ""
    return f"is STILL ON{draws}. heatlab keeps trying to stop it."


class _Spell(NamedTuple):
    """A time in which a plan would start the heater well within the band."""

    from_s: int
    to_s: int
    is_certain: bool  # whatever the temperature


def clock_time(time_s: float, now_s: float, timezone: str) -> str:
    """Spell a moment by the lab's wall clock, with its day unless it is near."""
    near = abs(time_s - now_s) < DAY_S / 2
    local = datetime.fromtimestamp(time_s, ZoneInfo(timezone))
    return f"{local:%H:%M}" if near else f"{local:%H:%M} on {local.day} {local:%b}"


def _next_replan_s(time_s: int, timezone: str) -> int:
    """Return the first regular replan after a step."""
    return next(s for s in count(time_s + STEP_S, STEP_S) if is_replan_time(s, timezone))


@dataclass(frozen=True)
class Plan:
    """The plan in force at a step."""

    scenario: Scenario
    time_s: int
    policy_map: dict[str, Any] | None
    is_being_made: bool

    @property
    def until_s(self) -> int | None:
        """When it ends, or the next one takes over; None if there is none to show."""
        times_s = self.policy_map["time_s"] if self.policy_map else []
        if not times_s or (end_s := times_s[-1] + _spacing_s(times_s)) <= self.time_s:
            return None
        return min(end_s, _next_replan_s(self.time_s, self.scenario.timezone))

    def sentence(self, is_shadow: bool) -> str:
        """Say what is planned, or why nothing is and when that will change."""
        name, comfort = self.scenario.controllers[0], self.scenario.comfort
        kind = self.scenario.controller[name].type
        if kind == "thermostat":
            low_c, high_c = self._band.at(wall_s(self.time_s, self.scenario.timezone))
            start_c = high_c if comfort.cooling else low_c
            starts = "would start" if is_shadow else "starts"
            return f"{name} needs no plan: it {starts} the heater at {start_c:.1f} °C."
        renewal = self._at(_next_replan_s(self.time_s, self.scenario.timezone))
        ready = self._at(self.time_s + STEP_S)
        if self.until_s is not None:
            then = f"a new plan is due at {ready}"
            if not self.is_being_made:
                then = f"it plans again at {renewal}"
            return f"{name} {self._intent(is_shadow)}; {then}."
        if is_custom(kind):
            return f"{name} shows no plan, so each request appears as it is made."
        if self.is_being_made:
            return f"{name} is working out a plan, which is due at {ready}."
        if self.policy_map or kind == "price-rule":
            return f"{name} has no plan for these hours, and makes the next at {renewal}."
        return (
            f"{name} has no plan yet: it must first see the heater both on and off, "
            f"and tries again at {renewal}."
        )

    def _intent(self, is_shadow: bool) -> str:
        cooling, spells = self.scenario.comfort.cooling, list(self._spells())
        plans = "would" if is_shadow else "plans to"
        if not spells:
            edge = "top" if cooling else "bottom"
            return f"{plans} start the heater only near the {edge} of the band"
        hours = [
            f"between {'now' if from_s <= self.time_s else self._at(from_s)} and {self._at(to_s)}"
            for from_s, to_s, _ in spells[:_NAMED_SPELLS]
        ]
        when = f"{', '.join(hours)}, or later" if spells[_NAMED_SPELLS:] else " or ".join(hours)
        if not all(spell.is_certain for spell in spells):
            when += f", if the room is {'warm' if cooling else 'cool'} enough"
        return f"{plans} start pre{'cool' if cooling else 'heat'}ing {when}"

    def _spells(self) -> Iterator[_Spell]:
        assert self.policy_map is not None
        times_s, until_s = self.policy_map["time_s"], self.until_s or 0
        spacing_s = _spacing_s(times_s)
        rows = [
            (time_s, cells)
            for time_s, cells in zip(times_s, self.policy_map["on"], strict=True)
            if self.time_s - spacing_s < time_s < until_s
        ]
        for is_early, group in groupby(rows, key=lambda row: self._starts_early(*row)):
            starts_s, cells = zip(*group, strict=True)
            if is_early:
                end_s = min(starts_s[-1] + spacing_s, until_s)
                yield _Spell(starts_s[0], end_s, is_certain="0" not in "".join(cells))

    def _starts_early(self, time_s: int, cells: str) -> bool:
        assert self.policy_map is not None
        low_c, high_c = self._band.at(wall_s(time_s, self.scenario.timezone))
        least_k = min(_EARLY_K, (high_c - low_c) / 2)
        return any(
            (high_c - indoor_c if self.scenario.comfort.cooling else indoor_c - low_c) >= least_k
            for indoor_c, cell in zip(self.policy_map["indoor_c"], cells, strict=True)
            if cell == "1"
        )

    @cached_property
    def _band(self) -> Band:
        return self.scenario.comfort.band()

    def _at(self, time_s: int) -> str:
        return clock_time(time_s, self.time_s, self.scenario.timezone)


def _spacing_s(times_s: list[int]) -> int:
    return times_s[1] - times_s[0] if len(times_s) > 1 else STEP_S
