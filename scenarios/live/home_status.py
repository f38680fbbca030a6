"""A running home's lab as the status page sees it: its flows, its settings and its plan."""

import math
from typing import Any

import numpy as np

from heatlab.scenarios.live.home import HomeLab
from heatlab.scenarios.live.page import Now, clock_time
from heatlab.scenarios.live.status import Status
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.words import capitalised, listed, number
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.time import DAY_S, STEP_S, wall_s
from heatlab.twin.core.user_code import is_custom
from heatlab.twin.live import sensors
from heatlab.twin.live.home_commander import completed, plausible

_FLOWS = ("grid_w", "pv_w", "battery_w", "power_w", "load_w")
_SENSOR_NAMES = {"measured_c": "indoor", "outdoor_c": "outdoor", "ghi_w_m2": "irradiance"}
_SETTING_NAMES = {
    "setpoint_c": "the room's setpoint",
    "tank_setpoint_c": "the tank's setpoint",
    "sg_ready": "SG Ready",
    "battery_w": "the battery",
    "export_limit_w": "the export limit",
    "heat_pump_w": "the heat pump's power",
    "to_tank": "the valve to the tank",
}
_SG_STATES = {1: "blocked", 2: "normal", 3: "encouraged", 4: "ordered"}
_INTENTS = {"tank_heat_w": "heat the tank", "battery_w": "charge the battery"}
_PLANNED_W = 300  # less is a remainder of the plan's arithmetic


def _name_of(action: str) -> str:
    return _SETTING_NAMES.get(action, f"the setpoint of {action.removesuffix('_setpoint_c')}")


def _spelt(action: str, value: float | None) -> str:
    if value is None or math.isnan(value):
        return "unknown" if value is None else "its own mode"
    if action == "sg_ready":
        return _SG_STATES.get(round(value), f"{value:g}")
    unit = "\N{NO-BREAK SPACE}" + ("°C" if action.endswith("_c") else "W")
    return f"{value:g}" if action == "to_tank" else number(value, int(action.endswith("_c")), unit)


