"""The backup controller."""

from typing import Any

from heatlab.simulators.base import Entity, Now, Signals, StepSimulator
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.home.guard import Comfort


class _Backup(Entity):
    params = ("comfort", "_state")
    inputs = ("requested", "measured_c")
    outputs = ("applied", "low_c", "high_c", "backup_state")

    def __init__(
        self, span: Span, comfort: dict[str, Any] | None = None, _state: Signals | None = None
    ) -> None:
        settings = parse(Comfort, comfort or {}, table="comfort")
        self._band, self._rule = settings.band(), settings.rule()
        self._mode = _state["mode"] if _state else 0

    def step(self, now: Now, signals: Signals) -> Signals:
        low_c, high_c = map(float, self._band.at(now.wall_s))
        before = {"mode": self._mode}
        applied, self._mode = self._rule.step(
            self._mode, bool(signals.get("requested")), signals["measured_c"], low_c, high_c
        )
        return {"applied": applied, "low_c": low_c, "high_c": high_c, "backup_state": before}


class BackupSimulator(StepSimulator):
    """Turns a request into the applied action. With no request connected it is a thermostat."""

    model, entity = "Backup", _Backup
