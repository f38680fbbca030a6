"""The box of the guard, which is the paper's backup controller."""

from typing import Any

from heatlab.simulators.base import Entity, Now, Ports, StepSimulator
from heatlab.twin.core.layout import Layout, Signals
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.home.guard import Backup, Comfort, Guard

_DECIDED = ("applied", "low_c", "high_c")


class _Backup(Entity):
    params = ("comfort", "_guard")

    def __init__(
        self, span: Span, comfort: dict[str, Any] | None = None, _guard: Guard | None = None
    ) -> None:
        self._guard = _guard or Guard(Backup(parse(Comfort, comfort or {}, table="comfort")))

    @staticmethod
    def ports(layout: Layout) -> Ports:
        return Ports(("requested", "measured_c"), _DECIDED)

    def step(self, now: Now, signals: Signals) -> Signals:
        decided = self._guard.step(now.time_s, now.wall_s, signals)
        return {name: decided[name] for name in _DECIDED}  # the rest passed between its stages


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
