"""A running lab as the status page sees it.

What the devices report stands beside what they were told. Of the run folder, only the ends of files
are read while a client waits.
"""

import json
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from heatlab.controllers.base import Outlook
from heatlab.scenarios.live.loop import Lab, RoomLab
from heatlab.scenarios.live.page import Now, Plan, clock_time, reason
from heatlab.scenarios.live.scenario import live_of
from heatlab.scenarios.run.scores import Interval
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.time import QUARTER_S, STEP_S, STEPS_PER_DAY, iso
from heatlab.twin.devices.driver import SENSORS, Reading, Readings
from heatlab.twin.live import sensors
from heatlab.twin.live.heaters import metered
from heatlab.twin.live.safety import Safety
from heatlab.twin.live.supervisor import Supervisor
from heatlab.twin.records import quality
from heatlab.twin.records.folder import RunFolder

_SENSORS = {role: (signal.unit, signal.bounds) for role, signal in SENSORS.items()}
_CAUSES = {
    "stop": "the operator has stopped it",
    "hard-limit": "the room has passed a hard limit",
    "minimum-time": "its minimum time is not over",
    "probe": "this tests whether the indoor sensor answers",
    "no-sensor": "without a sound reading, it follows the weather",
    "band": "the room has reached an edge of the band",
    "latch": "once on, it runs to the other edge of the band",
}
_OUTLOOK = ("time_s", "price_eur_mwh", "price_is_estimate", "outdoor_c", "low_c", "high_c")
_UNKNOWN = (
    *("time", "measured_c", "outdoor_c", "low_c", "high_c", "price_eur_mwh", "requested", "on"),
    *("applied", "power_w", "outlook", "policy_map", "next_step", "cause", "why"),
)
_EVENTS_SHOWN = 30
_TAIL_BYTES = 200_000
_DRAWN = ("measured_c", "low_c", "high_c", "price_eur_mwh", "applied", "requested")
_DRAWN_OF_A_HOME = ("tank_c", "power_w", "pv_w", "battery_w", "grid_w")
_LEAST_REST_S = 5.0
_REST_PER_WORK = 20  # so that an open page costs the lab at most 5% of a core


class Saved(NamedTuple):
    """What a lab has saved so far: in a few sentences, and as its twin estimates it."""

    sentences: list[str]
    eur: Interval | None = None


Savings = Callable[[RunFolder], Saved]  # it may take seconds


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


def _why(supervisor: Supervisor) -> str:
    """Say why heatlab wants the heater on or off."""
    on, cause = supervisor.decision
    if cause == "no-sensor" and supervisor.safety.without_sensor == "off":
        return "without a sound reading, it is set to stay off"
    if cause == "request" and quality.BASELINE in supervisor.words:
        return "the trial has the thermostat rule these days, and the room is within the band"
    if cause == "request" and quality.FALLBACK in supervisor.words:
        return "the thermostat rule stands in for the controller, and the room is within the band"
    return _CAUSES.get(cause, f"the controller {'asks' if on else 'does not ask'} for it")