class HomeStatus(Status):
    """Adds `home`, `settings` and `course`. It has no `heaters`."""

    _lab: HomeLab

    def __init__(self, scenario: Scenario, lab: HomeLab) -> None:
        super().__init__(scenario, lab)
        self._step["course"] = None

    def _decided(self) -> Now | None:
        lab, supervisor = self._lab, self._lab.supervisor
        if not supervisor.decided:
            return None
        low_c, high_c = self._band.at(wall_s(lab.now.time_s, lab.span.timezone))
        return {
            "measured_c": supervisor.believed_c("measured_c"),
            "low_c": float(low_c),
            "high_c": float(high_c),
            "requested": None,
            "course": lab.controller.plan,
            "troubles": supervisor.present_troubles(),
        }

    def _devices(self) -> Now:
        commander, safety = self._lab.commander, self._lab.supervisor.safety
        readings, rows, sound = getattr(commander, "readings", None), [], dict[str, float]()
        for name, reading in readings.signals.items() if readings else ():
            problem = sensors.flaw(reading, plausible(self._lab.layout, name), safety)
            rows.append(
                {"name": _SENSOR_NAMES.get(name, name), "value": reading.value}
                | {"unit": self._lab.layout[name].unit, "age_s": self._aged(reading.age_s)}
                | {"problem": scrubbed(problem)}
            )
            if reading.value is not None and not problem:
                sound[name] = reading.value
        home = self._home(sound)
        settings = [self._setting(name) for name in commander.controls.settings] if readings else []
        devices = {"sensors": rows, "heaters": [], "settings": settings}
        return devices | {"drawn_w": home["flows"]["power_w"], "home": home}

    def _home(self, sound: dict[str, float]) -> dict[str, Any]:
        """Return the newest flows, the tank, the battery and the month's peak."""
        plate, peak = self._lab.commander.plate, self._lab.tariff.peak
        powers_w = completed({name: sound[name] for name in _FLOWS if name in sound}, plate)
        lacking = {"pv_w": not plate.pv, "battery_w": not plate.battery}
        tank, battery = plate.tank, plate.battery
        return {
            "flows": {name: powers_w.get(name) for name in _FLOWS if not lacking.get(name)},
            "tank": tank
            and {"tank_c": sound.get("tank_c", sound.get("tank_middle_c"))}
            | tank.model_dump(include={"low_c", "high_c"}),
            "battery": battery
            and {"battery_kwh": sound.get("battery_kwh"), "capacity_kwh": battery.capacity_kwh},
            "peak": {
                "highest_w": float(peak.highest_w),
                "billed_w": float(peak.billed_w),
                "cost_eur": plate.peak_eur_kw_month * float(peak.billed_w) / 1e3,
            },
        }

    def _setting(self, action: str) -> dict[str, Any]:
        commander = self._lab.commander
        own, state = commander.controls.settings[action], commander.controls.states[action]
        problem = commander.pending.get(action) or commander.controls.undelivered.get(action, "")
        if state.value is None and not state.foreign:
            problem = problem or state.problem or "it is offline"
        writes = sum(commander.timeline.now_s() - at_s < DAY_S for at_s in own.writes_s)
        return {
            "action": action,
            "name": _name_of(action),
            "value": state.value,
            "shown": _spelt(action, state.value),
            "found": _spelt(action, own.found),
            "held": None if own.held is None else _spelt(action, own.held),
            "by_hand": action in self._lab.supervisor.by_hand,
            "age_s": self._aged(state.age_s),
            "writes": writes if commander.devices.controls[action].flash else None,
            "most_writes": commander.plate.setpoint_changes_day,
            "problem": scrubbed(problem),
        }

    def _reason(self, now: Now) -> str:
        """Say which settings heatlab holds, and that the devices rule the rest."""
        settings = now["settings"]
        if not now["sensors"]:
            return "heatlab has not read the devices yet."
        pending = [
            each["name"] for each in settings if each["action"] in self._lab.commander.pending
        ]
        if now["asked_mode"] != "control" and pending:
            verb = "are" if pending[1:] else "is"
            return f"{capitalised(listed(pending))} {verb} not back yet. heatlab keeps trying."
        if now["asked_mode"] == "stop":
            return "Each setting is back as it was found, and the heat pump runs by itself."
        held = [f"{s['name']} at {s['held']}" for s in settings if s["held"] and not s["by_hand"]]
        if held:
            return f"heatlab holds {listed(held)}."
        watches = ", and heatlab only watches" if now["mode"] == "shadow" else ""
        return f"The devices' own control rules{watches}."

    def _is_aside(self, now: Now) -> bool:
        actions = {each["action"] for each in now["settings"]}
        return bool(actions) and actions <= self._lab.supervisor.handed_back

    def _intent(self, now: Now) -> dict[str, Any]:
        name, course, time_s = now["controller"], now["course"], self._lab.now.time_s
        kind = self._scenario.controller[name].type
        if course and course["time_s"][-1] > time_s:
            plans = "would" if now["asked_mode"] == "shadow" else "plans to"
            spells = list(filter(None, (self._spell(course, n, time_s) for n in _INTENTS)))
            text = f"{name} {plans} {listed([self._most_heat(course, time_s), *spells])}."
            return {"text": text, "until_s": course["time_s"][-1]}
        if kind == "thermostat":
            text = f"{name} needs no plan: it leaves the heat pump to its own control."
        elif is_custom(kind) or kind == "price-rule":
            text = f"{name} shows no plan, so each setting appears as it is made."
        else:
            text = f"{name} has no plan yet: it first watches the home for a day and a half."
        return {"text": text, "until_s": None}

    def _most_heat(self, course: dict[str, Any], time_s: int) -> str:
        high_w = np.nanpercentile(np.array(course["heat_w"], float), 80)
        spell = self._hours(course, "heat_w", max(high_w, _PLANNED_W), time_s)
        return f"give the home most heat {spell}" if spell else "give the home no heat"

    def _spell(self, course: dict[str, Any], name: str, time_s: int) -> str:
        hours = self._hours(course, name, _PLANNED_W, time_s) if name in course else ""
        return hours and f"{_INTENTS[name]} {hours}"

    def _hours(self, course: dict[str, Any], name: str, least_w: float, time_s: int) -> str:
        """Spell the next stretch in which a planned power is at least so high."""
        starts_s = np.array(course["time_s"])
        ends_s = np.r_[starts_s[1:], starts_s[-1] + STEP_S]
        is_on = (np.array(course[name], float) >= least_w) & (ends_s > time_s)
        if not is_on.any():
            return ""
        first = int(is_on.argmax())
        last = first + int(np.r_[~is_on[first:], True].argmax()) - 1
        start, end = (
            clock_time(each_s, time_s, self._scenario.timezone)
            for each_s in (starts_s[first], ends_s[last])
        )
        return f"from {'now' if starts_s[first] <= time_s else start} to {end}"
