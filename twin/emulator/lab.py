"""An emulated lab: its faults, and the fronts that put it behind real protocols."""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pkgutil import resolve_name
from typing import Any, Self, cast

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.devices.driver import DeviceError
from heatlab.twin.devices.settings import Devices
from heatlab.twin.emulator.home import EmulatedHome, Setting, TermsAt
from heatlab.twin.emulator.room import EmulatedRoom, Model, Received, WeatherAt, check_known
from heatlab.twin.emulator.settings import FRONTS, OWN_LINK, Emulation
from heatlab.twin.feeds.faults import SENSOR_FAULTS
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room

FAULTS = (*SENSOR_FAULTS, "ignored-commands", "link-down")


class Front(ABC):
    """The devices of one link. `collect` and `report` raise DeviceError if its server is down."""

    def __init__(self, name: str, emulation: Emulation, model: Model) -> None:
        self.name, self.model = name, model
        self.sensors = list(model.units) if emulation.sensor_link == name else []
        self.heaters = {n: h for n in model.heaters if (h := emulation.heaters[n]).link == name}
        self.controls: dict[str, Setting] = {
            action: each
            for action, each in model.controls.items()
            if emulation.link_of(action) == name
        }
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
    def control_keys(self, action: str) -> dict[str, Any]: ...

    @abstractmethod
    def collect(self) -> None:
        """Return once the model has every command that the server has accepted."""

    @abstractmethod
    def report(self) -> None:
        """Return once the model's present state can be read from the server."""

    @abstractmethod
    def close(self) -> None: ...


class EmulatedLab:
    """The room or home goes on, whichever servers are down. Any thread may call any method.

    A reading at a step's start shows the heaters as they ran in the step before.
    """

    def __init__(
        self,
        emulation: Emulation,
        building: Room | HomeTable,
        comfort: Comfort,
        span: Span,
        weather: WeatherAt,
        state: dict[str, Any] | None = None,
        tariff: TariffTable | None = None,
        terms: TermsAt | None = None,
    ) -> None:
        """`terms` gives a home's further disturbances at a time, such as `dimmed_w`."""
        self._model: Model
        if isinstance(building, HomeTable):
            if building.plant:
                raise InputError("home.plant: an emulated lab needs heatlab's own; leave it out")
            given = comfort, span, weather, state, tariff, terms
            self._model = EmulatedHome(emulation, building, *given)
        elif building.plant != "etp":
            raise InputError(f'room.plant: an emulated lab needs "etp", not "{building.plant}"')
        else:
            self._model = EmulatedRoom(emulation, building, comfort, span, weather, state)
        self._turn = threading.Lock()
        self._fronts: dict[str, Front] = {}
        used = [emulation.sensor_link, *(emulation.heaters[n].link for n in self._model.heaters)]
        used += map(emulation.link_of, self._model.controls)
        try:
            for name in dict.fromkeys(used):
                self._fronts[name] = _front(name, emulation, self._model)
        except BaseException:
            self.close()
            raise
        self.announce()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def time_s(self) -> int:
        return self._model.time_s

    @property
    def indoor_c(self) -> float:
        """The true temperature."""
        return self._model.indoor_c

    @property
    def truth(self) -> dict[str, Any]:
        """What a home's plant measures now, with no fault."""
        return self._model.truth

    @property
    def flash_writes(self) -> dict[str, list[int]]:
        """When each of a home's controls wrote its flash. A restart keeps the last 200."""
        return {action: each.flash_writes for action, each in self._model.controls.items()}

    @property
    def history(self) -> deque[Any]:
        """Each finished step: a room's `Truth`, or a home's signals."""
        return self._model.history

    @property
    def commands(self) -> deque[Received]:
        return self._model.commands

    def now_s(self) -> float:
        return self._model.time_s

    def devices(self) -> Devices:
        """Return the tables that describe its devices, as a user would write them for real ones."""
        tables: dict[str, Any] = {"links": {}, "sensors": {}, "heaters": {}, "controls": {}}
        for name, front in self._fronts.items():
            link = {"link": name}
            tables["links"][name] = front.link_keys()
            for each in front.sensors:
                unit = {"unit": self._model.units[each]}
                tables["sensors"][each] = link | unit | front.sensor_keys(each)
            tables["controls"] |= {each: link | front.control_keys(each) for each in front.controls}
        for name, heater in self._model.heaters.items():
            front = next(each for each in self._fronts.values() if name in each.heaters)
            link = {"link": front.name}
            meter = {"power": link | front.meter_keys(name)}
            tables["heaters"][name] = link | heater.keys() | front.heater_keys(name) | meter
        return parse(Devices, tables, table="emulator")

    def step(self) -> None:
        """Take in the commands delivered, run a step, and return once its readings can be read."""
        with self._changing():
            self._model.step()

    def settle(self) -> None:
        """Take in the commands delivered and report their effect, with no time passing."""
        with self._changing():
            pass

    def announce(self) -> None:
        """Make every device report now, for a reader that has only just subscribed."""
        with self._changing():
            for front in self._fronts.values():
                front.forget()

    def inject(self, fault: str, heater: str | None = None) -> None:
        """Start a fault in one link, heater, control or home's sensor. It lasts until repaired."""
        self._set(fault, heater, True)

    def repair(self, fault: str, heater: str | None = None) -> None:
        self._set(fault, heater, False)

    def switch_by_hand(self, heater: str, on: bool) -> None:
        """Press a relay's button, or turn a split unit up or off with its remote control."""
        with self._changing():
            self._model.heaters[heater].switch_by_hand(on)

    def set_by_hand(self, action: str, value: float) -> None:
        """Change a setting of a home on the device itself."""
        with self._changing():
            self._model.controls[action].set_by_hand(value)

    def power_cut(self) -> None:
        """Restart a home's devices, which lose every setting that is not in flash."""
        with self._changing():
            cast(EmulatedHome, self._model).power_cut()

    def state(self) -> dict[str, Any]:
        """Return what a new lab needs to go on from here, as plain JSON values."""
        with self._turn:
            self._collect()
            with self._model.lock:
                return self._model.state()

    def close(self) -> None:
        with self._turn:
            while self._fronts:
                self._fronts.popitem()[1].close()

    def _set(self, fault: str, where: str | None, broken: bool) -> None:
        check_known(fault, list(FAULTS))
        model = self._model
        with self._changing():
            if fault != "link-down":
                model.set_fault(fault, where, broken)
                return
            check_known(where, list(self._fronts))
            chosen = {where} if where else set(self._fronts)
            model.links_down = model.links_down | chosen if broken else model.links_down - chosen

    def _collect(self) -> None:
        for front in self._fronts.values():
            with suppress(DeviceError):
                front.collect()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        with self._turn:
            self._collect()
            with self._model.lock:
                yield
            for front in self._fronts.values():
                try:
                    front.report()
                except DeviceError:
                    front.forget()


def _front(link: str, emulation: Emulation, model: Model) -> Front:
    protocol = "modbus" if link == OWN_LINK else emulation.links[link].protocol
    try:
        return resolve_name(FRONTS[protocol])(link, emulation, model)
    except InputError as error:
        raise InputError(f"live.emulator.links.{link}.{error}") from None