class Status(ABC):
    """The lab's thread leaves a snapshot of each step. Any thread may ask how things stand now."""

    def __init__(self, scenario: Scenario, lab: Lab) -> None:
        self._scenario, self._lab = scenario, lab
        self._band = scenario.comfort.band()
        self._news: dict[str, Any] = {}
        self._words: frozenset[str] = frozenset()
        self._step = dict.fromkeys(_UNKNOWN) | {
            "title": scenario.title,
            "controller": scenario.controllers[0],
            "mode": lab.operator.asked(),
            "emulated": live_of(scenario).emulator is not None,
            "cooling": scenario.comfort.cooling,
            "timezone": scenario.timezone,
            "stepped_at_s": time.time(),
            "step_wall_s": lab.commander.clock.step_wall_s,
            "troubles": [],
        }

    def __call__(self) -> dict[str, Any]:
        commander, asked = self._lab.commander, self._lab.operator.asked()
        stop = {"confirmed": commander.is_stopped} if asked == "stop" else None
        now = self._step | {"asked_mode": asked, "stop": stop} | self._devices()
        if asked != "control":  # these do not wait for a step
            now["mode"] = asked
        return now | {"reason": self._reason(now), "plan": self._planned(now)}

    def take(self, feeds: Any = None, **news: Any) -> None:
        """Keep what a box has to tell, for the next snapshot."""
        self._news |= {key: value for key, value in news.items() if value is not None}
        if feeds:
            outlook = Outlook.of(self._lab.now.time_s, self._lab.span.timezone, self._band, **feeds)
            self._news["outlook"] = {key: getattr(outlook, key).tolist() for key in _OUTLOOK}

    def renew(self) -> None:
        """Make a snapshot of the step in hand."""
        lab = self._lab
        if (decided := self._decided()) is None:  # a stop may come before the first decision
            return
        before, time_s = lab.keeper.heater or {}, lab.now.time_s
        if iso(time_s) != self._step["time"]:
            self._news |= {"stepped_at_s": time.time(), "price_eur_mwh": lab.feeds.paid_eur_mwh}
        if "outlook" not in self._news:  # a rehearsal goes on without a replan
            self.take(lab.feeds.forecast(time_s) | lab.feeds.known_prices(time_s))
        self._words = frozenset(lab.supervisor.words)
        own = {
            "mode": lab.supervisor.mode,
            "time": iso(time_s),
            "next_step": clock_time(time_s + STEP_S, time_s, lab.span.timezone),
            "applied": before.get("on"),
            "power_w": before.get("power_w"),
        }
        self._step = self._step | self._news | own | decided

    def _aged(self, age_s: float | None) -> float | None:
        """A reading's age goes on growing between two reads."""
        commander = self._lab.commander
        since_s = max(commander.clock.steady_s() - commander.read_at_s, 0)
        return None if age_s is None else age_s + since_s

    def _planned(self, now: Now) -> dict[str, Any]:
        """Return the sentence on the plan, and its end if there is one to draw."""
        name = now["controller"]
        if now["asked_mode"] == "stop":
            text = "Nothing is planned until the mode is switched to shadow or control."
        elif now["time"] is None:
            text = f"There is no plan before the first step, which {name} is preparing."
        elif now["mode"] == "control" and quality.BASELINE in self._words:
            time_s = self._lab.now.time_s
            steps_s = count(time_s - time_s % QUARTER_S, QUARTER_S)
            turn_s = next(each_s for each_s in steps_s if not self._lab.is_baseline(each_s))
            turn = clock_time(turn_s, time_s, now["timezone"])
            text = f"No plan is followed in this block of the trial; {name} takes over at {turn}."
        elif now["mode"] == "control" and self._is_aside(now):
            text = "No plan is followed until this is over."
        else:
            return self._intent(now)
        return {"text": text, "until_s": None}

    @abstractmethod
    def _decided(self) -> Now | None:
        """Return what this step's decision adds to the snapshot, if there is one yet."""

    @abstractmethod
    def _devices(self) -> Now:
        """Return the newest readings."""

    @abstractmethod
    def _reason(self, now: Now) -> str:
        """Say what the devices do, and who has them do it."""

    @abstractmethod
    def _is_aside(self, now: Now) -> bool:
        """Tell whether the controller has nothing to say for now."""

    @abstractmethod
    def _intent(self, now: Now) -> dict[str, Any]:
        """Do as `_planned`, for a controller whose plan counts."""


class RoomStatus(Status):
    """Adds the heaters, and the temperatures at which the plan starts them."""

    _lab: RoomLab
    _plan: Plan

    def _decided(self) -> Now | None:
        lab, supervisor, controller = self._lab, self._lab.supervisor, self._lab.controller
        if "requested" not in self._news:
            return None
        planned = controller.policy_map, controller.is_planning
        self._plan = Plan(self._scenario, lab.now.time_s, *planned)
        return {
            "measured_c": supervisor.indoor.held_c,
            "low_c": supervisor.low_c,
            "high_c": supervisor.high_c,
            "on": supervisor.decision.on,
            "cause": supervisor.decision.cause,
            "why": _why(supervisor),
            "policy_map": controller.policy_map,
            "troubles": [
                {"kind": kind, **trouble} for kind, trouble in supervisor.troubles.present.items()
            ],
        }

    def _devices(self) -> dict[str, Any]:
        commander, supervisor = self._lab.commander, self._lab.supervisor
        if (readings := getattr(commander, "readings", None)) is None:
            return {"sensors": [], "heaters": [], "drawn_w": None}
        rows = sensor_rows(readings, supervisor.safety)
        rows[0]["problem"] = rows[0]["problem"] or supervisor.indoor.problem
        if rows[0]["problem"] and supervisor.indoor.is_astray:
            rows[0]["problem"] += "; if it is right after all, change safety.full_output_k"
        rows = [
            row | {"age_s": self._aged(row["age_s"]), "problem": scrubbed(row["problem"])}
            for row in rows
        ]
        found, heaters = metered(commander.devices, [readings], supervisor.safety), []
        for name, seen in found.seen.items():
            state, watch = readings.heaters[name], supervisor.bank.watches[name]
            is_lost = seen.switched is None and not seen.foreign
            is_released = name in supervisor.released and name not in commander.pending
            problem = state.problem or "it is offline" * is_lost
            if not problem and watch.failed_to_be is not None:
                problem = f"it does not {'start' if watch.failed_to_be else 'stop'}"
            heaters.append(
                {
                    "name": name,
                    "on": seen.ran,
                    "switched": seen.switched,
                    "setpoint_c": state.setpoint_c,
                    "defrosting": seen.defrosting,
                    "age_s": self._aged(state.age_s),
                    "power_w": found.own_w[name],
                    "power_age_s": self._aged((state.power or Reading()).age_s),
                    "answers": not is_lost,
                    "told": watch.on,
                    "held": commander.holding and not is_released,
                    "guards": commander.devices.heaters[name].fail_safes,
                    "unconfirmed": scrubbed(commander.unconfirmed.get(name, "")),
                    "problem": scrubbed(problem),
                }
            )
        return {"sensors": rows, "heaters": heaters, "drawn_w": found.power_w}

    def _reason(self, now: Now) -> str:
        return reason(now)

    def _is_aside(self, now: Now) -> bool:
        answers = any(heater["answers"] for heater in now["heaters"])
        return quality.FALLBACK in self._words or now["cause"] == "manual" or not answers

    def _intent(self, now: Now) -> dict[str, Any]:
        plan = self._plan
        return {"text": plan.sentence(now["asked_mode"] == "shadow"), "until_s": plan.until_s}


