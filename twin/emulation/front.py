"""What puts emulated devices behind a protocol."""

from abc import ABC, abstractmethod
from typing import Any

from heatlab.twin.emulation.model import SENSORS, EmulatedRoom
from heatlab.twin.emulation.settings import Emulation


class Front(ABC):
    """The devices of one link. `collect` and `report` raise DeviceError if its server is down."""

    def __init__(self, name: str, emulation: Emulation, model: EmulatedRoom) -> None:
        self.name, self.model = name, model
        self.sensors = SENSORS if emulation.sensor_link == name else ()
        self.heaters = {n: h for n, h in emulation.heaters.items() if h.link == name}
        self._on_change = emulation.report_on_change
        self._reported: dict[str, float | None] = {}

    @property
    def is_down(self) -> bool:
        return self.name in self.model.links_down

    def forget(self) -> None:
        """Make every sensor report next time, changed or not."""
        self._reported = {}

    def news(self) -> dict[str, float | None]:
        """Return what the sensors have to report, and take it as reported."""
        values = {name: self.model.sensor(name) for name in self.sensors}
        before, self._reported = self._reported, dict(values)
        if self._on_change and "indoor" in before and before["indoor"] == values["indoor"]:
            del values["indoor"]
        return values

    @abstractmethod
    def link_keys(self) -> dict[str, Any]:
        """Return the link's table."""

    @abstractmethod
    def sensor_keys(self, name: str) -> dict[str, Any]: ...

    @abstractmethod
    def heater_keys(self, name: str) -> dict[str, Any]: ...

    @abstractmethod
    def meter_keys(self, name: str) -> dict[str, Any]: ...

    @abstractmethod
    def collect(self) -> None:
        """Return once the model has every command that the server has accepted."""

    @abstractmethod
    def report(self) -> None:
        """Return once the model's present state can be read from the server."""

    @abstractmethod
    def close(self) -> None: ...
