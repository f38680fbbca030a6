"""A running lab as the status page sees it."""

import time
from typing import Any

from heatlab.controllers.protocol import Outlook
from heatlab.scenarios.live.loading import live_of
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.simulators.lab.site import Lab
from heatlab.twin.clock import iso
from heatlab.twin.devices.readings import Readings
from heatlab.twin.records import quality
from heatlab.twin.safety import sensors
from heatlab.twin.safety.settings import Safety
from heatlab.twin.safety.supervisor import Supervisor

_SENSORS = {
    "indoor": ("°C", sensors.INDOOR_C),
    "outdoor": ("°C", sensors.OUTDOOR_C),
    "irradiance": ("W/m²", sensors.IRRADIANCE_W_M2),
    "power": ("W", sensors.POWER_W),
}
_CAUSES = {
    "stop": "the operator has stopped it",
    "hard-limit": "the room has passed a hard limit",
    "minimum-time": "its minimum time is not over",
    "no-sensor": "there is no sound reading, so the fallback rules",
    "band": "the room has reached an edge of the band",
    "latch": "once on, it runs to the other edge of the band",
}
_OUTLOOK = ("time_s", "price_eur_mwh", "price_is_estimate", "outdoor_c", "low_c", "high_c")
_UNKNOWN = (
    *("time", "measured_c", "outdoor_c", "low_c", "high_c", "price_eur_mwh", "requested", "on"),
    *("applied", "power_w", "outlook", "policy_map"),
)


def sensor_rows(readings: Readings, safety: Safety) -> list[dict[str, Any]]:
    """Return each sensor's name, value, unit, age and flaw."""
    found = [(name, getattr(readings, name), *kind) for name, kind in _SENSORS.items()]
    found += [
        (f"{n} power", each.power, *_SENSORS["power"]) for n, each in readings.heaters.items()
    ]
    return [
        {"name": name, "value": reading.value, "unit": unit, "age_s": reading.age_s}
        | {"problem": sensors.flaw(reading, plausible, safety)}
        for name, reading, unit, plausible in found
        if reading is not None
    ]


def reason(supervisor: Supervisor) -> str:
    """Say why the heater is on or off."""
    on, cause = supervisor.decision
    if cause == "manual":
        return "Commands pause, because a heater was changed by hand."
    why = _CAUSES.get(cause, f"the controller {'asks' if on else 'does not ask'} for it")
    if cause == "request" and quality.BASELINE in supervisor.words:
        why = "the trial has the thermostat rule these days, and the room is within the band"
    elif cause == "request" and quality.FALLBACK in supervisor.words:
        why = "the thermostat rule stands in for the controller, and the room is within the band"
    if supervisor.mode == "shadow":
        return f"The room's own thermostat rules. heatlab would have it {_word(on)}: {why}."
    waiting = [name for name, watch in supervisor.bank.watches.items() if watch.on != on]
    wait = f" {' and '.join(waiting)} must wait before switching." if waiting else ""
    return f"The heater is {_word(on)}: {why}.{wait}"


def _word(on: bool) -> str:
    return "on" if on else "off"


class Status:
    """Makes a new snapshot whenever the lab has news, so that other threads may read the last."""

    def __init__(self, scenario: Scenario, lab: Lab) -> None:
        self._lab, self._band = lab, scenario.comfort.band()
        self._news: dict[str, Any] = {}
        self._snapshot = dict.fromkeys(_UNKNOWN) | {
            "title": scenario.title,
            "controller": scenario.controllers[0],
            "mode": lab.operator(),
            "emulated": live_of(scenario).emulator is not None,
            "timezone": scenario.timezone,
            "stepped_at_s": time.time(),
            "step_wall_s": lab.commander.clock.step_wall_s,
            "reason": "The lab is starting.",
            "troubles": [],
            "sensors": [],
            "heaters": [],
        }

    def __call__(self) -> dict[str, Any]:
        return self._snapshot

    def take(self, feeds: Any = None, **news: Any) -> None:
        """Keep what a box has to tell, for the next snapshot."""
        self._news |= {key: value for key, value in news.items() if value is not None}
        if feeds:
            outlook = Outlook.of(self._lab.now.time_s, self._lab.span.timezone, self._band, **feeds)
            self._news["outlook"] = {key: getattr(outlook, key).tolist() for key in _OUTLOOK}

    def renew(self) -> None:
        """Make a snapshot of the step in hand."""
        lab, supervisor, commander = self._lab, self._lab.supervisor, self._lab.commander
        before, time_s = lab.keeper.heater or {}, lab.now.time_s
        if iso(time_s) != self._snapshot["time"]:
            self._news |= {"stepped_at_s": time.time(), "price_eur_mwh": lab.feeds.paid_eur_mwh}
        troubles = supervisor.troubles.present
        self._snapshot = (
            self._snapshot
            | self._news
            | {
                "mode": supervisor.mode,
                "time": iso(time_s),
                "measured_c": supervisor.indoor.held_c,
                "low_c": supervisor.low_c,
                "high_c": supervisor.high_c,
                "on": supervisor.decision.on,
                "applied": before.get("on"),
                "power_w": before.get("power_w"),
                "reason": reason(supervisor),
                "troubles": [{"kind": kind, **trouble} for kind, trouble in troubles.items()],
                "sensors": sensor_rows(commander.readings, supervisor.safety),
                "heaters": [
                    {"name": name, "on": seen.ran, "power_w": commander.latest.own_w[name]}
                    | {"problem": commander.readings.heaters[name].problem}
                    for name, seen in commander.latest.seen.items()
                ],
            }
        )
