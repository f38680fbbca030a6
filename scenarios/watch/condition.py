"""How a lab stands, in plain words: one headline, and one account of what rules the heaters.

Both are made from the answer to `/status`, and go by what the devices report.
"""

from typing import Any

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


def condition(now: Now) -> dict[str, str]:
    """Return the headline and its level: `well`, `stopped`, `caution` or `alarm`."""
    alarms, cautions = _faults(now)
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
