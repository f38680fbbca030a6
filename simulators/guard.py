"""The box of the guard, which is the paper's backup controller."""

import math
from typing import Any

from heatlab.simulators.base import Entity, Now, Ports, StepSimulator
from heatlab.twin.core.layout import REQUESTED, ROOM, Layout, Signals
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.home.guard import Backup, Comfort, Guard


class _Backup(Entity):
    params = ("comfort", "_guard", "_layout")

    def __init__(
        self,
        span: Span,
        comfort: dict[str, Any] | None = None,
        _guard: Guard | None = None,
        _layout: Layout = ROOM,
    ) -> None:
        self._outputs = self.ports(_layout).outputs
        self._guard = _guard or Guard(Backup(parse(Comfort, comfort or {}, table="comfort")))

    @staticmethod
    def ports(layout: Layout) -> Ports:
        inputs: tuple[str, ...] = ("requested", "measured_c")
        if layout.actions:
            inputs += tuple(REQUESTED + name for name in layout.actions)
            inputs += tuple(signal.name for signal in layout.readings if not signal.over_step)
            inputs += layout.terms
        return Ports(inputs, ("applied", *layout.bands, *layout.decided))

    def step(self, now: Now, signals: Signals) -> Signals:
        decided = self._guard.step(now.time_s, now.wall_s, signals)
        # The rest passed between its stages. The actions of another steering stay empty.
        return {name: decided.get(name, math.nan) for name in self._outputs}


class BackupSimulator(StepSimulator):
    """Turns a request into the applied action. With no request connected it is a thermostat.

    Parameters
    ----------
    comfort : dict, optional
        The scenario's table of this name.

    Attributes
    ----------
    measured_c : float
        Input. The sensor's reading, in °C.
    requested : bool
        Input. What a controller asks for. It is optional.
    applied : bool
        Output. Whether the heater is to run.
    low_c, high_c : float
        Output. The edges of the band, in °C.

    Examples
    --------
    >>> import heatlab
    >>> box = heatlab.BackupSimulator()
    >>> _ = box.init("Backup", 300, start="2024-12-01", days=1)
    >>> _ = box.create(1, "Backup", name="a", comfort={"low_c": 20})
    >>> given = {"measured_c": 19.5, "requested": False}
    >>> _ = box.step(0, {"a": {key: {"source": value} for key, value in given.items()}}, 1)
    >>> found = box.get_data({"a": []})["a"]
    >>> found["applied"]
    True
    """

    model, entity = "Backup", _Backup
