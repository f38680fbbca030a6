"""What is wrong at present. A trouble is one event when it begins, and one when it ends."""

from collections.abc import Callable, Mapping
from typing import Any

from heatlab.twin.clock import iso
from heatlab.twin.redaction import scrubbed

Tell = Callable[[float, str, str], None]
"""Takes an event: its time, kind and message."""

_ENDED = {
    "sensor": "The indoor sensor is sound again.",
    "thermostat": "The room's own thermostat is trusted again.",
    "heater": "The heaters answer and obey again.",
    "manual": "The pause after the change by hand is over.",
    "hard-limit": "The room is back between the hard limits.",
    "prices": "The prices have arrived.",
    "forecast": "The forecast is up to date again.",
    "weather": "The present weather is known again.",
    "controller": "The controller answers again.",
    "replan": "A new plan is in force.",
    "limit": "The controller is followed again.",
    "unconfirmed": "The stop is confirmed, or no longer asked for.",
    "disk": "The record is written again.",
    "clock": "The clock is past the last row, so steps are recorded again.",
}


class Troubles:
    """The troubles that hold, by kind."""

    def __init__(self, tell: Tell, state: Mapping[str, Any] | None = None) -> None:
        self._tell = tell
        self.present: dict[str, dict[str, str]] = dict(state or {})

    def __contains__(self, kind: str) -> bool:
        return kind in self.present

    def note(self, time_s: float, kind: str, message: str) -> None:
        """Say how one kind stands. An empty message means that all is well."""
        known, message = self.present.get(kind), message and scrubbed(message)
        if message:
            self.present[kind] = {
                "message": message,
                "since": known["since"] if known else iso(time_s),
            }
            if not known:
                self._tell(time_s, kind, message)
        elif known:
            del self.present[kind]
            self._tell(time_s, f"{kind}-ended", _ENDED[kind])
