"""What a lab shows of itself in Home Assistant: its state, its plan and its saving."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, cast

from heatlab.scenarios.live.loop import Lab
from heatlab.scenarios.live.page import condition
from heatlab.scenarios.live.scenario import live_of
from heatlab.scenarios.live.status import Saved, Savings, Status, weighed
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.log import warn
from heatlab.twin.core.time import iso
from heatlab.twin.devices.discovery import Discovery, Sensor
from heatlab.twin.devices.mqtt_tables import MqttLink

_MONEY = {"device_class": "monetary", "unit_of_measurement": "EUR", "state_class": "total"}


def publish(
    scenario: Scenario, lab: Lab, status: Status, savings: Savings, stack: ExitStack
) -> None:
    """Keep the lab's entities up to date until `stack` ends, if its scenario asks for that."""
    live = live_of(scenario)
    if live.publish is None:
        return
    link = cast(MqttLink, (live.emulator or live).links[live.publish.link])
    folder = lab.keeper.folder
    name, sensors = folder.path.resolve().name, _Sensors(status, partial(weighed, savings, folder))
    try:
        discovery = Discovery(live.publish, link, name, scenario.title or name, sensors, _warn)
    except InputError as error:
        table = "live.emulator" if live.emulator else "live"
        raise InputError(f"{table}.links.{live.publish.link}.{error}") from None
    stack.enter_context(closing(discovery))
    lab.after_step = [*lab.after_step, discovery.wake]


def _warn(problem: str) -> None:
    warn(f"live.publish: {problem}; the lab goes on, and keeps trying")


class _Sensors:
    """Gives the entities, in the words of the status page."""

    def __init__(self, status: Status, weigh: Callable[[], tuple[Saved, float]]) -> None:
        self._status, self._saved_so_far = status, weigh
        self._saved = Saved(["Nothing yet."])
        self._weighed_hour: str | None = None
        self._rests_until_s = -math.inf

    def __call__(self) -> dict[str, Sensor]:
        now = self._status()
        found, plan = condition(now | {"twin": None}), now["plan"]
        course = dict(now.get("course") or {}) if plan["until_s"] else {}
        if course:
            course["time"] = list(map(iso, course.pop("time_s")))
        if now["time"]:
            self._weigh(now["time"].partition(":")[0])
        sentences, eur = self._saved
        saving: dict[str, Any] = {"text": " ".join(sentences)}
        saving |= {"low": round(eur.low, 2), "high": round(eur.high, 2)} if eur else {}
        return {
            "mode": Sensor(now["mode"], config=_one_of("shadow", "control", "stop")),
            "condition": Sensor(
                found["level"],
                {"text": found["headline"]},
                _one_of("well", "stopped", "caution", "alarm"),
            ),
            "activity": Sensor(now["reason"], {"text": now["reason"]}),
            "plan": Sensor(plan["text"], {"text": plan["text"]} | course),
            "saving": Sensor(round(eur.middle, 2) if eur else None, saving, _MONEY),
        }

    def _weigh(self, hour: str) -> None:
        if hour != self._weighed_hour and time.monotonic() >= self._rests_until_s:
            self._weighed_hour = hour
            self._saved, self._rests_until_s = self._saved_so_far()


def _one_of(*options: str) -> dict[str, Any]:
    return {"device_class": "enum", "options": options}
