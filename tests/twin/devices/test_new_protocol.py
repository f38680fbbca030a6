"""A protocol is one file and one line in the registry. This file is such a protocol."""

import pytest
from emulated_lab import hardware_of

from heatlab import InputError
from heatlab.twin.core.settings import FilePath, parse
from heatlab.twin.devices.driver import Answer, Driver, HeaterTable, LinkTable, SensorTable
from heatlab.twin.devices.settings import PROTOCOLS
from heatlab.twin.emulator.settings import Emulation


class FolderLink(LinkTable):
    folder: FilePath

    @property
    def server(self):
        return "localhost", 0


class FileSensor(SensorTable):
    name: str


class FileHeater(HeaterTable):
    name: str

    @property
    def target(self):
        return self.name


class Files(Driver):
    link_table, sensor_table, heater_table = FolderLink, FileSensor, FileHeater

    def __init__(self, link, devices, now_s):
        self._folder = link.folder

    def refresh(self):
        pass

    def read_sensor(self, device):
        return Answer((self._folder / device.name).read_text())

    def switch(self, heater, on):
        (self._folder / heater.name).write_text("on" if on else "off")

    def release(self, heater):
        self.switch(heater, heater.exit_on)

    def set_setpoint(self, heater, setpoint_c, mode):
        (self._folder / heater.name).write_text(str(setpoint_c))

    read_heater, close = read_sensor, refresh


@pytest.fixture
def link(tmp_path, monkeypatch):
    monkeypatch.setitem(PROTOCOLS, "files", f"{__name__}:Files")
    return {"protocol": "files", "folder": str(tmp_path)}


def test_it_gets_its_own_keys_units_and_commands(link, tmp_path):
    (tmp_path / "room").write_text("68")
    with hardware_of(link, {"name": "room", "unit": "°F"}, {"panel": {"name": "relay"}}) as lab:
        lab.allow_commands()
        assert lab.command("panel", True) == ""
        readings = lab.read()
    assert (readings.indoor.value, readings.heaters["panel"].on) == (pytest.approx(20), True)
    with pytest.raises(InputError, match=r"sensors.indoor.nam: unknown key; did you mean name"):
        hardware_of(link, {"nam": "room"}, {})


def test_the_emulator_says_that_it_lacks_it(link):
    with pytest.raises(InputError, match="the emulator has no devices for files"):
        parse(Emulation, {"links": {"folder": link}})
