"""A lab's own entities in Home Assistant, by MQTT discovery. They can only be read."""

import json
import re
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from heatlab.twin.devices.broker import Session
from heatlab.twin.devices.driver import DeviceError
from heatlab.twin.devices.mqtt_tables import MqttLink, Publishing

_LONGEST_STATE = 255  # Home Assistant shows a longer one as unknown
_EVERY_S, _PATIENCE_S = 10, 3


class Sensor(NamedTuple):
    """An entity's state, or None for unknown; its attributes; and more keys of its discovery."""

    state: str | float | None
    attributes: Mapping[str, Any] = {}
    config: Mapping[str, Any] = {}


class Discovery:
    """Publishes what `sensors` returns, beside the lab's loop: a broker never holds that up.

    All is retained, so a Home Assistant that starts later finds it. The broker marks the entities
    unavailable if the lab dies.
    """

    def __init__(
        self,
        table: Publishing,
        link: MqttLink,
        name: str,
        title: str,
        sensors: Callable[[], Mapping[str, Sensor]],
        on_problem: Callable[[str], None],
    ) -> None:
        """`name` tells this lab from others, unless its table has an `id`."""
        self._id = table.id or re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:60] or "lab"
        self._prefix, self._title, self._root = table.prefix, title, f"heatlab/{self._id}"
        self._sensors, self._on_problem = sensors, on_problem
        self._availability = f"{self._root}/availability"
        self._posted: dict[str, str] = {}
        will = self._availability, "offline", True
        self._session = Session(
            link, on_connect=self._posted.clear, will=will, client_id=f"heatlab-{self._id}"
        )
        self._is_due, self._is_closing = threading.Event(), False
        self._thread = threading.Thread(target=self._work, name="discovery", daemon=True)
        self._thread.start()

    def wake(self) -> None:
        """Publish the news now."""
        self._is_due.set()

    def close(self) -> None:
        self._is_closing = True
        self.wake()
        self._thread.join(_PATIENCE_S)

    def _work(self) -> None:
        before = ""
        while not self._is_closing:
            self._is_due.clear()
            try:
                self._publish()
                before = ""
            except Exception as error:  # the lab goes on, and so does this
                problem = str(error) if isinstance(error, DeviceError) else type(error).__name__
                if problem != before:
                    self._on_problem(before := problem)
            if not self._is_closing:
                self._is_due.wait(_EVERY_S)
        self._session.close(keep_will=True)

    def _publish(self) -> None:
        messages = {}
        for key, (state, attributes, config) in self._sensors().items():
            topic = f"{self._root}/{key}"
            if isinstance(state, str) and len(state) > _LONGEST_STATE:
                state = f"{state[: _LONGEST_STATE - 1]}…"
            discovery = f"{self._prefix}/sensor/heatlab_{self._id}/{key}/config"
            messages[discovery] = json.dumps(self._config(key, topic) | dict(config))
            messages[topic] = json.dumps({**attributes, "state": state}, allow_nan=False)
        self._session.sync()
        for topic, payload in (messages | {self._availability: "online"}).items():
            if self._posted.get(topic) != payload:
                self._session.post(topic, payload)
                self._posted[topic] = payload

    def _config(self, key: str, topic: str) -> dict[str, Any]:
        name = f"heatlab_{self._id}"
        return {
            "name": key.capitalize(),
            "unique_id": f"{name}_{key}",
            "default_entity_id": f"sensor.{name}_{key}",
            "state_topic": topic,
            "value_template": "{{ value_json.state }}",
            "json_attributes_topic": topic,
            "availability_topic": self._availability,
            "device": {"identifiers": [name], "name": self._title, "manufacturer": "heatlab"},
            "origin": {"name": "heatlab"},
        }