def weighed(savings: Savings, folder: RunFolder) -> tuple[Saved, float]:
    """Return what a lab has saved, and until when on the monotonic clock to rest after that."""
    worked_s = time.thread_time()
    try:
        saved = savings(folder)
    except Exception as error:
        cause = str(error) if isinstance(error, HeatlabError) else type(error).__name__
        saved = Saved([f"The savings could not be worked out: {scrubbed(cause)}"])
    rest_s = _REST_PER_WORK * (time.thread_time() - worked_s)
    return saved, time.monotonic() + max(rest_s, _LEAST_REST_S)


class Recent:
    """The last day, the last events, and the latest word on savings."""

    def __init__(self, folder: RunFolder, savings: Savings) -> None:
        self._folder, self._savings_of = folder, savings
        self._working = threading.Lock()
        self._rests_until = -math.inf
        self._weighed_bytes: int | None = None
        self._savings = ["Working it out…"]

    def of(self, name: str) -> dict[str, Any]:
        """Return the parts of `/status` that come from a controller's files."""
        from heatlab.twin.records.estimates import latest_estimate

        steps, twin = self._folder.steps_path(name), None
        with suppress(HeatlabError):
            twin = latest_estimate(steps.parent)
        if time.monotonic() >= self._rests_until and self._working.acquire(blocking=False):
            threading.Thread(target=self._weigh, args=[steps], name="savings", daemon=True).start()
        summary = self._folder.summary()
        return {
            "synthetic": bool(summary.get("synthetic")),
            "history": _last(steps, partial(_row, _columns_of(steps)), STEPS_PER_DAY),
            "events": _last(self._folder.events_path(name), _event, _EVENTS_SHOWN),
            "twin": twin and {key: twin[key] for key in ("error_k", "drifting")},
            "savings": self._savings,
        }

    def _weigh(self, steps: Path) -> None:
        try:
            size = steps.stat().st_size if steps.exists() else None
            if size is None or size != self._weighed_bytes:
                saved, self._rests_until = weighed(self._savings_of, self._folder)
                self._savings, self._weighed_bytes = saved.sentences, size
        finally:
            self._working.release()


def _last(path: Path, parse: Callable[[str], Any], count: int) -> list[Any]:
    """Return a file's last lines that are whole and can be parsed."""
    try:
        with path.open("rb") as file:
            start = file.seek(max(file.seek(0, 2) - _TAIL_BYTES, 0))
            lines = file.read(_TAIL_BYTES).split(b"\n")[bool(start) : -1]
    except OSError:
        return []
    found = []
    for line in lines[-count:]:
        with suppress(ValueError, LookupError, TypeError):
            found.append(parse(line.decode()))
    return found


def _columns_of(steps: Path) -> list[str]:
    with suppress(OSError), steps.open(encoding="utf-8", errors="replace") as file:
        return file.readline(_TAIL_BYTES).rstrip().split(",")
    return []


def _row(columns: list[str], line: str) -> dict[str, float | None]:
    cells = dict(zip(columns, line.split(","), strict=True))
    names = _DRAWN + _DRAWN_OF_A_HOME * ("grid_w" in cells)
    drawn = {column: float(cells[column]) if cells[column] else None for column in names}
    return {"time_s": datetime.fromisoformat(cells["time"]).timestamp(), **drawn}


def _event(line: str) -> dict[str, str]:
    event = json.loads(line)
    datetime.fromisoformat(event["time"])
    return {key: str(event[key]) for key in ("time", "kind", "message")}
