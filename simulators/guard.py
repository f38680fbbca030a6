"""The box of the guard, which is the paper's backup controller."""

from typing import Any

from heatlab.simulators.base import Entity, Now, Ports, StepSimulator
from heatlab.twin.core.layout import Layout, Signals
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.home.guard import Backup, Comfort, Guard


class _Backup(Entity):
    params = ("comfort", "_guard")

    def __init__(
        self, span: Span, comfort: dict[str, Any] | None = None, _guard: Guard | None = None
    ) -> None:
        self._guard = _guard or Guard(Backup(parse(Comfort, comfort or {}, table="comfort")))

    @staticmethod
    def ports(layout: Layout) -> Ports:
        return Ports(("requested", "measured_c"), ("applied", "low_c", "high_c"))

    def step(self, now: Now, signals: Signals) -> Signals:
        return self._guard.step(now.time_s, now.wall_s, signals)


class BackupSimulator(StepSimulator):
    """Turns a request into the applied action. With no request connected it is a thermostat."""

    model, entity = "Backup", _Backup
